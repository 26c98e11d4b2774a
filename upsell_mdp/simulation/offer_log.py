"""The offers of simulated seasons, as the table that `fit` reads."""

from typing import TYPE_CHECKING, Any

import numpy as np

from upsell_mdp.model.distributions import Bools, Floats, Ints
from upsell_mdp.model.problem import Problem

if TYPE_CHECKING:
    import pandas as pd


class OfferLog:
    """With `regular`, the regular products' own offers are kept as well."""

    def __init__(self, problem: Problem, regular: bool) -> None:
        self._problem, self.regular = problem, regular
        self._prices = np.array([0.0, *(product.price for product in problem.regular)])
        self._parts = [[np.zeros(0, dtype=k) for k in (int, int, float, int, int, float, bool)]]

    def add(
        self, run: Ints, periods_left: int, time: Any, after: Ints, price: Floats, bought: Bools
    ) -> None:
        """Offers of the promotional product. `time` is in days, and matters between reviews."""
        self._add(run, periods_left, time, 0, after, price, bought)

    def add_regular(
        self, run: Ints, periods_left: int, time: Any, product: Ints, bought: Bools
    ) -> None:
        """Offers of regular products, which count from 1. They come before the upsell offers."""
        self._add(run, periods_left, time, product, 0, self._prices[product], bought)

    def _add(self, *columns: Any) -> None:
        self._parts.append(list(np.broadcast_arrays(*columns)))

    def frame(self) -> "pd.DataFrame":
        """The log, by run and then in order of time."""
        import pandas as pd

        problem = self._problem
        run, left, time, product, after, price, bought = map(
            np.concatenate, zip(*self._parts, strict=True)
        )
        names = [each.name for each in problem.regular]
        columns = {
            "run": run + 1,
            "periods_left": left,
            **({"day": time.astype(int) + 1} if problem.season.reviews else {}),
            "product": np.array([problem.promotional.name, *names], dtype=object)[product],
            "after": np.array(["", *names], dtype=object)[after],
            "price": price,
            "bought": bought.astype(int),
        }
        order = np.lexsort((time, run))
        return pd.DataFrame({name: column[order] for name, column in columns.items()})
