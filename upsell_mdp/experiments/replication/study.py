"""`replicate`: the paper's numerical study (section 6), as a sweep."""

import math
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd

from upsell_mdp.display import count
from upsell_mdp.errors import InputError, SolverError
from upsell_mdp.experiments.replication.design import base_problem, value_lists
from upsell_mdp.experiments.replication.result import BINS, Replication
from upsell_mdp.experiments.sweeps.sweeping import sweep
from upsell_mdp.files.atomic import PathLike
from upsell_mdp.findings import Finding, finding
from upsell_mdp.model import checks
from upsell_mdp.solvers import registry

_FORMULATIONS = ("fs", "spsd", "spdd", "dpdd")  # each can do whatever those before it can
_SEARCH = 1e-6  # relative: the first-order static search's stated accuracy
_GRID = 1e-4  # the default grid's stated accuracy, 4e-5, with room for the toolbox's own search
# A policy without purchase information is not optimal in the true market, so rounding its prices to
# a grid changes its revenue at first order.
_UNINFORMED_GRID = 1e-3


def replicate(
    *,
    static_price_step: float | None = None,
    sample: int | None = None,
    cross_check: int = 4,
    seed: int | np.random.Generator = 0,
    out: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Replication:
    """Solve the 24,300 instances of the paper's section 6, for its Tables 2 and 3.

    Each is solved under four formulations, with and without purchase information.

    Args:
        static_price_step: As in `solve`. The paper appears to use 1; by default prices are
            continuous.
        sample: How many instances to draw at random. By default all are solved.
        cross_check: How many of them to solve again with the toolbox.
        seed: Of those draws.
        out: As in `sweep`.
        workers: As in `sweep`.
        scheduler: As in `sweep`.

    Returns:
        A `Replication`, which prints its tables beside the published ones.

    Raises:
        InputError: If an option is wrong, or the step is so large that an instance earns nothing.
        SolverError: If an instance cannot be solved.
    """
    vary = value_lists()
    size = math.prod(map(len, vary.values()))
    solved = size if sample is None else checks.whole(sample, 1, size, "sample")
    checked = checks.whole(cross_check, name="cross_check")
    order = np.random.default_rng(checks.seed(seed)).permutation(size)
    run = partial(
        sweep,
        base_problem(),
        vary,
        _FORMULATIONS,
        purchase_info="both",
        static_price_step=static_price_step,
        workers=workers,
        scheduler=scheduler,
    )
    table = run(instances=None if sample is None else order[:solved], out=out)
    _require_revenue(table)
    revenue = _revenues(table)
    findings = [_ordering(revenue)]
    if checked:
        toolbox = run(instances=order[: min(checked, solved)], solver=registry.DEFAULT)
        findings.append(_agreement(revenue, _revenues(toolbox)))
    return Replication(
        solved, _table2(revenue), _table3(revenue), tuple(findings), static_price_step, table
    )


def _require_revenue(table: pd.DataFrame) -> None:
    if len(errors := table["error"].dropna()):
        raise SolverError(f"The study could not be solved: {errors.iloc[0]}")
    if table["expected_revenue"].min() < 1e-6:
        raise InputError(
            "static_price_step is so large that some instances earn nothing, and so have no "
            "percentage gain. The study's prices lie between about 40 and 110."
        )


def _revenues(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each instance, and a column for each (purchase_info, formulation)."""
    variant = ["purchase_info", "formulation"]
    return table.pivot(index="instance", columns=variant, values="expected_revenue")


def _gain(better: pd.Series, worse: pd.Series) -> pd.Series:
    return 100 * (better - worse) / worse


def _table2(revenue: pd.DataFrame) -> dict[str, dict]:
    """The gains from purchase information."""
    pairs = {name: (name, name) for name in ("dpdd", "spsd", "spdd")}
    table = {}
    for name, (informed, uninformed) in (pairs | {"spdd_vs_blind_fs": ("spdd", "fs")}).items():
        gain = _gain(revenue[True, informed], revenue[False, uninformed])
        counts = np.bincount(gain.clip(0, BINS - 1).astype(int), minlength=BINS).tolist()
        table[name] = {"average": float(gain.mean()), "max": float(gain.max()), "counts": counts}
    return table


def _table3(revenue: pd.DataFrame) -> dict[str, dict]:
    """The gains from a more flexible formulation."""
    table = {}
    for rigid, flexible in combinations(_FORMULATIONS, 2):
        gain = _gain(revenue[True, flexible], revenue[True, rigid])
        figures = {"max": gain.max(), "min": gain.min(), "average": gain.mean()}
        table[f"{rigid}_vs_{flexible}"] = {name: float(each) for name, each in figures.items()}
    return table


def _ordering(revenue: pd.DataFrame) -> Finding:
    informed = revenue[True][list(_FORMULATIONS)].to_numpy()
    excess = (informed[:, :-1] / informed[:, 1:] - 1).max(axis=1)
    detail = (
        f"in {(excess <= _SEARCH).sum():,} of {count(len(excess), 'instance')}; "
        f"largest relative excess {max(excess.max(), 0):.0e}"
    )
    return finding("FS <= SPSD <= SPDD <= DPDD", excess.max() <= _SEARCH, detail)


def _agreement(revenue: pd.DataFrame, toolbox: pd.DataFrame) -> Finding:
    """On its grid, the toolbox earns a little less. A row that it failed to solve fails too."""
    gap = toolbox / revenue.loc[toolbox.index] - 1
    informed, uninformed = gap[True].to_numpy(), gap[False].to_numpy()
    holds = (
        (informed >= -_GRID) & (informed <= _SEARCH) & (abs(uninformed) <= _UNINFORMED_GRID)
    ).all()
    detail = (
        f"{count(gap.size, 'solve')} of {count(len(gap), 'instance')}; "
        f"largest relative gap {np.abs(gap.to_numpy()).max():.0e}"
    )
    return finding("The toolbox route agrees", holds, detail)
