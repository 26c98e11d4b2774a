"""QuantEcon's `DiscreteDP` on the arrays."""

from importlib.util import find_spec

import numpy as np
from scipy.sparse import csr_array, csr_matrix

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.solvers.array_solver import ArraySolver, stacked
from upsell_mdp.solvers.solver import Task


class QuantEcon(ArraySolver):
    """QuantEcon's backward induction on the arrays. Quick, once loaded; needs the extra."""

    name = "quantecon"
    seconds_per_pair = 1e-9

    def refusal(self, task: Task) -> str | None:
        if find_spec("quantecon") is None:
            return (
                "The quantecon solver needs a further package: pip install quantecon, "
                'or in a clone pip install ".[quantecon]".'
            )
        return super().refusal(task)

    def backward_induction(
        self, transitions: list[csr_array], rewards: Floats, steps: int, terminal: Floats
    ) -> tuple[Floats, Ints]:
        from quantecon.markov import DiscreteDP, backward_induction

        # It wants an action in every state. One without any leads to a further state, worth -inf.
        size, allowed = len(terminal), rewards > -np.inf
        stuck = np.append(~allowed.any(axis=1), True)
        state, action = np.nonzero(np.column_stack([np.vstack([allowed, 0 * allowed[0]]), stuck]))
        tall = stacked([*transitions, csr_array(np.eye(1, size + 1, size))])
        row = np.where(action == len(transitions), rewards.size, action * size + state)
        gains = np.append(rewards.ravel(order="F"), 0)[row]
        # The constructor warns of a discount factor of 1, which a finite horizon allows.
        model = DiscreteDP(gains, csr_matrix(tall)[row], 0.5, state, action)
        model.beta = 1
        values, policy = backward_induction(model, steps, np.append(terminal, -np.inf))
        return values[:, :size].T, policy[:, :size].T % len(transitions)
