"""QuantEcon's `DiscreteDP` on the arrays."""

from importlib.util import find_spec

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array, csr_matrix

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.solvers.array_solver import ArraySolver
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

        size, actions = rewards.shape
        state, action = np.divmod(np.arange(rewards.size), actions)
        rows = csr_matrix(sparse.vstack(transitions, format="csr"))[action * size + state]
        # The constructor refuses a state without an allowed action, and warns of a discount factor
        # of 1. Backward induction copes with both, so they are set afterwards.
        model = DiscreteDP(np.zeros(rewards.size), rows, 0.5, state, action)
        model.R, model.beta = rewards.ravel(), 1
        values, policy = backward_induction(model, steps, terminal)
        return values.T, policy.T
