"""The four ways to write a problem as arrays, and the choice among them.

With G prices and n regular products:

    joint       one step; every price with every discount for each product: about G^(n+1) actions
    efficient   one step; only those joint actions that can be best: about (n + 1) G
    stages      two steps, the price and then the discount for whoever has bought: G actions
    reviews     terms that are held for days; in two steps where a rule remembers the price
"""

from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from upsell_mdp.checks import memory_limit
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InputError, TooLargeError, UnsupportedError, suggestion
from upsell_mdp.mdp.arrays import Block, Chosen, Encoding, Phase, fixed_loss
from upsell_mdp.mdp.discrete import DiscreteProblem, Points
from upsell_mdp.mdp.laws import Outcomes, ShopperLaw
from upsell_mdp.mdp.probing import PERIOD, STOCK, Probed
from upsell_mdp.mdp.pruning import ReviewActions
from upsell_mdp.mdp.risk import of_outcomes
from upsell_mdp.mdp.states import Actions, Transitions
from upsell_mdp.mdp.traits import MARKET, FastPath, Trait
from upsell_mdp.model.decision import NO_OFFER

ACCURACY = 6e-5
"""The most that `Efficient` loses in a period, as a share of that period's revenue."""
_THINNED_ACTIONS = 200  # about as many as that accuracy leaves
_WORTH_THINNING = 100_000  # actions times periods
_FEW = 8  # joint actions: so few are all kept
_MOST_COMPARISONS = 1e11  # of gains, to find one hull
_EXTREME = 1e9  # an opportunity cost, in top prices, at which only the probability of a sale counts
_PRUNING_NOISE = 4e-5  # each static price keeps other actions, so revenue is this uneven in it


class Joint(Encoding):
    """The literal encoding: an action is an announced price with a discount for each product."""

    name = "joint"
    handles = frozenset(Trait) - {Trait.REVIEWS}

    def __init__(self, problem: DiscreteProblem) -> None:
        super().__init__(problem)
        self.actions = float(problem.action_set.combinations.sum())
        # The buyers of these products lead to next states of their own.
        apart = (
            problem.market.products if problem.rules.has_memory else problem.states.regular_stock
        )
        self.entries = 2 * (1 + len(apart)) * problem.states.most_branches + self.end_states

    def choose(self, periods_left: int) -> Chosen:
        return Chosen([self.problem.action_set.actions()])


class Efficient(Joint):
    """The joint encoding, cut down to the actions that can ever be best.

    While the next state depends only on whether a unit sold, the best action at opportunity cost c
    maximises r - c q, so only corners of the upper concave hull of the `Points` qualify. They are
    found without listing the joint actions: between two known corners, ask for the best action at
    the slope that joins them. Its height above that chord is the most that leaving out all corners
    between them can lose, so a long season on the default grid is *thinned* where that is slight.
    """

    name = "efficient"
    handles = frozenset({*MARKET, Trait.OFFER_RULE, Trait.REWARD, Trait.EXPECTATION, Trait.RISK})
    exhaustive = False

    def __init__(self, problem: DiscreteProblem) -> None:
        super().__init__(problem)
        action_set, (low, high) = problem.action_set, problem.grid.useful
        prices, levels = (
            1 + int(np.sum((each >= low) & (each <= high)))
            for each in (action_set.prices, action_set.net_prices)
        )
        levels = min(levels, max(prices, action_set.discounts))
        self.actions = min(self.actions, prices + len(problem.market.products) * levels)
        self._accuracy = 0.0
        if problem.grid.adaptive and not problem.aversion and self.actions > _THINNED_ACTIONS:
            # Under a constraint in expectation, each multiplier has every phase built again.
            is_rebuilt = Trait.EXPECTATION in problem.traits and (
                problem.rules.tell_upsells_apart or problem.schedule().any()
            )
            if is_rebuilt or self.actions * problem.market.periods > _WORTH_THINNING:
                self.actions, self._accuracy = _THINNED_ACTIONS, ACCURACY

    def choose(self, periods_left: int) -> Chosen:
        problem, market = self.problem, self.problem.market
        if problem.action_set.combinations.sum() <= _FEW:
            return super().choose(periods_left)
        points = Points(problem, periods_left, 0, np.arange(len(problem.action_set.prices)))
        points.count_announcements()
        if self.actions * points.size > _MOST_COMPARISONS:
            raise TooLargeError(f"There are too many discounts to compare.\n{self.advice}")
        # Where hardly anything sells, a loss counts against a part of the season's revenue.
        least_revenue = 0.05 * problem.period_revenue(periods_left) if self._accuracy else 0.0

        def best(costs: Floats) -> tuple[Ints, Floats]:
            actions = points.best(costs)
            return actions, np.nan_to_num(points.of(actions), neginf=0.0)

        scale = problem.action_set.prices[-1] or 1.0
        if problem.rules.pay or problem.aversion:  # then a unit can be worth anything
            costs = np.array([-1, 1]) * _EXTREME * scale
        else:  # a little widened, so that ties at the lower end are in the range
            costs = (
                np.subtract(problem.grid.opportunity_costs, [1e-9 * scale, 0]) - market.unit_cost
            )
        actions, ends = best(costs)
        found, left, right, loss = [actions], ends[:1], ends[1:], 0.0
        while (apart := left[:, 0] > right[:, 0]).any():
            left, right = left[apart], right[apart]
            (q1, r1), (q2, r2) = left.T, right.T
            slope = (r1 - r2) / (q1 - q2)
            actions, middle = best(slope)
            q, r = middle.T
            height = r - r1 - slope * (q - q1)
            is_corner = (height > 1e-14 * (abs(r1) + abs(slope) * q1)) & (q2 < q) & (q < q1)
            new = is_corner & (height > self._accuracy * np.maximum(r, least_revenue))
            loss = height[is_corner & ~new].max(initial=loss)
            found.append(actions[new])
            left, right = np.vstack([left[new], middle[new]]), np.vstack([middle[new], right[new]])
        corners = np.unique(np.vstack(found), axis=0)
        return Chosen([corners], partial(fixed_loss, loss) if loss else None)


class PostDecision(Encoding):
    """A period in two steps. The first chooses the price, and the second the discounts.

    Between them lie *post-decision* states. Those hold the inventory and the class of the
    announcement (see `Rules.announcement_classes`), and each class is a group. They come in one or
    more *kinds*, by what else has happened. A period that needs no second choice passes through a
    *waiting* state instead. The states are numbered: own, waiting, then each kind in turn.

    Args:
        problem: The problem.
        waiting: The problem's own states that have a waiting copy.
        reached: (inventories, kinds): where there is a post-decision state.
    """

    steps = 2
    second_stage: ClassVar[str]
    """The label of the post-decision states."""
    second_choice: ClassVar[str]
    """The label of the second step's actions."""

    def __init__(self, problem: DiscreteProblem, waiting: Ints, reached: Bools) -> None:
        super().__init__(problem)
        self._class, self._memory, self._price = problem.rules.announcement_classes()
        self._own, self._waiting, self._reached = problem.states.size, waiting, reached
        self._per_class = reached.sum(axis=0)
        self._per_kind = len(self._price) * self._per_class
        self.states += len(waiting) + int(self._per_kind.sum())

    @cached_property
    def _origins(self) -> list[Ints]:
        """For each kind, (classes, inventories): a state that leads to each post-decision state."""
        first = self._memory[:, None] * self.problem.states.inventories
        return [first + np.flatnonzero(each) for each in self._reached.T]

    def _after(self, state: Ints, price: Ints) -> tuple[Ints, Bools]:
        """(..., kinds): the post-decision state that a price leads to, and whether there is one."""
        memory, inventory = np.divmod(state, self.problem.states.inventories)
        first = self._own + len(self._waiting) + np.cumsum(self._per_kind) - self._per_kind
        rank = np.cumsum(self._reached, axis=0) - 1
        place = self._class[memory, price][..., None] * self._per_class + rank[inventory]
        return first + place, self._reached[inventory]

    def _announce(self, periods_left: int, some: Ints) -> tuple[Ints, Bools]:
        """The first step's price index for the actions `some`, and where it may be announced."""
        problem, number = self.problem, some[:, None, None]
        price = np.minimum(number, len(problem.action_set.prices) - 1)
        allowed = problem.allows_price(periods_left, problem.states.by_memory, price)
        return price, allowed & (price == number)

    def _choices(self, policy: Ints) -> tuple[Ints, Ints]:
        """The price index (periods, states), and the second action (periods, states, kinds)."""
        last = len(self.problem.action_set.prices) - 1  # a state without stock may take any action
        price = np.minimum(policy[: self._own, ::2].T, last)
        after, reached = self._after(np.arange(self._own), price)
        second_step = np.arange(1, policy.shape[1], 2)[:, None, None]
        return price, reached * policy[reached * after, second_step]

    def origins(self) -> Ints:
        return np.concatenate([super().origins(), self._waiting, *self._origins], axis=None)

    def state_labels(self) -> dict[str, Any]:
        counts = [self._own, len(self._waiting), self._per_kind.sum()]
        prices = self.problem.action_set.prices[self._price]
        announced = [np.repeat(prices, count) for count in self._per_class]
        return {
            "stage": np.repeat(["price", "waiting", self.second_stage], counts),
            **super().state_labels(),
            "price": np.concatenate([np.full(sum(counts[:2]), np.nan), *announced]),
        }

    def _action_labels(self, actions: Ints) -> dict[str, Any]:
        number, prices = np.arange(len(actions)), self.problem.action_set.prices
        padded = np.pad(prices, (0, len(number) - len(prices)), constant_values=np.nan)
        return {"price": padded, self.second_choice: number}


class Stages(PostDecision):
    """One shopper in two steps: action a is price index a, and then discount index a.

    The first step lets the shopper come. There is a kind of post-decision state for each regular
    product that may just have sold, and every other shopper leads to a waiting state.
    """

    name = "stages"
    handles = frozenset(Trait) - {Trait.REVIEWS, Trait.DECISION_RULE}
    second_stage, second_choice = "upsell", "steps_down"

    def __init__(self, problem: DiscreteProblem) -> None:
        states, products, action_set = problem.states, problem.market.products, problem.action_set
        inventory = np.arange(states.inventories)[:, None]
        on_sale = states.after_regular_sale(inventory, products)[0]
        offered = np.broadcast_to(
            on_sale & (states.stock_in(inventory) > 0), (len(inventory), 1 + len(products))
        )
        super().__init__(problem, np.arange(states.size), offered[:, 1:])
        self._law = ShopperLaw(problem.market, states)
        self.actions = max(len(action_set.prices), action_set.discounts)
        outcomes = 1.6 + offered.shape[1] * self._own / self.states
        self.entries = outcomes * states.most_branches + self.end_states

    def choose(self, periods_left: int) -> Chosen:
        # The discounts are the actions' numbers, so one list serves all classes.
        return Chosen([np.arange(self.problem.action_set.discounts)[:, None]])

    def _blocks(self, periods_left: int, some: Ints, actions: Ints, exists: Bools) -> list[Block]:
        second = [self._sure_moves(np.tile(self._waiting, (len(some), 1)))]
        for buyer, state in enumerate(self._origins, 1):
            if state.size:
                second.append(self._offer(periods_left, buyer, state, some[:, None, None]))
        first = self._await_shopper(periods_left, some)
        return [first, *(self._discounted(periods_left, each) for each in second)]

    def _await_shopper(self, periods_left: int, some: Ints) -> Block:
        """The law with every upsell offer withheld, and buyers sent to post-decision states."""
        problem, state = self.problem, self.problem.states.by_memory
        price, allowed = self._announce(periods_left, some)
        actions = problem.actions(periods_left, state, price[..., None])
        buyers = [(0, 0), (0, len(problem.market.products))]
        withheld = actions._replace(offers=np.pad(actions.offers, buyers, constant_values=NO_OFFER))
        outcomes = self._law.outcomes(periods_left, state, withheld)

        # Every next state is then moved up by `_own`, which turns the law's into waiting states.
        after, reached = self._after(state, price)
        shape = *after.shape[:-1], outcomes.sold.shape[-1], 2
        target = np.broadcast_to(outcomes.target, shape).copy()
        np.copyto(target[..., 1:, 0], after - self._own, where=reached)
        outcomes, moving = outcomes._replace(target=target), problem.moving(state, allowed)
        rows, reward = self._rows(periods_left, state, withheld, outcomes, state, moving)
        rows = rows._replace(target=rows.target + self._own)
        return Block.of(rows, reward, allowed, problem.states.stock_in(state) > 0)

    def _offer(self, periods_left: int, buyer: int, state: Ints, discount: Ints) -> Block:
        """The law, given that a shopper has bought this regular product."""
        problem, price = self.problem, self._price[:, None]
        indices = np.stack(np.broadcast_arrays(price, discount), axis=-1)
        actions = problem.actions(periods_left, state, indices, np.array([buyer]))
        actions = problem.after_announcement(actions)
        outcomes = self._law.outcomes(periods_left, state, actions, buyer)
        asked = problem.rules.told_apart(state)
        allowed = problem.rules.allow(periods_left, asked, buyer, price, discount)
        comes = np.full(state.shape, problem.market.offer_rates(periods_left)[buyer] > 0)
        itself = self._after(state, price)[0][..., buyer - 1]
        rows, reward = self._rows(periods_left, state, actions, outcomes, itself, allowed & comes)
        return Block.of(rows, reward, allowed, comes)

    def _rows(
        self,
        periods_left: int,
        state: Ints,
        actions: Actions,
        outcomes: Outcomes,
        otherwise: Ints,
        moving: Any,
    ) -> tuple[Transitions, Any]:
        """The transitions and rewards of `outcomes`; under risk aversion, log weights and 0."""
        law, aversion = self._law, self.problem.aversion
        if aversion:
            return of_outcomes(law, aversion, state, actions, outcomes, otherwise, moving), 0.0
        rows = law.drawn(outcomes.transitions(otherwise, moving))
        return rows, self.problem.reward(periods_left, outcomes.items)

    def decode(self, phase: Phase, policy: Ints) -> tuple[Ints, Ints]:
        price, discounts = self._choices(policy)
        actions = np.dstack([price, discounts]).reshape(price.size, -1)
        return actions, np.arange(price.size).reshape(price.shape)

    def state_labels(self) -> dict[str, Any]:
        after = np.repeat(["", *self.problem.market.products], [2 * self._own, *self._per_kind])
        return super().state_labels() | {"after": after}


class _BetweenReviews(Encoding):
    """What both encodings of held terms share: each group has its list of `ReviewActions`."""

    name = "reviews"
    handles = frozenset(Trait)

    def _take(self, choices: ReviewActions, least: int = 0) -> None:
        """Take these actions, and the sizes that follow. There are at `least` so many."""
        self._review_actions, self.keep = choices, choices.keep
        self.actions = max(*choices.counts, least)
        self.entries = 1 + choices.entries / (self.states * self.actions)
        if self.keep:
            self.exhaustive, self.noise = False, _PRUNING_NOISE

    def choose(self, periods_left: int) -> Chosen:
        return self._review_actions.choose(periods_left)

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


class Reviews(_BetweenReviews):
    """A review in one step, whose action is a price with its discounts."""

    def __init__(self, problem: DiscreteProblem) -> None:
        super().__init__(problem)
        memory = np.arange(len(problem.states.memories))
        prices = np.tile(np.arange(len(problem.action_set.prices)), (len(memory), 1))
        self._take(ReviewActions(problem, memory, prices))


class ReviewsInTwoSteps(_BetweenReviews, PostDecision):
    """For a rule that remembers the price, where one step would repeat each long row for every old
    price. The first step only announces the price. The second chooses the discounts, and lets the
    days pass. A stock-out announces nothing, and so waits for any delivery in a state of its own.
    """

    second_stage, second_choice = "held", "profile"

    def __init__(self, problem: DiscreteProblem) -> None:
        states = problem.states
        stock_outs = np.arange(0, states.size if states.delivered else 0, states.inventories)
        super().__init__(problem, stock_outs, np.ones((states.inventories, 1), dtype=bool))
        choices = ReviewActions(problem, self._memory, self._price[:, None])
        self._take(choices, least=len(problem.action_set.prices))

    def _blocks(self, periods_left: int, some: Ints, actions: Ints, exists: Bools) -> list[Block]:
        problem, state = self.problem, self.problem.states.by_memory
        price, allowed = self._announce(periods_left, some)
        target = self._after(state, price)[0].reshape(len(some), -1)
        target[:, self._waiting] = self._own + np.arange(len(self._waiting))
        reward = problem.announcement_reward(periods_left, state, price)
        rows = self._sure_moves(target).transitions
        blocks = [Block.of(rows, reward, allowed, problem.states.stock_in(state) > 0)]
        if len(self._waiting):
            empty = self._waiting[:, None]
            blocks.append(self._period(periods_left, empty, actions[:, :1], exists[:, :1]))
        (held,) = self._origins
        return [*blocks, self._period(periods_left, held, actions, exists, announced=True)]

    def decode(self, phase: Phase, policy: Ints) -> tuple[Ints, Ints]:
        (price, number), (_, groups, columns) = self._choices(policy), phase.indices.shape
        group = self._class[np.arange(self._own) // self.problem.states.inventories, price]
        return phase.indices.reshape(-1, columns), number[..., 0] * groups + group


ENCODINGS: dict[str, type[Efficient | Joint | Stages | Reviews]] = {
    "efficient": Efficient,
    "joint": Joint,
    "stages": Stages,
    "reviews": Reviews,
}


def choose_encoding(
    problem: DiscreteProblem, name: str = "auto", exhaustive: bool = False
) -> Encoding:
    """The named encoding, or the smallest exact one that fits; `exhaustive` if asked."""
    has_reviews, reason = Trait.REVIEWS in problem.traits, None
    if name == "reviews" and not has_reviews:
        reason = "The reviews encoding is for problems with review_days."
    elif name in ENCODINGS:
        reason = FastPath(f"The {name} encoding", ENCODINGS[name].handles).refusal(problem.traits)
    elif name != "auto":
        raise InputError(f'There is no encoding "{name}". {suggestion(name, ["auto", *ENCODINGS])}')
    if reason:
        raise UnsupportedError(f'{reason} The arrays would not be exact: use "auto".')
    if has_reviews:
        return (ReviewsInTwoSteps if problem.rules.remembering_price else Reviews)(problem)

    def rank(each: Encoding) -> tuple[bool, float, float]:
        return exhaustive and not each.exhaustive, max(each.memory, memory_limit()), each.size

    exact = [
        kind(problem)
        for kind in (Efficient, Joint, Stages)
        if name in (kind.name, "auto") and kind.handles.issuperset(problem.traits)
    ]
    return min(exact, key=rank)
