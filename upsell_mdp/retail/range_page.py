"""What a range's report shows. Its template is `range.html`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from upsell_mdp.analysis.checking.ranges import RangeCheck, checked_range
from upsell_mdp.analysis.comparison.ranges import RangeComparison, compare_range
from upsell_mdp.display import Finding, Listing, money, percent
from upsell_mdp.errors import warn
from upsell_mdp.model.cautions import from_baskets
from upsell_mdp.model.problem import Problem
from upsell_mdp.retail.result import check_rows
from upsell_mdp.solution.range_solution import RangeSolution
from upsell_mdp.solution.summary import objective
from upsell_mdp.solvers.assortment.solving import solve_range
from upsell_mdp.solvers.registry import AnySolver

_RARE = 0.05  # a product that an audience is offered in fewer of the periods is not listed


@dataclass(frozen=True, eq=False, repr=False)
class RangeReport(Listing):
    """What `write_report` put on a range's page.

    Attributes:
        solution: The recommended policy.
        cross_check: Its checks, with its simulated seasons.
        comparison: What it gains over narrower policies.
    """

    solution: RangeSolution
    cross_check: RangeCheck
    comparison: RangeComparison

    @classmethod
    def of(
        cls, problem: Problem, solver: AnySolver | None, price_step: float | None, seed: int
    ) -> "RangeReport":
        """Solve a range, and check and compare its solution."""
        solution = solve_range(problem, solver, price_step)
        warn(solution.warnings)
        check = checked_range([solution], solver, price_step, seed)
        usage = check.simulation.assignment
        return cls(solution, check, compare_range(solution, solver, price_step, usage))

    @property
    def failures(self) -> list[Finding]:
        """The checks that fail."""
        return self.cross_check.failures

    @property
    def status(self) -> str:
        """How the cross-check went: "passed" or "failed"."""
        return "failed" if self.failures else "passed"

    def calculation(self) -> str:
        """What the cross-check did, in plain words."""
        if self.failures:
            return "A check of the calculation failed. The methods below have the details."
        return (
            "Simulated shoppers, drawn from the same forecast, bring what is expected, and the "
            "offers keep the shop's rules. This tests the arithmetic, and says nothing of the "
            "forecast."
        )

    def offered(self) -> dict[str, list[tuple[str, float]]]:
        """By regular product: what its buyers are offered, in what share of the periods."""
        problem, shares = self.solution.problem, self.cross_check.simulation.assignment
        return {
            each.name: [
                (problem.items[j].name, row[j]) for j in np.argsort(-row) if row[j] >= _RARE
            ]
            for each, row in zip(problem.regular, shares, strict=True)
        }

    def to_dict(self) -> dict[str, Any]:
        """What `report --json` prints."""
        return self.cross_check.to_dict() | {
            "check": self.status,
            "comparison": self.comparison.to_dict(),
            "simulation": self.cross_check.simulation.to_dict(),
            "breakdown": self.solution.breakdown.to_dict(),
        }

    def _title(self) -> str:
        return str(self.solution).partition("\n")[0]

    def _rows(self) -> list[tuple[str, str]]:
        return [
            (f"Expected {objective(self.solution.problem)}", money(self.solution.expected_revenue)),
            *(
                (f"Gain over {x.name.lower()}", f"{money(x.gain)} ({percent(x.gain_percent)})")
                for x in self.comparison.rows
                if not (x.name.startswith(" ") or from_baskets(self.solution.problem))
            ),
            *check_rows(self.status, self.failures),
        ]
