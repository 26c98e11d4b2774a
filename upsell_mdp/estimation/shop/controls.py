"""Whether a control can be told from other terms, and whether an ignored column should be one."""

import re

import numpy as np
from scipy import special

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InputError
from upsell_mdp.estimation.shop.regression import Counts
from upsell_mdp.tables.history import History, sums

_EXACT = 1e-4  # the share of a control's variance that may be left, when another term explains it
_MUCH, _SIGNIFICANCE = 0.1, 0.001  # a column must explain much, and not by chance
_OUTCOME = re.compile(
    r"(?i)revenue|sales|sold|turnover|profit|margin|cost|cogs|tax|vat\b|total|amount|value|orders"
    r"|transactions|returns|refund|stock|inventory|units|qty|quantity|customers|buyers"
)


def require_distinct(history: History, source: str) -> None:
    """Raise `InputError` if a control never varies, or moves exactly with another term."""
    earlier: dict[str, Floats] = {}
    for name, values in history.controls.items():
        if cause := _confounder(history, values, earlier):
            raise InputError(f'{source}: the control "{name}" {cause}. Leave it out.')
        earlier[name] = values


def _confounder(history: History, values: Floats, earlier: dict[str, Floats]) -> str | None:
    def follows(labels: Ints, trials: int) -> bool:
        """Whether it is a function of labels that recur, among so many independent `trials`."""
        sizes = np.bincount(labels)
        between = sums(labels, centred) ** 2 @ (1 / np.maximum(sizes, 1))
        return bool(2 * np.count_nonzero(sizes) <= trials and between > (1 - _EXACT) * total)

    def is_linear_in(*columns: Floats) -> bool:
        basis = np.array([each - each.mean() for each in columns])
        products = basis @ centred
        return products @ np.linalg.lstsq(basis @ basis.T, products)[0] > (1 - _EXACT) * total

    if np.ptp(values) <= 1e-12 * np.abs(values).max():
        return f"never varies: it is {values[0]:g} throughout, so its effect cannot be measured"
    centred, price = values - values.mean(), history.price
    total, logs = centred @ centred, np.log(price + 1e-9)
    if follows(history.distinct_prices[1], len(history.days)) or is_linear_in(price, logs):
        return "moves exactly with the price, so its effect cannot be told from the price's"
    if follows(history.store, len(values)):
        return "never varies within a store, and each store has a level of its own already"
    if history.span == 1 and follows(history.day % 7, len(history.days)):
        return "moves exactly with the weekday, whose pattern is fitted already"
    if is_linear_in(1.0 * history.day):
        return "moves exactly with time, whose trend is fitted already"
    if earlier and is_linear_in(*earlier.values()):
        return "moves exactly with " + " and ".join(f'"{name}"' for name in earlier)
    return None


def explained(
    history: History, data: Counts, means: Floats, information: Floats
) -> dict[str, float]:
    """The ignored columns that explain much of the residual variance, and how much (a score test).

    A column that results from the sales, such as revenue, explains them too, but is no control. It
    is known by its heading, or by being 0 only when nothing sold and explaining most.
    """
    found: dict[str, float] = {}
    names = [name for name in history.ignored if not _OUTCOME.search(name)]
    freedom = np.count_nonzero(means) - len(information) - data.group.max() - 2
    if not names or freedom < 2:
        return found
    residuals, sizes = data.counts - means, np.maximum(sums(data.group, means), 1e-300)
    pearson = residuals**2 @ (1 / np.maximum(means, 0.05))
    for name in names:
        values = history.ignored[name]
        centred = values - (sums(data.group, means * values) / sizes)[data.group]
        shared, total = (means * centred) @ data.columns, means @ centred**2
        left = total - shared @ np.linalg.solve(information, shared)
        if left <= 0.01 * total or np.ptp(values) == 0:
            continue
        share = min(float((centred @ residuals) ** 2 / left / np.maximum(pearson, freedom)), 0.999)
        is_outcome = share > 0.5 and values[data.counts > 0].all() and len(np.unique(values)) > 4
        chance = special.fdtrc(1, freedom, freedom * share / (1 - share))
        if share > _MUCH and chance < _SIGNIFICANCE and not is_outcome:
            found[name] = float(share)
    return found
