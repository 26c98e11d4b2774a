"""The literal encoding: an action is an announced price with a discount for each product."""

import numpy as np

from upsell_mdp.arrays.discrete import DiscreteProblem
from upsell_mdp.arrays.encoding import Encoding, Phase
from upsell_mdp.model.distributions import Ints
from upsell_mdp.model.traits import Trait


class Joint(Encoding):
    """Every combination is an action, so with G prices and n products there are about G^(n+1)."""

    name = "joint"
    handles = frozenset(Trait) - {Trait.REVIEWS}

    def __init__(self, problem: DiscreteProblem) -> None:
        super().__init__(problem)
        products = len(problem.market.products)
        self.states = problem.states.size + self.end_states
        self.actions = float(problem.action_set.combinations.sum())
        self.entries = 2 + 2 * (
            products if problem.rules.has_memory else len(problem.states.regular_stock)
        )
        self.entries *= max(map(len, problem.states.lotteries), default=1)

    def _actions(self, periods_left: int) -> tuple[Ints, float]:
        """The actions, and the most that a period loses for want of the others."""
        return self.problem.action_set.actions(), 0.0

    def build(self, periods_left: int) -> Phase:
        problem, (actions, loss) = self.problem, self._actions(periods_left)
        state = np.arange(problem.states.size).reshape(len(problem.states.memories), -1)
        arrays = self._assemble(
            len(actions),
            self.entries,
            lambda some: [self._period(periods_left, state, actions[some, None, None])],
        )
        labels = problem.action_set.labels(actions, problem.market.products)
        return Phase(*arrays, labels, actions, (lambda later: loss) if loss else None)
