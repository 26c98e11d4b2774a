"""Days on which nothing sold, and whose price a table therefore does not show.

Leaving them out would overstate demand, most of all at high prices. Carrying the last price
forward would blame them on low prices. So each gets a price by Bayes' rule, from the prices on
either side, from how long prices tend to hold, and from each price's chance of selling nothing.
"""

from types import SimpleNamespace
from typing import cast

import numpy as np
import pandas as pd
from scipy import optimize, special

from upsell_mdp.display import count
from upsell_mdp.dtypes import Floats
from upsell_mdp.tables.dates import day_text
from upsell_mdp.tables.tables import Table

UNHEARD = cast(Table, SimpleNamespace(note=str, warn=str))
"""A table that keeps no account, for stores that get one note between them."""

_IMPLAUSIBLE = 10.0  # the negative logarithm of a chance
_NOTABLE = 0.1  # of the days
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over the interval from 0 to 1


def priced_days(
    table: Table, known: pd.DataFrame, days: np.ndarray, noun: str = "day"
) -> pd.Series:
    """The price on each of `days` on which the product seems to have been on sale.

    A run of days without a sale that no price would explain is left out, as is a weekday that
    never has one: the product was out of stock, or the shop was shut.

    Args:
        table: The table, in whose account the days are counted.
        known: The price and sales of the days that have a price, indexed by day.
        days: All the days, in order.
        noun: What to call them.
    """
    price = known["price"].reindex(days)
    if not (silent := price.isna()).any():
        return price
    prices, chances = _chances_of_no_sale(price, known)
    total = chances.sum(axis=1)
    runs = (~silent).cumsum()[silent]
    absent = pd.Series(-np.log(total), runs.index).groupby(runs).transform("sum") > _IMPLAUSIBLE
    absent |= ~(runs.index % 7).isin(known.index % 7) & (len(known) >= 40)
    # The prices are shared out by their chances, since the likeliest alone would get too many.
    quantiles = (0.5 + _GOLDEN * np.arange(len(total))) % 1
    price[silent] = prices[(chances.cumsum(axis=1) < (quantiles * total)[:, None]).sum(axis=1)]
    if absent.any():
        first = day_text(absent.idxmax()) if noun == "day" or days[0] > 1e5 else ""
        text = (
            f"{count(int(absent.sum()), noun)} left out{first and f', the first {first}'}: no sale "
            "where many were due, so the product seems not to have been on sale."
        )
        table.note(text)
        if 2 * absent.sum() > len(days):
            table.warn(f"{text} That is most of them, so check the dates.")
    if guessed := int((~absent).sum()):
        text = f"{count(guessed, noun)} without a sale got a price from the {noun}s around."
        table.note(text)
        if np.sum((1 - chances.max(axis=1) / total)[~absent]) > _NOTABLE * len(days):
            table.warn(f"{text} That is often a guess. --sales with every day's price needs none.")
    return price.drop(absent.index[absent])


def _chances_of_no_sale(price: pd.Series, known: pd.DataFrame) -> tuple[Floats, Floats]:
    """The prices, and (days without one, prices) the chance of that price with no sale."""
    by_price = known["units"].clip(1).groupby(known["price"])
    sizes = by_price.size()
    prices, means = sizes.index.to_numpy(), by_price.mean()
    means = optimize.isotonic_regression(means, weights=sizes, increasing=False).x.clip(1.02)
    rates = means + special.lambertw(-means * np.exp(-means)).real  # had days with none counted
    usual = sizes.to_numpy() / -np.expm1(-rates)
    usual /= usual.sum()
    steps = price.diff().dropna()
    holding = 1 - (np.count_nonzero(steps) + 0.5) / (len(steps) + 1) / max(1 - usual @ usual, 0.01)

    silent, prior = price.isna(), usual
    place = pd.Series(np.arange(len(price)), price.index)
    for fill in (pd.Series.ffill, pd.Series.bfill):
        distance = (place - fill(place.mask(silent))).abs().fillna(np.inf)[silent].to_numpy()
        held = (max(holding, 0) ** distance)[:, None]
        prior = prior * (
            1 - held + held * (fill(price)[silent].to_numpy()[:, None] == prices) / usual
        )
    return prices, prior / prior.sum(axis=1, keepdims=True) * np.exp(-np.minimum(rates, 500))
