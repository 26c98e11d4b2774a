"""How often offers were accepted, beside how often the fitted market says they would be."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from upsell_mdp.dtypes import Floats
from upsell_mdp.model.market import Market, shares
from upsell_mdp.model.problem import Problem
from upsell_mdp.tables.observations import Audience, Observations, Offers

_GROUPS = 10  # of prices: few enough that each has a visible share
_COLUMNS = ["product", "after", "price", "count", "observed", "fitted"]


class Acceptance:
    """Tables of observed and fitted acceptance, with a row for each audience and price."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.market = problem, Market.of(problem)

    def of_offers(self, data: Observations) -> list[pd.DataFrame]:
        """A table for each audience of condensed `data`, with neighbouring prices put together."""
        return [self._of_audience(each, data.offers[each]) for each in sorted(data.offers)]

    def of_survey(self, data: Observations) -> Iterator[pd.DataFrame]:
        """The same for a survey, as if each person had been offered each of some prices."""
        for product, answers in data.answers.items():
            yield self._of_answers(Audience(product, 0), answers)
            if product and data.surveyed_with(product):
                buyers = data.answers[0][answers >= self.problem.regular[product - 1].price]
                if np.isfinite(buyers).any():
                    yield self._of_answers(Audience(0, product), buyers)

    def _of_audience(self, audience: Audience, offers: Offers) -> pd.DataFrame:
        price, bought, count, bins = offers
        bins = np.unique(np.asarray(bins), return_inverse=True)[1]
        if bins.max() >= _GROUPS:
            sizes = np.bincount(bins, count)
            groups = np.floor(_GROUPS * (sizes.cumsum() - sizes / 2) / sizes.sum())
            bins = np.unique(groups, return_inverse=True)[1][bins]
        total = np.bincount(bins, count)
        price, observed, fitted = (
            np.bincount(bins, count * each) / total
            for each in (price, bought, self._fitted(audience, price))
        )
        return self._table(audience, price, total.astype(np.int64), observed, fitted)

    def _of_answers(self, audience: Audience, answers: Floats) -> pd.DataFrame:
        answers = answers[~np.isnan(answers)]
        prices = np.unique(np.quantile(answers, (np.arange(_GROUPS) + 0.5) / _GROUPS))
        observed = (answers >= prices[:, None]).mean(axis=1)
        return self._table(audience, prices, len(answers), observed, self._fitted(audience, prices))

    def _fitted(self, audience: Audience, prices: Floats) -> Floats:
        product = self.problem.products[audience.product]
        mix = (
            shares(product)
            if audience.product
            else self.market.segment_probabilities[audience.after]
        )
        return mix @ [segment.curve.survival(prices) for segment in product.segments]

    def _table(self, audience: Audience, *columns: object) -> pd.DataFrame:
        stated = self.problem.products
        names = stated[audience.product].name, stated[audience.after].name if audience.after else ""
        return pd.DataFrame(dict(zip(_COLUMNS, (*names, *columns), strict=True)))
