"""Finding the state and the constraints to blame when no policy keeps them all."""

import numpy as np

from upsell_mdp.arrays.discrete import DiscreteProblem
from upsell_mdp.errors import InfeasibleError
from upsell_mdp.model.distributions import Ints
from upsell_mdp.solvers.result import Values


def explain(problem: DiscreteProblem, values: Values) -> InfeasibleError:
    """Follow allowed offers through states of value -inf, until none is allowed."""
    menu, rules = problem.menu, problem.rules
    price, slot = np.arange(len(menu.prices))[:, None], np.arange(menu.slots)
    state = problem.states.start
    for periods_left in range(problem.market.periods, 0, -1):
        rates = problem.market.offer_rates(periods_left)[1:]
        on_sale = (problem.states.on_sale(state, name) for name in problem.market.products)
        audiences = [0, *(k for k, each in enumerate(on_sale, 1) if each and rates[k - 1] > 0)]
        if (action := _allowed_action(problem, periods_left, state, audiences)) is None:
            break
        offers = [(k, action[0], action[k] * bool(k)) for k in audiences]
        reached = [
            int(s) for offer in offers for s in problem.next_states(periods_left, state, *offer)
        ]
        if problem.market.season.reviews:
            reached = list(range(reached[0], reached[0] - problem.states.stock_in(state), -1))
        state = min(reached, key=values.at(periods_left - 1).__getitem__)

    exists = slot < menu.width[:, None]
    objecting = [
        name
        for k in audiences
        for name, allowed in rules.verdicts(periods_left, state, k, price, slot).items()
        if (exists & ~allowed).any()
    ]
    objecting += [each.name for each in rules.probed if each.decisions]
    names = list(dict.fromkeys(problem.limiting + objecting))
    return problem.dead_end(names, problem.states.describe(state, periods_left))


def _allowed_action(
    problem: DiscreteProblem, periods_left: int, state: int, audiences: list[int]
) -> Ints | None:
    menu, rules = problem.menu, problem.rules
    if rules.those(lambda rule: rule.decisions):
        actions = menu.actions()
        allowed = rules.allow_decisions(periods_left, state, np.arange(len(actions)))
    else:
        price = np.arange(len(menu.prices))
        actions, allowed = np.zeros((len(price), len(menu.optional) + 1), dtype=int), np.True_
        actions[:, 0] = price
        for k in audiences[1:]:
            slots = rules.allow(periods_left, state, k, price[:, None], np.arange(menu.slots))
            actions[:, k] = slots.argmax(axis=1)
    for k in audiences:
        allowed = allowed & rules.allow(
            periods_left, state, k, actions[:, 0], actions[:, k] * bool(k)
        )
    return next(iter(actions[np.broadcast_to(allowed, len(actions))]), None)
