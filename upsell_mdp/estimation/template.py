"""A template: the keys of a problem file that a user states, which may be all, some or none."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from upsell_mdp import checks
from upsell_mdp.display import money
from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InputError
from upsell_mdp.estimation.families import FITTED_FAMILIES
from upsell_mdp.files import PathLike
from upsell_mdp.model import formulation as registry
from upsell_mdp.model.constraint import combined_limits
from upsell_mdp.model.problem import Problem
from upsell_mdp.model.problem_file import read_keys, to_table
from upsell_mdp.tables.headers import cell_text

Template: TypeAlias = "Problem | Mapping[str, Any] | PathLike"
Keys: TypeAlias = dict[str, Any]


def template_keys(template: "Template | None", encoding: str | None) -> Keys:
    """The template as tables and lists."""
    if isinstance(template, str) or hasattr(template, "__fspath__"):
        keys = read_keys(template, encoding)  # type: ignore[arg-type]
    elif isinstance(template, Problem | Mapping | None):
        keys = _tables(template or {})
    else:
        raise InputError(
            f"A template is a Problem, a dict or a path, not {checks.shown(template)}."
        )
    keys.pop("fitted", None)
    return keys


def stated_keys(
    template: "Template | None",
    encoding: str | None,
    name: Any,
    stock: int | None,
    days: int | None,
    visits: float | None,
) -> Keys:
    """The template as tables and lists, with any options in the place of its keys.

    Raises:
        InputError: If it is not laid out as a problem file, or the stock or season is not given.
    """
    keys = template_keys(template, encoding)
    promotional, regular = keys.setdefault("promotional", {}), keys.setdefault("regular", [])
    if not (
        _is_tables(regular)
        and _is_tables([promotional])
        and all(isinstance(each.get("name"), str) for each in regular)
        and all(_is_tables(each.get("segments", [])) for each in products(keys))
    ):
        _refuse_malformed(keys)
    if name is not None:
        promotional["name"] = cell_text(name)
    if visits is not None:
        promotional["visits_per_day"] = checks.positive(visits, "visits")
    if stock is not None:
        promotional["stock"] = checks.whole(stock, name="stock")
    if days is not None:
        keys["days"] = checks.whole(days, 1, name="days")
    lacking = ["--stock N, the units to sell"] * ("stock" not in promotional)
    lacking += ["--days N, the length of the season"] * (not {"days", "horizon"} & keys.keys())
    if lacking:
        raise InputError(f"The data cannot tell the season ahead. Give {', and '.join(lacking)}.")
    return keys


def _refuse_malformed(keys: Keys) -> None:
    """Raise a problem's usual faults, less those about the keys that a template may leave out."""
    try:
        Problem(**keys)
    except InputError as error:
        faults = [f for f in error.faults if " missing." not in f or "name is missing" in f]
        raise InputError(*faults or error.faults) from None


def _tables(node: Any) -> Any:
    node = to_table(node)
    if isinstance(node, Mapping):
        return {key: _tables(value) for key, value in node.items() if value is not None}
    return [_tables(each) for each in node] if isinstance(node, list) else node


def _is_tables(node: Any) -> bool:
    return isinstance(node, list) and all(isinstance(each, dict) for each in node)


def products(keys: Keys) -> list[Keys]:
    """The promotional product's table, then the regular products'."""
    return [keys["promotional"], *keys["regular"]]


def lacks_parameters(product: Keys) -> bool:
    """Whether a product has no segments, or one that leaves its distribution's numbers out."""
    return any(
        isinstance(each.get("distribution", ""), str) and each.keys() <= {"share", "distribution"}
        for each in product.get("segments", [{}])
    )


def started(segments: Sequence[Keys], prices: Floats) -> list[Keys]:
    """`segments`, with starting values near `prices`, the dearest first, for those left out."""
    prices = prices[prices > 0] if np.any(prices > 0) else np.ones(1)
    anchors = np.quantile(prices, 1 - (np.arange(len(segments)) + 0.5) / len(segments))
    filled = []
    for segment, anchor in zip(segments, anchors, strict=True):
        name = segment.get("distribution", "weibull")
        family = FITTED_FAMILIES.get(name.strip().lower()) if isinstance(name, str) else None
        values = family.parameters(float(anchor), float(anchor) / 2) if family else {}
        filled.append({"distribution": name, **values, **segment})
    return filled


def completed(keys: Keys, prices: Sequence[Floats], count: int) -> Keys:
    """`keys` with starting values for the segments, shares and overlaps that they leave out.

    Args:
        keys: What is stated.
        prices: For each product, the prices in the data.
        count: The number of segments for a product that states none.
    """
    keys = _tables(keys)  # a copy
    for number, (product, seen) in enumerate(zip(products(keys), prices, strict=True)):
        if number and len(seen):
            product.setdefault("price", float(f"{np.median(seen):.4g}"))
        around = seen if len(seen) else np.array([product.get("price", 1.0)], dtype=float)
        product["segments"] = segments = started(product.get("segments", [{}] * count), around)
        implied = not number and any("overlap" in each for each in keys["regular"])
        if len(segments) > 1 and not implied and not any("share" in each for each in segments):
            product["segments"] = [each | {"share": 1 / len(segments)} for each in segments]
    columns = len(keys["promotional"]["segments"])
    for product in keys["regular"] * (columns > 1):
        product.setdefault("overlap", [[1 / columns] * columns] * len(product["segments"]))
    return keys


def assumed_traffic(visits: float, price: float) -> str:
    """The caution for data that do not say how many shoppers come."""
    return (
        f"The data do not say how many shoppers come. The file assumes {visits:,.3g} a day, which "
        f"would just sell the stock at {money(price)}, and the advice depends on that. Give "
        "--visits N, or edit the lines visits_per_day."
    )


def bounded(problem: Problem, low: float, high: float) -> Problem:
    """`problem` with prices kept from `low` to `high`, where it sets no such limit of its own."""
    own = combined_limits(problem.constraints)
    wanted = {
        "min_price": (low, own.min_price == 0 and 0 < low <= own.max_price),
        "max_price": (high, own.max_price == np.inf and high >= own.min_price),
    }
    added = [
        registry.make_constraint(registry.find_constraint(key), float(value))
        for key, (value, is_open) in wanted.items()
        if is_open and own.ladder is None
    ]
    return problem.constrained(*filter(None, added))
