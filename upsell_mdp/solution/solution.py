"""What every solver gives, and what a policy of one's own becomes: a policy with its values.

`AnySolution` has all that does not depend on the number of products. Its two views differ in how
they are asked and how they answer: a `Solution` in plain numbers, and a `RangeSolution` by name.
One product's look-ups of a state are those of its `Record`.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from upsell_mdp.display import FAILS, Finding, Listing, count, money
from upsell_mdp.errors import InfeasibleError, UnsupportedError, warn
from upsell_mdp.files import PathLike
from upsell_mdp.mdp.states import Policy
from upsell_mdp.model.cautions import fit_warnings
from upsell_mdp.model.decision import Decision
from upsell_mdp.model.formulation import Formulation, Structure, find_formulation
from upsell_mdp.model.market import Market
from upsell_mdp.model.parameters import unfixed
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution import summary
from upsell_mdp.solution.audit import audit, breaches, of_all_products
from upsell_mdp.solution.decision import RangeDecision, joint_table, look_up
from upsell_mdp.solution.lookup import Question, Record
from upsell_mdp.solution.tabulation import result_of, risk_details, with_risk
from upsell_mdp.solvers.assortment.policy import AssortmentPolicy, Grouped, Separate

if TYPE_CHECKING:
    import pandas as pd

EXACT, DECOMPOSITION, SIMULATED = "exact", "decomposition", "simulated"
_SHOWN = 20  # prices, and audiences, in a range's summary; the sheet has them all


class AnySolution(Listing):
    """A solution for any number of promotional products."""

    problem: Problem
    solver: str
    method: str = EXACT
    warnings: tuple[str, ...]
    details: Mapping[str, Any]
    policy: AssortmentPolicy
    parts: tuple["Solution", ...]
    groups: tuple["RangeSolution", ...] = ()
    expected_revenue: float

    @property
    def standard_error(self) -> float:
        """The standard error of `expected_revenue`, which the decomposition simulates; else 0."""
        return self.details.get("standard_error", 0.0)

    @property
    def upper_bound(self) -> float:
        """No policy of its formulation, on the same prices, earns more in expectation."""
        pruned = sum(each.details.get("thinning_loss_bound", 0.0) for each in self.parts)
        return self.details.get("upper_bound", self.expected_revenue + pruned)

    @cached_property
    def breakdown(self) -> summary.Breakdown:
        """The parts of `expected_revenue`, with the units sold. It costs about one `evaluate`."""
        return summary.breakdown_of(self.problem, self.policy.totals())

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
                For a range, `stock`, `memory` and `last_price` are by product. It returns a
                `RangeDecision`, or a dict with its `prices` and `offers`, and optionally its
                `discounts` and `regular_prices`.
            problem: The problem to follow it in.
            name: Its name in tables. By default the function's.

        Returns:
            The solution. It is defined at every stock, under each memory that can arise. For a
            range, a `RangeSolution`.

        Raises:
            InputError: If the function's parameters or answers are not as above.
            TooLargeError: If it has too many states, as when its last price can be anything.
                `simulate` takes a range of any size.

        Example:
            >>> from upsell_mdp import load_example
            >>> def hold_then_cut(periods_left, stock, last_price):
            ...     return 45 if last_price == 45 or periods_left < 2 * stock else 65, 10
            >>> solution = Solution.from_policy(hold_then_cut, load_example("dissimilar"))
            >>> solution.decide(3, 1, price=45)
            Decision(price=45.0, discounts={'shirt': 10.0})
        """
        solution: Any = followed(
            policy, problem, name or getattr(policy, "__name__", "policy").strip("<>")
        )
        warn(solution.warnings)
        return solution

    def audit(self) -> Finding:
        """Ask the constraints afresh about every offer that the policy can come to make.

        Returns:
            A finding whose `status` is "holds" or "fails", and whose `detail` names any breach.

        Raises:
            UnsupportedError: If it was loaded from a file, without the code of a constraint.
            TooLargeError: If coupled products have too many joint states.
        """
        if self.groups:
            findings = [each.audit() for each in self.groups]
            return next((each for each in findings if each.status == FAILS), findings[0])
        if not self.parts:
            from upsell_mdp.solution.following import audit_range

            return audit_range(self.policy)
        found = []
        for part in self.parts:
            constraints = *part.problem.constraints, *part.formulation.constraints
            found.append(audit(part.plan.policy, Market.of(part.problem), constraints))
        return of_all_products(self.problem, found)

    def save(self, path: PathLike) -> None:
        """Write the solution for `load_solution`, whole or not at all.

        Args:
            path: The `.npz` file.

        Raises:
            InputError: If the file cannot be written, or a distribution cannot be saved.
        """
        from upsell_mdp.solution.saving import write_solution

        if self.method == SIMULATED:
            raise UnsupportedError("A simulated policy has no tables to save.")
        write_solution(self, path)

    def _reported(self) -> dict[str, Any]:
        """The keys that every `to_dict` ends with."""
        season = self.problem.season
        reviews = {"review_days": list(season.reviews)} if season.reviews else {}
        return {
            "periods": season.periods,
            **reviews,
            **self.details,
            "warnings": list(self.warnings),
        }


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

    @cached_property
    def policy(self) -> AssortmentPolicy:  # type: ignore[override]
        """Its actions, in the form that all solutions share."""
        return Separate.of(self.problem, self.parts)

    @property
    def parts(self) -> tuple["Solution", ...]:  # type: ignore[override]
        """Itself alone."""
        return (self,)

    @property
    def expected_revenue(self) -> float:  # type: ignore[override]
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
        from upsell_mdp.solution.sheets import policy_table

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
        return {
            "expected_revenue": self.expected_revenue,
            **self.opening.to_dict(),
            **static,
            "formulation": self.formulation.name,
            "solver": self.solver,
            "ignore_purchase_info": self.ignore_purchase_info,
            **self._reported(),
        }

    def _title(self) -> str:
        return summary.title(self)

    def _rows(self) -> list[tuple[str, str]]:
        return summary.rows(self, self.expected_revenue, self.opening)


@dataclass(frozen=True, eq=False, repr=False)
class RangeSolution(AnySolution):
    """What `solve` gives for several promotional products, or a regular price that moves.

    With one promotional product at fixed regular prices, it also has the members of its `Solution`,
    such as `price` and `marginal_value`.

    Attributes:
        problem: The problem that it answers.
        solver: The solver's name.
        method: "exact" or "decomposition"; "simulated" for a heuristic with too many states.
        policy: The tables behind `decide`.
        warnings: The caveats that were issued with it, one of each kind.
        details: What the method reports.
        parts: Each product's own `Solution`, unless the products are coupled.
        groups: Where only some are coupled: the solutions of the parts that share no buyers.
    """

    problem: Problem
    solver: str
    method: str = field()  # it has no default here
    policy: AssortmentPolicy
    warnings: tuple[str, ...]
    details: Mapping[str, Any]
    parts: tuple[Solution, ...] = ()
    groups: tuple["RangeSolution", ...] = ()

    @property
    def formulation(self) -> Formulation:
        """The class of policies that it is the best of."""
        if self.parts:
            return unfixed(self.parts[0].formulation)
        if self.solver:
            return find_formulation("dpdd")
        return Structure(self.details.get("policy", "policy"), False, None)

    @property
    def ignore_purchase_info(self) -> bool:
        """Whether it was optimised as if buyers were random shoppers."""
        return any(each.ignore_purchase_info for each in self.parts)

    def __getattr__(self, name: str) -> Any:
        parts = vars(self).get("parts", ())  # there are none yet while it is being unpickled
        if len(parts) != 1 or name.startswith("_"):
            raise AttributeError(f"A RangeSolution has no {name}. See its `opening` and `parts`.")
        return getattr(parts[0], name)

    @cached_property
    def expected_revenue(self) -> float:  # type: ignore[override]
        """The whole objective, with the margins of regular products that have a ladder."""
        policy = self.policy
        if self.parts:
            assert isinstance(policy, Separate)
            return sum((each.expected_revenue for each in self.parts), float(policy.margins.sum()))
        if self.groups:
            return sum(each.expected_revenue for each in self.groups)
        if self.method == SIMULATED and "expected_revenue" in self.details:
            return self.details["expected_revenue"]
        value = policy.value(self.problem.periods, policy.start)
        return policy.totals().revenue if math.isnan(value) else value

    @cached_property
    def _own_solutions(self) -> Sequence[Solution | None]:
        """For each product, its own solution; None if it is coupled."""
        if isinstance(self.policy, Grouped):
            return self.policy.in_order(each._own_solutions for each in self.groups)
        return self.parts or [None] * len(self.problem.items)

    @cached_property
    def opening(self) -> RangeDecision:
        """The decision at the start of the season."""
        return RangeDecision.of(self.problem, self.policy, self.problem.periods, self.policy.start)

    def decide(
        self,
        periods_left: int | None = None,
        stock: Mapping[str, int] | int | None = None,
        *,
        days_left: float | None = None,
        memory: Mapping[str, Any] | None = None,
        price: Mapping[str, float] | float | None = None,
        regular_stock: Mapping[str, int] | None = None,
        forecast_so_far: Mapping[str, float] | float | None = None,
    ) -> RangeDecision:
        """Each product's price, and for each audience the product to offer and its discount.

        What is left out is as at the start of the season. With one promotional product, nothing
        need be by its name.

        Args:
            periods_left: The periods left, this one included. With `review_days`, the reviews.
            stock: The units on hand of every promotional product, by name.
            days_left: In place of `periods_left`, for a season in days. Today counts.
            memory: By product, what its constraints remember, by name.
            price: By product, the price now, for the constraints that remember it.
            regular_stock: The units of limited regular products, by name.
            forecast_so_far: By product with a `forecast_error`, as in `Solution.decide`.

        Raises:
            InputError: If the solution has no such state. It names the product.
            InfeasibleError: If the constraints cannot be kept from there.
        """
        asked = Question(
            periods_left, days_left, stock, regular_stock, memory, price, forecast_so_far
        )
        period, state, units, notes = look_up(self.policy, self._own_solutions, asked)
        decision = RangeDecision.of(self.problem, self.policy, period, state, units)
        if len(self.parts) == 1:
            asked_for = filter(math.isfinite, map(decision.upsell_price, decision.offers))
            notes += fit_warnings(self.problem, decision.price, list(asked_for))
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
        asked = Question(periods_left, stock=stock, least=0, **state)
        period, found, units, notes = look_up(self.policy, self._own_solutions, asked)
        if self.parts:
            own = (x._opening_notes(period, s) for x, s in zip(self.parts, found, strict=True))
            notes += summary.merged_warnings(self.problem, own)
        value = self.policy.value(period, found, units)
        if value == -math.inf:
            raise InfeasibleError("The constraints cannot be kept from that state.")
        warn(notes)
        return value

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

    def to_frame(
        self, periods_left: Iterable[int] | None = None, stock: Iterable[int] | None = None
    ) -> "pd.DataFrame":
        """The policy table of an exact solution.

        Args:
            periods_left: Where the products are not coupled, the periods to show. By default all.
            stock: Likewise the stock levels.

        Returns:
            A row for each period and joint state, with each product's state, `price_PRODUCT`,
            and `offer_REGULAR`, `discount_REGULAR` and `value`. Where the products share no
            decision, their own tables instead, one after another, with a `product` column.

        Raises:
            UnsupportedError: For the decomposition, which has too many states.
        """
        import pandas as pd

        self._require_exact("has no table of all states")
        if not self.parts:
            if periods_left is not None or stock is not None:
                raise UnsupportedError("Coupled products have one table. Filter its rows instead.")
            return joint_table(self.policy)
        chosen = [None if each is None else list(each) for each in (periods_left, stock)]
        own = {x.problem.promotional.name: x.to_frame(*chosen) for x in self.parts}
        return pd.concat(own, names=["product"]).reset_index(0).reset_index(drop=True)

    def _require_exact(self, lack: str) -> None:
        if self.method != EXACT:
            what = "The decomposition" if self.method == DECOMPOSITION else "A simulated policy"
            raise UnsupportedError(
                f"{what} {lack}.\nUse the price sheet (--price-sheet), or `decide`."
            )

    def to_dict(self) -> dict[str, Any]:
        """The summary that `solve --json` prints."""
        return {
            "expected_revenue": self.expected_revenue,
            "standard_error": self.standard_error,
            "upper_bound": self.upper_bound,
            "method": self.method,
            **self.opening.terms(),
            "solver": self.solver,
            **self._reported(),
        }

    def _title(self) -> str:
        how = "exactly" if self.method == EXACT else "by decomposition"
        products = count(len(self.problem.items), "promotional product")
        if not self.solver:
            return f"{products}, under {self.formulation.name}"
        return f"{products}, solved {how} ({self.solver})"

    def _rows(self) -> list[tuple[str, str]]:
        revenue, bound = money(self.expected_revenue), {}
        if self.method != EXACT:
            how = f"standard error {money(self.standard_error)}"
            if self.policy.policies:
                how = "one fixed assignment did best"
            revenue = f"{revenue} ({how})"
        is_on_a_grid = not self.parts and self.upper_bound > self.expected_revenue
        if self.method == DECOMPOSITION or is_on_a_grid:
            gap = (self.upper_bound - self.expected_revenue) / max(abs(self.upper_bound), 0.01)
            bound = {"Upper bound": f"{money(self.upper_bound)} (the policy is within {gap:.2%})"}
        lines = summary.revenue_rows(self.problem, revenue, self.details) | bound
        return [*lines.items(), *self.opening.lines(_SHOWN)]


def assembled(problem: Problem, parts: Sequence[Solution]) -> AnySolution:
    """The solution of products that are not coupled, from each one's own."""
    if not problem.is_range:
        return parts[0]
    shared = fit_warnings(problem, ())  # every product repeats them
    repeated = set(shared)
    notes = ([note for note in each.warnings if note not in repeated] for each in parts)
    warnings = *summary.merged_warnings(problem, notes), *shared
    solver = ", ".join(dict.fromkeys(each.solver for each in parts))
    policy, details = Separate.of(problem, parts), dict(parts[0].details if len(parts) == 1 else {})
    if all("certainty_equivalent" in x.details for x in parts):  # each risk is priced on its own
        sure = (each.details["certainty_equivalent"] for each in parts)
        details["certainty_equivalent"] = sum(sure, float(policy.margins.sum()))
    if policy.margins.any():
        details.pop("upper_bound", None)  # a product's own leaves them out
    return RangeSolution(problem, solver, EXACT, policy, warnings, details, tuple(parts))


def followed(policy: Any, problem: Problem, name: str) -> AnySolution:
    """What `bind` takes, written out and valued in `problem`. Breaches are recorded, not issued."""
    from upsell_mdp.solution import following

    own = following.own_policies(policy, problem)
    if own is None:
        joint = following.written_out(following.jointly(policy, problem))
        details, unvalued = with_risk(joint.risk_details)
        notes = *following.breaches_in_range(joint), *unvalued
        return RangeSolution(problem, "", EXACT, joint, notes, {"policy": name, **details})
    formulation, parts = Structure(name, False, None), []
    for j, each in enumerate(own):
        alone = problem.alone(j)
        market = Market.of(alone)
        plan = result_of(each, market, alone.constraints)
        details, unvalued = with_risk(partial(risk_details, plan, market))
        notes = *breaches(plan.policy, market, alone.constraints), *unvalued
        parts.append(Solution(alone, formulation, "", False, notes, details, plan, plan.values))
    return assembled(problem, parts)


def load_solution(path: PathLike) -> Solution:
    """Read a solution that `Solution.save` or `solve --out FILE.npz` wrote, in any release.

    Args:
        path: The `.npz` file. It holds no pickle, and runs no code.

    Returns:
        The solution. A user's own constraint is there as its policy, not as its code.
        For a range, a `RangeSolution`.

    Raises:
        InputError: If the file is missing, damaged or from a newer release.
    """
    from upsell_mdp.solution.saving import read_solution

    return _solution(read_solution(path))


def _solution(found: Record | dict[str, Any]) -> Any:
    if isinstance(found, Record):
        return Solution(**vars(found))
    inner: Any = {key: tuple(map(_solution, found[key])) for key in ("parts", "groups")}
    return RangeSolution(**found | inner)
