"""`replicate`: the paper's numerical study (section 6).

Its Table 1 becomes a sweep of 24,300 instances of 20 periods. Its Tables 2 and 3 are computed from
that sweep's revenues, and a `Replication` shows them beside the published ones.
"""

import html
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from importlib import resources
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from upsell_mdp import checks
from upsell_mdp.analysis.sweeps.sweep import sweep
from upsell_mdp.display import FAILS, Finding, count, finding
from upsell_mdp.errors import InputError, SolverError
from upsell_mdp.files import PathLike
from upsell_mdp.model.problem import Problem
from upsell_mdp.solvers.solver import DEFAULT

_HORIZON = 20  # this and the lists below are the paper's
_SHARES = (0.3, 0.5, 0.7)  # q_R1
_OVERLAPS = (0.0, 0.3, 0.5, 0.7, 1.0)  # delta_11 and delta_22
_TRAFFIC = (0.3, 0.5, 0.7)  # lambda_R + lambda_P
_REGULAR_PARTS = (0.3, 0.5, 0.7)  # lambda_R / (lambda_R + lambda_P)
_STOCK_LEVELS = (0.2, 0.5, 0.8)  # of the shoppers expected in a season
_REGULAR_SCALES = ((100, 50), (80, 70))
_PROMOTIONAL_SCALES = ((90, 50), (75, 65))


def base_problem() -> Problem:
    """What all instances share. `value_lists` replaces all but the horizon and the shapes."""
    promotional = {"distribution": "weibull", "shape": 3, "scale": 90}
    regular = {"share": 0.5, "distribution": "weibull", "shape": 2, "scale": 100}
    table: dict[str, Any] = {
        "horizon": _HORIZON,
        "promotional": {"stock": 1, "arrival": 0.25, "segments": [promotional] * 2},
        "regular": [
            {
                "name": "regular",
                "price": 75,
                "arrival": 0.25,
                "overlap": [[1, 0], [0, 1]],
                "segments": [regular] * 2,
            }
        ],
    }
    return Problem(**table)


def value_lists() -> dict[Any, list[Any]]:
    """The `vary` of the sweep. Parameters that the paper derives from others move with them."""
    return {
        ("promotional.segments.1.scale", "promotional.segments.2.scale"): [*_PROMOTIONAL_SCALES],
        ("promotional.stock", "regular.1.arrival", "promotional.arrival"): [
            (_stock(level * traffic), round(traffic * part, 9), round(traffic * (1 - part), 9))
            for traffic, level, part in product(_TRAFFIC, _STOCK_LEVELS, _REGULAR_PARTS)
        ],
        (
            "regular.1.segments.1.share",
            "regular.1.segments.2.share",
            "regular.1.segments.1.scale",
            "regular.1.segments.2.scale",
            "regular.1.price",
        ): [
            (share, _complement(share), target, other, price)
            for share, (target, other) in product(_SHARES, _REGULAR_SCALES)
            for price in (other, round(share * target + (1 - share) * other, 9), target)
        ],
        ("regular.1.overlap.1.1", "regular.1.overlap.1.2"): [
            (d, _complement(d)) for d in _OVERLAPS
        ],
        ("regular.1.overlap.2.2", "regular.1.overlap.2.1"): [
            (d, _complement(d)) for d in _OVERLAPS
        ],
    }


def _stock(per_period: float) -> int:
    """Rounded down, which the paper does not say: see docs/published.md."""
    return math.floor(round(per_period * _HORIZON, 9))


def _complement(probability: float) -> float:
    return round(1 - probability, 9)


BINS = 10
"""Table 2 counts gains in [0, 1), [1, 2), ... percent. The last bin has no upper end."""

_BASELINES = (
    '"SPDD/FS" is SPDD with the information over FS without it. The published SPDD column is '
    "close to\nthat one, which suggests that the paper used that baseline. It does not say so."
)


@dataclass(frozen=True, eq=False, repr=False)
class Replication:
    """The paper's study as recomputed. Print it to see its gains, in percent, beside the paper's.

    Attributes:
        instances: How many were solved.
        table2: What purchase information gains, by formulation: "average", "max", and "counts" of
            the instances in [0, 1), [1, 2), ... percent.
        table3: What the second formulation gains over the first, under keys such as "fs_vs_dpdd":
            "max", "min" and "average".
        checks: A finding for each check, with its `name`, `status` and `detail`.
        static_price_step: The step of static prices and discounts; None if they are continuous.
        table: The sweep's own table, with a row for each instance and each of the eight variants.
    """

    instances: int
    table2: dict[str, dict[str, Any]]
    table3: dict[str, dict[str, float]]
    checks: tuple[Finding, ...]
    static_price_step: float | None
    table: pd.DataFrame

    @property
    def passed(self) -> bool:
        """Whether the checks hold. They do not involve the published figures."""
        return all(each.status != FAILS for each in self.checks)

    @property
    def published(self) -> dict[str, Any]:
        """`table2` and `table3` as the paper prints them."""
        return json.loads(resources.files(__package__).joinpath("published.json").read_bytes())

    def to_dict(self) -> dict[str, Any]:
        """What `replicate --json` prints."""
        return {
            "instances": self.instances,
            "table2": self.table2,
            "table3": self.table3,
            "static_price_step": self.static_price_step,
            "passed": self.passed,
            "checks": [asdict(each) for each in self.checks],
            "published": self.published,
        }

    def __repr__(self) -> str:
        step, published = self.static_price_step, self.published
        prices = f"static prices in steps of {step:g}" if step else "continuous prices"
        whole = self.instances == sum(published["table2"]["dpdd"]["counts"])
        scope = f"{'' if whole else 'a sample of '}{count(self.instances, 'instance')}"
        lines = [
            f"Aydin and Ziya (2008), section 6: {scope}, {prices}",
            "\nTable 2. Percent gained by using purchase information",
            *_aligned(self._table2_rows(published["table2"])),
            _BASELINES,
            "\nTable 3. Percent gained by a more flexible formulation",
            *_aligned(self._table3_rows(published["table3"])),
            "",
            *(f"{each.name}: {each.status} ({each.detail})" for each in self.checks),
        ]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def _table2_rows(self, published: dict[str, Any]) -> list[Sequence[str]]:
        def column(title: str, figures: dict[str, Any]) -> list[str]:
            counts = (f"{each:,}" for each in figures["counts"])
            return [title, *counts, f"{figures['average']:.3f}", f"{figures['max']:.3f}"]

        bins = [f"[{low}, {low + 1})" for low in range(BINS - 1)]
        columns = [["Gain", *bins, f"{BINS - 1} or more", "Average", "Max"]]
        for name, figures in published.items():
            columns += [column(name.upper(), self.table2[name]), column("paper", figures)]
        columns.append(column("SPDD/FS", self.table2["spdd_vs_blind_fs"]))
        return list(zip(*columns, strict=True))

    def _table3_rows(self, published: dict[str, Any]) -> list[Sequence[str]]:
        rows: list[Sequence[str]] = [
            ["From, to", "Average", "paper", "Max", "paper", "Min", "paper"]
        ]
        for name, figures in self.table3.items():
            both = (f[key] for key in ("average", "max", "min") for f in (figures, published[name]))
            label = name.replace("_vs_", ", ").upper()
            rows.append([label, *(f"{round(each, 4) + 0.0:.4f}" for each in both)])
        return rows


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Labels to the left, and numbers to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for label, *cells in rows:
        yield "  ".join(["", label.ljust(first), *map(str.rjust, cells, widths)])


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
        toolbox = run(instances=order[: min(checked, solved)], solver=DEFAULT)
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
