"""From fitted demand to a problem that a person can read, keeping what a template states."""

from collections.abc import Mapping, Sequence
from itertools import repeat
from typing import Any

import numpy as np

from upsell_mdp import checks
from upsell_mdp.checks import MAX_PERIODS
from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InputError, warn
from upsell_mdp.estimation.families import FITTED_FAMILIES
from upsell_mdp.estimation.shop.demand import Demand
from upsell_mdp.estimation.template import Keys, lacks_parameters
from upsell_mdp.model.distributions import Distribution
from upsell_mdp.model.market import shares as shares_of
from upsell_mdp.model.problem import Problem, Regular
from upsell_mdp.tables.headers import name_key

_CROWD = 50_000  # visits in a season, beyond which those who never buy would slow the solvers
_NEGLIGIBLE = 5e-4  # a share of shoppers that needs no segment of its own
_ROUNDING = 1e-6  # the solver's


def stated_products(keys: Keys, names: Sequence[str]) -> list[Keys]:
    """What the template states of the product of each audience."""
    regular = {name_key(each["name"]): each for each in keys["regular"]}
    return [keys["promotional"], *(regular.get(name_key(name), {}) for name in names[1:])]


def to_problem(demand: Demand, keys: Keys, traffic: Floats) -> tuple[Problem, Floats]:
    """The problem, and (audiences, segments) its shoppers on a mean day.

    Args:
        demand: The fit.
        keys: What the template states.
        traffic: Each audience's exposure on a mean day of the season.
    """
    history, days = demand.history, keys["days"]
    stated, weights = stated_products(keys, history.names), demand.weights
    total = weights.sum(axis=1)
    # Visitors who never buy change no price, so they stay only where they were counted or stated.
    everyone = history.has_shares.copy()
    everyone[0] &= traffic[0] * days <= _CROWD or "visits_per_day" in stated[0]
    size = np.where(everyone, np.maximum(total, 1), total)
    mix = np.divide(weights, size[:, None], out=0 * weights, where=size[:, None] > 0)
    rows, segments = _with_non_buyers(mix, demand, stated[0])
    profiles = demand.outlook.profiles

    tables = []
    offers = traffic * size
    for k, (name, own) in enumerate(zip(history.names, stated, strict=True)):
        table, reach = {"name": name} | own, 1.0
        if k:
            table, reach = _regular({"price": history.regular_prices[k - 1]} | table)
            table["overlap"] = [rows[k]] * len(table["segments"]) if len(segments) > 1 else None
        else:
            table["segments"] = [{"share": s} | t for s, t in zip(rows[0], segments, strict=True)]
        if "visits_per_day" in own:
            if size[k] > 1.01 and not history.is_counted[k]:
                raise InputError(f'visits_per_day is less than the units of "{name}" sold a day.')
            offers[k] = reach * np.mean(own["visits_per_day"])
        visits = [_short(each) for each in profiles[k] * offers[k] / reach]
        tables.append({"visits_per_day": visits if np.ptp(visits) else visits[0]} | table)
    keys = keys | {"promotional": tables[0], "regular": tables[1:]}
    if 2 * days * ((offers @ profiles).max() + 1) > MAX_PERIODS and "periods_per_day" not in keys:
        keys.setdefault("review_days", 1)
    shoppers = offers[:, None] * np.array(rows)[:, : len(demand.curves)]
    return Problem(**keys), shoppers


def with_uncertainty(problem: Problem, keys: Keys, fitted: Mapping[str, float]) -> Problem:
    """`problem` with the `fitted` forecast error and demand noise, unless `keys` state them."""
    added = {key: value for key, value in fitted.items() if key not in keys}
    if problem.promotional.deliveries and "forecast_error" in added:
        del added["forecast_error"]
        warn("The file gets no forecast_error, which cannot be solved together with deliveries.")
    return problem.replace(**added)


def _regular(table: Keys) -> tuple[Keys, float]:
    """A regular product's keys, and the share of its shoppers who buy it.

    Only buyers are seen, so by default its one segment would pay far more than the price.
    """
    if lacks_parameters(table):
        scale = _short(1e3 * max(checks.number(table["price"], 0, name="regular: price"), 1), 1)
        table["segments"] = [{"distribution": "weibull", "shape": 2.0, "scale": scale}]
        return table, 1.0
    product = Regular(**table)
    buying = [each.curve.survival(product.price) for each in product.segments]
    return table, max(float(shares_of(product) @ buying), 1e-6)


def _with_non_buyers(
    mix: Floats, demand: Demand, stated: Keys
) -> tuple[list[list[float]], list[Keys]]:
    """Rounded shares that add up to 1, and their segments, with a last one that never buys."""
    segments = list(map(_segment, stated.get("segments", repeat({})), demand.curves))
    if (rest := 1 - mix.sum(axis=1)).max() > _NEGLIGIBLE:
        shape = max(each.get("shape", 1.0) for each in segments)
        scale = _short(demand.history.levels[demand.history.levels > 0][0] / 100, 1)
        segments.append({"distribution": "weibull", "shape": max(shape, 1.0), "scale": scale})
        mix = np.column_stack([mix, np.where(rest > _ROUNDING, rest, 0)])
    rows = [[round(_short(share), 9) for share in row] for row in mix]
    for row in rows:
        row[np.argmax(row)] = round(1 - sum(row) + max(row), 9)
    return rows, segments


def _segment(stated: Keys, curve: Distribution) -> Keys:
    """A segment's keys without its share: those stated, with the numbers that were fitted."""
    kept = {"distribution": "weibull"} | {k: v for k, v in stated.items() if k != "share"}
    return kept | vars(curve) if str(kept["distribution"]).lower() in FITTED_FAMILIES else kept


def _short(value: Any, digits: int = 4) -> float:
    return float(f"{value:.{digits}g}")
