"""One problem for a range, from a fit of each of its promotional products to the same data."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from upsell_mdp import checks
from upsell_mdp.display import Listing, count, money, progress
from upsell_mdp.errors import InputError, UpsellWarning, suggestion, warn
from upsell_mdp.estimation.result import Fit
from upsell_mdp.estimation.template import Keys, bounded, template_keys
from upsell_mdp.model.constraint import Limits
from upsell_mdp.model.fitted import HeldOut
from upsell_mdp.model.market import direct_shares, overlap
from upsell_mdp.model.problem import Lifted, Problem
from upsell_mdp.model.problem_file import to_table
from upsell_mdp.tables.headers import cell_text, name_key
from upsell_mdp.tables.reading import listening
from upsell_mdp.tables.stock_list import read_stocks

_WEEKLY = 7  # a range needs reviews, and most shops reprice once a week


@dataclass(frozen=True, eq=False, repr=False)
class RangeFit(Listing):
    """What `fit` gives for several promotional products.

    Attributes:
        problem: The range, ready for `solve`.
        fits: Each product's own `Fit`, as if it were the only one.
        warnings: Theirs, each led by its product.
    """

    problem: Problem
    fits: Mapping[str, Fit]
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """What `fit --json` prints."""
        fits = {name: each.to_dict() for name, each in self.fits.items()}
        return {"products": fits, "warnings": list(self.warnings)}

    def _title(self) -> str:
        reviews = count(self.problem.periods, "review")
        return f"Demand for {count(len(self.fits), 'product')}, over a season with {reviews}"

    def _rows(self) -> list[tuple[str, ...]]:
        rows: list[tuple[str, ...]] = [("Product", "Stock", "Prices in the data", "Units a day")]
        for name, fit in self.fits.items():
            ends = sorted({*((fit.problem.fitted and fit.problem.fitted.prices) or ())})
            units = fit.demand(ends)["units_per_day"] if ends else ()
            prices, sold = (" to ".join(map(money, each)) for each in (ends, units))
            rows.append((name, f"{fit.problem.promotional.stock:,}", prices, sold))
        return rows


def is_range(template: Any, promotional: Any, stock: Any, products: Any, encoding: Any) -> bool:
    """Whether the arguments of `fit` name several promotional products, or a table of them."""
    if (
        products is not None
        or any(map(checks.is_list, (promotional, stock)))
        or isinstance(stock, Mapping)
    ):
        return True
    with warnings.catch_warnings(), listening(lambda reading: None):  # it will be read again
        warnings.simplefilter("ignore", UpsellWarning)
        return isinstance(template_keys(template, encoding).get("promotional"), list)


def fit_range(
    fit: Callable[..., Fit],
    template: Any,
    promotional: Any,
    stock: Any,
    products: Any,
    **options: Any,
) -> RangeFit:
    """`fit` each product, with what the template states of it, and join the results."""
    if options["offers"] is not None or options["survey"] is not None:
        raise InputError("Several promotional products are fitted to orders or sales alone.")
    keys = template_keys(template, options["encoding"])
    costs = "salvage", "unit_cost"
    table = {} if products is None else read_stocks(products, *costs, encoding=options["encoding"])
    items = _items(keys, promotional, stock, table)
    reviews = options.pop("review_days") or keys.pop("review_days", _WEEKLY)
    season = Problem(**_without_data(keys | {"days": options["days"] or keys.get("days")}, reviews))
    fits = {}
    with progress("Fitting the products", len(items)) as advance, warnings.catch_warnings():
        warnings.simplefilter("ignore", UpsellWarning)
        for item in items:
            name, stated = item["name"], {k: v for k, v in item.items() if k != "constraints"}
            regular = [_fixed(each) for each in keys.get("regular", [])]
            rules = _rules(keys.get("constraints", {}), item.get("constraints", {}))
            own = keys | {"promotional": stated, "regular": regular, "constraints": rules}
            own.pop("review_days", None)
            try:
                fits[name] = fit(own, **options)
            except InputError as error:
                raise error.within(f'promotional "{name}"') from None
            advance(1)
    cautions: dict[str, list[str]] = {}
    for name, each in fits.items():
        for text in each.problem.fitted.cautions if each.problem.fitted else ():
            cautions.setdefault(text, []).append(name)
    notes = tuple(f"{', '.join(names)}: {text}" for text, names in cautions.items())
    warn(notes)
    joined = _joined([each.problem for each in fits.values()], keys, season)
    fitted = {"cautions": notes, "held_out": _worst_test(fits)}
    rest = {"days": season.days, "review_days": reviews, "fitted": fitted}
    return RangeFit(Problem(**keys | joined | rest), fits, notes)


def _worst_test(fits: Mapping[str, Fit]) -> HeldOut | None:
    tests = [x.backtest.record().replace(product=name) for name, x in fits.items() if x.backtest]
    return max(
        tests, key=lambda x: (x.is_missed, abs(x.sold / (x.forecast or 1) - 1)), default=None
    )


def _without_data(keys: Keys, reviews: Any) -> Keys:
    """A range with the season's keys alone, so that their faults are found before any fit."""
    segments = [{"distribution": "exponential", "scale": 1}]
    item = {"stock": 0, "visits_per_day": 0, "segments": segments}
    if keys["days"] is None:
        raise InputError("The data cannot tell the season ahead. Give --days N, its length.")
    return keys | {"promotional": [item], "regular": [], "review_days": reviews}


def _items(keys: Keys, promotional: Any, stock: Any, table: dict[str, Keys]) -> list[Keys]:
    """Each product's stated keys, from the template, the table and the options in turn."""
    names = (
        [] if promotional is None else promotional if checks.is_list(promotional) else [promotional]
    )
    names = [cell_text(each) for each in names]
    for name in (x for n, x in enumerate(names) if name_key(x) in map(name_key, names[:n])):
        raise InputError(f'The promotional product "{name}" is named twice.')
    stated = keys.pop("promotional", {})
    shared, stated = ({}, stated) if isinstance(stated, list) else (stated, [])
    if "name" in shared:
        shared, stated = {}, [shared]
    if not all(isinstance(each, dict) and "name" in each for each in stated):
        raise InputError("Each [[promotional]] table of a template needs a name.")
    rows = [
        *stated,
        *({"name": k} | row for k, row in table.items()),
        *({"name": k} for k in names),
    ]
    items: dict[str, Keys] = {}
    for row in rows:
        items.setdefault(name_key(row["name"]), dict(shared)).update(row)
    if isinstance(stock, Mapping):
        for name, units in stock.items():
            if rows and name_key(name) not in items:
                known = suggestion(name, (each["name"] for each in items.values()))
                raise InputError(
                    f'A stock is given for "{name}", which is not promotional. {known}'
                )
            items.setdefault(name_key(name), shared | {"name": cell_text(name)})["stock"] = units
    elif stock is not None:
        if len(stock := list(stock) if checks.is_list(stock) else [stock]) > len(names):
            raise InputError(
                f"There are {count(len(stock), 'stock')} for {count(len(names), 'named product')}."
            )
        for name, units in zip(names, stock, strict=False):
            items[name_key(name)]["stock"] = units
    if missing := [each["name"] for each in items.values() if "stock" not in each]:
        raise InputError(
            *(f'The stock of "{x}" is missing. Give --stock "{x}=N".' for x in missing)
        )
    if not items:
        raise InputError("promotional is empty. Name at least one product.")
    return list(items.values())


def _fixed(regular: Any) -> Any:
    """A regular product's stated keys, as a one-product template can have them."""
    if not isinstance(regular, dict):
        return regular
    if "price_ladder" in regular and "segments" not in regular:
        raise InputError(
            f'regular "{regular.get("name")}": a price_ladder needs stated segments. The fit does '
            "not estimate how a regular product's buyers respond to its own price."
        )
    return {k: v for k, v in regular.items() if k not in ("price_ladder", "unit_cost", "overlap")}


def _rules(shared: Any, own: Any) -> Any:
    if isinstance(shared, Mapping) and isinstance(own, Mapping):
        return {**shared, **own}
    return own or shared


def _joined(problems: list[Problem], keys: Keys, season: Problem) -> Keys:
    """The products of a range, from their one-product problems.

    Sales in orders with another promotional product count as direct ones. Where the fits count a
    regular product's buyers differently, the largest count stands, and the rest never buy.
    """
    promotional = {name_key(each.promotional.name) for each in problems}
    regular: dict[str, Keys] = {}
    for each in sorted((x for p in problems for x in p.regular), key=_visits):
        if name_key(each.name) not in promotional:
            regular[name_key(each.name)] = to_table(each) | {"overlap": {}}
    for stated in keys.get("regular", []):
        moving = {key: stated[key] for key in ("price_ladder", "unit_cost") if key in stated}
        regular.get(name_key(stated["name"]), {}).update(moving)
    tables = []
    for problem in problems:
        product, rows = problem.promotional, {}
        visits = np.array(product.visits_per_day)
        mix = direct_shares(problem) * (_visits(product) + 1e-12)
        for each in problem.regular:
            if (key := name_key(each.name)) in promotional:
                visits, mix = visits + each.visits_per_day, mix + overlap(each)[0] * _visits(each)
            else:
                kept = (
                    overlap(each) * _visits(each) / (np.mean(regular[key]["visits_per_day"]) or 1)
                )
                rows[key] = np.column_stack([kept, np.maximum(1 - kept.sum(axis=1), 0)]).round(9)
        segments = [to_table(each) for each in product.segments]
        if any(each[:, -1].max() > 1e-7 for each in rows.values()):
            segments.append({"distribution": "exponential", "scale": 1e-6})
        for key, matrix in rows.items():
            regular[key]["overlap"][product.name] = matrix[:, : len(segments)].tolist()
        shares = np.append(mix / mix.sum(), 0).round(9).tolist()
        table = to_table(product) | {"visits_per_day": visits.round(6).tolist()}
        table["segments"] = [x | {"share": s} for x, s in zip(segments, shares, strict=False)]
        tables.append(table | {"constraints": _own_rules(problem, season)})
    return {"promotional": tables, "regular": list(regular.values())[::-1]}


def _visits(product: Any) -> float:
    return float(np.mean(product.visits_per_day))


def _own_rules(problem: Problem, shared: Problem) -> list[Any]:
    """What is stated of a product, and bounds that keep its prices within those in the data."""
    if problem.fitted and problem.fitted.prices:
        problem = bounded(problem, *problem.fitted.prices)
    kept = [each for each in problem.constraints if each not in shared.constraints]
    lifted = {x.name for x in shared.constraints} - {x.name for x in problem.constraints}
    return [*kept, *(Lifted(name, Limits()) for name in sorted(lifted))]
