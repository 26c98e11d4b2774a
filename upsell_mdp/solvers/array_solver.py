"""The toolbox route's entry point."""

import math
from collections.abc import Sequence
from typing import Any

from upsell_mdp.arrays.discrete import DiscreteProblem
from upsell_mdp.arrays.encoding import Encoding
from upsell_mdp.arrays.grid import Grid
from upsell_mdp.arrays.mdp import Arrays, choose_encoding
from upsell_mdp.arrays.probing import ReadsAmpleStock
from upsell_mdp.errors import InfeasibleError
from upsell_mdp.model.constraint import Constraint, Offer, combined_limits, has_rule
from upsell_mdp.model.distributions import Floats
from upsell_mdp.model.formulation import Commitment, Formulation, deepest_multiple, is_static
from upsell_mdp.model.market import Market
from upsell_mdp.model.offers import offer_fields
from upsell_mdp.model.states import States
from upsell_mdp.progress import progress
from upsell_mdp.solvers.dead_ends import explain
from upsell_mdp.solvers.induction import induce, opening_value, require_room
from upsell_mdp.solvers.plan import Plan


class ToolboxSolver:
    """One problem and formulation on one grid."""

    def __init__(
        self,
        market: Market,
        states: States,
        formulation: Formulation,
        constraints: Sequence[Constraint],
        price_step: float | None = None,
        encoding: str = "auto",
    ) -> None:
        self._market, self._states, self._formulation = market, states, formulation
        self._constraints, self._encoding = constraints, encoding
        self._limits = combined_limits(constraints)
        self._rules = [each for each in constraints if has_rule(each)]
        self.grid = Grid.of(market, self._limits, price_step, wide=bool(self._rules))

    def encode(self, commitment: Commitment) -> Encoding:
        """The encoding of the problem under `commitment`."""
        multiples = self._formulation.discount_multiples
        rest = self._constraints, self.grid, multiples, commitment
        try:
            problem = DiscreteProblem(self._market, self._states, *rest)
        except ReadsAmpleStock:
            self._states = self._states.with_ample_stock()
            problem = DiscreteProblem(self._market, self._states, *rest)
        return choose_encoding(problem, self._encoding)

    def commit(self, static_price_step: float | None = None) -> tuple[Commitment, dict[str, Any]]:
        """The best static price and discount, and the record of the search for them."""
        if not is_static(self._formulation) or not len(self.grid.prices):
            return Commitment(), {}
        self._require_room()

        from upsell_mdp.solvers.static.search import StaticSearch  # imports cvxpy

        def evaluate(commitment: Commitment) -> float:
            advance(1)
            try:
                return opening_value(self.encode(commitment))
            except InfeasibleError:
                return -math.inf

        with progress("Searching static prices", None) as advance:
            search = StaticSearch(
                self._market, self._states, self._limits, self.grid, self._formulation, evaluate
            )
            return search.run(static_price_step, self._openings)

    def _require_room(self) -> None:
        """Refuse a search that is too large, going by the arrays for one typical commitment."""
        top, deepest = float(self.grid.prices[-1]), deepest_multiple(self._formulation)
        price = top if self._formulation.static_price else None
        lower = self.grid.prices[self._limits.admit(top, self.grid.prices)][-2:]
        try:
            trial = self.encode(Commitment(price, (top - lower[0]) / (deepest or 1)))
        except InfeasibleError:  # this discount says nothing about the others
            trial = self.encode(Commitment(price, 0.0))
        require_room(trial, Arrays(trial), solves=150 if deepest else 25)

    def _openings(self, prices: Floats) -> Floats:
        """Those of `prices` that may be announced at the start."""
        for constraint in self._rules:
            prices = prices[self._allows_opening(constraint, prices)]
        return prices

    def _allows_opening(self, constraint: Constraint, prices: Floats) -> list[bool]:
        market, states = self._market, self._states
        stocks = max(states.stock, 1), {**states.regular_stock, **states.ample_stock}
        fields = (offer_fields(market, market.periods, *stocks, 0, p, p) for p in prices.tolist())
        return [bool(constraint.allows(constraint.initial_memory, Offer(**f))) for f in fields]

    def _grid_warnings(self, encoding: Encoding) -> list[str]:
        """The default grid knows nothing of the prices or discounts that a rule singles out."""
        if not self.grid.adaptive:
            return []
        names = encoding.problem.rules.choosy(encoding.problem.menu)
        names += [c.name for c in self._rules if not all(self._allows_opening(c, self.grid.prices))]
        return [
            f"{name} allows only some prices or discounts, and the default grid may lack the best "
            "of those. Give a --price-step that has them, or declare them as the rule's `limits`."
            for name in dict.fromkeys(names)
        ]

    def solve(
        self, static_price_step: float | None = None, fixed: Commitment | None = None
    ) -> Plan:
        """The optimal policy. A `fixed` commitment takes the place of the static search."""
        commitment, details = (fixed, {}) if fixed else self.commit(static_price_step)
        encoding = self.encode(commitment)
        policy, values = induce(encoding)
        details |= {
            "warnings": [*details.get("warnings", []), *self._grid_warnings(encoding)],
            "encoding": encoding.name,
            "states": encoding.states,
            "grid_prices": len(self.grid.prices),
        }
        plan = Plan(policy, values, commitment, details)
        if plan.revenue == -math.inf:
            raise explain(encoding.problem, values)
        return plan
