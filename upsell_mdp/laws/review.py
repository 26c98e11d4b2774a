"""A review period: the same offers stand for some days, and shoppers come as a Poisson stream.

On day d, audience k gets lambda_dk offers in expectation, and accepts its net price p_k with
probability alpha_dk(p_k). While stock lasts, a day's demand and payoff have the rates

    q_d = sum over k of lambda_dk alpha_dk
    r_d = sum over k of lambda_dk (alpha_dk (p_k - unit cost) - offer cost_k)

With stock y, let u_d be the expected share of day d for which some is left, h_d the mean stock on
hand during it, and g the daily discount factor. Then

    r(s, a) = sum over d of g^d (r_d u_d - holding cost * h_d) + what the rules pay

The next stock is max(y - N, 0) plus any delivery, where N is Poisson with mean sum of q_d. A rule's
amount for the announcement is due once, and each shopper's offer adds its difference from that.

The rules' traffic factor multiplies every lambda, and their valuation factor v turns alpha(p) into
alpha(p / v). Their noise makes N negative binomial: see `Sales`.
"""

from typing import Any

import numpy as np

from upsell_mdp.errors import UnsupportedError
from upsell_mdp.laws.law import Law, Step, is_money, item_of
from upsell_mdp.laws.sales import Sales
from upsell_mdp.model import payoff
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.market import Market
from upsell_mdp.model.memories import counts_units
from upsell_mdp.model.policy import BY_UNITS, MEMORY, Actions, amounts_in
from upsell_mdp.model.states import States


class ReviewLaw(Law):
    """The law from one review to the next."""

    many_units = True

    def __init__(self, market: Market, states: States) -> None:
        super().__init__(market, states)
        for name in states.regular_stock:
            raise UnsupportedError(
                f'With review_days, the stock of "{name}" cannot be limited, since its offers '
                "could stop between reviews.\nLeave out that stock, or hold the price alone with "
                "constraints.review_periods in place of review_days."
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

    def _step(
        self, periods_left: int, state: Ints, actions: Actions, moving: Any, itemised: bool
    ) -> Step:
        market, states, effects = self.market, self.states, actions.effects
        offers, choice, factors = actions.with_demand()
        traffic, valuation, noise = np.broadcast_to(factors, (len(offers), 3)).T[..., None]
        shape = np.broadcast_shapes(state.shape, choice.shape)
        rates, acceptance, discount = self._days(periods_left, offers / valuation)

        def by_day(per_offer: Floats) -> Floats:
            return np.einsum("...dk,dk->...d", per_offer, rates)

        def flat(array: Any) -> Any:
            return np.broadcast_to(array, shape).ravel()

        demand, stock = by_day(acceptance), flat(states.stock_in(state) * moving)
        sales = Sales(traffic * demand, noise[:, 0] ** 2, flat(choice), stock)
        in_stock = sales.time_in_stock().reshape(*shape, -1)
        if (traffic != 1).any():
            in_stock *= traffic[choice]

        def total(item: str, rate: Floats) -> Floats:
            return np.einsum("...d,...d", rate * discount if is_money(item) else rate, in_stock)

        per_offer = self._offer_items(offers[:, None], acceptance, itemised)
        items = {key: total(key, by_day(each)[choice]) for key, each in per_offer.items()}
        if market.holding_cost:
            on_hand = sales.stock_on_hand() @ discount
            items["holding_cost"] = payoff.holding(market, on_hand.reshape(shape))
        for key, amounts in amounts_in(effects).items():
            if amounts.shape[-2] == 1:  # then only sales count, whoever makes them
                added = payoff.rule_extra(amounts, amounts, demand[choice])
            else:
                each_day = amounts[..., None, :, :]
                added = by_day(
                    payoff.rule_extra(each_day[..., :1, :], each_day, acceptance[choice])
                )
            items[item_of(*key)] = amounts[..., 0, 0] + total(item_of(*key), added)

        memory = effects.get(MEMORY, np.zeros((1, 2), dtype=int))
        delivered = flat(self._delivered(periods_left) * moving)
        empty = np.where(moving, states.successor(0, memory[..., 0, 0], 0), state)
        left = sales.stock_left(flat(empty) + delivered, states.stock - delivered)
        counted = {key: each for key, each in effects.items() if key[0].endswith(BY_UNITS)}
        if not (counted or counts_units(memory)):
            return Step(items, left)

        units = left.by_entry(stock + flat(empty) + delivered) - left.target

        def by_entry(table: Any) -> Any:
            rows = table.reshape(-1, table.shape[-1])
            return rows[left.by_entry(flat(np.arange(len(rows)).reshape(table.shape[:-2]))), units]

        for key, amounts in counted.items():
            items[item_of(*key)] += left.expectation(by_entry(amounts)).reshape(shape)
        if counts_units(memory):
            change = by_entry(memory[..., :1, :] - memory[..., :1, :1])
            left = left._replace(target=left.target + change * states.inventories)
        return Step(items, left)

    def _days(self, periods_left: int, offers: Floats) -> tuple[Floats, Floats, Floats]:
        """lambda (days, audiences), alpha (offers, days or 1, audiences), and g^d.

        Where it does not matter on which day a sale is made, all the days count as one.
        """
        market = self.market
        days = market.intervals(periods_left)
        rates, discount = market.rates[days], payoff.day_weights(market, periods_left)
        if market.is_steady(periods_left) and not market.holding_cost:
            rates, discount = rates.sum(axis=0, keepdims=True), discount[:1]
        days = days if np.ptp(market.valuation_factors[days]) else days[:1]
        return rates, market.acceptance(offers[:, None], interval=days[:, None]), discount
