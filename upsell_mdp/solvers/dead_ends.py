"""Finding the state and the constraints to blame when no policy keeps them all."""

import numpy as np

from upsell_mdp.arrays.discrete import DiscreteProblem
from upsell_mdp.errors import InfeasibleError
from upsell_mdp.solvers.plan import Values


def explain(problem: DiscreteProblem, values: Values) -> InfeasibleError:
    """Follow allowed offers through states of value -inf, until none is allowed."""
    menu, rules = problem.menu, problem.rules
    price, slot = np.arange(len(menu.prices))[:, None], np.arange(menu.slots)
    exists = slot < menu.width[:, None]
    state = problem.states.start
    for periods_left in range(problem.market.periods, 0, -1):
        rates = problem.rates(periods_left, state)
        audiences = [k for k, rate in enumerate(rates) if k == 0 or rate > 0]
        allowed = {k: exists & rules.allow(periods_left, state, k, price, slot) for k in audiences}
        complete = np.all([each.any(axis=1) for each in allowed.values()], axis=0)
        if not complete.any():
            break
        chosen = int(complete.argmax())
        offers = [(k, chosen, int(allowed[k][chosen].argmax())) for k in audiences]
        reached = [
            int(s) for offer in offers for s in problem.next_states(periods_left, state, *offer)
        ]
        state = min(reached, key=values.at(periods_left - 1).__getitem__)

    verdicts = [rules.verdicts(periods_left, state, k, price, slot) for k in audiences]
    objecting = [
        name for name in verdicts[0] if any((exists & ~each[name]).any() for each in verdicts)
    ]
    names = list(dict.fromkeys(problem.limiting + objecting))
    return problem.dead_end(names, problem.states.describe(state, periods_left))
