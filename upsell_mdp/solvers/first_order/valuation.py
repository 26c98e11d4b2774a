"""What a policy without purchase information earns in the true market, over a long season."""

from collections.abc import Callable

import numpy as np

from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.distributions import Floats
from upsell_mdp.solvers.first_order.batch import Batch
from upsell_mdp.solvers.first_order.induction import Induction, Terms
from upsell_mdp.solvers.first_order.table import NARROWEST, GainTable, split, with_knots
from upsell_mdp.solvers.first_order.tabulated import TabulatedInduction, kinds_of_interval

_TOLERANCE = 4e-8  # on the relative error of linear interpolation


class OutcomeTable:
    """What the offers of a `GainTable` bring in another market, by the believed marginal value.

    Args:
        table: The policy.
        outcome: From net prices (audiences, n, 1) to the expected payoff and sales (2, n, 1).
    """

    def __init__(self, table: GainTable, outcome: Callable[[Floats], Floats]) -> None:
        def solve(marginal: Floats) -> Floats:
            return table.at_best(marginal, lambda _, prices: outcome(prices))

        knots = table.knots
        found, cell = solve(knots), np.arange(len(knots) - 1)
        while len(cell):
            left, right = knots[cell], knots[cell + 1]
            middle = (left + right) / 2
            payoff, sales = solve(middle) - (found[:, cell] + found[:, cell + 1]) / 2
            # The true marginal value is near the believed one, so the errors mostly cancel.
            error = np.abs(payoff - middle * sales) + 0.1 * np.abs(payoff)
            size = np.abs(found[0, cell]) + np.abs(middle) * found[1, cell]
            excess = error / (_TOLERANCE * (size + 1e-3 * np.abs(found[0]).max()) + 1e-300)
            open_ = (excess > 1) & (right - left > NARROWEST * (knots[-1] - knots[0]))
            if not open_.any():
                break
            extra = split(knots, cell[open_], np.minimum(1.1 * np.sqrt(excess[open_]), 8))
            knots, found = with_knots(knots, found, extra, solve(extra))
            place = np.searchsorted(knots, extra)
            cell = np.union1d(place - 1, place)
        needed = np.ones(len(knots), dtype=bool)
        needed[1:-1] = (found[:, :-2] != found[:, 2:]).any(axis=0)
        self._knots, self._parts = knots[needed], (found[0] - 1j * found[1])[needed]

    def gain(self, believed: Floats, actual: Floats) -> Floats:
        """The gain when offers follow the `believed` marginal values and sales cost `actual`."""
        parts = np.interp(believed, self._knots, self._parts)
        gain = parts.imag * actual
        gain += parts.real
        return gain


class Valuation(TabulatedInduction):
    """The induction in a believed market, with the values of its policy in the true one.

    Args:
        believed: The market that the policy is optimised for.
        truth: The true market. It differs in the audiences' segments alone.
        terms: The formulation and commitment.
    """

    def __init__(self, believed: Batch, truth: Batch, terms: Terms) -> None:
        super().__init__(believed, terms)
        self._unmerged, self._truth = Induction(believed, terms), Induction(truth, terms)
        self._true_kinds = kinds_of_interval(truth.rates[..., 0], truth.layout, truth.states)
        self._both_holdings = np.tile(self._holding, 2)
        self._outcomes: dict[int, OutcomeTable] = {}

    def _outcome_table(self, interval: int, table: GainTable) -> OutcomeTable:
        """Each merged audience is a mixture of the segments, weighted by the true rates."""
        truth, place = self._truth.batch, self._audience
        rates = truth.rates[interval, :, 0] * (np.arange(place.max() + 1)[:, None] == place)
        shares = (truth.demand.mixes[:, truth.mixture[:, 0]] @ rates.T)[..., None, None]
        costs = (rates @ truth.offer_costs)[:, None]

        def outcome(prices: Floats) -> Floats:
            made = prices != NO_OFFER
            prices = np.where(made, prices, 0.0)
            curves = zip(shares, table.pricing.demand.curves, strict=True)
            sales = made * sum(share * curve.survival(prices) for share, curve in curves)
            return np.array([sales * prices - made * costs, sales]).sum(axis=1)

        return OutcomeTable(table, outcome)

    def joint_step(self, periods_left: int, later: Floats) -> Floats:
        """`bellman_step` for the believed values, followed in one array by the true ones."""
        direct, size = self._direct, len(later) // 2
        interval = direct.interval(periods_left)
        (model, share), (table, factor) = self._true_kinds[interval], self._table(interval)
        if model < 0 or table is None:
            columns = later.reshape(2, size, 1).copy()
            return np.ravel(self._unmerged.step_in(self._truth, periods_left, *columns))
        if model not in self._outcomes:
            self._outcomes[model] = self._outcome_table(model, table)
        values = direct.carried(periods_left, later)
        marginal = self._marginal(values)
        believed, actual = marginal[: size - 1], marginal[size:]
        result = values - self._both_holdings if self._holds else values.copy()
        result[1:size] += factor * table.gain(believed)
        result[size + 1 :] += share * self._outcomes[model].gain(believed, actual)
        return result

    def true_step(
        self, believed: Callable[[int], Floats], periods_left: int, later: Floats
    ) -> Floats:
        """The true values alone, given the `believed` ones by periods left."""
        both = np.concatenate([believed(periods_left - 1), later])
        return self.joint_step(periods_left, both)[len(later) :]
