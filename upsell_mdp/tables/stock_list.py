"""A table of promotional products and their stock, for `fit` and `decide`."""

import math
from typing import Any

from upsell_mdp.errors import InputError
from upsell_mdp.tables import vocabulary
from upsell_mdp.tables.headers import Columns, cell_text, name_key
from upsell_mdp.tables.tables import Source, read_table

_SYNONYMS = {
    "product": [*(each for each in vocabulary.PRODUCT if each != "product"), "name"],
    "stock": [*vocabulary.STOCK, *vocabulary.QUANTITY],
    "price": ["current price", "price now"],
}


def read_stocks(
    source: Source, *optional: str, encoding: str | None = None
) -> dict[str, dict[str, Any]]:
    """By product: its `stock`, and the `optional` columns. A blank cell is left out.

    Raises:
        InputError: With every fault, by row and column.
    """
    names = ["stock", *optional]
    synonyms = {key: each for key, each in _SYNONYMS.items() if key in ("product", *names)}
    columns = Columns(names, ["product"], ["product", "stock"], synonyms)
    table = read_table(source, columns, label="products", encoding=encoding)
    numbers = {name: table.numbers(name, blanks=True).tolist() for name in names if name in table}
    products, places = {}, dict[str, int]()
    for place, name in enumerate(table.read("product", cell_text, "")):
        row = {key: each[place] for key, each in numbers.items() if not math.isnan(each[place])}
        if not name:
            table.fault(place, "product", "is empty.")
        elif (first := places.setdefault(name_key(name), place)) != place:
            table.fault(place, "product", f'"{name}" is in row {table.row_number(first)} too.')
        elif (units := row.get("stock", 0)) < 0 or units % 1:
            table.fault(place, "stock", f'must be 0, 1, 2, ..., and is {units:g} for "{name}".')
        products[name] = row | ({"stock": int(row["stock"])} if "stock" in row else {})
    table.finish()
    if not products:
        raise InputError(f"{table.source}: has no products.")
    return products
