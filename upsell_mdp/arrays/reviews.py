"""Terms held from one review to the next: a row of transitions is a band of Poisson probabilities.

Without a memory a review is one step, and an action is a price with its discounts. A memory would
repeat every band for each of its values, so the review then takes two steps. The first chooses the
price, and leads to a *held* state, which keeps of the price and the memory only what matters from
there on. The second chooses the discounts, and lets the days pass.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from upsell_mdp.arrays.bands import Band, Block, Moves, matrix
from upsell_mdp.arrays.discrete import DiscreteProblem
from upsell_mdp.arrays.encoding import Encoding, Phase
from upsell_mdp.arrays.review_actions import ReviewActions
from upsell_mdp.model import payoff, poisson
from upsell_mdp.model.distributions import Floats, Ints

_CHUNK = 500_000  # actions times days times stock levels at once


class Reviews(Encoding):
    """In two steps, action a is price number a in the first, and profile a in the second."""

    name = "reviews"

    def __init__(self, problem: DiscreteProblem) -> None:
        super().__init__(problem)
        self._own, self._levels = problem.states.size, problem.states.inventories
        self._held: list[tuple[int, int | None]] = [(0, None)]
        if problem.rules.has_memory:
            self._kind, memory, price = problem.rules.announcement_kinds()
            self.steps, self._held = 2, list(zip(memory.tolist(), price.tolist(), strict=True))
        self._profiles = profiles = ReviewActions(problem, [price for _, price in self._held])
        self.exhaustive = profiles.exhaustive
        self.states = self._own + (self.steps - 1) * len(self._held) * self._levels
        self.actions = max(*profiles.counts, len(problem.menu.prices) * (self.steps - 1))
        self.entries = 1 + profiles.entries / (self.states * self.actions)
        days = problem.market.duration / problem.market.periods
        self.build_seconds = 8e-4 * len(self._held) * (2 + days) + 8e-3 * profiles.choices
        self.build_seconds += 1.5e-4 * sum(profiles.counts)

    @staticmethod
    def objection(problem: DiscreteProblem) -> str | None:
        if not problem.market.season.reviews:
            return "it is for terms that are held between review_days"
        if scarce := list(problem.states.regular_stock):
            return (
                f'with review_days, the stock of "{scarce[0]}" cannot be limited, since its '
                "offers could stop between reviews.\nLeave out that stock, or hold the price "
                "alone with constraints.review_periods in place of review_days"
            )
        return None

    @property
    def advice(self) -> str:
        return (
            "Use a larger --price-step or a short price ladder. Thousands of units can also be "
            "counted in lots: divide the stock and the visits by 100, say."
        )

    @property
    def size(self) -> float:
        return super().size + self.steps * self._profiles.entries / 4 + self._profiles.work

    def build(self, periods_left: int) -> Phase:
        chosen = [self._profiles.choose(periods_left, m * self._levels, p) for m, p in self._held]
        profiles, gaps, once = zip(*chosen, strict=True)
        problem, menu, first = self.problem, self.problem.menu, self.states - self._own
        count = max(*map(len, profiles), len(menu.prices) * (self.steps - 1))
        blocks: list[list[Block]] = [[] for _ in range(count)]
        rewards = np.full((self.states, count), -np.inf, order="F")
        carry, sequels = payoff.discount_factor(problem.market, periods_left), []
        if first:
            self._announce(periods_left, blocks, rewards)
        for kind, ((memory, _), actions) in enumerate(zip(self._held, profiles, strict=True)):
            rows = np.arange(self._levels) + kind * self._levels + (first and self._own)
            state = memory * self._levels + np.arange(self._levels)
            sales, rewards[rows, : len(actions)] = self._hold(periods_left, state, actions)
            after = problem.rules.memory_after(periods_left, state, 0, actions[0, 0])[..., 0]
            sequels.append(np.unique(after))
            for number, each in enumerate(blocks):
                if number < len(actions):
                    each.append(
                        Band(problem.states, sales[number], after, carry, self._profiles.tail)
                    )
                else:
                    each.append(Moves(rows))
        labels: dict[str, Any] = menu.labels(profiles[0], problem.market.products)
        if first:
            prices = np.pad(menu.prices, (0, count - len(menu.prices)), constant_values=np.nan)
            labels = {"price": prices, "profile": np.arange(count)}
        blank = csr_array((self.states, self.states))
        transitions = [matrix(blank, each) for each in blocks]
        holding = problem.market.holding_cost * len(problem.market.season.span(periods_left))

        def loss(later: Floats) -> float:
            pairs = zip(gaps, sequels, strict=True)
            values = carry * later.reshape(-1, self._levels)
            return max(each.loss(values[memories], holding) for each, memories in pairs)

        return Phase(
            transitions, rewards, labels, profiles, None if self.exhaustive else loss, max(once)
        )

    def _announce(self, periods_left: int, blocks: list[list[Block]], rewards: Floats) -> None:
        """Fill in the first step: from the problem's own states to held ones."""
        problem, state = self.problem, np.arange(self._own)
        memory, stock = np.divmod(state, self._levels)
        for price, each in enumerate(blocks):
            target: Ints = state
            if price < len(problem.menu.prices):
                allowed = problem.rules.allow(periods_left, state, 0, price)
                paid = problem.announcement(periods_left, state, price)
                rewards[state, price] = np.where(stock, np.where(allowed, paid, -np.inf), 0.0)
                target = self._held_state(memory, stock, price)
            each.append(Moves(target))

    def _held_state(self, memory: Any, stock: Any, price: Any) -> Ints:
        return self._own + self._kind[memory, price] * self._levels + stock

    def _hold(self, periods_left: int, state: Ints, actions: Ints) -> tuple[Floats, Floats]:
        """Each action's expected demand over the period, and its rewards (states, actions)."""
        days = len(self.problem.market.season.span(periods_left))
        as_one = self.problem.is_steady(periods_left) and not self.problem.market.holding_cost
        width = len(state) * (1 if as_one else days)
        width += (actions.shape[1] + days) * len(self._profiles.told_apart(state))
        pieces = np.array_split(
            np.arange(len(actions)), min(len(actions) * width // _CHUNK + 1, len(actions))
        )
        found = [self._held_for_days(periods_left, state, actions[each], as_one) for each in pieces]
        sales, rewards = map(np.concatenate, zip(*found, strict=True))
        if self.exhaustive:
            first = self.problem.menu.combinations[: actions[0, 0]].sum().astype(int)
            number = first + np.arange(len(actions))[:, None]
            allowed = self.problem.rules.allow_decisions(periods_left, state, number)
            rewards = np.where(allowed, rewards, -np.inf)
        rewards[:, 0] = 0.0
        return sales, rewards.T

    def _held_for_days(
        self, periods_left: int, state: Ints, actions: Ints, as_one: bool
    ) -> tuple[Floats, Floats]:
        """With `as_one`, it does not matter on which day a sale is made."""
        problem, market, price = self.problem, self.problem.market, actions[:, :1]
        state, days = self._profiles.told_apart(state), len(market.season.span(periods_left))
        audience = np.arange(1, actions.shape[1])
        offer = periods_left, state[:, None], audience, price[:, None], actions[:, None, 1:]
        sales, payoffs = np.empty((len(actions), days)), np.empty((len(actions), days, len(state)))
        for day in range(days):
            rates = problem.audience_rates(periods_left, day)
            direct = problem.offer(periods_left, state, 0, price, day=day)
            upsell = problem.offer(*offer, day)
            sales[:, day] = (rates[0] * direct[0] + upsell[0] @ rates[1:])[:, 0]
            payoffs[:, day] = rates[0] * direct[1] + upsell[1] @ rates[1:]
        if as_one:
            sales, payoffs = sales.sum(axis=1, keepdims=True), payoffs.sum(axis=1, keepdims=True)
        in_stock = poisson.time_in_stock(sales, market.stock)
        rewards = (payoffs * in_stock).sum(axis=1)
        if market.holding_cost:
            on_hand = np.cumsum(payoff.day_weights(market, periods_left) @ in_stock, axis=-1)
            rewards += payoff.holding(market, on_hand)
        absent = market.offer_rates(periods_left)[1:] == 0
        allowed = (problem.rules.allow(*offer) | absent).all(axis=-1)
        if self.steps == 1:
            allowed = allowed & problem.rules.allow(periods_left, state, 0, price)
            rewards += problem.announcement(periods_left, state, price)
        return sales.sum(axis=1), np.where(allowed, rewards, -np.inf)

    def decode(self, phase: Phase, policy: Ints) -> tuple[Ints, Ints]:
        if self.steps == 1:
            return phase.indices[0], policy.T
        memory, stock = np.divmod(np.arange(self._own), self._levels)
        price = np.minimum(policy[: self._own, ::2].T, len(self.problem.menu.prices) - 1)
        profile = policy[
            self._held_state(memory, stock, price), 2 * np.arange(len(price))[:, None] + 1
        ]
        counts, kind = np.array([len(each) for each in phase.indices]), self._kind[memory, price]
        first = np.cumsum(counts) - counts
        return np.vstack(phase.indices), first[kind] + np.minimum(profile, counts[kind] - 1)

    def origins(self) -> Ints:
        held = [m * self._levels + np.arange(self._levels) for m, _ in self._held]
        return np.concatenate([np.arange(self._own), *held][: 1 + len(held) * (self.steps - 1)])

    def state_labels(self) -> dict[str, Any]:
        if self.steps == 1:
            return super().state_labels()
        prices = np.repeat(self.problem.menu.prices[[p or 0 for _, p in self._held]], self._levels)
        return {
            "stage": np.repeat(["price", "held"], [self._own, len(prices)]),
            **super().state_labels(),
            "price": np.append(np.full(self._own, np.nan), prices),
        }
