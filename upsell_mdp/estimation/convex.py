"""The convex step: the best joint shares for given distributions, found by cvxpy.

    maximise    sum of weight * log(design @ theta)  +  sum of prior * log(theta)
    subject to  each table's columns adding up to the promotional shares  (the paper's equation 1)

A term of negative weight is convex, and is replaced by its tangent at the current point. That
is a lower bound which touches there, so the step never goes downhill. Without such terms, one
step finds the global mode.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from upsell_mdp import convex
from upsell_mdp.dtypes import Floats
from upsell_mdp.estimation.posterior import IMPOSSIBLE, Posterior

SOLVERS: dict[str, dict[str, float]] = {
    "CLARABEL": {
        "tol_gap_abs": 1e-10,
        "tol_gap_rel": 1e-10,
        "tol_feas": 1e-10,
        "max_step_fraction": 0.8,  # full steps stall on about one long log in ten
    },
    "SCS": {"eps": 1e-9, "max_iters": 50_000},
}
"""The solvers in the order they are tried, with their settings."""


class Step(NamedTuple):
    """The point that a convex step led to, and how the solver fared."""

    point: Floats
    solver: str
    status: str


def convex_step(posterior: Posterior, point: Floats) -> Step:
    """The best shares for the distributions at `point`."""
    blocks = posterior.blocks
    theta = cp.Variable(sum(block.prior.size for block in blocks), nonneg=True)
    sums, totals = _margins(posterior)
    problem = cp.Problem(_objective(posterior, point, theta), [sums @ theta == totals])
    solver, status, _ = convex.solve(problem, "the fit of the segment shares", SOLVERS)
    values = theta.value
    cells = np.split(np.maximum(values, 0), np.cumsum([block.prior.size for block in blocks])[:-1])
    tables = [each.reshape(block.prior.shape) for each, block in zip(cells, blocks, strict=True)]
    return Step(posterior.with_tables(point, tables), solver, status)


def _objective(posterior: Posterior, point: Floats, theta: cp.Variable) -> cp.Maximize:
    rows, weights, slopes = [], [], []
    for product, (table, _) in enumerate(posterior.tables(point[None])):
        block = posterior.blocks[product]
        design = np.fmax(posterior.design(point[None], product)[0].T, IMPOSSIBLE)
        design /= design.max(axis=1, keepdims=True)  # a constant factor, for the solver's sake
        weight, prior = block.terms.weight, block.prior.ravel()
        concave, negative = design[weight > 0], design[weight < 0]
        rows.append(np.vstack([concave, np.eye(len(prior))[prior > 0]]))
        weights += [weight[weight > 0], prior[prior > 0]]
        slope = weight[weight < 0] / (negative @ table.ravel()) @ negative
        slopes.append(0 * slope if block.is_concave else slope)
    logs = np.concatenate(weights) @ cp.log(sparse.block_diag(rows, format="csr") @ theta)
    return cp.Maximize((logs + np.concatenate(slopes) @ theta) / posterior.sample_size)


def _margins(posterior: Posterior) -> tuple[sparse.csr_array, Floats]:
    """The linear equations that the tables obey."""
    promotional, *regular = posterior.blocks
    count = promotional.prior.size
    own, shared = [np.ones((1, count))], [np.zeros((1, count))]
    totals: list[Floats] = [np.ones(1)]
    for block in regular:
        rows = len(block.prior)
        held = np.empty(0) if block.shares.held is None else block.shares.held[:-1]
        row_sums = np.kron(np.eye(len(held), rows), np.ones(count))
        own.append(np.vstack([np.tile(np.eye(count), rows), row_sums]))
        shared.append(np.eye(count + len(held), count))
        totals += [np.zeros(count), held]
    sums = sparse.csr_array(sparse.block_diag(own))
    first_columns = sparse.eye_array(count, sums.shape[1])
    return sums - sparse.csr_array(np.vstack(shared)) @ first_columns, np.concatenate(totals)
