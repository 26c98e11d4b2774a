"""What a cross-check found."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from upsell_mdp.display import FAILS, Finding, Listing, money
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solution.summary import objective
from upsell_mdp.solvers import registry

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class CrossCheck(Listing):
    """The findings of `cross_check`, and the solutions behind them. It is true if none fails.

    Attributes:
        checks: The numerical checks. Each has a `name`, a `status` ("holds", "fails" or "does not
            apply") and a `detail`.
        theorems: The paper's structural results, likewise.
        solutions: Each solver's answer, in the order of the solvers.
        seconds: The time that each took.
    """

    checks: tuple[Finding, ...]
    theorems: tuple[Finding, ...]
    solutions: tuple[Solution, ...]
    seconds: tuple[float, ...]

    @property
    def passed(self) -> bool:
        """Whether nothing fails."""
        return all(each.status != FAILS for each in (*self.checks, *self.theorems))

    def __bool__(self) -> bool:
        return self.passed

    def _by(self, solver: str) -> Solution | None:
        return next((each for each in self.solutions if each.solver == solver), None)

    @property
    def toolbox(self) -> Solution | None:
        """The toolbox's solution; None if that was not among the solvers."""
        return self._by(registry.DEFAULT)

    @property
    def first_order(self) -> Solution | None:
        """The first-order solution; None if that was not among the solvers."""
        return self._by(registry.CONTINUOUS)

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each `solver`: `expected_revenue`, opening `price`, `gap` and `seconds`.

        The gap is by how much its revenue is below the highest.
        """
        import pandas as pd

        return pd.DataFrame(self._answers())

    def _answers(self) -> list[dict[str, Any]]:
        best = max(each.expected_revenue for each in self.solutions)
        return [
            {
                "solver": each.solver,
                "expected_revenue": each.expected_revenue,
                "price": each.price,
                "gap": best - each.expected_revenue,
                "seconds": seconds,
            }
            for each, seconds in zip(self.solutions, self.seconds, strict=True)
        ]

    def to_dict(self) -> dict[str, Any]:
        """What `check --json` prints."""
        return {
            "passed": self.passed,
            "solvers": self._answers(),
            "checks": [asdict(each) for each in self.checks],
            "theorems": [asdict(each) for each in self.theorems],
            "toolbox": self.toolbox and self.toolbox.to_dict(),
            "first_order": self.first_order and self.first_order.to_dict(),
            "warnings": list(self.solutions[0].warnings),
        }

    def _title(self) -> str:
        verdict = "passed" if self.passed else "FAILED"
        return f"{self.solutions[0].formulation.name.upper()} check {verdict}"

    def _is_heading(self, row: Sequence[str]) -> bool:
        return row[0] == "Solver" or row[1] == FAILS.upper()

    def _rows(self) -> list[tuple[str, str, str]]:
        def listed(findings: Sequence[Finding]) -> list[tuple[str, str, str]]:
            rows = [
                (f.name, f.status.upper() if f.status == FAILS else f.status, f.detail)
                for f in findings
            ]
            return [("", "", ""), *rows]

        def columns(price: str, gap: str, time: str) -> str:
            return f"{price:<14} {gap:<9} {time}"

        answers = [
            (
                each["solver"],
                money(each["expected_revenue"]),
                columns(money(each["price"]), f"{each['gap']:.2g}", f"{each['seconds']:.2f} s"),
            )
            for each in self._answers()
        ]
        earned = objective(self.solutions[0].problem).capitalize()
        heading = "Solver", earned, columns("Opening price", "Gap", "Time")
        return [heading, *answers, *listed(self.checks), *listed(self.theorems)]
