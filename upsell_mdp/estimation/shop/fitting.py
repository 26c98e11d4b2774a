"""Fitting a history: its demand, the problem that states it, and the cautions that go with it."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from upsell_mdp import checks
from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InputError, suggestion
from upsell_mdp.estimation import template as templates
from upsell_mdp.estimation.families import FITTED_FAMILIES
from upsell_mdp.estimation.result import Diagnostics, Fit
from upsell_mdp.estimation.segments import FreeSegments
from upsell_mdp.estimation.settings import Settings
from upsell_mdp.estimation.shop import cautions, controls, curves, presentation
from upsell_mdp.estimation.shop.advice import advice
from upsell_mdp.estimation.shop.demand import Chooser, Demand, fit_demand
from upsell_mdp.estimation.shop.draws import DRAWS, DrawnDemand
from upsell_mdp.estimation.shop.forecast import Forecast, backtest
from upsell_mdp.estimation.shop.outlook import Outlook, Season
from upsell_mdp.estimation.shop.problem import to_problem, with_uncertainty
from upsell_mdp.estimation.shop.result import ShopFit
from upsell_mdp.estimation.template import Keys
from upsell_mdp.model.fitted import Fitted
from upsell_mdp.model.problem import Segment
from upsell_mdp.tables.headers import name_key
from upsell_mdp.tables.history import History
from upsell_mdp.tables.log import read_log
from upsell_mdp.tables.orders import read_orders
from upsell_mdp.tables.reading import Reading
from upsell_mdp.tables.sales import read_sales
from upsell_mdp.tables.shop import Request
from upsell_mdp.tables.tables import Source

_READERS = {"sales": read_sales, "orders": read_orders, "offers": read_log}


def read_history(kind: str, source: Source, request: Request) -> tuple[History, Reading]:
    """The history in a table of "sales", "orders" or "offers", and the account of the table.

    Raises:
        InputError: If it has faults, is too short, or lacks a regular product that is asked for.
    """
    history, reading = _READERS[kind](source, request)
    cautions.require_enough(history, reading.source)
    controls.require_distinct(history, reading.source)
    known = history.names[1:]
    for name in request.regular:
        if name_key(name) not in map(name_key, known):
            hint = suggestion(name, known) if known else "Upsells are fitted from --orders."
            raise InputError(f'{reading.source}: has no buyers of the template\'s "{name}". {hint}')
    return history, reading


def fit_history(keys: Keys, history: History, settings: Settings) -> Fit:
    """The fit, whose `warnings` are the cautions that hold whatever season is solved."""
    if "days" not in keys:
        raise InputError("A fit without stated segments needs a season in days, not a horizon.")
    if settings.start is not None:
        history.check_start(settings.start)
    promotional, rng = keys["promotional"], settings.rng
    if (visits := promotional.get("visits_per_day")) is not None:
        listed = checks.numbers(np.atleast_1d(visits), 0, name="visits_per_day")
        history = replace(history, visits=float(np.mean(listed)))
    choose = _chooser(promotional, history, settings.fit_distributions)
    complete = "segments" in promotional
    start = int(history.days[-1]) + history.span if settings.start is None else settings.start
    season = Season(start, checks.whole(keys["days"], 1, name="days"), settings.repeats)
    outlook = Outlook.of(history, season, rng)
    demand = fit_demand(outlook, choose, complete)
    cells, outcome = demand.cells, demand.outcome

    traffic, assumed = _traffic(demand, keys)
    span = float(history.price.min()), float(history.price.max())
    fitted = Fitted(prices=span, weekly=history.span == 7)
    problem, shoppers = to_problem(demand, keys | {"fitted": fitted}, traffic)
    problem = templates.bounded(problem, *span)
    curve = DrawnDemand(demand, shoppers.sum(axis=0), rng)
    table = curve.table(history.levels, settings.level)
    forecast, test, errors = None, None, None
    if history.span:
        test, inflation = backtest(demand, choose, complete, settings.level, rng)
        forecast = replace(Forecast.of(curve, outlook, rng), inflation=inflation)
        reviews = (
            len(problem.season.reviews or ()) if "review_days" in keys else -(-season.days // 7)
        )
        errors = forecast.keys(history.levels, cells.units.sum(axis=0) / cells.units.sum(), reviews)
        if "review_days" in keys:
            problem = with_uncertainty(problem, keys, errors._asdict())
    lasting = [
        *assumed,
        *cautions.about_history(history),
        *cautions.about_effects(outlook),
        *cautions.about_odd_days(demand),
        *cautions.about_backtest(test),
        *cautions.about_curve(*table.to_numpy().T),
    ]
    if outcome.status != "optimal":
        lasting.append(f"{outcome.solver} ended as {outcome.status}, so the fit may be a bit off.")
    units, means = demand.units, np.maximum(demand.means, curves.TINY)
    return ShopFit(
        problem,
        float(np.sum(special.xlogy(units, means) - means - special.gammaln(units + 1))),
        {each.name: float(p) for each, p in zip(problem.regular, demand.steeper[1:], strict=True)},
        advice(problem, curve, history.levels, settings),
        settings.level,
        Diagnostics(outcome.solver, outcome.status, True, DRAWS, DRAWS, 1.0),
        warnings=tuple(lasting),
        _estimates=tuple(ShopFit.estimates(cells, problem, settings.level)),
        _acceptance=_acceptance(demand, cells, [each.name for each in problem.products]),
        _demand=curve,
        backtest=test,
        forecast_error=errors.forecast_error if errors else None,
        demand_noise=errors.demand_noise if errors else None,
        _forecast=forecast.table if forecast else None,
        _effects=presentation.effects(outlook, settings.level),
        _course=presentation.course(demand),
        _season_notes=tuple(presentation.season_notes(outlook)),
    )


def _chooser(promotional: Keys, history: History, fit_distributions: bool) -> Chooser:
    """The way to find the segments: in the dictionary, by their parameters, or as they stand."""
    if "segments" not in promotional:
        return curves.choose_segments
    try:
        stated = [
            Segment(**each) for each in templates.started(promotional["segments"], history.price)
        ]
    except InputError as error:
        raise error.within("promotional: segments") from None
    if fit_distributions or templates.lacks_parameters(promotional):
        if not all(each.distribution in FITTED_FAMILIES for each in stated):
            raise InputError(f"Only these distributions are fitted: {', '.join(FITTED_FAMILIES)}.")
        free = FreeSegments(stated, history.levels, np.ones(len(history.levels)))
        return partial(curves.search_segments, free)
    return lambda cells: [each.curve for each in stated]


def _traffic(demand: Demand, keys: Keys) -> tuple[Floats, list[str]]:
    """Each audience's exposure a day, and a caution if that is assumed.

    A log without dates gives only the audiences' proportions.
    """
    history, traffic = demand.history, demand.outlook.traffic
    if history.span:
        return traffic, []
    if history.visits:
        return traffic * history.visits / (traffic[0] or traffic.sum()), []
    price = np.median(history.price, keepdims=True)
    wanted = max(keys["promotional"]["stock"], 1) / keys["days"]
    traffic = traffic * wanted / max(demand.units_per_day(price)[0], curves.TINY)
    return traffic, [templates.assumed_traffic(traffic.sum(), price[0])]


def _acceptance(demand: Demand, cells: curves.Cells, names: list[str]) -> pd.DataFrame:
    """What `Fit.acceptance` gives. Uncounted direct shoppers are as many as the file says."""
    size = np.where(demand.history.has_shares, 1, demand.weights.sum(axis=1))[:, None]
    offers = cells.exposure * size
    audience, level = seen = np.nonzero(offers > 0)
    return pd.DataFrame(
        {
            "product": names[0],
            "after": np.array(["", *names[1:]], dtype=object)[audience],
            "price": cells.prices[level],
            "count": np.ceil(offers[seen]).astype(int),
            "observed": cells.units[seen] / offers[seen],
            "fitted": (demand.rates * cells.exposure)[seen] / offers[seen],
        }
    )
