"""The season so far: what sold at which prices, and what the forecast expected of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from upsell_mdp.display import count
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InputError, warn
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem
from upsell_mdp.tables.dates import day_text, one_date
from upsell_mdp.tables.headers import name_key
from upsell_mdp.tables.history import History

_FEWEST = 1e-3  # units expected in a period, so that a sale is never impossible
_BAND = 0.1  # of the log price: closer prices say next to nothing of the response to price


@dataclass(frozen=True, eq=False)
class Evidence:
    """The sales of the season so far, with a row for each period of the table: a day or a week.

    Attributes:
        market: The forecast, with rates by the day.
        day: Each period's first day, counted from 0.
        span: The days in a period.
        prices: (periods, audiences): the net prices.
        units: The units sold to all audiences together.
        sold_out: Whether stock ran out, so that demand was at least `units`.
        traffic: (periods, span): what the rules multiplied each day's visits by.
        valuation: The same for its reservation prices.
    """

    market: Market
    day: Ints
    span: int
    prices: Floats
    units: Floats
    sold_out: Bools
    traffic: Any = 1.0
    valuation: Any = 1.0

    @classmethod
    def of(cls, problem: Problem, history: History | None, first: int = 0) -> "Evidence":
        """The part of `history` from its day `first`, on which the season of `problem` began."""
        market = Market.of(problem.replace(review_days=1, periods_per_day=None))
        if history is None:
            none = np.zeros(0, dtype=int)
            return cls(market, none, 1, np.zeros((0, len(problem.products))), 1.0 * none, none > 0)
        within = history.days >= first
        units, sold_out = (history.by_period(x)[within] for x in (history.units, history.sold_out))
        day, prices = history.days[within] - first, _net_prices(history, problem)[within]
        # Before a delivery the shelf may be empty, and a period that it is empty for says nothing.
        is_empty = np.abs(supply(problem, day + history.span - 1) - units.cumsum()) < 0.5
        is_empty &= bool(problem.promotional.deliveries)
        kept, sold_out = ~is_empty | (units > 0), is_empty | (sold_out > 0)
        return cls(market, day[kept], history.span, prices[kept], units[kept], sold_out[kept])

    @property
    def days(self) -> Ints:
        """(periods, span): each period's days, counted from 0."""
        return self.day[:, None] + np.arange(self.span)

    @property
    def band(self) -> Ints:
        """Each period's band of announced prices, counted from the lowest."""
        logs = np.log(self.prices[:, 0] + 1e-9)
        return np.unique((logs - logs.min(initial=np.inf)) // _BAND, return_inverse=True)[1]

    @property
    def has_one_price(self) -> bool:
        """Whether all the sales are in one band, where more shoppers look like keener ones."""
        return len(np.unique(self.band)) == 1

    @property
    def ratio_interval(self) -> Floats:
        """A 90% interval on demand over the forecast, if sales are Poisson."""
        shapes = self.units.sum() + np.array([1e-9, 1])
        low, high = special.gammaincinv(shapes, [0.05, 0.95]) / self.forecast().sum()
        return np.array([low, np.inf if self.sold_out.any() else high])

    def forecast(self, valuation: Any = 1.0) -> Floats:
        """m_t(s): the units expected in each period if reservation prices are s times the forecast.

        The periods are the last axis, after those of `valuation`.
        """
        intervals = self.days % len(self.market.rates)
        factors = np.asarray(valuation)[..., None, None] * self.valuation
        prices = self.prices[:, None] / factors[..., None]
        accepted = self.market.acceptance(prices, interval=intervals[..., None])
        by_day = self.traffic * (self.market.rates[intervals] * accepted).sum(axis=-1)
        return np.maximum(by_day.sum(axis=-1), _FEWEST)


def supply(problem: Problem, day: Any) -> Any:
    """The opening stock, and the deliveries up to the morning of a `day` counted from 0."""
    product = problem.promotional
    return product.stock + sum(x.units * ((x.day or 1) <= day + 1) for x in product.deliveries)


def calendar(history: History, days: int, left: int | None, start: Any) -> tuple[int, int]:
    """The season's first day in the table's terms, and the days that have passed."""
    begin, today = history.extent[0], history.extent[1] + history.span
    if start is not None:
        history.check_start(first := one_date(start, "start"))
    else:  # days that are numbered from 1 may begin with some that sold nothing
        first = begin if today > days + 1 else min(begin, 1)
        if left is not None:  # a longer table began before the season
            first = max(first, today - (days - left))
    passed = max(today - first, 0) if left is None else days - left
    if passed >= days or today - first > passed:
        raise InputError(
            f"The table runs to {day_text(today - 1)}. That is day {today - first} of a season of "
            f"{days} from {day_text(first)}, so {f'fewer than {left}' if left else 'no'} days are "
            "left. If the season began later, give --start DATE."
        )
    if earlier := int(np.sum(history.days < first)):
        warn(
            f"{count(earlier, 'day')} of the table lie before {day_text(first)}, and are not used."
        )
    if (unseen := passed - max(today - max(first, begin), 0)) > 0:
        warn(
            f"The table lacks {count(unseen, 'day')} of the season so far. If nothing sold then, "
            "add rows with 0 units, or the traffic is judged too high. If anything did, add that."
        )
    return first, passed


def _net_prices(history: History, problem: Problem) -> Floats:
    """(periods, audiences): the prices. A discount counts only where order lines show it."""
    direct = history.audience == 0
    prices = np.repeat(history.price[direct, None], len(problem.products), axis=1)
    places = {name_key(each.name): k for k, each in enumerate(problem.regular, 1)}
    place = np.array([places.get(name_key(name), 0) for name in history.names])[history.audience]
    prices[history.period[place > 0], place[place > 0]] = history.price[place > 0]
    return prices
