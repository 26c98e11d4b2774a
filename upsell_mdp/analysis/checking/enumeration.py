"""The optimum of a tiny problem with a price ladder, by trying every decision in every state.

It calls the constraints directly, builds no arrays and keeps its own arithmetic, so it is a
reference for the solvers.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from functools import cache, lru_cache, partial
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from upsell_mdp.analysis.checking.optimum import best_revenue, ladder_commitments
from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import UnsupportedError
from upsell_mdp.mdp.asking import FIELDS, PRICE_FIELDS, Hooks, offer_fields, watched
from upsell_mdp.mdp.traits import Trait
from upsell_mdp.model.constraint import Offer, Outcome, by_name, overrides
from upsell_mdp.model.decision import NO_OFFER, decision_of
from upsell_mdp.model.formulation import StaticDecision
from upsell_mdp.solvers.parameter_search import ParameterSearch
from upsell_mdp.solvers.solver import Task

# For the enumeration: a stream of shoppers that runs down a small stock, by plain quadrature.


_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)  # exact to rounding on a smooth piece


class Stream(NamedTuple):
    """What becomes of a stock over some days."""

    units: list[float]
    """The probability of each number of units sold, from 0 to the stock."""
    in_stock: list[float]
    """By day: the expected share of the shoppers who find stock."""
    on_hand: list[float]
    """By day: the mean stock."""


@lru_cache(maxsize=100_000)
def stream(demand: tuple[float, ...], variance: float, stock: int) -> Stream:
    """Poisson shoppers at these daily rates, times one gamma variable with mean 1."""
    rates, counts = np.array(demand), np.arange(stock)
    times, weights = _quadrature(max(demand))
    so_far = (np.cumsum(rates) - rates)[:, None] + rates[:, None] * times
    at_any_time = _probabilities(so_far, variance, stock)
    # Busy weeks have more of the shoppers, so a shopper finds more gone than a clock does.
    as_shoppers_come = at_any_time * (1 + variance * counts) / (1 + variance * so_far[..., None])
    short_of_stock = _probabilities(rates.sum(), variance, stock).tolist()
    return Stream(
        [*short_of_stock, 1 - sum(short_of_stock)],
        (as_shoppers_come.sum(axis=-1) @ weights).tolist(),
        (at_any_time @ (stock - counts) @ weights).tolist(),
    )


def _quadrature(rate: float) -> tuple[Floats, Floats]:
    """Times of day in (0, 1), and their weights. They crowd early, when a busy day sells out."""
    halvings = int(np.log2(1 + rate / 20))
    edges = np.append(0, 0.5 ** np.arange(halvings, -1, -1))[:, None]
    widths = np.diff(edges, axis=0)
    return (edges[:-1] + widths * (_NODES + 1) / 2).ravel(), (widths * _WEIGHTS / 2).ravel()


def _probabilities(mean: Floats, variance: float, stock: int) -> Floats:
    """(..., stock): P(N = n) for n below the stock, each from the one before."""
    mean, n = np.asarray(mean)[..., None], np.arange(stock - 1)
    none = np.exp(-np.log1p(variance * mean) / variance if variance else -mean)
    ratios = mean * (1 + variance * n) / (1 + variance * mean) / (n + 1)
    return np.cumprod(np.concatenate([none, ratios], axis=-1), axis=-1)


_UNLIKELY = 1e-15  # a probability that may be rounding


def enumerated_optimum(task: Task) -> float:
    """The best expected revenue in `task.market`; -inf if the constraints cannot be kept."""
    if Trait.RISK in task.traits:
        raise UnsupportedError("The enumeration cannot handle risk_aversion.")
    if Trait.PARAMETERS in task.traits:
        return max(map(enumerated_optimum, ParameterSearch(task).examples()), default=-math.inf)
    best, kind = -math.inf, _ReviewTree if task.market.season.reviews else _ShopperTree
    for static in ladder_commitments(task):
        best = max(best, best_revenue(task, kind(task, static).opening, best))
    return best


class _State(NamedTuple):
    periods_left: int
    stock: int
    regular: tuple[tuple[str, int], ...]
    memory: tuple[Hashable, ...]
    exposure: float = 0.0
    """Under an uncertain forecast: the units that it has expected so far, on no grid."""


class _Lottery(NamedTuple):
    """Expected money, in the terms of the period's start; the expected measure; the next states."""

    money: float
    measure: float
    after: list[tuple[float, _State]]


_Offers: TypeAlias = list[dict[float, Offer | None]]
"""For each audience, its allowed offers by net price. None is an offer that is withheld."""
_Choice: TypeAlias = list[list[_Lottery]]
"""Parts of a period that add up. Each has its alternatives."""


class _Tree(ABC):
    def __init__(self, task: Task, static: StaticDecision) -> None:
        self._market = market = task.market
        many = bool(market.season.reviews)
        self._hooks = [Hooks(name, each, many) for name, each in by_name(task.rules).items()]
        measuring = [each.name for each in self._hooks if "measure" in each.amounts]
        units: Any = np.eye(len(measuring)) if measuring[1:] else [1.0]
        self._directions = dict(zip(measuring, units, strict=False))
        self._changes_demand = [overrides(each, "demand") for each in task.rules]
        self._judges_decisions = any(overrides(each, "allows_decision") for each in task.rules)
        self._nets = {p: nets for p in task.limits.ladder or () if (nets := _nets(task, static, p))}
        regular = tuple((r.name, r.stock) for r in task.problem.regular if r.stock is not None)
        memory = tuple(each.initial_memory for each in task.rules)
        self._start = _State(market.periods, market.stock, regular, memory)
        self._choices = cache(lambda state: list(self._every_choice(state)))
        self._acceptance = cache(lambda net, when: market.acceptance(net, interval=when).tolist())

    def opening(self, multiplier: Any) -> tuple[float, Any]:
        """The highest revenue plus `multiplier` times the measure, and that measure.

        With several constraints in expectation, both are vectors.
        """
        market, first = self._market, itemgetter(0)

        def paid(measure: Any) -> float:
            product = 0 if multiplier is None else multiplier * measure
            return product.sum() if isinstance(product, np.ndarray) else product

        def expected(lottery: _Lottery, discount: float) -> tuple[float, float]:
            objective = discount * lottery.money + paid(lottery.measure)
            measured = lottery.measure
            for probability, state in lottery.after:
                later = value(state)
                objective += probability * later[0]
                measured = measured + probability * later[1]
            return objective, measured

        @cache
        def value(state: _State) -> tuple[float, float]:
            discount = market.discount_factor ** int(market.season.elapsed(state.periods_left))
            if not (state.periods_left and (state.stock or market.deliveries)):
                return discount * market.salvage * state.stock, 0.0
            totals = [(-math.inf, 0.0)]
            for choice in self._choices(state):
                best = [max((expected(x, discount) for x in part), key=first) for part in choice]
                totals.append((sum(x for x, _ in best), sum(x for _, x in best)))
            return max(totals, key=first)

        return value(self._start) if self._nets else (-math.inf, 0.0)

    @abstractmethod
    def _priced(self, state: _State, announced: Offer, offers: _Offers) -> Iterator[_Choice]:
        """What may follow an announced price."""

    @abstractmethod
    def _stock_out(self, state: _State, offer: Offer) -> _Lottery:
        """A period without stock."""

    def _every_choice(self, state: _State) -> Iterator[_Choice]:
        market = self._market
        fields = partial(offer_fields, market, state.periods_left, state.stock, dict(state.regular))
        if not state.stock:
            yield [[self._stock_out(state, watched(fields(0, 0, 0), {*FIELDS} - PRICE_FIELDS))]]
            return
        rates = market.offer_rates(state.periods_left).tolist()
        for price, nets in self._nets.items():
            if not self._allows(state, announced := Offer(**fields(0, price, price))):
                continue
            offers: _Offers = [{price: announced}]
            for k, product in enumerate(market.products, 1):
                comes = rates[k] and dict(state.regular).get(product) != 0
                every = (Offer(**fields(k, price, net)) for net in nets)
                offers.append(
                    {x.net_price: x for x in every if not comes or self._allows(state, x)}
                )
                offers[-1] |= {NO_OFFER: None} if market.offer_costs[k] > 0 else {}
            if all(offers):
                yield from self._priced(state, announced, offers)

    def _allows(self, state: _State, offer: Offer, *decision: Any) -> bool:
        pairs = zip(self._hooks, state.memory, strict=True)
        return all(hooks.allows(memory, offer, *decision) for hooks, memory in pairs)

    def _decisions(self, state: _State, announced: Offer, offers: _Offers) -> Iterator[Any]:
        """The allowed combinations of net prices."""
        for nets in itertools.product(*offers):
            decision = decision_of(nets, self._market.products)
            if not self._judges_decisions or self._allows(state, announced, decision):
                yield nets

    def _demand(self, state: _State, offer: Offer) -> tuple[float, float, float]:
        """The traffic, the valuation, and the variance of the noise."""
        traffic = valuation = spread = 1.0
        for hooks, memory, changes in zip(
            self._hooks, state.memory, self._changes_demand, strict=True
        ):
            if changes:
                ask = hooks.demand if state.stock else partial(hooks.without_stock, "demand")
                more, dearer, noise = ask(memory, offer)
                traffic, valuation = traffic * more, valuation * dearer
                spread *= 1 + noise**2
        return traffic, valuation, spread - 1

    def _amounts(
        self, state: _State, ask: Callable[[Hooks, str, Any], float]
    ) -> tuple[float, float]:
        """The sums over the rules of `ask`: for "reward", and for "measure"."""
        totals = {"reward": 0.0, "measure": 0.0}
        for hooks, memory in zip(self._hooks, state.memory, strict=True):
            for hook in hooks.amounts:
                unit = self._directions[hooks.name] if hook == "measure" else 1
                totals[hook] = totals[hook] + unit * ask(hooks, hook, memory)
        return totals["reward"], totals["measure"]

    def _after(
        self, state: _State, offer: Offer, units: int, probability: float, bought: str | None = None
    ) -> list[tuple[float, _State]]:
        """The next states once `units` are sold, to a shopper who has `bought` a product."""
        if probability <= _UNLIKELY:
            return []
        own = [
            hooks.told("remember", memory, offer, Outcome(units > 0, units))
            if state.stock
            else hooks.without_stock("remember", memory, offer)
            for hooks, memory in zip(self._hooks, state.memory, strict=True)
        ]
        left = state.periods_left - 1
        stock = state.stock - units + self._market.deliveries.get(left, 0)
        regular = tuple((name, count - (name == bought)) for name, count in state.regular)
        return [
            (
                probability * math.prod(p for _, p in drawn),
                _State(left, stock, regular, tuple(memory for memory, _ in drawn)),
            )
            for drawn in itertools.product(*own)
        ]


class _ShopperTree(_Tree):
    """A season with at most one shopper a period."""

    def _rates(self, state: _State, traffic: float) -> list[float]:
        market = self._market
        direct, *others = (traffic * market.rates[market.interval(state.periods_left)]).tolist()
        pairs = zip(others, market.products, strict=True)
        return [direct, *(rate * (dict(state.regular).get(name) != 0) for rate, name in pairs)]

    def _stock_out(self, state: _State, offer: Offer) -> _Lottery:
        rates = self._rates(state, self._demand(state, offer)[0])[1:]
        shoppers = zip([1 - sum(rates), *rates], [None, *self._market.products], strict=True)
        return _Lottery(0, 0, [x for each in shoppers for x in self._after(state, offer, 0, *each)])

    def _priced(self, state: _State, announced: Offer, offers: _Offers) -> Iterator[_Choice]:
        market, (traffic, valuation, _) = self._market, self._demand(state, announced)
        rates, interval = self._rates(state, traffic), market.interval(state.periods_left)
        bought = [None, *market.products]

        def lottery(k: int, offer: Offer | None, rate: float) -> _Lottery:
            accepts = self._acceptance(offer.net_price / valuation, interval)[k] if offer else 0.0
            money, measure, after = -rate * market.offer_costs[k] if offer else 0.0, 0.0, []
            for units, probability in enumerate([rate * (1 - accepts), rate * accepts]):
                if probability > _UNLIKELY:
                    made, outcome = offer or announced, Outcome(units > 0)
                    told = partial(_told, made, outcome)
                    paid, measured = self._amounts(state, told)
                    money += probability * (paid + units * (made.net_price - market.unit_cost))
                    measure = measure + probability * measured
                    after += self._after(state, made, units, probability, bought[k])
            return _Lottery(money, measure, after)

        nobody = lottery(0, None, 1 - sum(rates))
        fixed = [nobody._replace(money=nobody.money - market.holding_cost * state.stock)]
        parts = [
            {net: lottery(k, x, rates[k]) for net, x in own.items()} for k, own in enumerate(offers)
        ]
        if not self._judges_decisions:
            yield [fixed, *(list(each.values()) for each in parts)]
            return
        for nets in self._decisions(state, announced, offers):
            yield [fixed, *([each[net]] for each, net in zip(parts, nets, strict=True))]


class _ReviewTree(_Tree):
    """A season whose terms are held between reviews."""

    def _stock_out(self, state: _State, offer: Offer) -> _Lottery:
        return _Lottery(0, 0, self._after(state, offer, 0, 1.0))

    def _priced(self, state: _State, announced: Offer, offers: _Offers) -> Iterator[_Choice]:
        market, (traffic, valuation, variance) = self._market, self._demand(state, announced)
        days = market.intervals(state.periods_left).tolist()
        rates = (traffic * market.rates[days]).tolist()

        def per_offer(offer: Offer, sold: int) -> tuple[float, float]:
            """What the rules give for one offer, beyond what they give for the period's units."""
            return self._amounts(
                state,
                lambda hooks, hook, memory: (
                    hooks.by_sale(hook, memory, offer)[sold]
                    - hooks.by_units(hook, memory, announced, 1)[sold]
                ),
            )

        def flows(k: int, offer: Offer | None) -> list[tuple[float, float, float]]:
            """By day: the demand, the money and the measure of one audience while stock lasts."""
            if offer is None:
                return [(0.0, 0.0, 0.0)] * len(days)
            refused, accepted = per_offer(offer, 0), per_offer(offer, 1)
            margin, found = offer.net_price - market.unit_cost, []
            for day, rate in zip(days, rates, strict=True):
                p = self._acceptance(offer.net_price / valuation, day)[k]
                paid, measured = (
                    (1 - p) * a + p * b - c for a, b, c in zip(refused, accepted, due, strict=True)
                )
                money = p * margin - market.offer_costs[k] + paid
                found.append((rate[k] * p, rate[k] * money, rate[k] * measured))
            return found

        due, units = per_offer(announced, 0), range(state.stock + 1)
        counted = [self._amounts(state, partial(_by_units, announced, n)) for n in units]
        after = [self._after(state, announced, n, 1.0) for n in units]
        parts = [{net: flows(k, x) for net, x in own.items()} for k, own in enumerate(offers)]
        for nets in self._decisions(state, announced, offers):
            by_day = zip(*(each[net] for each, net in zip(parts, nets, strict=True)), strict=True)
            demand, money, measure = zip(
                *(map(sum, zip(*x, strict=True)) for x in by_day), strict=True
            )
            level, dispersion = self._level(state, variance)
            sales = stream(tuple(level * each for each in demand), dispersion, state.stock)
            money, measure = (tuple(level * each for each in x) for x in (money, measure))
            exposure = state.exposure + sum(demand) * bool(market.forecast_error)
            paid, measured = due[0] + self._discounted(money, sales), due[1]
            measured = measured + sum(
                x * share for x, share in zip(measure, sales.in_stock, strict=True)
            )
            reached = []
            for p, (reward, count), states in zip(sales.units, counted, after, strict=True):
                paid, measured = paid + p * reward, measured + p * count
                reached += [
                    (p * q, each._replace(exposure=exposure)) for q, each in states if p > _UNLIKELY
                ]
            yield [[_Lottery(paid, measured, reached)]]

    def _level(self, state: _State, variance: float) -> tuple[float, float]:
        """The mean of what multiplies the forecast in a period, and its relative variance."""
        market = self._market
        variance = (1 + variance) * (1 + market.demand_noise**2) - 1
        if not market.forecast_error:
            return 1.0, variance
        if variance or market.deliveries:
            raise UnsupportedError("With noise or deliveries, no exact posterior is enumerated.")
        prior = market.forecast_error**-2
        shape = prior + market.stock - state.stock
        return shape / (prior + state.exposure), 1 / shape

    def _discounted(self, money: tuple[float, ...], sales: Stream) -> float:
        market, days = self._market, zip(money, sales.in_stock, sales.on_hand, strict=True)
        return sum(
            market.discount_factor**day * (rate * share - market.holding_cost * held)
            for day, (rate, share, held) in enumerate(days)
        )


def _told(offer: Offer, outcome: Outcome, hooks: Hooks, hook: str, memory: Any) -> float:
    return hooks.told(hook, memory, offer, outcome)


def _by_units(offer: Offer, units: int, hooks: Hooks, hook: str, memory: Any) -> float:
    return hooks.by_units(hook, memory, offer, units)[units]


def _nets(task: Task, static: StaticDecision, price: float) -> list[float]:
    """The upsell prices that the limits and the static decision leave to an announced price."""
    multiples = task.formulation.discount_multiples if task.problem.regular else None
    if not task.problem.regular:
        return [price] * bool(static.price in (None, price) and task.limits.admit(price, price))
    return [
        net
        for net in task.limits.upsell_prices(price).tolist()
        if static.price in (None, price) and task.limits.admit_upsell(price, net)
        if multiples is None
        or any(
            abs(price - net - each * (static.discount or 0)) <= 1e-12 * price for each in multiples
        )
    ]
