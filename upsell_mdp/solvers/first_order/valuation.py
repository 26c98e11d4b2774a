"""What a policy without purchase information earns in the true market, over a long season."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.distributions import Floats
from upsell_mdp.solvers.first_order.batch import Batch
from upsell_mdp.solvers.first_order.induction import Induction, Terms
from upsell_mdp.solvers.first_order.table import (
    NARROWEST,
    GainTable,
    interpolated_gain,
    split,
    with_knots,
)
from upsell_mdp.solvers.first_order.tabulated import TabulatedInduction, kinds_of_interval
from upsell_mdp.solvers.result import Values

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

    def gain(self, factor: float, unit_cost: float) -> Callable[[Floats, Floats], Floats]:
        """`factor` times the gain, by believed and actual marginal values before `unit_cost`."""
        return interpolated_gain(self._knots, self._parts, factor, unit_cost)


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

    def _joint_steps(self, periods_left: int, later: Floats) -> Iterator[Floats]:
        """As `_steps`, for the believed values followed in one array by the true ones."""
        both = later.copy()
        believed, actual = rows = both.reshape(2, -1)
        fewer, stocked, true_fewer, true = believed[:-1], believed[1:], actual[:-1], actual[1:]
        for interval, periods in self._stretches(periods_left):
            (model, share), (table, factor) = self._true_kinds[interval], self._table(interval)
            if model < 0 or table is None:
                for each in periods:
                    rows[..., None] = self._unmerged.step_in(self._truth, each, *rows[..., None])
                    yield both
                continue
            if model not in self._outcomes:
                self._outcomes[model] = self._outcome_table(model, table)
            gain = table.gain(factor, self._unit_cost)
            outcome = self._outcomes[model].gain(share, self._unit_cost)
            for each in periods:
                self._direct.carry(each, both)
                marginal = stocked - fewer
                stocked += gain(marginal)
                true += outcome(marginal, true - true_fewer)
                if self._holds:
                    rows -= self._holding
                yield both

    def both_values(self) -> tuple[Values, Values]:
        """The believed values and the true ones, with any number of periods left."""
        periods, terminal = self.batch.layout.periods, np.tile(self.terminal(), 2)
        kept, stride = Values.keep(self._joint_steps(1, terminal), terminal, periods, "Solving")
        believed, actual = np.hsplit(kept, 2)
        values = Values(believed, periods, stride, self.bellman_step)
        return values, Values(actual, periods, stride, partial(self.true_step, values.at))

    def true_step(
        self, believed: Callable[[int], Floats], periods_left: int, later: Floats
    ) -> Floats:
        """The true values alone, given the `believed` ones by periods left."""
        both = np.concatenate([believed(periods_left - 1), later])
        return next(self._joint_steps(periods_left, both))[len(later) :]
