"""The demand curve of a fit, with the draws behind its intervals."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import pandas as pd

from upsell_mdp.dtypes import Floats
from upsell_mdp.estimation.markets import Markets
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem

SALES_COLUMNS = ["day", "price", "units_per_day", "fitted", "sold_out"]
_DRAWS = 200  # enough for the ends of a 90% band


class DemandCurve(ABC):
    """Units a day by price, without an upsell discount."""

    @abstractmethod
    def best(self, prices: Floats) -> Floats:
        """The estimate at each price."""

    @abstractmethod
    def drawn(self, prices: Floats) -> Floats:
        """(draws, prices): what it may truly be."""

    @property
    def sales(self) -> pd.DataFrame:
        """What `Fit.sales` gives."""
        return pd.DataFrame(columns=SALES_COLUMNS)

    def table(self, prices: Floats, level: float) -> pd.DataFrame:
        """What `Fit.demand` gives. An interval has equal tails, but always holds the estimate."""
        best, tails = self.best(prices), [(1 - level) / 2, (1 + level) / 2]
        low, high = np.quantile(self.drawn(prices), tails, axis=0, method="weibull")
        ends = {"low": np.minimum(low, best), "high": np.maximum(high, best)}
        return pd.DataFrame({"price": prices, "units_per_day": best, **ends})


class PosteriorDemand(DemandCurve):
    """The demand of a problem and of markets drawn from its posterior."""

    def __init__(self, problem: Problem, markets: Markets) -> None:
        self._problem, self._markets = problem, markets

    def best(self, prices: Floats) -> Floats:
        return self._of(Market.of(self._problem), prices)

    def drawn(self, prices: Floats) -> Floats:
        return np.array([self._of(market, prices) for market in self._drawn])

    @cached_property
    def _drawn(self) -> list[Market]:
        places = np.unique(np.linspace(0, self._markets.count - 1, _DRAWS, dtype=int))
        return [Market.of(self._markets.problem(place)) for place in places]

    def _of(self, market: Market, prices: Floats) -> Floats:
        offers = market.expected_offers / self._problem.season.length
        return market.acceptance(prices[:, None]) @ offers
