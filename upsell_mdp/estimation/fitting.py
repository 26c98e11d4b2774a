"""From data to a problem: `fit` reads the tables, and picks the estimator that suits them."""

import dataclasses
import datetime as dt
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from upsell_mdp import checks
from upsell_mdp.display import count
from upsell_mdp.errors import InputError, recording, suggestion, warn
from upsell_mdp.estimation import screening
from upsell_mdp.estimation import template as templates
from upsell_mdp.estimation.history_fit import product_fit, range_fit
from upsell_mdp.estimation.pooled import PooledFit
from upsell_mdp.estimation.result import Fit
from upsell_mdp.estimation.template import Keys, Settings, Template
from upsell_mdp.model.cautions import extrapolation_warnings
from upsell_mdp.tables.baskets import read_orders
from upsell_mdp.tables.cells import read_numeral
from upsell_mdp.tables.dates import one_date
from upsell_mdp.tables.headers import Columns, cell_text, choices, name_key
from upsell_mdp.tables.histories import History, Request
from upsell_mdp.tables.observations import LOG_COLUMNS, Observations, read_offers, read_survey
from upsell_mdp.tables.period_sales import read_log, read_sales
from upsell_mdp.tables.reading import Reading, listening
from upsell_mdp.tables.stock_list import StockList, read_stock_list
from upsell_mdp.tables.tables import Source, read_table

__all__ = ["Fit", "fit"]

_READERS = {"sales": read_sales, "orders": read_orders, "offers": read_log}
_OWN_KEYS = ["stock", "salvage", "unit_cost"]  # columns of a stock list that are keys of a product
_LABEL = re.compile(
    r"(^|[ _])id$|^(unnamed|column \d)|^(respondent|person|subject|participant|row|index|no|age)$"
)


def fit(
    template: "Template | None" = None,
    *,
    sales: "Source | None" = None,
    orders: "Source | None" = None,
    offers: "Source | None" = None,
    survey: "Source | None" = None,
    promotional: str | int | Sequence[str] | None = None,
    stock: Any = None,
    products: "Source | StockList | None" = None,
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
    markdowns: Sequence[float] | None = None,
    ending: float | None = None,
    currency: str | None = None,
    until: str | int | dt.date | None = None,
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
            fits a range. A pattern such as "Mug*" prices all that it matches as one product.
        stock: The units to sell in the season ahead. For a range, by name or in the names' order.
        products: In place of both, a stock list: a table with `product` and `stock`, and optionally
            `list_price`, `current_price`, `category`, `style`, `salvage`, `unit_cost` and
            `min_price`.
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
        markdowns: The percentages off its list price that a product may have, such as [20, 30, 50].
            Its price then never rises, and may stay as it is today. If a range has an `ending`, or
            its stock list has prices, they are 10 to 70 in tens by default.
        ending: What prices end in, such as 0.99. Markdowns are rounded down to it.
        currency: The one whose rows count, if the table has several.
        until: In place of `days`, the season's last day.

    Returns:
        The problem, ready for `solve`, with its demand curve, intervals and cautions. For a range,
        its `problem`, `product_table()` and `backtest`, and each product's own fit in `fits`.

    Raises:
        InputError: If a table or the template has faults, or the data are too few.
    """
    tables = {"sales": sales, "orders": orders, "offers": offers, "survey": survey}
    given = {kind: table for kind, table in tables.items() if table is not None}
    if not given:
        raise InputError("There is nothing to fit to. Give sales, orders, offers or a survey.")
    if len(given) > 1 and given.keys() != {"offers", "survey"}:
        raise InputError(f"Give one of {' and '.join(given)}. Only offers and a survey combine.")
    if season not in (None, "continues", "repeats"):
        raise InputError(f'season must be "continues" or "repeats", not {checks.shown(season)}.')
    if until is not None:
        if days is not None:
            raise InputError("Give days or until, not both.")
        days = 1  # until the history tells when the season starts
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
        None if markdowns is None else _percentages(markdowns),
        None if ending is None else checks.number(ending, 0, name="ending"),
        None if until is None else one_date(until, "until"),
    )
    options: Keys = {"encoding": encoding, "decimal": decimal}
    columns = columns or {}
    with recording() as about_tables:
        keys, stock_list = _stated(
            templates.template_keys(template, encoding),
            {"days": days, "review_days": review_days},
            promotional,
            stock,
            products,
            options,
        )
        is_range = isinstance(keys["promotional"], list)
        items = keys["promotional"] if is_range else [keys["promotional"]]
        if visits is not None:
            for item in items:
                item["visits_per_day"] = checks.positive(visits, "visits")
        if is_range and (offers is not None or survey is not None):
            raise InputError("Several promotional products are fitted to orders or sales alone.")
        is_history = survey is None and (offers is None or "segments" not in items[0])
        if is_history:
            _refuse_unused("sales, orders or a log alone", prior_weight=prior_weight or None)
            styles = stock_list.names if stock_list else {}
            names = [cell_text(each["name"]) for each in items if "name" in each]
            request = Request(
                {name: styles.get(name, [name]) for name in names},
                regular=[each["name"] for each in keys["regular"]],
                columns=columns,
                date_order=date_order,
                controls=headings,
                store=None if store is None else cell_text(store),
                time_zone=time_zone,
                currency=currency,
                is_list=stock_list is not None,
                **options,
            )
            history, *readings = _read_history(*given.popitem(), request)
            pooled = PooledFit(keys, history, stock_list and stock_list.items, settings)
        else:
            _refuse_unused(
                "stated segments or a survey",
                start=start,
                date_order=date_order,
                season=season,
                time_zone=time_zone,
                until=until,
                markdowns=markdowns,
                ending=ending,
                currency=currency,
            )
            names = _product_names(keys, survey, columns, **options)
            data, readings = _read_observations(names, offers, survey, columns, **options)
    if is_range:
        return range_fit(pooled, about_tables, readings)  # type: ignore[return-value]
    if is_history:
        result = product_fit(pooled, 0)
    else:
        from upsell_mdp.estimation.segment_fit import fit_observations  # which imports cvxpy

        result = fit_observations(keys, data, settings)
    return _finished(result, about_tables, readings)


def _stated(
    keys: Keys, season: Keys, promotional: Any, stock: Any, products: Any, options: Keys
) -> tuple[Keys, StockList | None]:
    """The template's `keys` with the options in their places, and any stock list."""
    keys |= {key: value for key, value in season.items() if value is not None}
    several = (promotional, stock, keys.get("promotional"))
    if products is None and not (any(map(checks.is_list, several)) or isinstance(stock, Mapping)):
        return templates.one_product_keys(keys, promotional, stock), None
    listed = []
    if products is not None:
        if not isinstance(products, StockList):
            products = read_stock_list(products, **options)
            products.require_usable()
        for name, row in products.items[_OWN_KEYS].to_dict("index").items():
            listed.append({"name": name} | {k: v for k, v in row.items() if not np.isnan(v)})
    return templates.range_keys(keys, promotional, stock, listed), products


def _read_history(kind: str, source: Source, request: Request) -> tuple[History, Reading]:
    """The history in a table of "sales", "orders" or "offers", and the account of the table.

    Raises:
        InputError: If it has faults, is too short, or lacks a regular product that is asked for.
    """
    history, reading = _READERS[kind](source, request)
    screening.require_enough(history, reading.source)
    screening.require_distinct(history, reading.source)
    known = history.regular
    for name in request.regular:
        if name_key(name) not in map(name_key, known):
            hint = suggestion(name, known) if known else "Upsells are fitted from --orders."
            raise InputError(f'{reading.source}: has no buyers of the template\'s "{name}". {hint}')
    return history, reading


def _finished(result: Fit, about_tables: list[str], readings: Sequence[Reading]) -> Fit:
    """`result` with its advice worked out. Its problem keeps the cautions that outlast a season."""
    assert result.problem.fitted is not None
    cautions = tuple(dict.fromkeys([*about_tables, *result.warnings]))
    problem = result.problem.replace(fitted=result.problem.fitted.replace(cautions=cautions))
    with recording() as later:
        advice = result.recommendation
        warn(result.warnings)
        if advice:
            net = [advice.price - each for each in advice.discounts.values() if each is not None]
            warn(extrapolation_warnings(problem, advice.price, net))
    said = tuple(dict.fromkeys([*about_tables, *later]))
    return dataclasses.replace(result, problem=problem, warnings=said, readings=tuple(readings))


def _percentages(markdowns: Sequence[float]) -> Sequence[float]:
    """The checked `markdowns`. One below 1% was surely meant as a fraction."""
    percentages = checks.numbers(markdowns, 0, 99, "markdowns")
    for each in percentages:
        if 0 < each < 1:
            raise InputError(f"markdowns are percentages: give {100 * each:g}, and not {each:g}.")
    return percentages


def _headings(controls: str | Sequence[str] | None) -> list[str]:
    """The different headings among the `controls`."""
    listed = [controls] if isinstance(controls, str) else () if controls is None else controls
    if not checks.is_list(listed) or not all(map(cell_text, listed)):
        raise InputError(f"controls must be a list of headings, not {checks.shown(controls)}.")
    return list({name_key(each): cell_text(each) for each in listed}.values())


def _refuse_unused(kind: str, **options: object) -> None:
    if unused := [name for name, value in options.items() if value is not None]:
        raise InputError(f"{unused[0]} has no effect on a fit with {kind}. Leave it out.")


def _read_observations(
    names: Sequence[str],
    offers: "Source | None",
    survey: "Source | None",
    columns: Mapping[str, str | None],
    **options: Any,
) -> tuple[Observations, list[Reading]]:
    """Read a log, a survey or both.

    Args:
        names: The products that the tables speak of, the promotional one first.
        offers, survey: Files or DataFrames.
        columns: By column, the table's own heading, or None for a column not to be read.
        options: As for `read_table`.

    Returns:
        The data, and the account of each table.

    Raises:
        InputError: If a table has faults.
    """
    known = {name_key(name) for name in (*LOG_COLUMNS, *names)}
    if survey is not None and isinstance(columns, Mapping):  # any heading may be left unread
        columns = {n: h for n, h in columns.items() if h or name_key(n) in known}
    in_log, in_survey = choices(
        columns, LOG_COLUMNS if offers is not None else (), names if survey is not None else ()
    )
    data, readings = Observations({}, {}), []
    if offers is not None:
        logged, reading = read_offers(offers, names, in_log, **options)
        data.offers.update(logged)
        readings.append(reading)
    if survey is not None:
        answers, reading = read_survey(survey, names, in_survey, **options)
        data.answers.update(answers)
        readings.append(reading)
    return data, readings


def _product_names(
    keys: Keys, survey: "Source | None", columns: Mapping[str, str | None], **options: Any
) -> list[str]:
    """The template's products or, if it has no segments or regular products, the survey's too.

    Those are its columns of numbers, less a row number and any that `columns` leaves unread. They
    are added to `keys`.

    Raises:
        InputError: If it is unclear which column is the promotional product.
    """
    promotional = keys["promotional"]
    if survey is not None and not keys["regular"] and "segments" not in promotional:
        chosen = {name_key(each) for pair in columns.items() for each in pair}
        found = [h for h in _price_headings(survey, options) if name_key(h) not in chosen]
        found += [name for name, heading in columns.items() if heading and name not in LOG_COLUMNS]
        if "name" not in promotional and len(found) != 1:
            listed = ", ".join(f'"{name}"' for name in found[:8]) or "it has no column of prices"
            raise InputError(f"Name the survey's product to price with --promotional: {listed}.")
        name = promotional.setdefault("name", found[0] if found else "")
        others = [each for each in found if not Columns([name]).match(each)]
        if len(others) == len(found):
            raise InputError(f'The survey has no prices for "{name}". {suggestion(name, found)}')
        keys["regular"] = [{"name": each} for each in others]
        if others:
            text = (
                f'{count(len(others), "other column")} of the survey, such as "{others[0]}", count '
                "as regular products, priced at the median answer. --column NAME= leaves one out."
            )
            warn(text)
    names = [promotional.get("name", "promotional"), *(each["name"] for each in keys["regular"])]
    return list(map(cell_text, names))


def _price_headings(survey: Source, options: Mapping[str, Any]) -> list[str]:
    with listening(lambda reading: None), recording(quiet=True):
        headings = read_table(survey, Columns(()), label="survey", **options).finish().ignored
        wanted = [each for each in headings if not _LABEL.search(name_key(each))]
        table = read_table(survey, Columns(wanted), label="survey", **options)
    cells = {name: map(cell_text, table.distinct(name)) for name in table}
    numeric = {name: [bool(read_numeral(c).values) for c in each] for name, each in cells.items()}
    return [name for name, flags in numeric.items() if 2 * sum(flags) > len(flags)]
