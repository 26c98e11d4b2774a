"""The literal encoding: an action is an announced price with a discount for each product."""

import math
from typing import Any

import numpy as np

from upsell_mdp.checks import memory_limit
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InputError, UnsupportedError, suggestion
from upsell_mdp.mdp.discrete import DiscreteProblem
from upsell_mdp.mdp.encoding import Block, Encoding, Phase
from upsell_mdp.mdp.law import Transitions
from upsell_mdp.mdp.points import Points
from upsell_mdp.mdp.policy import Actions
from upsell_mdp.mdp.probing import PERIOD, STOCK, Probed
from upsell_mdp.mdp.review_actions import ReviewActions
from upsell_mdp.mdp.risk import of_outcomes
from upsell_mdp.mdp.shopper_law import Outcomes, ShopperLaw
from upsell_mdp.mdp.traits import MARKET, FastPath, Trait
from upsell_mdp.model.decision import NO_OFFER


class Joint(Encoding):
    """Every combination is an action, so with G prices and n products there are about G^(n+1)."""

    name = "joint"
    handles = frozenset(Trait) - {Trait.REVIEWS}

    def __init__(self, problem: DiscreteProblem) -> None:
        super().__init__(problem)
        products = len(problem.market.products)
        self.states = problem.states.size + self.end_states
        self.actions = float(problem.action_set.combinations.sum())
        self.entries = 2 + 2 * (
            products if problem.rules.has_memory else len(problem.states.regular_stock)
        )
        self.entries *= max(map(len, problem.states.lotteries), default=1)

    def _actions(self, periods_left: int) -> tuple[Ints, float]:
        """The actions, and the most that a period loses for want of the others."""
        return self.problem.action_set.actions(), 0.0

    def build(self, periods_left: int) -> Phase:
        problem, (actions, loss) = self.problem, self._actions(periods_left)
        state = np.arange(problem.states.size).reshape(len(problem.states.memories), -1)
        arrays = self._assemble(
            len(actions),
            self.entries,
            lambda some: [self._period(periods_left, state, actions[some, None, None])],
        )
        labels = problem.action_set.labels(actions, problem.market.products)
        return Phase(*arrays, labels, actions, (lambda later: loss) if loss else None)


# The joint encoding, cut down to the actions that can ever be best.
#
# While the next state depends only on whether a unit sold, the best action at opportunity cost m
# maximises r - m q, so only corners of the points' upper concave hull qualify. They are found
# without listing the joint actions: between two known corners, ask for the best action at the slope
# that joins them. Its height above that chord is the most that leaving out all corners between them
# can lose, so a long season on the default grid leaves them out where that is negligible.


ACCURACY = 6e-5
"""The most that pruning loses in a period, as a share of that period's revenue."""
_PRUNED_ACTIONS = 200  # about as many as that leaves
_WORTH_PRUNING = 100_000  # actions times periods
_FEW = 8  # joint actions: it is quicker to keep them than to find their hull
_EXTREME = 1e9  # an opportunity cost, in top prices, at which only the probability of a sale counts


def _is_rebuilt(problem: DiscreteProblem) -> bool:
    """Whether a constraint in expectation has much to build again for each multiplier."""
    return Trait.EXPECTATION in problem.traits and (
        problem.rules.tell_upsells_apart or bool(problem.schedule().any())
    )


class Efficient(Joint):
    """With G prices and n products there are at most about (n + 1) G actions."""

    name = "efficient"
    handles = frozenset({*MARKET, Trait.OFFER_RULE, Trait.REWARD, Trait.EXPECTATION, Trait.RISK})
    exhaustive = False

    def __init__(self, problem: DiscreteProblem) -> None:
        super().__init__(problem)
        action_set, (low, high) = problem.action_set, problem.grid.useful
        prices, levels = (
            int(((each >= low) & (each <= high)).sum()) + 1
            for each in (action_set.prices, action_set.net_prices)
        )
        levels = min(levels, max(prices, action_set.discounts))
        self.actions = min(self.actions, prices + len(problem.market.products) * levels)
        if self.states <= 90:  # with no forbidden actions, small matrices can be passed dense
            self.overhead = 250
        self._pruned = (
            problem.grid.adaptive
            and not problem.aversion
            and self.actions > _PRUNED_ACTIONS
            and (self.actions * problem.market.periods > _WORTH_PRUNING or _is_rebuilt(problem))
        )
        if self._pruned:
            self.actions = _PRUNED_ACTIONS
        # Each corner takes a pass over the discounts: once, or for every price if a rule needs it.
        tables = len(action_set.prices) if problem.rules.tell_upsells_apart else 1
        discounts = len(problem.market.products) * action_set.discounts
        self.pruning_per_build = self.actions * tables * discounts

    def _costs(self) -> list[float]:
        """The range of opportunity costs, a little widened so that ties at its ends are in it."""
        scale, (low, high) = (
            self.problem.action_set.prices[-1] or 1.0,
            self.problem.grid.opportunity_costs,
        )
        if self.problem.rules.pay or self.problem.aversion:  # then a unit can be worth anything
            return [-_EXTREME * scale, _EXTREME * scale]
        unit_cost = self.problem.market.unit_cost  # the payoffs have it already
        return [low - unit_cost - 1e-9 * scale, high - unit_cost]

    def _allowed_loss(self, periods_left: int, revenue: Floats) -> Floats:
        """Where hardly anything sells, a loss counts against a part of the season's revenue."""
        market = self.problem.market
        share = market.offer_rates(periods_left).sum() / (market.expected_offers.sum() or math.inf)
        least = 0.05 * share * self.problem.grid.revenue
        return self._pruned * ACCURACY * np.maximum(revenue, least)

    def _actions(self, periods_left: int) -> tuple[Ints, float]:
        if self.problem.action_set.combinations.sum() <= _FEW:
            return super()._actions(periods_left)
        points, loss = Points(self.problem, periods_left, state=0).with_announcement(), 0.0

        def best(costs: Floats) -> tuple[Ints, Floats]:
            actions = points.best(costs)
            at = points.of(actions[:, 0], actions[:, 1:])
            return actions, np.where(np.isfinite(at), at, 0.0)

        actions, ends = best(np.array(self._costs()))
        found, left, right = [actions], ends[:1], ends[1:]
        while (apart := left[:, 0] > right[:, 0]).any():
            left, right = left[apart], right[apart]
            slope = (left[:, 1] - right[:, 1]) / (left[:, 0] - right[:, 0])
            actions, middle = best(slope)
            above = middle[:, 1] - left[:, 1] - slope * (middle[:, 0] - left[:, 0])
            new = above > 1e-14 * (np.abs(left[:, 1]) + np.abs(slope) * left[:, 0])
            new &= (middle[:, 0] < left[:, 0]) & (middle[:, 0] > right[:, 0])
            minor = new & (above <= self._allowed_loss(periods_left, middle[:, 1]))
            loss, new = max(loss, above[minor].max(initial=0)), new & ~minor
            found.append(actions[new])
            left, right = np.vstack([left[new], middle[new]]), np.vstack([middle[new], right[new]])
        return np.unique(np.vstack(found), axis=0), loss


# The period in two steps: choose the price; then, if a regular product sold, the discount.
#
# The MDP's states are the problem's own, a *waiting* copy of each for periods that end after the
# first step, and *upsell* states. Those hold the product just bought, the class of the announcement
# (see `Rules.announcement_classes`) and the inventory.


class Stages(Encoding):
    """Action a is price index a in the first step, and discount index a in the second."""

    name = "stages"
    handles = frozenset(Trait) - {Trait.REVIEWS, Trait.DECISION_RULE}
    steps = 2

    def __init__(self, problem: DiscreteProblem) -> None:
        super().__init__(problem)
        states, products = problem.states, problem.market.products
        self._law = ShopperLaw(problem.market, states)
        self._own, self._inventories = states.size, states.inventories
        self._class, self._memory, self._price = problem.rules.announcement_classes()
        inventory = np.arange(self._inventories)
        stocked = states.stock_in(inventory) > 0
        # (inventories, products): where an upsell offer can be made
        self._open = np.reshape(
            [stocked & states.on_sale(inventory, k) for k in products], (-1, len(inventory))
        ).T.astype(bool)
        self._counts = self._open.sum(axis=0)
        self.states = 2 * self._own + len(self._price) * int(self._counts.sum()) + self.end_states
        self.actions = max(len(problem.action_set.prices), problem.action_set.discounts)
        self.entries = 1.6 + (len(products) + 1) * self._own / self.states
        self.entries *= max(map(len, states.lotteries), default=1)

    def _upsell_states(self, state: Ints, price: Ints) -> Ints:
        """(..., products): where a sale of each leads. It is meaningless where that is not open."""
        memory, inventory = np.divmod(state, self._inventories)
        first = 2 * self._own + len(self._price) * (np.cumsum(self._counts) - self._counts)
        rank = np.cumsum(self._open, axis=0) - 1
        return first + self._class[memory, price][..., None] * self._counts + rank[inventory]

    def _origins(self) -> list[Ints]:
        """For each product, (classes, inventories): a state that leads to each upsell state."""
        first = self._memory[:, None] * self._inventories
        return [first + np.flatnonzero(each) for each in self._open.T]

    def build(self, periods_left: int) -> Phase:
        origins = [(k, each) for k, each in enumerate(self._origins(), 1) if each.size]

        def blocks(some: Ints) -> list[Block]:
            shape = len(some), self._own
            back = Transitions.of(np.ones(1), np.arange(self._own)[:, None], shape)
            action = some[:, None, None]
            second = [Block(back, np.zeros(shape))]
            second += [self._choose_discount(periods_left, *each, action) for each in origins]
            first = self._choose_price(periods_left, action)
            return [first, *(self._discounted(periods_left, each) for each in second)]

        actions, prices = np.arange(int(self.actions)), self.problem.action_set.prices
        labels = {
            "price": np.pad(prices, (0, len(actions) - len(prices)), constant_values=np.nan),
            "steps_down": actions,
        }
        arrays = self._assemble(len(actions), 2 * self.entries, blocks)
        return Phase(*arrays, labels, actions)

    def _choose_price(self, periods_left: int, action: Ints) -> Block:
        """The law with every upsell offer withheld, but with the buyers sent to upsell states."""
        problem, state = self.problem, np.arange(self._own).reshape(-1, self._inventories)
        price = np.minimum(action, len(problem.action_set.prices) - 1)
        actions = problem.actions(periods_left, state, price[..., None])
        buyers = [(0, 0), (0, len(problem.market.products))]
        withheld = actions._replace(offers=np.pad(actions.offers, buyers, constant_values=NO_OFFER))
        outcomes = self._law.outcomes(periods_left, state, withheld)

        shape = len(action), *state.shape, outcomes.refused.shape[-1], 2
        target = np.broadcast_to(outcomes.target, shape).copy()
        is_open, upsell = self._open[state % self._inventories], self._upsell_states(state, price)
        np.copyto(target[..., 1:, 0], upsell - self._own, where=is_open)
        allowed = (price == action) & problem.rules.allow(periods_left, state, 0, price)
        has_stock, moving = problem.states.stock_in(state) > 0, problem.moving(state, allowed)
        outcomes = outcomes._replace(target=target)
        rows, reward = self._rows(periods_left, state, withheld, outcomes, state, moving)
        rows = rows._replace(target=rows.target + self._own)  # the others go to waiting states
        return Block.of(rows, reward, allowed, has_stock, bool(problem.aversion))

    def _rows(
        self,
        periods_left: int,
        state: Ints,
        actions: Actions,
        outcomes: Outcomes,
        otherwise: Ints,
        moving: Any,
        buyer: int | None = None,
    ) -> tuple[Transitions, Any]:
        """The transitions and rewards of `outcomes`; under risk aversion, log weights and 0."""
        if g := self.problem.aversion:
            rows = of_outcomes(self._law, g, state, actions, outcomes, otherwise, moving, buyer)
            return rows, np.zeros(np.broadcast_shapes(state.shape, actions.choice.shape))
        rows = self._law.drawn(outcomes.transitions(otherwise, moving))
        return rows, self.problem.reward(periods_left, outcomes.items)

    def _choose_discount(self, periods_left: int, buyer: int, state: Ints, discount: Ints) -> Block:
        """The law, given that a shopper has bought this regular product."""
        problem, price = self.problem, self._price[:, None]
        indices = np.stack(np.broadcast_arrays(price, discount), axis=-1)
        actions = problem.actions(periods_left, state, indices, np.array([buyer]))
        actions = problem.after_announcement(actions)
        items, refused, accepted, target = self._law.outcomes(periods_left, state, actions, buyer)
        items.pop("holding_cost", None)  # the first step has paid it
        outcomes = Outcomes(items, refused[..., 1:], accepted[..., 1:], target[..., -1:, :])
        asked = problem.rules.told_apart(state)
        allowed = problem.rules.allow(periods_left, asked, buyer, price, discount)
        comes = np.full(state.shape, problem.market.offer_rates(periods_left)[buyer] > 0)
        own = self._upsell_states(state, price)[..., buyer - 1]
        found = self._rows(periods_left, state, actions, outcomes, own, allowed & comes, buyer)
        return Block.of(*found, allowed, comes, bool(problem.aversion))

    def decode(self, phase: Phase, policy: Ints) -> tuple[Ints, Ints]:
        last = len(self.problem.action_set.prices) - 1  # a state without stock may take any action
        state, price = np.arange(self._own), np.minimum(policy[: self._own, ::2].T, last)
        is_open = self._open[state % self._inventories]
        upsell = np.where(is_open, self._upsell_states(state, price), 0)
        discounts = is_open * policy[upsell, 2 * np.arange(len(price))[:, None, None] + 1]
        actions = np.concatenate([price[..., None], discounts], axis=-1).reshape(price.size, -1)
        return actions, np.arange(price.size).reshape(price.shape)

    def origins(self) -> Ints:
        own = np.arange(self._own)
        return np.concatenate([own, own, *(each.ravel() for each in self._origins())])

    def state_labels(self) -> dict[str, Any]:
        products, prices = self.problem.market.products, self.problem.action_set.prices[self._price]
        announced = [np.repeat(prices, count) for count in self._counts]
        counts = [self._own, self._own, *map(len, announced)]
        return {
            "stage": np.repeat(["price", "waiting", *["upsell"] * len(products)], counts),
            **super().state_labels(),
            "price": np.concatenate([np.full(2 * self._own, np.nan), *announced]),
            "after": np.repeat(["", "", *products], counts),
        }


# The encoding for terms that are held between reviews. A row of it has many next states.
#
# A review is one step, whose action is a price with its discounts. But a rule that remembers the
# price would repeat every row for each old price, so the review then takes two steps. The first
# chooses the price, and leads to a *post-decision* state: the class of the announcement (see
# `Rules.announcement_classes`) and the inventory. The second chooses the discounts, and lets the
# days
# pass.


_PRUNING_NOISE = 4e-5  # each static price keeps other actions, so revenue is this uneven in it


class Reviews(Encoding):
    """Each *group* of states has its own list of actions: a memory's, or a class's in two steps.

    In two steps, action a is price index a in the first, and the group's a-th in the second.
    """

    name = "reviews"
    handles = frozenset(Trait)
    passes_per_build = 5

    def __init__(self, problem: DiscreteProblem) -> None:
        super().__init__(problem)
        states, prices = problem.states, len(problem.action_set.prices)
        self._inventories, self._first = states.inventories, 0
        memory: Ints = np.arange(len(states.memories))
        self._price: Ints | None = None
        if problem.rules.remembering_price:
            self._class, memory, self._price = problem.rules.announcement_classes()
            self.steps, self._first = 2, states.size
        self._origin = memory[:, None] * self._inventories + np.arange(self._inventories)
        self._choices = choices = ReviewActions(problem, self._origin[:, -1], self._price)
        self.exhaustive = choices.exhaustive
        self.noise = 0.0 if self.exhaustive else _PRUNING_NOISE
        # A stock-out announces no price, and so waits for the second step in a state of its own.
        waiting = len(states.memories) if self._first and states.delivered else 0
        self._empty = np.arange(waiting) * self._inventories
        self.states = self._first + self._origin.size + waiting + self.end_states
        self.actions = max(*choices.counts, prices * (self.steps - 1))
        self.entries = 1 + choices.entries / (self.states * self.actions)
        self.calls_per_build += 1600 * choices.prunings
        self.pruning_per_build = choices.work

    @property
    def advice(self) -> str:
        return (
            "Use a larger --price-step or a short price ladder, or fewer stock_levels. A rule that "
            "reads the stock or the units sold needs every level."
        )

    def warnings(self) -> list[str]:
        season, plans = self.problem.market.season, self.problem.announcing

        def reads_between_reviews(rule: Probed) -> bool:
            # A plan of announced prices reads the period to say at which review each one starts.
            by_day = rule.reads(PERIOD) and rule.name not in plans
            return rule.reads(STOCK) or (by_day and season.periods < season.length)

        if not (readers := self.problem.rules.those(reads_between_reviews)):
            return []
        return [
            f"With review_days, {readers} sees the day and the stock only at each review. The "
            "terms then hold, whatever it would say before the next."
        ]

    @property
    def size(self) -> float:
        # On a grid, building an entry takes a special function where otherwise it is copied.
        states = self.problem.states
        entries = self._choices.entries * (20 if states.levels or states.belief else 1)
        return super().size + self.steps * entries / 4

    def build(self, periods_left: int) -> Phase:
        action_set, (lists, loss, once) = (
            self.problem.action_set,
            self._choices.choose(periods_left),
        )
        counts, listed = np.array([len(each) for each in lists]), np.vstack(lists)
        count = max(counts.max(), len(action_set.prices) * (self.steps - 1))

        def blocks(some: Ints) -> list[Block]:
            number = some[:, None]
            indices = listed[np.cumsum(counts) - counts + np.minimum(number, counts - 1), None]
            exists = (number < counts)[..., None]
            days = self._period(periods_left, self._origin, indices, exists, self.steps == 2)
            found = [self._choose_price(periods_left, number), days] if self._first else [days]
            if len(self._empty):
                found.append(self._period(periods_left, self._empty[:, None], indices[:, :1]))
            return found

        labels: dict[str, Any] = {"profile": np.arange(count)}
        if self._first:
            missing = 0, count - len(action_set.prices)
            labels = {"price": np.pad(action_set.prices, missing, constant_values=np.nan), **labels}
        elif all(np.array_equal(each, lists[0]) for each in lists):
            labels = action_set.labels(lists[0], self.problem.market.products)
        # A row has its entries, and a number for each day.
        each = self.entries * (4 if self.problem.states.belief else 1) + len(
            self.problem.market.intervals(periods_left)
        )
        arrays = self._assemble(count, each, blocks)
        return Phase(*arrays, labels, lists, loss, once)

    def _choose_price(self, periods_left: int, action: Ints) -> Block:
        """The first of two steps: from the problem's own states to post-decision states."""
        problem, state = self.problem, np.arange(self._first)
        price = np.minimum(action, len(problem.action_set.prices) - 1)
        allowed = (price == action) & problem.rules.allow(periods_left, state, 0, price)
        target = self._post_decision(state, price)
        target[:, self._empty] = self._first + self._origin.size + np.arange(len(self._empty))
        rows = Transitions.of(np.ones(1), target[..., None], target.shape)
        reward = problem.announcement_reward(periods_left, state, price)
        return Block.of(rows, reward, allowed, problem.states.stocks > 0)

    def _post_decision(self, state: Ints, price: Ints) -> Ints:
        memory, inventory = np.divmod(state, self._inventories)
        return self._first + self._class[memory, price] * self._inventories + inventory

    def decode(self, phase: Phase, policy: Ints) -> tuple[Ints, Ints]:
        state: Ints = np.arange(self.problem.states.size)
        number = policy[state, :: self.steps].T
        if self._first:
            last = len(self.problem.action_set.prices) - 1
            state = self._post_decision(state, np.minimum(number, last))
            number = policy[state, 2 * np.arange(len(state))[:, None] + 1]
        counts = np.array([len(each) for each in phase.indices])
        group, first = (state - self._first) // self._inventories, np.cumsum(counts) - counts
        return np.vstack(phase.indices), first[group] + np.minimum(number, counts[group] - 1)

    def origins(self) -> Ints:
        return np.concatenate([np.arange(self._first), self._origin.ravel(), self._empty])

    def state_labels(self) -> dict[str, Any]:
        if self._price is None:
            return super().state_labels()
        prices: Floats = np.repeat(self.problem.action_set.prices[self._price], self._inventories)
        return {
            "stage": np.repeat(
                ["price", "held", "waiting"], [self._first, len(prices), len(self._empty)]
            ),
            **super().state_labels(),
            "price": np.pad(prices, (self._first, len(self._empty)), constant_values=np.nan),
        }


ENCODINGS: dict[str, type[Encoding]] = {
    each.name: each for each in (Efficient, Joint, Stages, Reviews)
}


def choose_encoding(
    problem: DiscreteProblem, name: str = "auto", exhaustive: bool = False
) -> Encoding:
    """The named encoding, or the smallest exact one that fits; `exhaustive` if asked."""
    if name != "auto" and name not in ENCODINGS:
        raise InputError(f'There is no encoding "{name}". {suggestion(name, ["auto", *ENCODINGS])}')
    traits = problem.traits
    refusals = {
        key: FastPath(f"The {key} encoding", kind.handles).refusal(traits)
        for key, kind in ENCODINGS.items()
    }
    if Trait.REVIEWS not in traits:
        refusals[Reviews.name] = "The reviews encoding is for problems with review_days."
    if reason := refusals.get(name):
        raise UnsupportedError(f'{reason} The arrays would not be exact: use "auto".')
    exact = [ENCODINGS[key] for key in refusals if not refusals[key] and name in (key, "auto")]

    def rank(each: Encoding) -> tuple[bool, bool, float]:
        too_large = each.memory > memory_limit()
        return (
            exhaustive and not each.exhaustive,
            too_large,
            each.memory if too_large else each.size,
        )

    return min((kind(problem) for kind in exact), key=rank)
