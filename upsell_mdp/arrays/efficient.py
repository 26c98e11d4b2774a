"""The joint encoding, cut down to the actions that can ever be best.

While the next state depends only on whether a unit sold, the best action at opportunity cost m
maximises r - m q, so only corners of the points' upper concave hull qualify. They are found
without listing the joint actions: between two known corners, ask for the best action at the slope
that joins them. Its height above that chord is the most that leaving out all corners between them
can lose, so a long season on the default grid leaves them out where that is negligible.
"""

import math

import numpy as np

from upsell_mdp.arrays.discrete import DiscreteProblem
from upsell_mdp.arrays.joint import Joint
from upsell_mdp.arrays.points import Points
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.traits import MARKET, Trait

ACCURACY = 6e-5
"""The most that pruning loses in a period, as a share of that period's revenue."""
_PRUNED_ACTIONS = 200  # about as many as that leaves
_WORTH_PRUNING = 100_000  # actions times periods
_FEW = 8  # joint actions: it is quicker to keep them than to find their hull
_EXTREME = 1e9  # an opportunity cost, in top prices, at which only the probability of a sale counts


def _is_rebuilt(problem: DiscreteProblem) -> bool:
    """Whether a constraint in expectation has much to build again for each multiplier."""
    return Trait.EXPECTATION in problem.traits and (
        problem.rules.tell_upsells_apart or bool(problem.schedule().any())
    )


class Efficient(Joint):
    """With G prices and n products there are at most about (n + 1) G actions."""

    name = "efficient"
    handles = frozenset({*MARKET, Trait.OFFER_RULE, Trait.REWARD, Trait.EXPECTATION, Trait.RISK})
    exhaustive = False

    def __init__(self, problem: DiscreteProblem) -> None:
        super().__init__(problem)
        action_set, (low, high) = problem.action_set, problem.grid.useful
        prices, levels = (
            int(((each >= low) & (each <= high)).sum()) + 1
            for each in (action_set.prices, action_set.net_prices)
        )
        levels = min(levels, max(prices, action_set.discounts))
        self.actions = min(self.actions, prices + len(problem.market.products) * levels)
        if self.states <= 90:  # with no forbidden actions, small matrices can be passed dense
            self.overhead = 250
        self._pruned = (
            problem.grid.adaptive
            and not problem.aversion
            and self.actions > _PRUNED_ACTIONS
            and (self.actions * problem.market.periods > _WORTH_PRUNING or _is_rebuilt(problem))
        )
        if self._pruned:
            self.actions = _PRUNED_ACTIONS
        # Each corner takes a pass over the discounts: once, or for every price if a rule needs it.
        tables = len(action_set.prices) if problem.rules.tell_upsells_apart else 1
        discounts = len(problem.market.products) * action_set.discounts
        self.pruning_per_build = self.actions * tables * discounts

    def _costs(self) -> list[float]:
        """The range of opportunity costs, a little widened so that ties at its ends are in it."""
        scale, (low, high) = (
            self.problem.action_set.prices[-1] or 1.0,
            self.problem.grid.opportunity_costs,
        )
        if self.problem.rules.pay or self.problem.aversion:  # then a unit can be worth anything
            return [-_EXTREME * scale, _EXTREME * scale]
        unit_cost = self.problem.market.unit_cost  # the payoffs have it already
        return [low - unit_cost - 1e-9 * scale, high - unit_cost]

    def _allowed_loss(self, periods_left: int, revenue: Floats) -> Floats:
        """Where hardly anything sells, a loss counts against a part of the season's revenue."""
        market = self.problem.market
        share = market.offer_rates(periods_left).sum() / (market.expected_offers.sum() or math.inf)
        least = 0.05 * share * self.problem.grid.revenue
        return self._pruned * ACCURACY * np.maximum(revenue, least)

    def _actions(self, periods_left: int) -> tuple[Ints, float]:
        if self.problem.action_set.combinations.sum() <= _FEW:
            return super()._actions(periods_left)
        points, loss = Points(self.problem, periods_left, state=0).with_announcement(), 0.0

        def best(costs: Floats) -> tuple[Ints, Floats]:
            actions = points.best(costs)
            at = points.of(actions[:, 0], actions[:, 1:])
            return actions, np.where(np.isfinite(at), at, 0.0)

        actions, ends = best(np.array(self._costs()))
        found, left, right = [actions], ends[:1], ends[1:]
        while (apart := left[:, 0] > right[:, 0]).any():
            left, right = left[apart], right[apart]
            slope = (left[:, 1] - right[:, 1]) / (left[:, 0] - right[:, 0])
            actions, middle = best(slope)
            above = middle[:, 1] - left[:, 1] - slope * (middle[:, 0] - left[:, 0])
            new = above > 1e-14 * (np.abs(left[:, 1]) + np.abs(slope) * left[:, 0])
            new &= (middle[:, 0] < left[:, 0]) & (middle[:, 0] > right[:, 0])
            minor = new & (above <= self._allowed_loss(periods_left, middle[:, 1]))
            loss, new = max(loss, above[minor].max(initial=0)), new & ~minor
            found.append(actions[new])
            left, right = np.vstack([left[new], middle[new]]), np.vstack([middle[new], right[new]])
        return np.unique(np.vstack(found), axis=0), loss
