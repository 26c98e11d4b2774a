"""The structural results of Aydin and Ziya (2008), tested on a solution in every state.

Each is tested only under the conditions in which the paper states it, and only to the accuracy of
the solver: a discount that is strictly positive in theory can be far below rounding.

With t periods left, y promotional units and x regular ones, V_t(y) is the value, and
Delta(y, t) = V_{t-1}(y) - V_{t-1}(y - 1) the marginal value. The announced price is p, and the
buyers of regular product k get the discount d_k. A share q_k of them is in the target segment.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from upsell_mdp.display import NOT_APPLICABLE, Finding, finding
from upsell_mdp.dtypes import Floats
from upsell_mdp.mdp.traits import LIMITS, MARKET, RULES, FastPath, Trait
from upsell_mdp.model.cautions import broken_assumptions
from upsell_mdp.model.distributions import Distribution
from upsell_mdp.model.market import Market, overlap, shares
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers.solver import Task

_PRICE_ACCURACY, _VALUE_ACCURACY = 1e-6, 1e-7  # relative: those of the first-order solver
_TIME, _REGULAR, _STOCK = 0, 1, -1  # the axes of t, x and y


class _Solved:
    """A solution as arrays over (t, x if regular stock is limited, y). t and y start at 1."""

    def __init__(self, solution: Solution, continuous: bool) -> None:
        self.solution, self.problem, self.continuous = solution, solution.problem, continuous
        self.market, self.states = Market.of(solution.problem), solution.plan.policy.states
        self.broken = broken_assumptions(self.problem)
        self.limited = bool(self.states.regular_stock)

    @cached_property
    def values(self) -> Floats:
        """V. Here t and y start at 0."""
        return self.solution.values.table().reshape(-1, *self.states.shape[1:])

    @cached_property
    def marginal(self) -> Floats:
        """Delta."""
        return np.diff(self.values[:-1], axis=_STOCK)

    @cached_property
    def prices(self) -> Floats:
        """p, then each p - d_k, along a first axis."""
        policy, state = self.solution.plan.policy, np.arange(self.states.size)
        periods = range(1, self.market.periods + 1)
        table = np.stack([policy.exact_offers(t, state).T for t in periods], axis=1)
        return table.reshape(len(table), -1, *self.states.shape[1:])[..., 1:]

    @cached_property
    def upsell_prices(self) -> Floats:
        """Each p - d_k, where x > 0: without regular stock no offer is made."""
        return self.prices[1:, :, 1:] if self.limited else self.prices[1:]

    @cached_property
    def announced(self) -> Floats:
        """p, where x > 0."""
        return self.prices[0, :, 1:] if self.limited else self.prices[0]

    @cached_property
    def discounts(self) -> Floats:
        """Each d_k / p, where x > 0."""
        return 1 - self.upsell_prices / np.maximum(self.announced, 1e-300)

    @cached_property
    def similarity(self) -> Floats:
        """Each product's delta_11 + delta_22 - 1. Below 0 it is dissimilar (Definition 1)."""
        return np.round([np.trace(overlap(each)) - 1 for each in self.problem.regular], 12)

    @property
    def target_shares(self) -> Floats:
        """Each q_k."""
        return self.market.segment_probabilities[1:, 0]

    def always_discounts(self, k: int) -> bool:
        """Whether d_k > 0 in every state, or else is too small to show.

        It is too small if p meets these buyers' first-order condition, S(p) = f(p) (p - Delta),
        where S and f are the survival function and density of their reservation price.
        """
        price = self.announced
        marginal = self.marginal[:, :-1] if self.limited else self.marginal  # they took one of x
        curves = [curve.curves(price) for curve in self.market.reservation_prices]
        mix = self.market.segment_probabilities[k + 1]
        survival, density, _ = np.tensordot(mix, curves, axes=1)
        too_small = np.abs(survival - density * (price - marginal)) <= 1e-4 * survival
        return bool(((self.discounts[k] > 0) | too_small).all())

    def value_rises(self, values: Floats, axis: int) -> bool:
        """Whether some values, or differences of them, never fall along `axis`."""
        slack = _VALUE_ACCURACY * np.abs(self.values).max()
        return bool((np.diff(values, axis=axis) >= -slack).all())

    def prices_rise(self, axis: int, sign: int = 1) -> bool:
        """Whether p and each p - d_k never fall along `axis`; with a `sign` of -1, never rise."""
        slack, every = _PRICE_ACCURACY * self.prices.max(), (self.prices[0], *self.upsell_prices)
        return all((sign * np.diff(each, axis=axis) >= -slack).all() for each in every)


# The conditions


_Condition = Callable[[_Solved], str]
"""It says why a result does not apply; nothing if it does."""


def _needs(what: str, holds: Callable[[_Solved], object]) -> _Condition:
    return lambda s: "" if holds(s) else f"needs {what}"


def _assuming(*names: str) -> _Condition:
    def unmet(s: _Solved) -> str:
        broken = ", ".join(each for each in names if each in s.broken)
        return broken and f"{broken} broken"

    return unmet


def _is_dynamic(s: _Solved) -> bool:
    formulation = s.solution.formulation
    return not formulation.static_price and formulation.discount_multiples is None


def _is_static(s: _Solved) -> bool:
    multiples = s.solution.formulation.discount_multiples
    return s.solution.formulation.static_price and (multiples is None or set(multiples) == {0, 1})


def _is_steady(s: _Solved) -> bool:
    rates = s.market.rates
    return bool((rates == rates[0]).all() and (rates > 0).all() and s.market.stock > 0)


_DYNAMIC = _needs("a dynamic price and discounts", _is_dynamic)
_STATIC = _needs("a static price and optional discounts", _is_static)
_CONTINUOUS = _needs("a solver with continuous prices", lambda s: s.continuous)
_STEADY = _needs("stock, and steady arrivals for every product", _is_steady)
_SOME_PRODUCT = _needs("a regular product", lambda s: s.problem.regular)
_ONE_PRODUCT = _needs("exactly one regular product", lambda s: len(s.problem.regular) == 1)
_SEVERAL = _needs("several regular products", lambda s: len(s.problem.regular) > 1)
_LIMITED = _needs("limited regular stock", lambda s: s.limited)
_ONE_OR_UNLIMITED = _needs(
    "one regular product, or unlimited stock",
    lambda s: len(s.problem.regular) == 1 or not s.limited,
)
_TWO_SEGMENTS = _needs(
    "two segments per product", lambda s: all(len(x.segments) == 2 for x in s.problem.products)
)
_DISSIMILAR = _needs("dissimilar products", lambda s: s.similarity[0] < 0)
_A3, _A1_TO_A3 = _assuming("A3", "Equation 1"), _assuming("A1", "A2", "A3", "Equation 1")
_SECTION_3 = _SOME_PRODUCT, _TWO_SEGMENTS, _A3
_SECTION_4_2 = (
    *(_DYNAMIC, _ONE_PRODUCT, _LIMITED, _CONTINUOUS, _STEADY),
    *(_TWO_SEGMENTS, _A1_TO_A3, _DISSIMILAR),
)
# The traits under which a result on who the buyers are, and not on the policy, still stands.
_ANY_POLICY = (*MARKET, *LIMITS, *RULES, Trait.REVIEWS, Trait.REGULAR_STOCK)
_REGULAR_STOCK = (Trait.REGULAR_STOCK,)


# The results

_Test = Callable[[_Solved], bool]
_RESULTS: list[tuple[str, str, FastPath, tuple[_Condition, ...], _Test]] = []


def _result(
    name: str, claim: str, *conditions: _Condition, traits: tuple[Trait, ...] = ()
) -> Callable[[_Test], _Test]:
    """List a test, for problems that meet the `conditions` and have no other `traits`."""

    def listed(test: _Test) -> _Test:
        _RESULTS.append(
            (name, claim, FastPath("Its proof", set(traits), is_optional=True), conditions, test)
        )
        return test

    return listed


@_result("Proposition 1", "dissimilar means negatively correlated", *_SECTION_3, traits=_ANY_POLICY)
def _proposition_1(s: _Solved) -> bool:
    """E[XY] / (E[X] E[Y]) - 1 has the similarity's sign, for the reservation prices X and Y."""
    promotional, covariances = np.array([_mean(each) for each in s.market.reservation_prices]), []
    for product in s.problem.regular:
        x = np.array([_mean(segment.curve) for segment in product.segments])
        share, y = shares(product), overlap(product) @ promotional  # by regular segment
        covariances.append(share @ (x * y) / ((share @ x) * (share @ y)) - 1)
    return _same_sign(np.array(covariances), s.similarity)


@_result(
    "Proposition 2",
    "dissimilar buyers are less often in the target segment",
    *_SECTION_3,
    traits=_ANY_POLICY,
)
def _proposition_2(s: _Solved) -> bool:
    """q_k, less the target segment's share of all shoppers, has the similarity's sign."""
    prior = [shares(product) @ overlap(product)[:, 0] for product in s.problem.regular]
    return _same_sign(s.target_shares - prior, s.similarity)


@_result(
    "Proposition 3",
    "marginal value rises with time and falls with stock",
    *(_DYNAMIC, _CONTINUOUS, _STEADY),
)
def _proposition_3(s: _Solved) -> bool:
    """Delta rises in t and falls in y, and V is concave in t."""
    concave = s.value_rises(-np.diff(s.values, axis=_TIME), _TIME)
    return concave and s.value_rises(s.marginal, _TIME) and s.value_rises(-s.marginal, _STOCK)


@_result(
    "Proposition 4",
    "prices rise with time left and fall with stock",
    *(_DYNAMIC, _CONTINUOUS, _STEADY),
)
def _proposition_4(s: _Solved) -> bool:
    """p and p - d_k rise in t and fall in y."""
    return s.prices_rise(_TIME) and s.prices_rise(_STOCK, -1)


@_result(
    "Proposition 5",
    "marginal value rises with regular stock too",
    *_SECTION_4_2,
    traits=_REGULAR_STOCK,
)
def _proposition_5(s: _Solved) -> bool:
    """Delta rises in x and t, and falls in y."""
    rises = s.value_rises(s.marginal, _REGULAR) and s.value_rises(s.marginal, _TIME)
    return rises and s.value_rises(-s.marginal, _STOCK)


@_result(
    "Proposition 6", "prices rise with regular stock too", *_SECTION_4_2, traits=_REGULAR_STOCK
)
def _proposition_6(s: _Solved) -> bool:
    """p and p - d rise in x and t, and fall in y."""
    return _proposition_4(s) and s.prices_rise(_REGULAR)


@_result(
    "Proposition 7",
    "discounts start beyond a switching curve",
    *(_STATIC, _SOME_PRODUCT, _ONE_OR_UNLIMITED, _CONTINUOUS, _STEADY),
    traits=_REGULAR_STOCK,
)
def _proposition_7(s: _Solved) -> bool:
    """If d_k > 0, it stays so with a larger y, a smaller t and a smaller x."""
    smaller = [_TIME, _REGULAR] if s.limited else [_TIME]
    return all(
        _stays_on_offer(d, _STOCK) and all(_stays_on_offer(np.flip(d, a), a) for a in smaller)
        for d in s.discounts
    )


@_result(
    "Theorem 1",
    "a discount if and only if dissimilar",
    *(_DYNAMIC, _ONE_PRODUCT, _CONTINUOUS, _STEADY, _TWO_SEGMENTS, _A1_TO_A3),
)
def _theorem_1(s: _Solved) -> bool:
    """d > 0 in every state if the products are dissimilar, and otherwise d = 0."""
    if s.similarity[0] < 0:
        return s.always_discounts(0)
    return bool((s.discounts <= _PRICE_ACCURACY).all())


@_result("Theorem 2", "always a discount if dissimilar", *_SECTION_4_2, traits=_REGULAR_STOCK)
def _theorem_2(s: _Solved) -> bool:
    """d > 0 in every state with x > 0."""
    return s.always_discounts(0)


@_result(
    "Theorem 3",
    "discounts are ordered by the buyers' segments",
    *(_DYNAMIC, _SEVERAL, _CONTINUOUS, _STEADY, _TWO_SEGMENTS, _A1_TO_A3),
)
def _theorem_3(s: _Solved) -> bool:
    """d_k > 0 for each dissimilar product, and d_k falls as q_k rises."""
    ordered = s.discounts[np.argsort(s.target_shares)]
    dissimilar = np.flatnonzero(s.similarity < 0).tolist()
    falls = bool((np.diff(ordered, axis=0) <= _PRICE_ACCURACY).all())
    return falls and all(map(s.always_discounts, dissimilar))


@_result(
    "Section 5.3",
    "products get discounts in a fixed order",
    *(_STATIC, _SEVERAL, _CONTINUOUS, _STEADY, _TWO_SEGMENTS, _A3),
)
def _section_5_3(s: _Solved) -> bool:
    """If d_k > 0, so is the discount of every product with a smaller q."""
    return _stays_on_offer(s.discounts[np.argsort(-s.target_shares)], 0)


def _mean(curve: Distribution) -> float:
    """By the midpoint rule over its quantiles."""
    return float(curve.price_at((np.arange(4000) + 0.5) / 4000).mean())


def _same_sign(values: Floats, signs: Floats) -> bool:
    """Whether each value has the sign of its partner, or is 0 where that is, to within rounding."""
    return bool((np.where(signs == 0, -np.abs(values), values * np.sign(signs)) >= -1e-9).all())


def _stays_on_offer(discounts: Floats, axis: int) -> bool:
    """Whether a discount, once offered, is offered all along the rest of `axis`."""
    offered_before = np.logical_or.accumulate(discounts > _PRICE_ACCURACY, axis=axis)
    return bool((discounts[offered_before] > 0).all())


def structural_results(solution: Solution, continuous: bool = True) -> list[Finding]:
    """Whether each result holds, fails or does not apply. Most need `continuous` prices."""
    solved, findings = _Solved(solution, continuous), []
    traits = Task(solution.problem, solution.formulation).traits
    for name, claim, scope, conditions, test in _RESULTS:
        unmet = filter(None, (condition(solved) for condition in conditions))
        if reason := scope.refusal(traits) or next(unmet, None):
            findings.append(Finding(name, NOT_APPLICABLE, reason))
        else:
            findings.append(finding(name, test(solved), claim))
    return findings
