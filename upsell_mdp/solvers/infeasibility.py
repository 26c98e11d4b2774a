"""Finding the state and the constraints to blame when no policy keeps them all."""

import numpy as np

from upsell_mdp.arrays.discrete import DiscreteProblem
from upsell_mdp.errors import InfeasibleError
from upsell_mdp.model.distributions import Ints
from upsell_mdp.model.traits import Trait
from upsell_mdp.solvers.result import Values


def explain(problem: DiscreteProblem, values: Values) -> InfeasibleError:
    """Follow allowed actions through states of value -inf, until none is allowed."""
    action_set, rules, state = problem.action_set, problem.rules, np.array([problem.states.start])
    for periods_left in range(problem.market.periods, 0, -1):
        if not len(action := _allowed_actions(problem, periods_left, state)[:1]):
            break
        actions = problem.actions(periods_left, state, action)
        probability, target, *_ = problem.law.step(periods_left, state, actions).transitions
        reached = target[probability > 0]
        state = reached[[values.at(periods_left - 1)[reached].argmin()]]

    price, discount = np.arange(len(action_set.prices))[:, None], np.arange(action_set.discounts)
    exists = discount < action_set.width[:, None]
    objecting = [
        name
        for k in (0, *_buyers(problem, periods_left, state))
        for name, allowed in rules.verdicts(periods_left, state, k, price, discount).items()
        if (exists & ~allowed).any()
    ]
    objecting += problem.traits.get(Trait.DECISION_RULE, [])
    names = list(dict.fromkeys(problem.limiting + objecting))
    return problem.dead_end(names, problem.states.describe(int(state[0]), periods_left))


def _buyers(problem: DiscreteProblem, periods_left: int, state: Ints) -> Ints:
    return 1 + np.flatnonzero(problem.can_come(periods_left, state))


def _allowed_actions(problem: DiscreteProblem, periods_left: int, state: Ints) -> Ints:
    """Some of them, if there are any."""
    action_set, rules = problem.action_set, problem.rules
    if Trait.DECISION_RULE in problem.traits:
        actions = action_set.actions()
    else:  # each price, with each product's first allowed discount
        price, discount = np.arange(len(action_set.prices)), np.arange(action_set.discounts)
        actions = np.pad(price[:, None], [(0, 0), (0, len(action_set.optional))])
        for k in _buyers(problem, periods_left, state):
            actions[:, k] = rules.allow(periods_left, state, k, price[:, None], discount).argmax(1)
    allowed = rules.allow(periods_left, state, 0, actions[:, 0])
    allowed = allowed & problem.allows_discounts(periods_left, state, actions)
    return actions[np.broadcast_to(allowed, len(actions))]
