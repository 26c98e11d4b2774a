"""Faults that lie between the fields of a range. Each names its product."""

import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any

from upsell_mdp.errors import suggestion
from upsell_mdp.model.capacity import MAX_PRODUCTS
from upsell_mdp.model.conflicts import (
    _equation_one,
    _items,
    _names,
    _overlap_shape,
    _shares,
    _timing,
)
from upsell_mdp.model.schema import Part, field, product_label

_KEYS = {"horizon", "days", "periods_per_day", "review_days", "discount_factor", "fitted"}
_KEYS |= {"promotional", "regular", "constraints"}  # a range refuses any other key of a problem
_REFUSED = "does not carry over to several promotional products or a regular price that moves."


def name_key(name: Any) -> str:
    """A name as overlaps are matched to it. The keys of a problem file have no letter case."""
    return unicodedata.normalize("NFC", str(name).replace("\xa0", " ").strip()).lower()


def assortment_conflicts(data: Mapping[str, Any], defaults: Mapping[str, Any]) -> Iterator[str]:
    """Every fault between the fields in `data`, which is unchecked."""
    for key in sorted(data.keys() & defaults.keys() - _KEYS):
        if data[key] != defaults[key]:
            yield f"{key} {_REFUSED} Leave it out."
    given = data.get("promotional")
    several = isinstance(given, list | tuple)
    items = _labelled(given if several else [given], "promotional")
    regular = _labelled(data.get("regular"), "regular")
    if (count := len(items) + len(regular)) > MAX_PRODUCTS:
        yield f"There are {count:,} products, and the limit is {MAX_PRODUCTS:,}."
        return
    if several and not given:
        yield "promotional is empty. Give at least one product."
    yield from _timing({**data, "promotional": None}, items + regular)
    yield from _names(items + regular)
    names = [name_key(field(each, "name") or "promotional") for _, each in items]
    faults = [fault for label, each in regular for fault in _of_regular(label, each, names)]
    yield from faults
    for (label, product), name in zip(items, names, strict=True):
        if len(items) > 1 and field(product, "name") is None:
            yield f"{label}: name is missing."
        elif field(product, "deliveries"):
            yield f"{label}: deliveries {_REFUSED} Add them to its stock."
        else:
            for fault in _of_product(data, product, name, [] if faults else regular, bool(faults)):
                yield label + fault[len("promotional") :] if fault[0] == "p" else fault


def _labelled(products: Any, kind: str) -> list[tuple[str, Any]]:
    numbered = enumerate(_items(products))
    return [(product_label(x, k, kind), x) for k, x in numbered if isinstance(x, dict | Part)]


def _of_regular(label: str, product: Any, names: list[str]) -> Iterator[str]:
    yield from _shares(label, product, optional=False)
    if field(product, "stock") is not None:
        yield f"{label}: stock {_REFUSED} Leave it out."
    if field(product, "unit_cost") and field(product, "price_ladder") is None:
        yield (
            f"{label}: unit_cost goes with price_ladder. To count the margin at a fixed price, "
            "give a ladder of that price alone."
        )
    if isinstance(overlap := field(product, "overlap"), Mapping):
        for name in (each for each in overlap if name_key(each) not in names):
            yield (
                f'{label}: overlap names "{name}", which is no promotional product. '
                f"{suggestion(name, names)}"
            )
    elif overlap is not None and len(names) > 1:
        yield f'{label}: overlap must be by product, as in {{ "{names[0]}" = [[...]] }}.'


def _of_product(
    data: Mapping[str, Any], product: Any, name: str, regular: list[tuple[str, Any]], unsure: bool
) -> Iterator[str]:
    """What a one-product problem with its audiences would have. `unsure`: they have faults."""
    audiences = []
    for label, each in regular:
        overlap = field(each, "overlap")
        if isinstance(overlap, Mapping):
            if name not in (overlap := {name_key(key): rows for key, rows in overlap.items()}):
                continue
            overlap = overlap[name]
        audiences.append((label, {"overlap": overlap, "segments": field(each, "segments")}))
    columns, shown = len(_items(field(product, "segments"))), field(product, "name") or name
    faults = list(_shares("promotional", product, optional=unsure or bool(audiences)))
    faults += [
        fault.replace(": overlap ", f': overlap for "{shown}" ')
        for label, each in audiences
        for fault in _overlap_shape(label, each, columns)
    ]
    yield from faults
    yield from _timing({**data, "promotional": product}, [])
    if len(audiences) > 1 and columns > 1 and not faults:
        yield from _equation_one(product, audiences)
