"""What a policy without purchase information earns in the true market, over a long season.

The policy chooses its offers at the marginal value m of the market that it believes in. In the true
market they bring the expected payoff R(m) and sales S(m). With the true marginal value m', the
period's gain there is R(m) - m' S(m). R and S are interpolated linearly.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from upsell_mdp.dtypes import Floats
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.solvers.first_order.batch import Batch
from upsell_mdp.solvers.first_order.gain_interpolant import (
    NARROWEST,
    GainInterpolant,
    interpolated_gain,
    split,
    with_knots,
)
from upsell_mdp.solvers.first_order.induction import FixedDecisions, Induction
from upsell_mdp.solvers.first_order.tabulated import TabulatedInduction, kinds_of_interval
from upsell_mdp.solvers.solver import Values

_TOLERANCE = 4e-8  # on the error of interpolation, so that the true revenue is good to 1e-7


class OutcomeInterpolant:
    """R(m) and S(m).

    Args:
        interpolant: The believed market's G(m) and offers.
        outcome: From net prices (audiences, n, 1) to the expected payoff and sales (2, n, 1).
    """

    def __init__(self, interpolant: GainInterpolant, outcome: Callable[[Floats], Floats]) -> None:
        def solve(marginal: Floats) -> Floats:
            return interpolant.at_best(marginal, lambda _, prices: outcome(prices))

        knots = interpolant.knots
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


class TrueMarketInduction(TabulatedInduction):
    """The induction in a believed market, with the values of its policy in the true one.

    Args:
        believed: The market that the policy is optimised for.
        truth: The true market. It differs in the audiences' segments alone.
        fixed: The static decisions.
    """

    def __init__(self, believed: Batch, truth: Batch, fixed: FixedDecisions) -> None:
        super().__init__(believed, fixed)
        self._unmerged, self._truth = Induction(believed, fixed), Induction(truth, fixed)
        self._true_kinds = kinds_of_interval(truth.rates[..., 0], truth.layout, truth.states)
        self._outcomes: dict[int, OutcomeInterpolant] = {}

    def _outcome(self, interval: int, interpolant: GainInterpolant) -> OutcomeInterpolant:
        """Each merged audience is a mixture of the segments, weighted by the true rates."""
        truth, place = self._truth.batch, self._audience
        rates = truth.rates[interval, :, 0] * (np.arange(place.max() + 1)[:, None] == place)
        shares = (truth.demand.mixes[:, truth.mixture[:, 0]] @ rates.T)[..., None, None]
        costs = (rates @ truth.offer_costs)[:, None]

        def outcome(prices: Floats) -> Floats:
            made = prices != NO_OFFER
            prices = np.where(made, prices, 0.0)
            curves = zip(shares, interpolant.pricing.demand.curves, strict=True)
            sales = made * sum(share * curve.survival(prices) for share, curve in curves)
            return np.array([sales * prices - made * costs, sales]).sum(axis=1)

        return OutcomeInterpolant(interpolant, outcome)

    def _joint_steps(self, periods_left: int, later: Floats) -> Iterator[Floats]:
        """As `_steps`, for the believed values followed in one array by the true ones."""
        both = later.copy()
        believed, actual = rows = both.reshape(2, -1)
        fewer, stocked, true_fewer, true = believed[:-1], believed[1:], actual[:-1], actual[1:]
        for interval, periods in self._intervals(periods_left):
            shared, true_factor = self._true_kinds[interval]
            interpolant, factor = self._interpolant(interval)
            if shared < 0 or interpolant is None:
                for each in periods:
                    rows[..., None] = self._unmerged.step_in(self._truth, each, *rows[..., None])
                    yield both
                continue
            if shared not in self._outcomes:
                self._outcomes[shared] = self._outcome(shared, interpolant)
            gain = interpolant.gain(factor, self._unit_cost)
            outcome = self._outcomes[shared].gain(true_factor, self._unit_cost)
            for each in periods:
                self._direct.to_present(each, both)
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
