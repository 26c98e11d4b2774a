"""The paper's structural results, tested on a solution in every state.

Each is tested only under the conditions in which the paper states it, and only to the accuracy of
the solver: a discount that is strictly positive in theory can be far below rounding.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from upsell_mdp.findings import NOT_APPLICABLE, Finding, finding
from upsell_mdp.model.assumptions import broken_assumptions
from upsell_mdp.model.distributions import Bools, Distribution, Floats
from upsell_mdp.model.market import Market, overlap, shares
from upsell_mdp.model.traits import LIMITS, MARKET, RULES, FastPath, Trait
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers.task import Task

_PRICE_ACCURACY, _VALUE_ACCURACY = 1e-6, 1e-7  # relative: those of the first-order solver
_TIME, _REGULAR, _STOCK = 0, 1, -1  # axes
_OF_THE_MODEL = FastPath("The result", ())
_WITH_REGULAR_STOCK = FastPath("The result", {Trait.REGULAR_STOCK})
_OF_SEGMENTS = FastPath(  # it says who the buyers are, and nothing of the policy
    "The result", {*MARKET, *LIMITS, *RULES, Trait.REVIEWS, Trait.REGULAR_STOCK}
)


class _Evidence:
    """A solution as arrays of (periods left - 1, tracked regular stock ..., stock - 1)."""

    def __init__(self, solution: Solution, continuous: bool) -> None:
        self.solution, self.problem, self.continuous = solution, solution.problem, continuous
        self.market, self.states = Market.of(solution.problem), solution.plan.policy.states
        self.broken = broken_assumptions(self.problem)

    @cached_property
    def values(self) -> Floats:
        """From 0 periods left, and 0 stock."""
        return self.solution.values.table().reshape(-1, *self.states.shape[1:])

    @cached_property
    def marginal(self) -> Floats:
        return np.diff(self.values[:-1])

    @cached_property
    def prices(self) -> Floats:
        """With the audience as a first axis."""
        policy, state = self.solution.plan.policy, np.arange(self.states.size)
        rows = np.array(
            [policy.exact_offers(t, state).T for t in range(1, self.market.periods + 1)]
        )
        return rows.swapaxes(0, 1).reshape(rows.shape[1], -1, *self.states.shape[1:])[..., 1:]

    @cached_property
    def discounts(self) -> Floats:
        """As shares of the price, by product; where the product is in stock, if it is limited."""
        shares = 1 - self.prices[1:] / np.maximum(self.prices[0], 1e-300)
        return shares[:, :, 1:] if self.states.regular_stock else shares

    @cached_property
    def tilt(self) -> Floats:
        """delta_11 + delta_22 - 1 for each product: negative if it is dissimilar."""
        return np.array([np.trace(overlap(product)) - 1 for product in self.problem.regular]).round(
            12
        )

    def discounted(self, product: int) -> bool:
        """Whether its buyers always get a discount, or their best price is the announced one."""
        limited = bool(self.states.regular_stock)
        price = self.prices[0][:, 1:] if limited else self.prices[0]
        marginal = self.marginal[:, :-1] if limited else self.marginal
        curves = [curve.curves(price) for curve in self.market.reservation_prices]
        survival, density, _ = np.tensordot(
            self.market.segment_probabilities[product + 1], curves, axes=1
        )
        level = np.abs(survival - density * (price - marginal)) <= 1e-4 * survival
        return bool(((self.discounts[product] > 0) | level).all())

    def rises(self, array: Floats, axis: int) -> bool:
        """Whether an array of values or marginal values never falls along `axis`."""
        return bool(
            (np.diff(array, axis=axis) >= -_VALUE_ACCURACY * np.abs(self.values).max()).all()
        )

    def prices_rise(self, axis: int, sign: int = 1) -> bool:
        """Whether announced and upsell prices never fall (or rise, with sign -1) along `axis`."""
        upsell = self.prices[1:, :, 1:] if self.states.regular_stock else self.prices[1:]
        slack = _PRICE_ACCURACY * self.prices.max()
        return all(
            (sign * np.diff(each, axis=axis) >= -slack).all() for each in (self.prices[0], *upsell)
        )


def _mean(curve: Distribution) -> float:
    return float(curve.price_at((np.arange(4000) + 0.5) / 4000).mean())


def _same_sign(effects: Floats, tilt: Floats) -> bool:
    return bool((np.where(tilt == 0, -np.abs(effects), effects * np.sign(tilt)) >= -1e-9).all())


def _proposition_1(e: _Evidence) -> bool:
    promotional, covariances = np.array([_mean(curve) for curve in e.market.reservation_prices]), []
    for product in e.problem.regular:
        regular = np.array([_mean(segment.curve) for segment in product.segments])
        weight, given = shares(product), overlap(product) @ promotional
        covariances.append(weight @ (regular * given) / (weight @ regular * (weight @ given)) - 1)
    return _same_sign(np.array(covariances), e.tilt)


def _proposition_2(e: _Evidence) -> bool:
    before = [shares(product) @ overlap(product)[:, 0] for product in e.problem.regular]
    return _same_sign(e.market.segment_probabilities[1:, 0] - before, e.tilt)


def _theorem_1(e: _Evidence) -> bool:
    return e.discounted(0) if e.tilt[0] < 0 else bool((e.discounts <= _PRICE_ACCURACY).all())


def _proposition_3(e: _Evidence) -> bool:
    slowing = e.rises(-np.diff(e.values, axis=_TIME), _TIME)
    return slowing and e.rises(e.marginal, _TIME) and e.rises(-e.marginal, _STOCK)


def _proposition_4(e: _Evidence) -> bool:
    return e.prices_rise(_TIME) and e.prices_rise(_STOCK, -1)


def _proposition_5(e: _Evidence) -> bool:
    return (
        e.rises(e.marginal, _REGULAR)
        and e.rises(-e.marginal, _STOCK)
        and e.rises(e.marginal, _TIME)
    )


def _proposition_6(e: _Evidence) -> bool:
    return _proposition_4(e) and e.prices_rise(_REGULAR)


def _theorem_3(e: _Evidence) -> bool:
    ordered = e.discounts[np.argsort(e.market.segment_probabilities[1:, 0])]
    return all(map(e.discounted, np.flatnonzero(e.tilt < 0).tolist())) and bool(
        (np.diff(ordered, axis=0) <= _PRICE_ACCURACY).all()
    )


def _spreads(discounts: Floats, axis: int) -> bool:
    """Whether a discount, once offered, stays on offer all along `axis`."""
    offered: Bools = np.logical_or.accumulate(discounts > _PRICE_ACCURACY, axis=axis)
    return bool((discounts[offered] > 0).all())


def _proposition_7(e: _Evidence) -> bool:
    falling = [1 + _TIME, 1 + _REGULAR] if e.states.regular_stock else [1 + _TIME]
    return _spreads(e.discounts, _STOCK) and all(
        _spreads(np.flip(e.discounts, a), a) for a in falling
    )


def _section_5_3(e: _Evidence) -> bool:
    return _spreads(e.discounts[np.argsort(-e.market.segment_probabilities[1:, 0])], 0)


def _conditions(e: _Evidence) -> dict[str, tuple[Callable[[], object], str]]:
    """Each condition's test, and what to say when it does not hold."""
    problem, market, formulation = e.problem, e.market, e.solution.formulation
    multiples, products = formulation.discount_multiples, len(market.products)
    steady = (
        (market.rates == market.rates[0]).all() and (market.rates > 0).all() and market.stock > 0
    )
    pairs = all(len(each.segments) == 2 for each in problem.products)
    limited = bool(e.states.regular_stock)

    def assumed(*names: str) -> tuple[Callable[[], object], str]:
        missing = [name for name in names if name in e.broken]
        return lambda: not missing, f"{', '.join(missing)} broken"

    return {
        "dynamic": (
            lambda: not formulation.static_price and multiples is None,
            "needs a dynamic price and discounts",
        ),
        "static": (
            lambda: formulation.static_price and (multiples is None or set(multiples) == {0, 1}),
            "needs a static price and optional discounts",
        ),
        "continuous": (lambda: e.continuous, "needs a solver with continuous prices"),
        "steady": (lambda: steady, "needs stock, and steady arrivals for every product"),
        "some": (lambda: products > 0, "needs a regular product"),
        "one": (lambda: products == 1, "needs exactly one regular product"),
        "several": (lambda: products > 1, "needs several regular products"),
        "limited": (lambda: limited, "needs limited regular stock"),
        "lone-limit": (
            lambda: products == 1 or not limited,
            "needs one regular product, or unlimited stock",
        ),
        "pairs": (lambda: pairs, "needs two segments per product"),
        "ordered": assumed("A3", "Equation 1"),
        "regular": assumed("A1", "A2", "A3", "Equation 1"),
        "dissimilar": (lambda: e.tilt[0] < 0, "needs dissimilar products"),
    }


class _Result(NamedTuple):
    name: str
    claim: str
    scope: FastPath
    needs: str
    """Keys of `_conditions`."""
    test: Callable[[_Evidence], bool]


_DYNAMIC = "dynamic continuous steady"
_LIMITED = _WITH_REGULAR_STOCK, "dynamic one limited continuous steady pairs regular dissimilar"
_SEGMENTS = _OF_SEGMENTS, "some pairs ordered"
_RESULTS = [
    _Result("Proposition 1", "dissimilar means negatively correlated", *_SEGMENTS, _proposition_1),
    _Result(
        "Proposition 2",
        "dissimilar buyers are less often in the target segment",
        *_SEGMENTS,
        _proposition_2,
    ),
    _Result(
        "Proposition 3",
        "marginal value rises with time and falls with stock",
        _OF_THE_MODEL,
        _DYNAMIC,
        _proposition_3,
    ),
    _Result(
        "Proposition 4",
        "prices rise with time left and fall with stock",
        _OF_THE_MODEL,
        _DYNAMIC,
        _proposition_4,
    ),
    _Result(
        "Proposition 5", "marginal value rises with regular stock too", *_LIMITED, _proposition_5
    ),
    _Result("Proposition 6", "prices rise with regular stock too", *_LIMITED, _proposition_6),
    _Result(
        "Proposition 7",
        "discounts start beyond a switching curve",
        _WITH_REGULAR_STOCK,
        "static some lone-limit continuous steady",
        _proposition_7,
    ),
    _Result(
        "Theorem 1",
        "a discount if and only if dissimilar",
        _OF_THE_MODEL,
        "dynamic one continuous steady pairs regular",
        _theorem_1,
    ),
    _Result("Theorem 2", "always a discount if dissimilar", *_LIMITED, lambda e: e.discounted(0)),
    _Result(
        "Theorem 3",
        "discounts are ordered by the buyers' segments",
        _OF_THE_MODEL,
        "dynamic several continuous steady pairs regular",
        _theorem_3,
    ),
    _Result(
        "Section 5.3",
        "products get discounts in a fixed order",
        _OF_THE_MODEL,
        "static several continuous steady pairs ordered",
        _section_5_3,
    ),
]


def structural_results(solution: Solution, continuous: bool = True) -> list[Finding]:
    """Whether each result holds, fails or does not apply. Most need `continuous` prices."""
    evidence = _Evidence(solution, continuous)
    conditions, findings = _conditions(evidence), []
    traits = Task(solution.problem, solution.formulation).traits
    for name, claim, scope, needs, test in _RESULTS:
        unmet = (why for holds, why in map(conditions.__getitem__, needs.split()) if not holds())
        if reason := scope.refusal(traits) or next(unmet, None):
            findings.append(Finding(name, NOT_APPLICABLE, reason))
        else:
            findings.append(finding(name, test(evidence), claim))
    return findings
