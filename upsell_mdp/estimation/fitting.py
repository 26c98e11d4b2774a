"""From data to a problem: `fit` reads the tables, and picks the estimator that suits them."""

import dataclasses
import datetime as dt
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from upsell_mdp import checks
from upsell_mdp.errors import InputError, UpsellWarning, warn
from upsell_mdp.estimation.posterior_fit import fit_observations
from upsell_mdp.estimation.ranges import fit_range, is_range
from upsell_mdp.estimation.result import Fit
from upsell_mdp.estimation.settings import Settings
from upsell_mdp.estimation.shop.fitting import fit_history, read_history
from upsell_mdp.estimation.sources import product_names, read_observations
from upsell_mdp.estimation.template import Template, stated_keys
from upsell_mdp.model.cautions import extrapolation_warnings
from upsell_mdp.model.fitted import Fitted
from upsell_mdp.tables.dates import one_date
from upsell_mdp.tables.headers import cell_text, name_key
from upsell_mdp.tables.shop import Request
from upsell_mdp.tables.tables import Source

__all__ = ["Fit", "fit"]


def fit(
    template: "Template | None" = None,
    *,
    sales: "Source | None" = None,
    orders: "Source | None" = None,
    offers: "Source | None" = None,
    survey: "Source | None" = None,
    promotional: str | int | Sequence[str] | None = None,
    stock: Any = None,
    products: "Source | None" = None,
    days: int | None = None,
    visits: float | None = None,
    start: str | int | dt.date | None = None,
    controls: str | Sequence[str] = (),
    store: str | int | None = None,
    season: str | None = None,
    review_days: int | Sequence[int] | None = None,
    fit_distributions: bool = False,
    columns: Mapping[str, str | None] | None = None,
    prior_weight: float = 0.0,
    level: float = 0.9,
    policy_draws: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    time_zone: str | dt.tzinfo | None = None,
    seed: int | np.random.Generator = 0,
) -> Fit:
    """Estimate a problem from sales, order lines, an offer log or a survey, and say how sure it is.

    >>> import pandas as pd
    >>> sales = pd.DataFrame({"day": range(40), "price": [20, 30] * 20, "units": [12, 5] * 20})
    >>> fit(sales=sales, stock=200, days=28).demand([20, 30])["units_per_day"].round().tolist()
    [12.0, 5.0]

    Args:
        template: A `Problem`, or a file or dict with any of its keys. What it states is kept,
            except for shares and overlaps, which are fitted.
        sales: A DataFrame or file with `date` (or `day`, or `week`), `price` and `units`, and
            optionally `store`, `visits`, `stock` and `product`.
        orders: One with `order`, `date`, `product` and `price`, and optionally `quantity`,
            `status` and `store`.
        offers: One with `price` and `bought`, and optionally `after`, `count` and `product`.
        survey: One with a row a person and a column of prices a product. It may go with `offers`.
        promotional: The name of the product to price, where the data have several. A list of names
            fits a range.
        stock: The units to sell in the season ahead. For a range, by name or in the names' order.
        products: In place of both, a table with `product` and `stock`, and optionally `salvage`
            and `unit_cost`.
        days: That season's length.
        visits: Its direct shoppers a day, for data that do not tell.
        start: Its first day, which places the weekly pattern. By default the day after the data.
        controls: Headings of columns that shift demand, such as features, displays or holidays.
            Each holds numbers, or yes and no. The season ahead has them all at 0.
        store: The store to price for, if the table has a `store` column. By default all together.
        season: "continues" (the default) starts the season at the level where the data end.
            "repeats" takes the data for an earlier season, whose course will repeat.
        review_days: As for `Problem`. A fit to a history then also states its `forecast_error` and
            `demand_noise` in the problem.
        fit_distributions: Fit the parameters of the template's distributions too. Those that it
            leaves out are always fitted.
        columns: Other names for columns, as in `{"price": "Paid"}`. None leaves one unread.
        prior_weight: How many shoppers' worth of belief to put in the template's shares.
        level: The chance that each interval holds.
        policy_draws: How many drawn markets to solve, for the intervals on revenue and price. By
            default 100, or fewer for a large problem, for a log or survey whose template states
            the segments. Otherwise none.
        encoding: A file's text encoding, if an error asks for it.
        decimal: Its decimal mark, likewise.
        date_order: "dmy", "mdy" or "ymd", likewise.
        time_zone: The shop's, such as "America/Chicago", if the table's times are in another.
        seed: Fixes the starts and the draws.

    Returns:
        The problem, ready for `solve`, with its demand curve, intervals and cautions. For a range,
        its `problem`, and each product's own fit in `fits`.

    Raises:
        InputError: If a table or the template has faults, or the data are too few.
    """
    arguments = dict(locals())
    if is_range(template, promotional, stock, products, encoding):
        return fit_range(fit, **arguments)  # type: ignore[return-value]
    tables = {"sales": sales, "orders": orders, "offers": offers, "survey": survey}
    given = {kind: table for kind, table in tables.items() if table is not None}
    if not given:
        raise InputError("There is nothing to fit to. Give sales, orders, offers or a survey.")
    if len(given) > 1 and given.keys() != {"offers", "survey"}:
        raise InputError(f"Give one of {' and '.join(given)}. Only offers and a survey combine.")
    if season not in (None, "continues", "repeats"):
        raise InputError(f'season must be "continues" or "repeats", not {checks.shown(season)}.')
    headings = _headings(controls)
    if sales is None and orders is None:
        _refuse_unused("a log or a survey", controls=headings or None, store=store)
    settings = Settings(
        checks.flag(fit_distributions, "fit_distributions"),
        checks.number(prior_weight, 0, 1e12, "prior_weight"),
        checks.number(level, 0.5, 0.999, "level"),
        None if policy_draws is None else checks.whole(policy_draws, name="policy_draws"),
        None if start is None else one_date(start, "start"),
        np.random.default_rng(checks.seed(seed)),
        season == "repeats",
    )
    options, columns = {"encoding": encoding, "decimal": decimal}, columns or {}
    with _kept_warnings() as kept:
        with _kept_warnings() as about_tables:
            keys = stated_keys(template, encoding, promotional, stock, days, visits)
            if review_days is not None:
                keys["review_days"] = review_days
            if survey is not None or (offers is not None and "segments" in keys["promotional"]):
                _refuse_unused(
                    "stated segments or a survey",
                    start=start,
                    date_order=date_order,
                    season=season,
                    time_zone=time_zone,
                )
                names = product_names(keys, survey, columns, **options)
                data, readings = read_observations(names, offers, survey, columns, **options)
                estimate = partial(fit_observations, keys, data)
            else:
                _refuse_unused("sales, orders or a log alone", prior_weight=prior_weight or None)
                regular = [each["name"] for each in keys["regular"]]
                name = keys["promotional"].get("name")
                request = Request(
                    name,
                    regular,
                    columns,
                    date_order,
                    options,
                    controls=headings,
                    store=None if store is None else cell_text(store),
                    time_zone=time_zone,
                )
                history, reading = read_history(*given.popitem(), request)
                estimate, readings = partial(fit_history, keys, history), (reading,)
        result = estimate(settings)
        held_out = result.backtest.record() if result.backtest else None
        cautions = (*about_tables, *result.warnings)
        fitted = (result.problem.fitted or Fitted()).replace(cautions=cautions, held_out=held_out)
        problem, beyond = result.problem.replace(fitted=fitted), []
        if advice := result.recommendation:
            net = [advice.price - each for each in advice.discounts.values() if each is not None]
            beyond = extrapolation_warnings(problem, advice.price, net)
        warn([*result.warnings, *beyond])
    return dataclasses.replace(result, problem=problem, warnings=tuple(kept), readings=readings)


def _headings(controls: str | Sequence[str] | None) -> list[str]:
    """The different headings among the `controls`."""
    listed = [controls] if isinstance(controls, str) else () if controls is None else controls
    if not checks.is_list(listed) or not all(map(cell_text, listed)):
        raise InputError(f"controls must be a list of headings, not {checks.shown(controls)}.")
    return list({name_key(each): cell_text(each) for each in listed}.values())


def _refuse_unused(kind: str, **options: object) -> None:
    if unused := [name for name, value in options.items() if value is not None]:
        raise InputError(f"{unused[0]} has no effect on a fit with {kind}. Leave it out.")


@contextmanager
def _kept_warnings() -> Iterator[list[str]]:
    """Yield a list that has, after the block, the texts of the package's warnings in it."""
    kept: list[str] = []
    try:
        with warnings.catch_warnings(record=True, action="always", category=UpsellWarning) as seen:
            yield kept
    finally:
        kept += dict.fromkeys(str(w.message) for w in seen if w.category is UpsellWarning)
        for each in seen:
            warnings.warn(each.message, stacklevel=4)
