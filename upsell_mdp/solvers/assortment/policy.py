"""The policy of any solution. Its state is a row of the promotional products' own states."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property, partial, reduce
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import UnsupportedError
from upsell_mdp.mdp.states import Actions, Effects, Policy, States
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.market import Market, arrivals, shares
from upsell_mdp.model.problem import Problem, Regular
from upsell_mdp.solvers.evaluation import money_in, season_totals, value_of_stock
from upsell_mdp.solvers.solver import Values


class AssortmentActions(NamedTuple):
    """The action in each of some states. A product's offers mean nothing without its stock."""

    rungs: Ints
    """(states, regular products): each price, as an index into that product's ladder."""
    products: list[Actions]
    """Each product's offers to its own audiences; `NO_OFFER` where it is not the one offered."""


class Terms(NamedTuple):
    """The fields of a `RangeDecision`, with an array over some actions for each product."""

    prices: dict[str, Any]
    offers: dict[str, Any]
    discounts: dict[str, Any]
    regular_prices: dict[str, Any]

    @classmethod
    def of(cls, problem: Problem, actions: AssortmentActions) -> "Terms":
        """Those of some actions. A product whose price is NaN is offered to nobody."""
        terms, count = cls({}, {}, {}, {}), len(actions.rungs)
        for each, rung in zip(problem.regular, actions.rungs.T, strict=True):
            terms.offers[each.name], terms.discounts[each.name] = np.full((2, count), None)
            if each.price_ladder:
                terms.regular_prices[each.name] = np.take(each.rungs, rung)
        for j, (item, own) in enumerate(zip(problem.items, actions.products, strict=True)):
            price, *upsell = own.offers[own.choice].T
            terms.prices[item.name] = price
            for k, net in zip(problem.audiences(j), upsell, strict=True):
                name, made = problem.regular[k].name, ~np.isnan(price) & (net != NO_OFFER)
                terms.offers[name][made] = item.name
                terms.discounts[name][made] = np.round(price - net, 10)[made]
        return terms

    @classmethod
    def in_states(cls, policy: "AssortmentPolicy", periods_left: int, state: Ints) -> "Terms":
        """A policy's, without the prices and offers of what is sold out."""
        problem, (rungs, products) = policy.problem, policy.actions(periods_left, state, exact=True)
        shown = []
        for j, (states, own) in enumerate(zip(policy.states, state.T, strict=True)):
            offers = products[j].offers[products[j].choice].astype(float)
            offers[states.stock_in(own) == 0, 0] = np.nan
            for column, k in enumerate(problem.audiences(j), 1):
                on_sale = states.on_sale(own, problem.regular[k].name)
                offers[:, column] = np.where(on_sale, offers[:, column], NO_OFFER)
            shown.append(Actions(offers, np.arange(len(own)), {}))
        return cls.of(problem, AssortmentActions(rungs, shown))

    def columns(self) -> dict[str, Any]:
        """As the columns of a table."""
        table: dict[str, Any] = {}
        for name, offers in self.offers.items():
            if name in self.regular_prices:
                table[f"price_{name}"] = self.regular_prices[name]
            table[f"offer_{name}"] = offers
            table[f"discount_{name}"] = self.discounts[name].astype(float)
        return table | {f"price_{name}": each for name, each in self.prices.items()}


def state_columns(problem: Problem, states: Sequence[States], state: Ints) -> dict[str, Any]:
    """The labels of the rows of `state` (states, products), as the columns of a table."""
    table: dict[str, Any] = {}
    for item, each, own in zip(problem.items, states, state.T, strict=True):
        table |= {f"{key}_{item.name}": column for key, column in each.columns(own).items()}
    return table


class Totals(NamedTuple):
    """Expected sums over the season, in the money of its start."""

    products: list[dict[str, float]]
    """For each product, the items of `Law.step` (revenues, costs and units), and the salvage."""
    margins: Floats
    """By regular product."""

    @property
    def revenue(self) -> float:
        """The whole objective."""
        return float(sum(map(money_in, self.products)) + self.margins.sum())


class AssortmentPolicy(ABC):
    """A policy for any number of promotional products, which acts in many states at once.

    A new one needs `problem`, `states` and `actions`. Of the effects it need give only the course
    of a memory of its own: `bind` adds what the problem's rules make of its offers.

    Attributes:
        problem: The problem in which it is followed.
        states: Each product's own state space. Where a product draws its plan at the start of the
            season, it does so independently of the others.
        policies: Each product's own policy, if its terms depend on its own state alone.
    """

    problem: Problem
    states: list[States]
    policies: Sequence[Policy] = ()

    @property
    def start(self) -> Ints:
        """The opening state; where plans are drawn, that of the likeliest."""
        return np.array([each.start for each in self.states])

    @abstractmethod
    def actions(self, periods_left: int, state: Ints, exact: bool = False) -> AssortmentActions:
        """The action in each row of `state` (states, products).

        Some policies interpolate their prices for speed, unless they are to be `exact`.
        """

    def value(self, periods_left: int, state: Ints, stock: Sequence[int] | None = None) -> float:
        """The value of one state: -inf if constraints cannot be kept, NaN if it is not known.

        `stock` has each product's units, which may lie between the levels of a stock grid.
        """
        return np.nan

    def totals(self) -> Totals:
        """The expected revenues, costs and units of a season under a solution's policy."""
        raise NotImplementedError("`exact_totals` takes any policy.")

    def table(self, periods_left: int) -> Floats:
        """The value of every state under an exact solution's policy, with an axis a product."""
        raise NotImplementedError


class Separate(AssortmentPolicy):
    """Each product follows a policy of its own. That loses nothing unless they are coupled.

    A contested audience is left to the one product in whose problem it has any visits.

    Args:
        problem: All the products.
        alone: Each product's own problem.
        policies: Each product's policy.
        values: Each policy's value function, if those are known.
    """

    def __init__(
        self,
        problem: Problem,
        alone: Sequence[Problem],
        policies: Sequence[Policy],
        values: Sequence[Values] = (),
    ) -> None:
        self.problem, self.alone, self.policies, self.values = problem, alone, policies, values
        self.states = [each.states for each in policies]

    @classmethod
    def of(cls, problem: Problem, parts: Sequence[Any]) -> "Separate":
        """The policy of some one-product solutions."""
        alone, values = [x.problem for x in parts], [x.values for x in parts]
        return cls(problem, alone, [x.plan.policy for x in parts], values)

    @cached_property
    def margins(self) -> Floats:
        """What each regular product earns in the whole season."""
        return Margins(self.problem).remaining(self.problem.periods)

    @cached_property
    def _left_out(self) -> dict[int, Bools]:
        """By product: which of its audiences are left to another. Empty if none is contested."""
        contested, left_out = np.array(self.problem.contested(), bool), {}
        for j, alone in enumerate(self.alone if contested.any() else ()):
            never_come = ~arrivals(alone).any(axis=0)
            left_out[j] = np.append(False, contested[self.problem.audiences(j)]) & never_come
        return left_out

    def actions(self, periods_left: int, state: Ints, exact: bool = False) -> AssortmentActions:
        products: list[Actions] = []
        choice: Ints
        for j, (policy, own) in enumerate(zip(self.policies, state.T, strict=True)):
            if exact:
                offers, choice = policy.exact_offers(periods_left, own), np.arange(len(own))
            else:
                offers, choice = policy.shared_offers(periods_left, own)
            if self._left_out:
                offers = np.where(self._left_out[j], NO_OFFER, offers)
            products.append(Actions(offers, choice, policy.effects(periods_left, own)))
        return AssortmentActions(np.zeros((len(state), len(self.problem.regular)), int), products)

    def value(self, periods_left: int, state: Ints, stock: Sequence[int] | None = None) -> float:
        if not self.values:
            return np.nan
        total = Margins(self.problem).remaining(periods_left).sum()
        for j, (values, states) in enumerate(zip(self.values, self.states, strict=True)):
            total += value_of_stock(values.at(periods_left), states, state[j], stock and stock[j])
        return float(total)

    def totals(self) -> Totals:
        products = map(season_totals, self.policies, map(Market.of, self.alone))
        return Totals(list(products), self.margins)

    def table(self, periods_left: int) -> Floats:
        margins = Margins(self.problem).remaining(periods_left).sum()
        return reduce(np.add.outer, [each.at(periods_left) for each in self.values], margins)


class Grouped(AssortmentPolicy):
    """Each of the `groups` of a problem follows a policy of its own, which loses nothing."""

    def __init__(self, problem: Problem, policies: Sequence[AssortmentPolicy]) -> None:
        self.problem, self._policies = problem, policies
        # The numbers of each group's products, and where each product is if they stand in a row.
        items, regular = zip(*map(partial(_numbers, problem), policies), strict=True)
        self._items = items
        self._item_order, self._regular_order = (np.argsort(np.hstack(x)) for x in (items, regular))
        self.states = self.in_order([each.states for each in policies])

    def in_order(self, by_group: Iterable[Sequence[Any]]) -> list[Any]:
        """What each group has for each of its products, in the order of the problem's."""
        in_a_row = [each for own in by_group for each in own]
        return [in_a_row[place] for place in self._item_order]

    def actions(self, periods_left: int, state: Ints, exact: bool = False) -> AssortmentActions:
        groups = zip(self._policies, self._items, strict=True)
        found = [policy.actions(periods_left, state[:, own], exact) for policy, own in groups]
        rungs = np.hstack([each.rungs for each in found])[:, self._regular_order]
        return AssortmentActions(rungs, self.in_order(each.products for each in found))

    def value(self, periods_left: int, state: Ints, stock: Sequence[int] | None = None) -> float:
        values = [
            policy.value(periods_left, state[own], stock and [stock[j] for j in own])
            for policy, own in zip(self._policies, self._items, strict=True)
        ]
        return -np.inf if -np.inf in values else sum(values)

    def totals(self) -> Totals:
        products, margins = zip(*(each.totals() for each in self._policies), strict=True)
        return Totals(self.in_order(products), np.hstack(margins)[self._regular_order])

    def table(self, periods_left: int) -> Floats:
        tables = [each.table(periods_left) for each in self._policies]
        return reduce(np.add.outer, tables).transpose(self._item_order)


def _numbers(problem: Problem, group: AssortmentPolicy) -> tuple[list[int], list[int]]:
    """The numbers in `problem` of a group's promotional products, and of its regular ones."""
    names = {each.name for each in group.problem.products}
    items = [j for j, each in enumerate(problem.items) if each.name in names]
    return items, [k for k, each in enumerate(problem.regular) if each.name in names]


def groups(problem: Problem) -> list[Problem]:
    """The parts of a coupled range that share no buyers, each as a range.

    Products are linked by the audiences that they share. All that are coupled to nothing make one
    group. A regular product whose buyers get no offer goes with the first promotional one.
    """
    from scipy.sparse.csgraph import connected_components

    count, size = len(problem.items), len(problem.products)
    links = [(j, count + k) for j in range(count) for k in problem.audiences(j)]
    links += [(0, each) for each in set(range(count, size)) - {node for _, node in links}]
    graph = csr_array((np.ones(len(links)), np.transpose(links)), shape=(size, size))
    label = connected_components(graph, directed=False)[1]
    couples = np.logical_or(problem.contested(), [len(x.rungs) > 1 for x in problem.regular])
    label[~np.isin(label, label[count:][couples])] = -1
    if not np.ptp(label):
        return [problem]
    return [
        problem.replace(
            promotional=list(compress(problem.items, label[:count] == each)),
            regular=list(compress(problem.regular, label[count:] == each)),
            periods_per_day=problem.season.periods_per_day,
        )
        for each in np.unique(label)[::-1]  # the coupled first, since they refuse the most
    ]


def purchase_probability(product: Regular, price: Any) -> Any:
    """That a shopper for a regular product buys it at `price`, which may be an array."""
    return shares(product) @ [segment.curve.survival(price) for segment in product.segments]


class Margins:
    """What the regular products with a ladder earn: buyers times (price - unit cost)."""

    def __init__(self, problem: Problem) -> None:
        self._season, self._discount = problem.season, problem.discount_factor
        self._shoppers = arrivals(problem)[:, len(problem.items) :]
        most = max((len(each.rungs) for each in problem.regular), default=1)
        self._per_shopper = np.zeros((len(problem.regular), most))
        for row, each in zip(self._per_shopper, problem.regular, strict=True):
            if each.price_ladder:
                price = np.resize(each.rungs, most)
                row[:] = purchase_probability(each, price) * (price - each.unit_cost)

    def shoppers(self, intervals: Any) -> Floats:
        """By regular product: its shoppers in some days or periods, discounted to the first."""
        intervals = np.array(intervals, int)
        weights = self._discount ** (intervals - intervals[:1])
        return weights @ self._shoppers[intervals % len(self._shoppers)]

    def of_period(self, periods_left: int) -> Floats:
        """(regular products, rungs), in the period's own money. A short ladder starts over."""
        return self.shoppers(self._season.span(periods_left))[:, None] * self._per_shopper

    def at_rungs(self, periods_left: int, rungs: Ints) -> Floats:
        """By regular product: `of_period`, with its price on the given rung."""
        return self.of_period(periods_left)[np.arange(len(rungs)), rungs]

    def remaining(self, periods_left: int) -> Floats:
        """By regular product: its margin on the first rung, from a period to the season's end."""
        season = self._season
        if season.reviews:
            intervals = np.arange(season.elapsed(periods_left), season.length)
        else:
            intervals = season.elapsed(np.arange(periods_left, 0, -1))
        return self.shoppers(intervals) * self._per_shopper[:, 0]


def valuation_in(effects: Effects) -> Floats | float:
    """What the rules multiply a product's reservation prices by.

    Raises:
        UnsupportedError: If one changes the traffic, which coupled products have in common.
    """
    factor: Floats | float = 1.0
    for (hook, name), table in effects.items():
        if hook == "demand":
            if (table[..., 0] != 1).any() or table[..., 2].any():
                raise UnsupportedError(
                    f"A range with shared buyers or a regular price_ladder cannot handle {name}: a "
                    "rule may change a product's valuations, but not the traffic."
                )
            factor = factor * table[..., 0, 1]
    return factor
