"""A task on its price grid, ready to be written as arrays under any static decision."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InfeasibleError
from upsell_mdp.mdp.arrays import choose_encoding
from upsell_mdp.mdp.asking import offer_fields
from upsell_mdp.mdp.belief import Belief
from upsell_mdp.mdp.discrete import DiscreteProblem
from upsell_mdp.mdp.encoding import Encoding
from upsell_mdp.mdp.grid import ReviewGrid, price_grid
from upsell_mdp.mdp.review_actions import most_remembered
from upsell_mdp.mdp.traits import Trait
from upsell_mdp.model.constraint import Constraint, Offer
from upsell_mdp.model.formulation import StaticDecision, deepest_multiple, is_static
from upsell_mdp.solvers.expectation import Expectation, Expectations
from upsell_mdp.solvers.off_grid import DISCOUNT_CURE, missed_offers
from upsell_mdp.solvers.solver import Task

_INVENTORIES = 2000  # a belief's knots times the levels of stock: about a second a review
_MOST_VALUATION = 4.0  # the default grid follows a rule's factor this far, up or down
APPROXIMATE_BELIEF = (
    "The expected revenue is approximate: with demand_noise, sales only roughly tell the level of "
    "traffic. `simulate` shows what the policy earns."
)


class Encoder:
    """With `exhaustive`, a constraint in expectation gets arrays with every action.

    Attributes:
        expectation: The task's constraints in expectation, if it has any.
        paid: Whether a sale can be worth more than its margin, as when a rule pays or measures.
    """

    def __init__(self, task: Task, exhaustive: bool = False) -> None:
        self.task, self.states = task, task.states
        targets = Expectation.all_of(task.constraints, task.market)
        self.expectation = Expectations(targets) if targets else None
        self._exhaustive = exhaustive and self.expectation is not None
        self.paid = Trait.REWARD in task.traits or self.expectation is not None
        self.paid |= Trait.RISK in task.traits  # it too makes lower prices useful
        self.grid = price_grid(
            task.market, task.limits, task.price_step, bool(task.rules), self.paid
        )
        if Trait.DEMAND in task.traits and task.limits.ladder is None:
            self._follow_demand()
        if Trait.LEARNING in task.traits and len(self.grid.prices):
            self._add_belief()
        if Trait.MEMORY in task.traits and not task.formulation.static_price:
            self._shorten_if_remembered()

    @property
    def prices(self) -> Floats:
        """Those that may be announced."""
        limits = self.task.limits
        prices = self.grid.prices if limits.announced is None else np.array(limits.announced)
        return prices[limits.admit(prices, prices)]

    def _follow_demand(self) -> None:
        """Make the grid for the valuations and the traffic that the rules give at a few prices."""
        task, market, (low, high) = self.task, self.task.market, self.grid.useful
        positive = self.grid.prices[self.grid.prices > 0]  # a rule may divide by the price
        useful = positive[(positive >= low) & (positive <= high)]
        if not len(some := useful if len(useful) else positive):
            return
        self.grid.prices = np.unique(some[np.linspace(0, len(some) - 1, 4).astype(int)])
        traffic, valuation, _ = self.problem(StaticDecision()).rules.demand_factors().T
        factors = np.unique(np.clip(valuation, 1 / _MOST_VALUATION, _MOST_VALUATION))
        every = replace(  # its intervals are those of the season, once for each factor
            market,
            rates=np.tile(market.rates * traffic.max(), (len(factors), 1)),
            valuation_factors=np.outer(factors, market.valuation_factors).ravel(),
        )
        self.grid = price_grid(every, task.limits, task.price_step, True, self.paid)
        self.grid.prices = self.grid.prices[self.grid.prices > 0]

    def _add_belief(self) -> None:
        """Its knots span the exposures that the grid's prices and the rules' demand can give."""
        prices = self.grid.prices
        factors: Floats = np.ones((1, 2))
        if Trait.DEMAND in self.task.traits:
            factors = self.problem(StaticDecision()).rules.demand_factors()[:, :2]
        low, high = (prices[0], prices[-1]) if self.task.limits.ladder else self.grid.useful
        likely = min(max(self.grid.best_single_price, low), high)
        extremes = np.array([factors.min(axis=0), factors.max(axis=0)])
        knots = int(np.clip(_INVENTORIES // self.states.shape[-1], 20, 96))
        if self.states.levels:  # a small error needs few, and the room is better spent on actions
            knots = min(knots, 4 + round(100 * self.task.market.forecast_error))
        belief = Belief.on_grid(self.task.market, knots, (high, likely, low), extremes)
        self.states = replace(self.states, belief=belief)

    def _shorten_if_remembered(self) -> None:
        """Between reviews, a price that is remembered is a state with long rows of its own."""
        full = self.grid
        if not (isinstance(full, ReviewGrid) and full.adaptive and self.task.market.supply):
            return
        self.grid = short = copy.copy(full)
        short.shorten(most_remembered(full, self.task.market, self.states))
        if short.is_shortened and not self.problem(StaticDecision()).rules.remembering_price:
            self.grid = full

    def problem(self, static: StaticDecision) -> DiscreteProblem:
        """The finite MDP under a static decision."""
        task, multiples = self.task, self.task.formulation.discount_multiples
        return DiscreteProblem(
            task.market, self.states, task.constraints, self.grid, multiples, static
        )

    def encode(self, static: StaticDecision) -> Encoding:
        """The encoding of the problem under a static decision."""
        return choose_encoding(self.problem(static), self.task.encoding, self._exhaustive)

    @cached_property
    def typical(self) -> Encoding:
        """An encoding as large as those that solving the task will need."""
        task, prices = self.task, self.prices
        if task.commitment or not is_static(task.formulation) or not len(prices):
            return self.encode(task.commitment or StaticDecision())
        top, deepest = float(prices[-1]), deepest_multiple(task.formulation)
        price = top if task.formulation.static_price else None
        nets = task.limits.upsell_prices(top) if task.limits.names_discounts else self.grid.prices
        lower = [*nets[task.limits.admit_upsell(top, nets)][-2:], top]
        try:
            return self.encode(StaticDecision(price, (top - lower[0]) / (deepest or 1)))
        except InfeasibleError:  # this discount says nothing about the others
            return self.encode(StaticDecision(price, 0.0))

    @property
    def solves(self) -> int:
        """About how many static decisions the search will value.

        The fluid bound is loose by about 1 / sqrt(stock), so it rules out more as the stock grows.
        """
        task, curves = self.task, self.task.market.faded_reservation_prices
        if task.commitment or not is_static(task.formulation):
            return 1
        static, coupon = task.formulation.static_price, deepest_multiple(task.formulation) > 0
        bounded = static and not (self.paid and task.limits.ladder is None)
        left = min(2 / math.sqrt(task.market.stock or 1), 1) if bounded else 1
        climbing = 80 + 120 * left if static and coupon else 12 + 13 * left + 25 * coupon
        rungs = len(self.grid.prices)
        if task.limits.announced is not None or (coupon and task.limits.names_discounts):
            return max(len(self.prices) * (1 + 2 * coupon), 1)
        if task.limits.ladder is None:
            if not (static and all(curve.atoms for curve in curves)):
                return round(climbing)
            rungs = len({atom for curve in curves for atom in curve.atoms})
        return max(min(math.ceil(left * rungs * ((rungs + 1) / 2 if coupon else 1) / 2), 2000), 1)

    def openings(self, prices: Floats) -> Floats:
        """Those of `prices` that may be announced at the start."""
        for constraint in self.task.rules:
            prices = prices[self._allows_opening(constraint, prices)]
        return prices

    def _allows_opening(self, constraint: Constraint, prices: Floats) -> list[bool]:
        market, states = self.task.market, self.task.states
        stocks = max(market.stock, 1), {**states.regular_stock, **states.ample_stock}
        fields = (offer_fields(market, market.periods, *stocks, 0, p, p) for p in prices.tolist())
        return [bool(constraint.allows(constraint.initial_memory, Offer(**f))) for f in fields]

    @contextmanager
    def blaming_the_grid(self) -> Iterator[None]:
        """If no policy is found, and the grid may be why, say so."""
        try:
            yield
        except InfeasibleError as error:
            cause, notes = str(error).splitlines()[0], missed_offers(self.task, self.grid).values()
            if notes:
                error.args = ("\n".join([cause, *notes]),)
            elif self.task.limits.ladder is None and Trait.OFFER_RULE in self.task.traits:
                hint = "If a rule wants exact prices or discounts, the grid may lack them."
                error.args = (f"{error}\n{hint} Declare them as its `limits`.",)
            raise

    def warnings(self, encoding: Encoding) -> list[str]:
        """Where the arrays may not do what a rule's author expects."""
        rules = encoding.problem.rules
        missed = missed_offers(self.task, self.grid)
        notes = list(missed.values())
        if self.grid.adaptive:
            names = rules.restricting_discounts()
            names += [
                c.name
                for c in self.task.rules
                if not all(self._allows_opening(c, self.grid.prices))
            ]
            declared = [
                x.name for x in self.task.rules if x.limits.names_discounts or x.limits.announced
            ]
            names = [name for name in names if name not in declared]
            notes += [
                f"{name} allows only some prices or discounts, and the default grid may lack the "
                "best of those. Give a --price-step that has them, or declare them as the rule's "
                "`limits`."
                for name in dict.fromkeys(names)
                if name not in missed
            ]
            notes += [
                f"{name} allows none of the default grid's discounts. {DISCOUNT_CURE} If it "
                "wants none, declare Limits(max_discount=0)."
                for name in _forbidding_discounts(encoding.problem)
                if name not in missed
            ]
        if self.grid.adaptive and (moved := rules.those(lambda rule: rule.demand_reads_price)):
            notes.append(
                f"{moved} makes demand depend on the price, so the default grid may lose more than "
                "1e-4 of the revenue. A price_ladder or a --price-step sets your own."
            )
        if self.grid.is_shortened:
            notes.append(
                f"{rules.remembering_price} makes every price a state, so the default grid "
                f"has only {len(self.grid.prices)} prices, and may lose more than 1e-4 of the "
                "revenue. A price_ladder or a --price-step sets your own."
            )
        if self.states.belief and self.task.market.demand_noise:
            notes.append(APPROXIMATE_BELIEF)
        return notes + encoding.warnings()


def _forbidding_discounts(problem: DiscreteProblem) -> Iterator[str]:
    """The rules that allow none of the discounts on offer, in any state."""
    for rule in () if problem.grid.limits.names_discounts else problem.rules.probed:
        by_discount = rule.allowed.upsell
        if by_discount.shape[-1] > 1 and not by_discount[..., 1:].any():
            yield rule.name
