"""The master linear program of column generation: the best mixture of the policies found so far.

    maximise    sum over j of w_j R_j
    subject to  sum over j of w_j e_ij >= 0 for each constraint i,   sum of w_j = 1,   w >= 0

Policy j earns R_j, and e_ij is the amount by which it exceeds constraint i. Both come scaled to
about 1. A basic solution mixes at most one policy more than there are constraints.
"""

from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.errors import SolverError
from upsell_mdp.model.distributions import Floats

TOLERANCE = 1e-10
"""HiGHS's tightest. A constraint that is missed by less than this holds."""


class Mixture(NamedTuple):
    """A solution of the master program."""

    weights: Floats
    duals: Floats
    """For each constraint, what one more unit of it costs in the objective."""
    value: float


def best_mixture(revenues: Floats, excesses: Floats) -> Mixture | None:
    """The optimum, for excesses (constraints, policies); None if no mixture keeps them all."""
    return _maximise(revenues, -excesses, np.ones(len(revenues)), (0, None))


def nearest_mixture(excesses: Floats) -> Mixture:
    """The mixture whose least excess, its value, is largest. Its duals add up to 1."""
    rows, count = excesses.shape
    least = np.append(np.zeros(count), 1.0)
    bounds = [(0, None)] * count + [(None, None)]
    found = _maximise(least, np.column_stack([-excesses, np.ones(rows)]), 1 - least, bounds)
    assert found is not None
    return found._replace(weights=found.weights[:-1])


def _maximise(gains: Floats, rows: Floats, total: Floats, bounds: Any) -> Mixture | None:
    from scipy.optimize import linprog

    options = {f"{side}_feasibility_tolerance": TOLERANCE for side in ("primal", "dual")}
    found = linprog(
        -gains,
        rows,
        np.zeros(len(rows)),
        total[None],
        [1.0],
        bounds,
        method="highs-ds",
        options=options | {"presolve": False},
    )
    if found.status == 2:
        return None
    if found.status:
        raise SolverError(f"The search for the best mixture of policies failed: {found.message}")
    return Mixture(found.x, np.maximum(-found.ineqlin.marginals, 0.0), -found.fun)
