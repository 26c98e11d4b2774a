"""The one result type of every solver, and of a policy of one's own."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from upsell_mdp import checks
from upsell_mdp.checks import require_memory
from upsell_mdp.display import Finding, Listing, count, money
from upsell_mdp.errors import InfeasibleError, InputError, UnsupportedError, warn
from upsell_mdp.files import PathLike
from upsell_mdp.mdp.policy import Policy
from upsell_mdp.model.cautions import fit_warnings
from upsell_mdp.model.decision import NO_OFFER, Decision
from upsell_mdp.model.formulation import Structure
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem, require_problem
from upsell_mdp.solution import summary
from upsell_mdp.solution.audit import audit, breaches
from upsell_mdp.solution.breakdown import Breakdown
from upsell_mdp.solution.functions import FromFunction
from upsell_mdp.solution.lookup import Question
from upsell_mdp.solution.range_breakdown import RangeBreakdown
from upsell_mdp.solution.range_decision import RangeDecision, look_up
from upsell_mdp.solution.record import Record
from upsell_mdp.solution.saving import write_solution
from upsell_mdp.solution.summary import objective
from upsell_mdp.solution.tabulation import result_of
from upsell_mdp.solvers.assortment.policy import AssortmentPolicy, Separate

if TYPE_CHECKING:
    import pandas as pd


class AnySolution(Listing):
    """What all solutions have."""


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Record, AnySolution):
    """A policy and its value function.

    Attributes:
        problem: The problem that it answers.
        formulation: The class of policies that it is the best of.
        solver: The solver's name; empty for a policy of one's own.
        ignore_purchase_info: Whether it was optimised as if buyers were random shoppers. Its
            values are those in the true market all the same.
        warnings: The caveats that were issued with it.
        details: What the solver reports: its grid, its search, bounds and errors.
    """

    method, standard_error = "exact", 0.0

    @cached_property
    def policy(self) -> AssortmentPolicy:
        """Its actions, in the form that all solutions share."""
        return Separate.of(self.problem, self.parts)

    @property
    def parts(self) -> tuple["Solution", ...]:
        """Itself alone."""
        return (self,)

    @property
    def upper_bound(self) -> float:
        """No policy on the same prices earns more in expectation."""
        return self.expected_revenue + float(np.max(self.plan.loss))

    @classmethod
    def from_policy(
        cls, policy: Callable[..., Any] | Policy, problem: Problem, *, name: str | None = None
    ) -> "Solution":
        """A function as a solution, to be tabulated, plotted, saved and compared like any other.

        It is valued exactly, and audited: breaking a constraint gives a warning that names it.

        Args:
            policy: A function whose parameters are named from `periods_left`, `days_left`, `stock`,
                `regular_stock` (by product), `memory` (by constraint) and `last_price` (its own;
                None at the start). Other names stand, by place, for the periods left, the stock
                and the regular stock. It returns a price, a `Decision`, or `(price, discounts)`
                with one discount for all or a dict by product. None withholds a costly offer.
            problem: The problem to follow it in.
            name: Its name in tables. By default the function's.

        Returns:
            The solution. It is defined at every stock, under each memory that can arise.

        Raises:
            InputError: If the function's parameters or answers are not as above.
            TooLargeError: If it has too many states, as when its last price can be anything.

        Example:
            >>> from upsell_mdp import load_example
            >>> def hold_then_cut(periods_left, stock, last_price):
            ...     return 45 if last_price == 45 or periods_left < 2 * stock else 65, 10
            >>> solution = Solution.from_policy(hold_then_cut, load_example("dissimilar"))
            >>> solution.decide(3, 1, price=45)
            Decision(price=45.0, discounts={'shirt': 10.0})
        """
        market, name = Market.of(problem), name or getattr(policy, "__name__", "policy").strip("<>")
        if callable(policy):
            policy = FromFunction(policy, problem)
        elif not isinstance(policy, Policy):
            raise InputError(f"A policy is a function, not {checks.shown(policy)}.")
        plan = result_of(policy, market, require_problem(problem).constraints)
        notes = tuple(breaches(plan.policy, market, problem.constraints))
        warn(notes)
        return cls(problem, Structure(name, False, None), "", False, notes, {}, plan, plan.values)

    @property
    def expected_revenue(self) -> float:
        """The whole objective, V_T(stock): revenue plus salvage, less every cost."""
        return self.plan.policy.states.opening_value(self.values.at(self.values.periods))

    @cached_property
    def opening(self) -> Decision:
        """The terms at the start of the season; where a plan is drawn, those of the likelier."""
        return self._decision(self.values.periods, self.plan.policy.states.start)

    @property
    def price(self) -> float:
        """The opening announced price; NaN without stock."""
        return self.opening.price

    @property
    def discounts(self) -> Mapping[str, float | None]:
        """The opening discounts, by product. None is an offer that is withheld."""
        return dict(self.opening.discounts)

    @property
    def static_discount(self) -> float | None:
        """The discount chosen for the whole season, if the formulation has one."""
        return self.plan.commitment.discount

    @cached_property
    def breakdown(self) -> Breakdown:
        """The parts of `expected_revenue`, with the units sold. It costs about one `evaluate`."""
        return Breakdown.of(self.plan.policy, Market.of(self.problem), self.problem)

    @cached_property
    def sheet_revenue(self) -> float | None:
        """What following `price_sheet` earns.

        That is `expected_revenue`, unless the policy reprices for every shopper in a season in
        days. It is then the revenue from taking the sheet's nearest column each morning and holding
        its terms for the day; None if a regular product can run out, or a rule counts sales.
        """
        if not self.problem.season.periods_per_day:
            return self.expected_revenue
        from upsell_mdp.solution.sheets import followed_daily

        return followed_daily(self)

    def decide(
        self,
        periods_left: int | None = None,
        stock: int | None = None,
        regular_stock: Mapping[str, int] | None = None,
        *,
        days_left: float | None = None,
        memory: Mapping[str, Hashable] | None = None,
        price: float | None = None,
        forecast_so_far: float | None = None,
    ) -> Decision:
        """The price to announce and the discounts to offer in a state.

        Whatever is left out of the state is as at the start of the season, with a warning where
        that matters.

        Args:
            periods_left: The periods left, this one included. With `review_days`, the reviews.
            stock: The promotional units on hand.
            regular_stock: The units of limited regular products, by name.
            days_left: In place of `periods_left`, for a season in days. Today counts.
            memory: What the constraints remember, by name.
            price: The price that is announced now, for the constraints that remember it.
            forecast_so_far: With a `forecast_error`: the units that the forecast expected at the
                terms held so far. By default the likeliest with this stock.

        Returns:
            The decision. Without stock its price is NaN.

        Raises:
            InputError: If the solution has no such state.
            InfeasibleError: If the constraints cannot be kept from there.
        """
        asked = Question(
            periods_left, days_left, stock, regular_stock, memory, price, forecast_so_far
        )
        period, state, notes = self._located(asked)
        if not self.feasible(period, state):
            where = self.plan.policy.states.describe(state, period)
            cause = "The constraints cannot be kept from" if self.solver else "No terms are set for"
            raise InfeasibleError(f"{cause} {where}. The policy never gets there.")
        decision = self._decision(period, state)
        warn(notes + fit_warnings(self.problem, decision.price, decision.net_prices))
        return decision

    def _located(self, asked: Question) -> tuple[int, int, list[str]]:
        return asked.answer(self.problem, self.plan.policy.states, lambda: self._occupancy)

    def _decision(self, period: int, state: int) -> Decision:
        price, *discounts = self.decisions(period, np.array([state]))[0].tolist()
        pairs = zip(self.problem.regular, discounts, strict=True)
        return Decision(price, {r.name: None if math.isnan(d) else d for r, d in pairs})

    def value(
        self,
        periods_left: int | None = None,
        stock: int | None = None,
        regular_stock: Mapping[str, int] | None = None,
        *,
        days_left: float | None = None,
        memory: Mapping[str, Hashable] | None = None,
        price: float | None = None,
        forecast_so_far: float | None = None,
    ) -> float:
        """The value function, the paper's V_t(y): the expected revenue from a state to the end.

        Args:
            periods_left: As in `decide`; 0 gives the salvage.
            stock: As in `decide`. A static price stays the one chosen for the full stock.
            regular_stock: As in `decide`.
            days_left: As in `decide`.
            memory: As in `decide`. Where a plan is drawn, the value is that of one plan.
            price: As in `decide`.
            forecast_so_far: As in `decide`.

        Returns:
            The value in that period's money; -inf if the constraints cannot be kept from there.

        Raises:
            InputError: If the solution has no such state.
        """
        asked = Question(
            periods_left, days_left, stock, regular_stock, memory, price, forecast_so_far, least=0
        )
        period, state, notes = self._located(asked)
        warn(notes)
        values, states = self.values.at(period), self.plan.policy.states
        if states.levels is None or stock is None or stock == states.stock_in(state):
            return float(values[state]) + 0.0
        pair = np.sort([state, state + np.sign(stock - states.stock_in(state))]).astype(int)
        return float(np.interp(stock, states.stock_in(pair), values[pair]))

    def marginal_value(
        self,
        periods_left: int | None = None,
        stock: int | None = None,
        regular_stock: Mapping[str, int] | None = None,
        *,
        days_left: float | None = None,
        memory: Mapping[str, Hashable] | None = None,
        price: float | None = None,
        forecast_so_far: float | None = None,
    ) -> float:
        """The opportunity cost of a unit, V_{t-1}(y) - V_{t-1}(y-1), in this period's money.

        Args:
            periods_left: As in `decide`.
            stock: As in `decide`.
            regular_stock: As in `decide`.
            days_left: As in `decide`.
            memory: As in `decide`.
            price: As in `decide`.
            forecast_so_far: As in `decide`.

        Returns:
            What a sale gives up, apart from the unit cost; NaN without stock, or with a belief.

        Raises:
            InputError: If the solution has no such state.
        """
        asked = Question(
            periods_left, days_left, stock, regular_stock, memory, price, forecast_so_far
        )
        period, state, notes = self._located(asked)
        warn(notes)
        return float(self.marginal_values(period, np.array([state]))[0])

    def audit(self) -> Finding:
        """Ask the constraints afresh about every offer that the policy can come to make.

        Returns:
            A finding whose `status` is "holds" or "fails", and whose `detail` names any breach.

        Raises:
            UnsupportedError: If it was loaded from a file, without the code of a constraint.
        """
        market = Market.of(self.problem)
        constraints = *self.problem.constraints, *self.formulation.constraints
        return audit(self.plan.policy, market, constraints)

    def to_frame(
        self, periods_left: Iterable[int] | None = None, stock: Iterable[int] | None = None
    ) -> "pd.DataFrame":
        """The policy table, with a row for each period and state.

        Args:
            periods_left: The periods to show. By default all.
            stock: The stock levels to show. By default all above 0.

        Returns:
            The state, `price`, a `discount_PRODUCT` for each product (NaN for no offer), `value`
            and `marginal_value`.

        Raises:
            TooLargeError: If the table would not fit in memory.
        """
        from upsell_mdp.solution.tables import policy_table

        return policy_table(self, periods_left, stock)

    def price_sheet(self) -> "pd.DataFrame":
        """A table for the shop. `sheet_revenue` is what following it earns.

        Returns:
            With `review_days`, a row for each review and range of stock, and for the current price
            where a rule needs it. Otherwise a row for each day, or period, and a column for each of
            some stock levels.
        """
        from upsell_mdp.solution.sheets import price_sheet

        return price_sheet(self)

    def to_dict(self) -> dict[str, Any]:
        """The summary that `solve --json` prints."""
        static = {} if self.static_discount is None else {"static_discount": self.static_discount}
        reviews = self.problem.season.reviews
        return {
            "expected_revenue": self.expected_revenue,
            **self.opening.to_dict(),
            **static,
            "formulation": self.formulation.name,
            "solver": self.solver,
            "ignore_purchase_info": self.ignore_purchase_info,
            "periods": self.values.periods,
            **({"review_days": list(reviews)} if reviews else {}),
            **self.details,
            "warnings": list(self.warnings),
        }

    def save(self, path: PathLike) -> None:
        """Write the solution for `load_solution`, whole or not at all.

        Args:
            path: The `.npz` file.

        Raises:
            InputError: If the file cannot be written, or a distribution cannot be saved.
        """
        write_solution(self, path)

    def _title(self) -> str:
        return summary.title(self)

    def _rows(self) -> list[tuple[str, str]]:
        return summary.rows(self, self.expected_revenue, self.opening)


EXACT, DECOMPOSITION = "exact", "decomposition"
_SHOWN = 20  # regular products in the summary; the sheet has them all


@dataclass(frozen=True, eq=False, repr=False)
class RangeSolution(AnySolution):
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
    policy: AssortmentPolicy
    warnings: tuple[str, ...]
    details: Mapping[str, Any]

    formulation = Structure("dpdd", False, None)
    ignore_purchase_info = False

    @property
    def parts(self) -> tuple[Solution, ...]:
        """Each product's own solution, unless the products are coupled."""
        return () if self.problem.is_coupled else tuple(self.policy.parts)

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

        from upsell_mdp.solvers.assortment.joint_law import JointPolicy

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
        from upsell_mdp.solution import range_saving as saving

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
