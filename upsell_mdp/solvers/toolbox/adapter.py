"""The one place that calls pymdptoolbox 4.0b3. The library itself is never patched."""

from typing import Any, NoReturn

from mdptoolbox.mdp import FiniteHorizon
from scipy.sparse import csr_array

from upsell_mdp.model.distributions import Floats, Ints


class _StaysSparse(csr_array):
    """Sends the toolbox's input check down its sparse branch, which still rejects negatives.

    The check's first try, `matrix >= 0`, would fill in every zero.
    """

    def __ge__(self, other: Any) -> NoReturn:
        raise NotImplementedError


def finite_horizon(
    transitions: list[csr_array], rewards: Floats, steps: int, terminal: Floats
) -> tuple[Floats, Ints]:
    """The values (states, steps + 1) and the policy (states, steps), first step first."""
    # Given a discount of 1 the constructor prints a warning. Given None it leaves it to be set,
    # which is quiet without redirecting stdout, and so is safe in threads.
    solver = FiniteHorizon(
        [_StaysSparse(each) for each in transitions], rewards, None, steps, terminal
    )
    solver.discount = 1.0
    solver.run()
    return solver.V, solver.policy
