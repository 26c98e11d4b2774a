"""What a report found."""

from dataclasses import asdict, dataclass
from typing import Any

from upsell_mdp.analysis.checking.result import CrossCheck
from upsell_mdp.analysis.comparison.result import Comparison
from upsell_mdp.analysis.simulation import Simulation
from upsell_mdp.display import FAILS, Finding, Listing
from upsell_mdp.solution import summary
from upsell_mdp.solution.breakdown import Breakdown
from upsell_mdp.solution.solution import Solution


@dataclass(frozen=True, eq=False, repr=False)
class Report(Listing):
    """What `write_report` put on the page. A section that was left out is None.

    Attributes:
        solution: The recommended policy.
        simulation: Its simulated seasons.
        comparison: What each formulation and constraint is worth.
        fixed_price_revenue: In place of the comparison: the expected revenue at the opening price
            all season, with no discount.
        cross_check: The check by a second solver.
        findings: Every check that was made: the cross-check's, and a simulation of what it did not
            cover.
        omissions: What was left out or cut down and why, under "simulate", "compare" or "check".
        breakdown: The parts of the expected revenue, unless they would take too long.
    """

    solution: Solution
    simulation: Simulation | None
    comparison: Comparison | None
    fixed_price_revenue: float | None
    cross_check: CrossCheck | None
    findings: tuple[Finding, ...]
    omissions: dict[str, str]
    breakdown: Breakdown | None = None

    @property
    def failures(self) -> list[Finding]:
        """The checks that fail."""
        return [each for each in self.findings if each.status == FAILS]

    @property
    def status(self) -> str:
        """How the cross-check went: "passed", "failed", "partial" or "not made"."""
        if self.failures:
            return "failed"
        if self.cross_check is None:
            return "not made"
        return "partial" if "check" in self.omissions else "passed"

    @property
    def warnings(self) -> tuple[str, ...]:
        """The solution's and the comparison's."""
        more = self.comparison.warnings if self.comparison else ()
        return tuple(dict.fromkeys((*self.solution.warnings, *more)))

    def to_dict(self) -> dict[str, Any]:
        """What `report --json` prints."""
        return self.solution.to_dict() | {
            "check": self.status,
            "findings": [asdict(each) for each in self.findings],
            "comparison": self.comparison and self.comparison.to_dict(),
            "fixed_price_revenue": self.fixed_price_revenue,
            "simulation": self.simulation and self.simulation.to_dict(),
            "breakdown": self.breakdown and self.breakdown.to_dict(),
            "omissions": self.omissions,
            "warnings": list(self.warnings),
        }

    def _title(self) -> str:
        return summary.title(self.solution)

    def _rows(self) -> list[tuple[str, str]]:
        return [
            *summary.rows(self.solution, self.solution.expected_revenue, self.solution.opening),
            *check_rows(self.status, self.failures),
            *(("", text) for text in self.omissions.values()),
        ]


def check_rows(status: str, failures: list[Finding]) -> list[tuple[str, str]]:
    """The cross-check's verdict, for a terminal."""
    if failures:
        return [("Cross-check", "FAILED"), *(("", f"{x.name} FAILS: {x.detail}") for x in failures)]
    scope = " (it tests the calculation, and not the forecast)" * (status != "not made")
    return [("Cross-check", status + scope)]
