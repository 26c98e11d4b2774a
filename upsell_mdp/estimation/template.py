"""What a user states: the options of a fit, and a template, whose keys are a problem file's.

A template may have all of those keys, some or none.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from upsell_mdp import checks
from upsell_mdp.display import count, money
from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InputError, suggestion
from upsell_mdp.estimation.segments import FITTED_FAMILIES
from upsell_mdp.files import PathLike
from upsell_mdp.model import formulation as registry
from upsell_mdp.model.constraint import Constraint, Limits
from upsell_mdp.model.problem import Problem, Promotional
from upsell_mdp.model.problem_file import read_keys, to_table
from upsell_mdp.tables.headers import cell_text, name_key

Template: TypeAlias = "Problem | Mapping[str, Any] | PathLike"
Keys: TypeAlias = dict[str, Any]
_ANY_PRODUCT: Keys = {  # with which a problem checks its other keys
    "stock": 0,
    "visits_per_day": 0,
    "segments": [{"distribution": "exponential", "scale": 1}],
}
_WEEKLY = 7  # a range needs reviews, and most shops reprice once a week


class Settings(NamedTuple):
    """The checked arguments of `fit` that steer the estimate, under the same names."""

    fit_distributions: bool
    prior_weight: float
    level: float
    policy_draws: int | None
    start: int | None
    rng: np.random.Generator
    repeats: bool
    """Whether `season` is "repeats"."""
    markdowns: Sequence[float] | None
    ending: float | None
    until: int | None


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


def one_product_keys(keys: Keys, name: Any, stock: Any) -> Keys:
    """`keys`, with the `name` and the `stock` of their one promotional product if those are given.

    Raises:
        InputError: If they are not laid out as a problem file, or lack the stock or the season.
    """
    promotional = keys.setdefault("promotional", {})
    _require_tables(keys, [promotional])
    if name is not None:
        promotional["name"] = cell_text(name)
    if stock is not None:
        promotional["stock"] = checks.whole(stock, name="stock")
    _require_season(keys, [] if "stock" in promotional else ["--stock N, the units to sell"])
    return keys


def range_keys(keys: Keys, promotional: Any, stock: Any, listed: Sequence[Keys]) -> Keys:
    """`keys`, with a table for each product of the template, of a stock list, or of the options.

    A template's `[promotional]` table without a name states what all the products share.

    Raises:
        InputError: As `one_product_keys`, or if a name is repeated or unknown.
    """
    names = [] if promotional is None else list(map(cell_text, _as_list(promotional)))
    for place, name in enumerate(names):
        if name_key(name) in map(name_key, names[:place]):
            raise InputError(f'The promotional product "{name}" is named twice.')
    shared, stated = {}, _as_list(keys.get("promotional", {}))
    _require_tables(keys, stated)
    if isinstance(keys.get("promotional", {}), dict) and "name" not in stated[0]:
        shared = stated.pop()
    if not all("name" in each for each in stated):
        raise InputError("Each [[promotional]] table of a template needs a name.")
    items: dict[str, Keys] = {}
    for row in (*stated, *listed, *({"name": name} for name in names)):
        items.setdefault(name_key(row["name"]), dict(shared)).update(row)

    if stock is not None and not isinstance(stock, Mapping):
        stock = _as_list(stock)
        if len(stock) > len(names):
            counts = f"{count(len(stock), 'stock')} for {count(len(names), 'named product')}"
            raise InputError(f"There are {counts}.")
        stock = dict(zip(names, stock, strict=False))
    is_closed = bool(items)  # if not, the stocks name the products
    for name, units in (stock or {}).items():
        if is_closed and name_key(name) not in items:
            known = suggestion(name, (each["name"] for each in items.values()))
            raise InputError(f'A stock is given for "{name}", which is not promotional. {known}')
        items.setdefault(name_key(name), shared | {"name": cell_text(name)})["stock"] = units
    if missing := [each["name"] for each in items.values() if "stock" not in each]:
        faults = (f'The stock of "{x}" is missing. Give --stock "{x}=N".' for x in missing)
        raise InputError(*faults)
    if not items:
        raise InputError("promotional is empty. Name at least one product.")
    for each in keys["regular"]:
        if "price_ladder" in each and "segments" not in each:
            raise InputError(
                f'regular "{each["name"]}": a price_ladder needs stated segments. The fit does '
                "not estimate how a regular product's buyers respond to its own price."
            )
    _require_season(keys, [])
    return {"review_days": _WEEKLY} | keys | {"promotional": list(items.values())}


def _as_list(value: Any) -> list[Any]:
    return list(value) if checks.is_list(value) else [value]


def _require_season(keys: Keys, lacking: list[str]) -> None:
    if not {"days", "horizon"} & keys.keys():
        lacking.append("--days N, the length of the season, or --until DATE, its last day")
    if lacking:
        raise InputError(f"The data cannot tell the season ahead. Give {', and '.join(lacking)}.")


def _require_tables(keys: Keys, items: list[Any]) -> None:
    """If `keys` are malformed, raise a problem's faults, less those about what may be left out."""
    regular = keys.setdefault("regular", [])
    if (
        _is_tables(regular)
        and _is_tables(items)
        and all(isinstance(each.get("name"), str) for each in regular)
        and all(_is_tables(each.get("segments", [])) for each in (*items, *regular))
    ):
        return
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


def completed(keys: Keys, prices: Sequence[Floats], size: int) -> Keys:
    """`keys` with starting values for the segments, shares and overlaps that they leave out.

    Args:
        keys: What is stated.
        prices: For each product, the prices in the data.
        size: The number of segments for a product that states none.
    """
    keys = _tables(keys)  # a copy
    for number, (product, seen) in enumerate(zip(products(keys), prices, strict=True)):
        if number and len(seen):
            product.setdefault("price", float(f"{np.median(seen):.4g}"))
        around = seen if len(seen) else np.array([product.get("price", 1.0)], dtype=float)
        product["segments"] = segments = started(product.get("segments", [{}] * size), around)
        implied = not number and any("overlap" in each for each in keys["regular"])
        if len(segments) > 1 and not implied and not any("share" in each for each in segments):
            product["segments"] = [each | {"share": 1 / len(segments)} for each in segments]
    columns = len(keys["promotional"]["segments"])
    for product in keys["regular"] if columns > 1 else ():
        product.setdefault("overlap", [[1 / columns] * columns] * len(product["segments"]))
    return keys


def assumed_traffic(visits: float, price: float) -> str:
    """The caution for data that do not say how many shoppers come."""
    return (
        f"The data do not say how many shoppers come. The file assumes {visits:,.3g} a day, which "
        f"would just sell the stock at {money(price)}, and the advice depends on that. Give "
        "--visits N, or edit the lines visits_per_day."
    )


def rules(stated: Any) -> tuple[Constraint, ...]:
    """A `constraints` key as checked objects, including those that lift a rule."""
    if not stated:
        return ()
    return Promotional(**_ANY_PRODUCT, constraints=stated).constraints


def reviews(keys: Keys) -> int:
    """The number of reviews in a season of days or, if it has none, of weeks."""
    season = {"days": keys["days"], "review_days": keys.get("review_days", _WEEKLY)}
    return Problem(**season, promotional=_ANY_PRODUCT).periods


def made(settings: Mapping[str, Any]) -> list[Constraint]:
    """The constraints that a `[constraints]` table with these `settings` would give."""
    found = (registry.make_constraint(registry.find_constraint(k), v) for k, v in settings.items())
    return list(filter(None, found))


def bounds(own: Limits, low: float, high: float) -> list[Constraint]:
    """What keeps prices from `low` to `high`, where a problem's `own` limits leave them open."""
    wanted = {}
    if own.ladder is None and own.min_price == 0 and 0 < low <= own.max_price:
        wanted["min_price"] = float(low)
    if own.ladder is None and own.max_price == np.inf and high >= own.min_price:
        wanted["max_price"] = float(high)
    return made(wanted)
