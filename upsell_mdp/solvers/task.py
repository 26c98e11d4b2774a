"""What a solver is asked to do."""

from dataclasses import dataclass
from functools import cached_property

from upsell_mdp.model import checks
from upsell_mdp.model.constraint import Constraint, Limits, combined_limits, has_rule
from upsell_mdp.model.formulation import Formulation, StaticDecision
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem, require_problem
from upsell_mdp.model.states import States
from upsell_mdp.model.traits import Traits, declared_traits, grouped, market_traits

# The most units that have every level, and the levels of a larger stock. Those lose under 1e-4 of
# the revenue; beside a belief, which multiplies the states, a few times that.
_WITHOUT_BELIEF, _WITH_BELIEF = (2000, 400), (100, 100)


@dataclass(frozen=True)
class Task:
    """A problem, a formulation and the options of `solve`, all checked.

    Attributes:
        problem: The problem as its user states it.
        formulation: The class of policies to search.
        price_step: The step of the grid of dynamic prices, if the user gave one.
        static_price_step: The step of static prices and discounts, if the user gave one.
        ignore_purchase_info: Whether to optimise as if buyers were random shoppers.
        encoding: How to write the problem as arrays.
        commitment: A static price and discount that take the place of the search for them.
        stock_levels: With `review_days`, how many levels of stock are states, if the user said.

    Raises:
        InputError: If the problem is not a `Problem`, or a step is not a positive number.
    """

    problem: Problem
    formulation: Formulation
    price_step: float | None = None
    static_price_step: float | None = None
    ignore_purchase_info: bool = False
    encoding: str = "auto"
    commitment: StaticDecision | None = None
    stock_levels: int | None = None

    def __post_init__(self) -> None:
        require_problem(self.problem)
        for name in ("price_step", "static_price_step"):
            if (step := getattr(self, name)) is not None:
                object.__setattr__(self, name, checks.positive(step, name))
        if self.stock_levels is not None:
            levels = checks.whole(self.stock_levels, 2, name="stock_levels")
            object.__setattr__(self, "stock_levels", levels)
        blind = checks.flag(self.ignore_purchase_info, "ignore_purchase_info")
        object.__setattr__(self, "ignore_purchase_info", blind)

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """The problem's constraints and the formulation's."""
        return *self.problem.constraints, *self.formulation.constraints

    @property
    def rules(self) -> list[Constraint]:
        """Those of the constraints that say more than their `limits`."""
        return list(filter(has_rule, self.constraints))

    @cached_property
    def limits(self) -> Limits:
        """The ladder, bounds and caps of all the constraints together."""
        return combined_limits(self.constraints)

    @cached_property
    def true_market(self) -> Market:
        """The market in which the policy is valued."""
        return Market.of(self.problem)

    @cached_property
    def market(self) -> Market:
        """The market to optimise for: without purchase information, if that is to be ignored."""
        true = self.true_market
        return true.without_purchase_info() if self.ignore_purchase_info else true

    @cached_property
    def states(self) -> States:
        """The states, before any constraint's memory or any belief."""
        most, kept = _WITH_BELIEF if self.problem.forecast_error else _WITHOUT_BELIEF
        usual = kept if self.true_market.supply > most else most + 1
        return States.of(self.problem, self.stock_levels or usual)

    @cached_property
    def traits(self) -> Traits:
        """What it has beyond the paper's model. A fast path declines what it does not list."""
        declared = declared_traits(self.constraints, self.formulation)
        return grouped([*market_traits(self.market, self.states), *declared])

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}
