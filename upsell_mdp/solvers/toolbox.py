"""The one place that calls pymdptoolbox 4.0b3. The library itself is never patched."""

from typing import Any, NoReturn

import numpy as np
from mdptoolbox.mdp import FiniteHorizon
from scipy.sparse import csr_array

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.mdp.arrays import matrix_like
from upsell_mdp.solvers.array_solver import ArraySolver

_DENSE_STATES, _DENSE_ENTRIES = 90, 10_000_000  # up to here the toolbox is quicker on dense arrays


class _StaysSparse(csr_array):
    """Sends the toolbox's input check down its sparse branch, which still rejects negatives.

    The check's first try, `matrix >= 0`, would fill in every zero.
    """

    def __ge__(self, other: Any) -> NoReturn:
        raise NotImplementedError

    # The toolbox only multiplies by vectors, and finding that out takes SciPy half of each call.
    dot = getattr(csr_array, "_matmul_vector", csr_array.dot)


def _for_toolbox(transitions: list[csr_array], rewards: Floats, terminal: Floats) -> list[Any]:
    """Tiny matrices go in dense, where a product costs a fifth of SciPy's overhead per call.

    Not with forbidden actions, since a stored 0 times -inf is NaN.
    """
    states = len(terminal)
    tiny = states <= _DENSE_STATES and len(transitions) * states**2 <= _DENSE_ENTRIES
    if tiny and np.isfinite(rewards).all() and np.isfinite(terminal).all():
        return [each.toarray() for each in transitions]
    blank = _StaysSparse((states, states))
    return [matrix_like(blank, each.data, each.indices, each.indptr) for each in transitions]


class Toolbox(ArraySolver):
    """pymdptoolbox's FiniteHorizon on the arrays. The default, and it takes every constraint."""

    def backward_induction(
        self, transitions: list[csr_array], rewards: Floats, steps: int, terminal: Floats
    ) -> tuple[Floats, Ints]:
        # Given a discount of 1 the constructor prints a warning. Given None it leaves it to be
        # set, which is quiet without redirecting stdout, and so is safe in threads.
        solver = FiniteHorizon(
            _for_toolbox(transitions, rewards, terminal), rewards, None, steps, terminal
        )
        solver.discount = 1.0
        solver.run()
        return solver.V, solver.policy
