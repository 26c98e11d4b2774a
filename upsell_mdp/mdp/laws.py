"""The transition laws: from states and actions to payoffs and next states.

A law is the r and P of the Bellman equation, where t counts the periods left:

    V_t(s) = max over a of r(s, a) + g sum over s' of P(s' | s, a) V_{t-1}(s')

There are two. `ShopperLaw` is the paper's period, which brings at most one shopper. `ReviewLaw` is
a stretch of days over which the terms are held. The arrays, exact evaluation, the breakdown and the
audit all call `transition_law(market, states).step`, and none of them asks which law it got.

The first-order solver, the simulator and the checks do this arithmetic again, on purpose.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from itertools import chain, zip_longest
from typing import Any, ClassVar, NamedTuple

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InputError, UnsupportedError
from upsell_mdp.mdp.belief import Belief, expected_units
from upsell_mdp.mdp.sales import Sales
from upsell_mdp.mdp.states import (
    BY_UNITS,
    MEMORY,
    Actions,
    States,
    Transitions,
    amounts_in,
    counts_units,
    labelled,
    ranges,
)
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.market import Market

RULE = "rule:"
"""What the key of a rule's payments starts with."""
MEASURED = "measured:"
"""The same, for what a constraint in expectation measures."""

_EVERYONE = slice(None)  # all the audiences
_NOBODY = 1e-14  # a smaller probability that nobody comes is rounding
_NO_MEMORY = np.zeros((1, 2), dtype=int)
_sum_over_audiences = partial(np.einsum, "...k->...")  # quicker than `sum` on a short axis


def transition_law(market: Market, states: States) -> "Law":
    """The law of a market's periods.

    Raises:
        UnsupportedError: If it cannot follow those states.
    """
    return (ReviewLaw if market.season.reviews else ShopperLaw)(market, states)


def offer_items(
    market: Market, net_price: Any, acceptance: Any, audiences: Any = _EVERYONE
) -> dict[str, Floats]:
    """The expected revenue and costs of an offer that is accepted with this probability."""
    made = net_price != NO_OFFER
    items = {"revenue": acceptance * np.where(made, net_price, 0.0)}
    if market.unit_cost:
        items["unit_cost"] = acceptance * -market.unit_cost
    if market.offer_costs.any():
        items["offer_cost"] = made * -market.offer_costs[audiences]
    return items


def offer_payoff(
    market: Market, net_price: Any, acceptance: Any, audiences: Any = _EVERYONE
) -> Floats:
    """The expected payoff of an offer: the sum of `offer_items`."""
    first, *others = offer_items(market, net_price, acceptance, audiences).values()
    return sum(others, first)


def holding_payoff(market: Market, stock: Any) -> Floats:
    """The payoff of keeping `stock` for a period or, between reviews, for a day."""
    return -market.holding_cost * stock


def salvage_payoff(market: Market, stock: Any) -> Floats:
    """The payoff of ending the season with `stock`."""
    return market.salvage * stock


def rule_extra(announced: Floats, offered: Floats, acceptance: Any) -> Floats:
    """What an offer adds to a rule's amount for the bare announcement, which is due in any case.

    Both arrays have a last axis for a refusal and a sale.
    """
    if_refused, if_sold = offered[..., 0], offered[..., 1]
    return if_refused - announced[..., 0] + acceptance * (if_sold - if_refused)


def present_value(market: Market, periods_left: Any) -> Any:
    """What money at the start of a period counts for at the start of the season."""
    return market.discount_factor ** market.season.elapsed(periods_left)


def discount_factor(market: Market, periods_left: Any) -> Any:
    """g: what money at the start of the next period counts for in this one."""
    if market.discount_factor == 1:
        return 1.0
    elapsed = market.season.elapsed
    return market.discount_factor ** (elapsed(periods_left - 1) - elapsed(periods_left))


def day_weights(market: Market, periods_left: int) -> Floats:
    """What money on each day of a review period counts for on its first."""
    return market.discount_factor ** np.arange(len(market.season.span(periods_left)))


def is_money(item: str) -> bool:
    """Whether an item is part of the payoff."""
    return not item.startswith((MEASURED, "direct_units", "upsell_units"))


def item_of(hook: str, name: str) -> str:
    """The item that a rule's "reward" or "measure" goes under."""
    return (MEASURED if hook.startswith("measure") else RULE) + name


class Step(NamedTuple):
    """One period, for pairs of a state s and an action a."""

    items: dict[str, Any]
    """Expected amounts: money in the terms of the period's start, units, and what is measured."""
    transitions: Transitions
    """P(s' | s, a), with a row for each pair."""

    @property
    def payoff(self) -> Any:
        """r(s, a): the sum of the items that are money."""
        return sum(each for key, each in self.items.items() if is_money(key))


class Law(ABC):
    """What both laws share: random memories, stock-outs, and the items of one offer."""

    many_units: ClassVar[bool]
    """Whether a period can sell more than one unit."""

    def __init__(self, market: Market, states: States) -> None:
        self.market, self.states = market, states

    def step(
        self,
        periods_left: int,
        state: Ints,
        actions: Actions,
        moving: Any = True,
        itemised: bool = False,
    ) -> Step:
        """What a period brings, and where it leads.

        Args:
            periods_left: The period.
            state: The states. They broadcast against `actions`, and each cell is a pair.
            actions: The offers, with what the rules make of them.
            moving: Where this is false the state stays as it is, and the items mean nothing.
            itemised: Whether to keep revenue, costs and units apart.
        """
        items, transitions = self._step(periods_left, state, actions, moving, itemised)
        if self.states.delivered:  # without stock, no offer is made and no rule pays
            items = {key: each * (self.states.stock_in(state) > 0) for key, each in items.items()}
        return Step(items, self.drawn(transitions))

    @abstractmethod
    def _step(
        self, periods_left: int, state: Ints, actions: Actions, moving: Any, itemised: bool
    ) -> Step:
        """`step`, before a random next memory is drawn."""

    @abstractmethod
    def period_labels(self) -> Ints:
        """For each period, the first one first: equal labels have equal arrivals and valuations."""

    def require_followable(self, name: str, memory: Ints, allowed: Any = True) -> None:  # noqa: B027
        """Refuse a rule whose memory this law cannot follow. By default it follows any.

        Args:
            name: The rule, for the message.
            memory: (..., offers, outcomes): its next memory, the announcement's first.
            allowed: (..., offers): the offers that can be made.
        """

    def drawn(self, rows: Transitions, logarithmic: bool = False) -> Transitions:
        """With each next state whose memory is a lottery replaced by its branches."""
        states = self.states
        if not states.lotteries:
            return rows
        memory, inventory = np.divmod(rows.target, states.inventories)
        rest = rows._replace(target=np.where(memory < 0, inventory, rows.target))
        lottery = np.maximum(-memory, 0)
        return rest.branching(lottery, self._lotteries, states.inventories, logarithmic)

    @cached_property
    def _lotteries(self) -> Transitions:
        """A row that changes nothing, and then a row for each lottery."""
        rows = [((0, 1.0),), *self.states.lotteries]
        memory, probability = map(np.array, zip(*chain(*rows), strict=True))
        return Transitions(probability, memory, np.array(list(map(len, rows))))

    def _interval_labels(self) -> Ints:
        return labelled(np.column_stack([self.market.rates, self.market.valuation_factors]), 1)

    def _offer_items(
        self, offers: Floats, acceptance: Floats, itemised: bool, audiences: Any = _EVERYONE
    ) -> dict[str, Floats]:
        """(..., audiences): what one offer brings in expectation."""
        if not itemised:
            return {"offers": offer_payoff(self.market, offers, acceptance, audiences)}
        items = {"units": acceptance, **offer_items(self.market, offers, acceptance)}
        is_direct = np.arange(offers.shape[-1]) == 0
        for key in "units", "revenue":
            items[f"direct_{key}"] = direct = items[key] * is_direct
            items[f"upsell_{key}"] = items.pop(key) - direct
        return items


class Outcomes(NamedTuple):
    """A period of one shopper, by who comes. Nobody coming counts as a refusal by audience 0."""

    items: dict[str, Any]
    refused: Floats
    """(..., audiences): the probability that this audience gets an offer, and refuses."""
    sold: Floats
    """(..., audiences): the probability that it gets an offer, and buys."""
    target: Ints
    """(..., audiences or 1, 2): the next state after a refusal, and after a sale."""
    audiences: Any
    """Which of the market's audiences the actions have."""

    def transitions(
        self, otherwise: Ints, moving: Any, total: Callable[[Floats], Floats] = _sum_over_audiences
    ) -> Transitions:
        """Their distribution. Where `moving` is false, the next state is `otherwise`."""
        *leading, comers, _ = self.target.shape
        if comers == 1:  # it does not matter who came
            chances = np.stack([total(self.refused), total(self.sold)], axis=-1)
        else:
            chances = np.stack([self.refused, self.sold], axis=-1)
            chances = chances.reshape(*chances.shape[:-2], -1)
        target = self.target.reshape(*leading, -1)
        if moving is not True:
            target = np.where(moving[..., None], target, otherwise[..., None])
        return Transitions.of(chances, target, np.broadcast(chances, target).shape[:-1])


class ShopperLaw(Law):
    """The paper's period, which brings at most one shopper.

    Audience k gets an offer with probability lambda_k, and accepts its net price p_k with
    probability alpha_k(p_k). Audience 0 is the direct shoppers. Then

        sold_k  = lambda_k alpha_k(p_k)
        r(s, a) = sum over k of (sold_k (p_k - unit cost) - lambda_k offer cost_k)
                  - holding cost * stock + what the rules pay

    With the probability sum of sold_k, the stock falls by one. A buyer of a limited regular product
    takes one of that too, whether or not the offer is accepted. The rules' traffic factor
    multiplies every lambda_k, and their valuation factor v turns alpha_k(p) into alpha_k(p / v).
    """

    many_units = False

    def _step(
        self, periods_left: int, state: Ints, actions: Actions, moving: Any, itemised: bool
    ) -> Step:
        outcomes = self.outcomes(periods_left, state, actions, itemised=itemised)
        return Step(outcomes.items, outcomes.transitions(state, moving))

    def period_labels(self) -> Ints:
        return np.repeat(self._interval_labels(), self.market.interval_length)

    def outcomes(
        self,
        periods_left: int,
        state: Ints,
        actions: Actions,
        buyer: int | None = None,
        itemised: bool = False,
    ) -> Outcomes:
        """`step`, with the audiences kept apart.

        Given a `buyer`, it is the rest of a period in which that regular product has just sold.
        The actions then have two audiences, 0 and that one, and the outcomes have that one alone.
        """
        market, states, effects = self.market, self.states, actions.effects
        net_prices, choice, demand = actions.with_demand()
        interval = market.interval(periods_left)
        audiences: Any
        if buyer:
            audiences, products = [0, buyer], [market.products[buyer - 1]]
            rates, comers = np.array([0.0, 1.0]), slice(-1, None)
        else:
            audiences, products, comers = _EVERYONE, list(market.products), _EVERYONE
            rates = market.rates[interval]
            if (demand[:, 0] != 1).any():
                traffic = demand[choice, :1]
                self._require_one_shopper(periods_left, state, actions, traffic[..., 0])
                rates = rates * traffic
        on_sale, inventory = states.after_regular_sale(state[..., None], products)
        if states.regular_stock:
            rates = rates * on_sale

        def expected(per_offer: Floats) -> Floats:
            return np.einsum("...k,...k", per_offer, rates)

        acceptance = market.acceptance(net_prices / demand[:, 1:2], audiences, interval)
        per_offer = self._offer_items(net_prices, acceptance, itemised, audiences)
        items = {key: expected(each[choice]) for key, each in per_offer.items()}
        acceptance = acceptance[choice]
        if market.holding_cost and not buyer:
            items["holding_cost"] = holding_payoff(market, states.stock_in(state))
        for key, amounts in amounts_in(effects).items():
            added = rule_extra(amounts[..., :1, :], amounts, acceptance)
            items[item_of(*key)] = amounts[..., 0, 0] + expected(added)

        sold = rates * acceptance
        refused, nobody = rates - sold, 1 - rates.sum(axis=-1)
        refused[..., 0] += nobody * (nobody > _NOBODY)
        memory, delivered = effects.get(MEMORY, 0), market.deliveries.get(periods_left - 1, 0)
        target = states.successor(inventory[..., None], memory, np.arange(2), delivered)
        return Outcomes(
            items, refused[..., comers], sold[..., comers], target[..., comers, :], audiences
        )

    def _require_one_shopper(
        self, periods_left: int, state: Ints, actions: Actions, traffic: Floats
    ) -> None:
        market, most = self.market, traffic.max()
        arrivals = market.arrivals[market.interval(periods_left)] * most
        if arrivals > 1 + 1e-12:
            busiest = np.where(traffic == most, state, 0).max()
            names = " and ".join(name for hook, name in actions.effects if hook == "demand")
            cure = "raise periods_per_day" if market.season.days else "use more, shorter periods"
            raise InputError(
                f"{names}: a traffic of {most:g} takes the period's arrivals to "
                f"{arrivals:.7g}, above 1, with {self.states.describe(busiest, periods_left)}.\n"
                f"At most one shopper arrives in a period: {cure}."
            )


class HeldTerms:
    """Pairs of a state and an action at a review, as flat rows.

    Rows whose actions have the same offers and the same demand factors share a *case*. Where it
    does not matter on which day a sale is made, all the period's days count as one.

    Attributes:
        shape: That of the pairs.
        offers: (cases, audiences): the net prices.
        choice: Each action's case.
        traffic, valuation, noise: (cases, 1): the rules' factors.
        rates: (days, audiences): lambda.
        acceptance: (cases, days or 1, audiences): alpha.
        discount: (days,): g^d.
        memory: The next memories, as `Effects` has them.
        case, stock, delivered: (rows,). A row that does not move has no stock and gets none.
        empty: (rows,): the next state if no stock is left, and none is delivered.
    """

    def __init__(
        self, law: Law, periods_left: int, state: Ints, actions: Actions, moving: Any
    ) -> None:
        market, states = law.market, law.states
        self.offers, self.choice, factors = actions.with_demand()
        by_case = np.full((len(self.offers), 3), factors)
        self.traffic, self.valuation, self.noise = by_case.T[..., None]

        days = market.intervals(periods_left)
        self.rates, self.discount = market.rates[days], day_weights(market, periods_left)
        if market.is_steady(periods_left) and not market.holding_cost:
            self.rates, self.discount = self.rates.sum(axis=0, keepdims=True), self.discount[:1]
        if not np.ptp(market.valuation_factors[days]):
            days = days[:1]
        felt = self.offers / self.valuation
        self.acceptance = market.acceptance(felt[:, None], interval=days[:, None])

        self.shape = np.broadcast(state, self.choice).shape
        self.memory = actions.effects.get(MEMORY, _NO_MEMORY)
        self.case = self.flat(self.choice)
        self.stock = self.flat(states.stock_in(state) * moving)
        self.delivered = self.flat(market.deliveries.get(periods_left - 1, 0) * moving)
        self.empty = self.flat(np.where(moving, self.memory[..., 0, 0] * states.inventories, state))

    def flat(self, by_pair: Any) -> Any:
        """A value for each row, from an array that broadcasts to the pairs."""
        return np.full(self.shape, by_pair).ravel()

    def by_day(self, per_offer: Floats) -> Floats:
        """(..., days): the daily rate of an amount that each offer (..., days, audiences) adds."""
        return np.einsum("...dk,dk->...d", per_offer, self.rates)


class ReviewLaw(Law):
    """A review period: the same offers stand for some days, and shoppers come as a Poisson stream.

    On day d, audience k gets lambda_dk offers in expectation, and accepts its net price p_k with
    probability alpha_dk(p_k). While stock lasts, a day's demand and payoff have the rates

        q_d = sum over k of lambda_dk alpha_dk
        r_d = sum over k of lambda_dk (alpha_dk (p_k - unit cost) - offer cost_k)

    With stock y, let u_d be the expected share of day d for which some is left, h_d the mean stock
    on hand during it, and g the daily discount factor. Then

        r(s, a) = sum over d of g^d (r_d u_d - holding cost * h_d) + what the rules pay

    The next stock is max(y - N, 0) plus any delivery, where N is Poisson with mean sum of q_d. A
    rule's amount for the announcement is due once, and each offer adds its difference from that.

    The rules' traffic factor multiplies every lambda, and their valuation factor v turns alpha(p)
    into alpha(p / v). Noise makes N negative binomial, and so does an uncertain forecast: its level
    has the mean and the variance of the state's `Belief`, whose exposure then grows by sum of q_d.
    """

    many_units = True

    def __init__(self, market: Market, states: States) -> None:
        super().__init__(market, states)
        for name in states.regular_stock:
            raise UnsupportedError(
                f'With review_days, the stock of "{name}" cannot be limited, since its offers '
                "could stop between reviews.\nLeave out that stock, or hold the price alone with "
                "constraints.review_periods in place of review_days."
            )
        if states.belief and states.delivered:
            raise UnsupportedError(
                "forecast_error cannot be combined with deliveries: the belief takes the units "
                "sold from the stock, and cannot tell for how long it was sold out.\nLeave out "
                "one of them. demand_noise does work with deliveries."
            )
        # In another market than its own, a belief is only something that the policy keeps.
        self._posterior = (
            states.belief if states.belief and states.belief.is_about(market) else None
        )

    def require_followable(self, name: str, memory: Ints, allowed: Any = True) -> None:
        alone = memory[..., :1, :] if counts_units(memory) else memory[..., :1, :1]
        if ((memory != alone).any(axis=-1) & allowed).any():
            raise UnsupportedError(
                f"With review_days, {name} cannot be followed, since its memory changes with "
                "single offers or sales between reviews.\nHold the price alone with "
                "constraints.review_periods in place of review_days, or limit discounts with "
                "max_discount or a constraint in expectation. A rule of your own can read the "
                "period's sales as outcome.units."
            )

    def period_labels(self) -> Ints:
        market, labels = self.market, self._interval_labels()
        days = (labels[market.intervals(left)] for left in range(market.periods, 0, -1))
        return labelled(np.transpose(list(zip_longest(*days, fillvalue=-1))), 1)

    def _step(
        self, periods_left: int, state: Ints, actions: Actions, moving: Any, itemised: bool
    ) -> Step:
        market, states = self.market, self.states
        terms = HeldTerms(self, periods_left, state, actions, moving)
        choice, acceptance = terms.choice, terms.acceptance
        sales, busy = self._sales(periods_left, state, terms)
        in_stock = sales.time_in_stock().reshape(*terms.shape, -1)
        in_stock *= busy

        def total(item: str, rate: Floats) -> Floats:
            return np.einsum(
                "...d,...d", rate * terms.discount if is_money(item) else rate, in_stock
            )

        per_offer = self._offer_items(terms.offers[:, None], acceptance, itemised)
        items = {key: total(key, terms.by_day(each)[choice]) for key, each in per_offer.items()}
        if market.holding_cost:
            on_hand = sales.stock_on_hand() @ terms.discount
            items["holding_cost"] = holding_payoff(market, on_hand.reshape(terms.shape))
        for key, amounts in amounts_in(actions.effects).items():
            if amounts.shape[-2] == 1:  # then only sales count, whoever makes them
                added = rule_extra(amounts, amounts, terms.by_day(acceptance)[choice])
            else:
                daily = amounts[..., None, :, :]
                added = terms.by_day(rule_extra(daily[..., :1, :], daily, acceptance[choice]))
            item = item_of(*key)
            items[item] = amounts[..., 0, 0] + total(item, added)

        rows = sales.stock_left(states, terms.empty, terms.delivered)
        for key, amounts in actions.effects.items():
            if key[0].endswith(BY_UNITS):
                paid = rows.expectation(self._by_units(amounts, terms, rows))
                items[item_of(*key)] += paid.reshape(terms.shape)
        if counts_units(terms.memory):
            memory = terms.memory[..., :1, :]
            change = self._by_units(memory - memory[..., :1], terms, rows)
            rows = rows._replace(target=rows.target + change * states.inventories, is_tidy=False)
        if states.belief and periods_left > 1:
            felt = terms.offers / terms.valuation
            added = terms.traffic[:, 0] * expected_units(states.belief.forecast, periods_left, felt)
            exposure = terms.flat(states.exposure_in(state, periods_left) + added[choice])
            stride = terms.flat(moving) * states.shape[-1]
            rows = _at_two_knots(rows, states.belief, periods_left - 1, exposure, stride)
        return Step(items, rows)

    def _sales(self, periods_left: int, state: Ints, terms: HeldTerms) -> tuple[Sales, Floats]:
        """The law of each row's sales, and the mean factor on its traffic, as (..., 1)."""
        states, case = self.states, terms.case
        demand, busy = terms.traffic * terms.by_day(terms.acceptance), terms.traffic[terms.choice]
        # Independent factors of mean 1 multiply, and so do their mean squares.
        mean_square = (1 + terms.noise[:, 0] ** 2) * (1 + self.market.demand_noise**2)
        if not self._posterior:
            return Sales(demand, mean_square - 1, case, terms.stock), busy
        if terms.noise.any():
            raise UnsupportedError(
                "forecast_error cannot be combined with a rule's noise. Use demand_noise."
            )
        state = terms.flat(state)
        sold, exposure = (
            states.stock - states.stock_in(state),
            states.exposure_in(state, periods_left),
        )
        level, variance = self._posterior.posterior(sold, exposure)
        demand, mean_square = demand[case] * level[:, None], mean_square[case] * (1 + variance)
        sales = Sales(demand, mean_square - 1, np.arange(len(case)), terms.stock)
        return sales, busy * level.reshape(*terms.shape, 1)

    def _by_units(self, table: Any, terms: HeldTerms, rows: Transitions) -> Any:
        """For each entry of `rows`, the cell of a table (..., 1, units) at the units sold."""
        if self.states.levels is not None:
            raise UnsupportedError(
                "A rule that reads outcome.units needs every stock level. Set stock_levels to more "
                "than the stock."
            )
        unsold = terms.empty + terms.stock + terms.delivered
        first = terms.flat(np.arange(table.size).reshape(table.shape)[..., 0, 0])
        return table.take(rows.by_entry(first + unsold) - rows.target)


def _at_two_knots(
    rows: Transitions, belief: Belief, periods_left: int, exposure: Floats, stride: Ints
) -> Transitions:
    """Each row twice: at the knot below its next exposure, and at the one above.

    `stride` is how far a row's next state moves for each knot.
    """
    below, share = belief.split(periods_left, exposure)
    shifts = np.column_stack([below, below + 1]) * stride[:, None]
    lengths = np.repeat(rows.lengths, 2)
    entry = ranges(np.repeat(rows.starts, 2), lengths)
    return Transitions(
        rows.probability[entry] * np.repeat(np.column_stack([1 - share, share]), lengths),
        rows.target[entry] + np.repeat(shifts, lengths),
        2 * rows.lengths,
    )
