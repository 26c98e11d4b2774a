"""The solution of a range: its decisions, its sheet and the parts of its revenue."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from upsell_mdp.checks import require_memory
from upsell_mdp.display import Listing, count, money
from upsell_mdp.errors import UnsupportedError, warn
from upsell_mdp.files import PathLike
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution import range_saving as saving
from upsell_mdp.solution.range_breakdown import RangeBreakdown
from upsell_mdp.solution.range_decision import RangeDecision, look_up
from upsell_mdp.solution.summary import objective
from upsell_mdp.solvers.assortment.joint_law import JointPolicy
from upsell_mdp.solvers.assortment.policy import RangePolicy, Separate

if TYPE_CHECKING:
    import pandas as pd

EXACT, DECOMPOSITION = "exact", "decomposition"
_SHOWN = 20  # regular products in the summary; the sheet has them all


@dataclass(frozen=True, eq=False, repr=False)
class RangeSolution(Listing):
    """What `solve` gives for several promotional products, or a regular price that moves.

    Attributes:
        problem: The problem that it answers.
        solver: The solver's name.
        method: "exact" or "decomposition".
        policy: The tables behind `decide`.
        warnings: The caveats that were issued with it.
        details: What the method reports.
    """

    problem: Problem
    solver: str
    method: str
    policy: RangePolicy
    warnings: tuple[str, ...]
    details: Mapping[str, Any]

    @cached_property
    def expected_revenue(self) -> float:
        """The whole objective, with the margins of regular products that have a ladder."""
        if self.method == DECOMPOSITION:
            return self.breakdown.total
        return self.policy.value(self.problem.periods, self.policy.start)

    @property
    def standard_error(self) -> float:
        """The standard error of `expected_revenue`, which the decomposition simulates; else 0."""
        return float(self.details.get("standard_error", 0.0))

    @property
    def upper_bound(self) -> float:
        """No policy on the same prices earns more in expectation."""
        if "upper_bound" in self.details:
            return float(self.details["upper_bound"])
        parts = self.policy.parts if isinstance(self.policy, Separate) else ()
        return self.expected_revenue + sum(float(np.max(each.plan.loss)) for each in parts)

    @cached_property
    def opening(self) -> RangeDecision:
        """The decision at the start of the season."""
        return RangeDecision.of(self.problem, self.policy, self.problem.periods, self.policy.start)

    @cached_property
    def breakdown(self) -> RangeBreakdown:
        """The parts of `expected_revenue`, in all and by product."""
        return RangeBreakdown.of(self.problem, self.policy.totals())

    def decide(
        self,
        periods_left: int | None = None,
        stock: Mapping[str, int] | int | None = None,
        *,
        days_left: float | None = None,
        memory: Mapping[str, Any] | None = None,
        price: Mapping[str, float] | float | None = None,
    ) -> RangeDecision:
        """Each product's price, and for each audience the product to offer and its discount.

        What is left out is as at the start of the season. With one promotional product, `stock`,
        `memory` and `price` need not be by name.

        Args:
            periods_left: The periods left, this one included. With `review_days`, the reviews.
            stock: The units on hand of every promotional product, by name.
            days_left: In place of `periods_left`, for a season in days. Today counts.
            memory: By product, what its constraints remember, by name.
            price: By product, the price now, for the constraints that remember it.

        Raises:
            InputError: If the solution has no such state. It names the product.
            InfeasibleError: If the constraints cannot be kept from there.
        """
        asked = periods_left, days_left, stock, memory, price
        period, state, notes = look_up(self.problem, self.policy, *asked)
        decision = RangeDecision.of(self.problem, self.policy, period, state)
        warn(notes)
        return decision

    def value(self, periods_left: int | None = None, stock: Any = None, **state: Any) -> float:
        """The expected revenue from a state to the end.

        Args:
            periods_left: As in `decide`.
            stock: As in `decide`.
            **state: The rest of `decide`'s arguments.

        Raises:
            UnsupportedError: For the decomposition, which values only the opening state.
        """
        self._require_exact("values only the opening state")
        return self.decide(periods_left, stock, **state).value

    def price_sheet(
        self, periods_left: int | None = None, stock: Any = None, **state: Any
    ) -> "pd.DataFrame":
        """The decision of one review as a table; by default the opening one.

        Args:
            periods_left: As in `decide`.
            stock: As in `decide`.
            **state: The rest of `decide`'s arguments.

        Returns:
            A row for each promotional product, then one for each regular product.
        """
        return self.decide(periods_left, stock, **state).to_frame()

    def to_frame(self) -> "pd.DataFrame":
        """The policy table of an exact solution.

        Returns:
            A row for each period and joint state, with each product's state, `price_PRODUCT`,
            and `offer_REGULAR`, `discount_REGULAR` and `value`. Where the products share no
            decision, their own tables instead, one after another, with a `product` column.

        Raises:
            UnsupportedError: For the decomposition, which has too many states.
        """
        import pandas as pd

        self._require_exact("has no table of all states")
        policy, problem = self.policy, self.problem
        if isinstance(policy, Separate):
            own = {x.problem.promotional.name: x.to_frame() for x in policy.parts}
            return pd.concat(own, names=["product"]).reset_index(0).reset_index(drop=True)
        assert isinstance(policy, JointPolicy)
        cells = policy.values.size * (4 * len(problem.products) + 2)
        require_memory(24.0 * cells, "The policy table", "Use the price sheet, or `decide`.")
        state = np.tile(policy.law.own_states(np.arange(policy.law.size)), (problem.periods, 1))
        table: dict[str, Any] = {
            "periods_left": np.arange(problem.periods, 0, -1).repeat(policy.law.size)
        }
        for item, states, part in zip(problem.items, policy.states, state.T, strict=True):
            table |= {f"{key}_{item.name}": each for key, each in states.columns(part).items()}
        for k, each in enumerate(problem.regular):
            if each.price_ladder:
                table[f"price_{each.name}"] = np.array(each.rungs)[policy.rungs[::-1, :, k].ravel()]
            table[f"offer_{each.name}"] = np.full(len(state), None)
            table[f"discount_{each.name}"] = np.full(len(state), np.nan)
        for j, (item, stored) in enumerate(zip(problem.items, policy.parts, strict=True)):
            offers = stored.distinct_offers[stored.choice[::-1].ravel()]
            has_stock = stored.states.stock_in(state[:, j]) > 0
            table[f"price_{item.name}"] = np.where(has_stock, offers[:, 0], np.nan)
            for k, net in zip(problem.audiences(j), offers.T[1:], strict=True):
                made, name = has_stock & (net != NO_OFFER), problem.regular[k].name
                table[f"offer_{name}"][made] = item.name
                table[f"discount_{name}"][made] = (offers[:, 0] - net)[made].round(10)
        frame = pd.DataFrame(table | {"value": policy.values[:0:-1].ravel()})
        return frame[frame["value"] > -math.inf].reset_index(drop=True)

    def _require_exact(self, lack: str) -> None:
        if self.method == DECOMPOSITION:
            raise UnsupportedError(
                f"The decomposition {lack}.\nUse the price sheet (--price-sheet), or `decide`."
            )

    def to_dict(self) -> dict[str, Any]:
        """The summary that `solve --json` prints."""
        reviews = self.problem.season.reviews
        return {
            "expected_revenue": self.expected_revenue,
            "standard_error": self.standard_error,
            "upper_bound": self.upper_bound,
            "method": self.method,
            **self.opening.terms(),
            "solver": self.solver,
            "periods": self.problem.periods,
            **({"review_days": list(reviews)} if reviews else {}),
            **self.details,
            "warnings": list(self.warnings),
        }

    def save(self, path: PathLike) -> None:
        """Write the solution for `load_solution`, whole or not at all.

        Args:
            path: The `.npz` file.
        """
        details = {**self.details, "upper_bound": self.upper_bound}
        fields = {"solver": self.solver, "method": self.method, "warnings": self.warnings}
        saving.write_range(self.problem, self.policy, fields | {"details": details}, path)

    def _title(self) -> str:
        how = "exactly" if self.method == EXACT else "by decomposition"
        products = count(len(self.problem.items), "promotional product")
        return f"{products}, solved {how} ({self.solver})"

    def _rows(self) -> list[tuple[str, str]]:
        rows = [(f"Expected {objective(self.problem)}", money(self.expected_revenue))]
        if self.method == DECOMPOSITION:
            gap = (self.upper_bound - self.expected_revenue) / max(abs(self.upper_bound), 0.01)
            how = f"standard error {money(self.standard_error)}"
            how = "one fixed assignment did best" if isinstance(self.policy, Separate) else how
            rows = [
                (rows[0][0], f"{rows[0][1]} ({how})"),
                ("Upper bound", f"{money(self.upper_bound)} (the policy is within {gap:.2%})"),
            ]
        return rows + self.opening.lines(_SHOWN)
