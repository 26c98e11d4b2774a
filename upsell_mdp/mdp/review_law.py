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
alpha(p / v). Their noise makes N negative binomial, and so does an uncertain forecast: its level
has the mean and the variance of the state's `Belief`, whose exposure then grows by the sum of q_d.
"""

from itertools import zip_longest
from typing import Any

import numpy as np

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import UnsupportedError
from upsell_mdp.mdp import payoff
from upsell_mdp.mdp.belief import expected_units
from upsell_mdp.mdp.law import Law, Step, Transitions, is_money, item_of, ranges
from upsell_mdp.mdp.policy import BY_UNITS, MEMORY, Actions, Effects, amounts_in
from upsell_mdp.mdp.sales import Sales
from upsell_mdp.mdp.states import States, counts_units, labelled
from upsell_mdp.model.market import Market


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
        if states.belief and states.delivered:
            raise UnsupportedError(
                "forecast_error cannot be combined with deliveries: the belief takes the units "
                "sold from the stock, and cannot tell for how long it was sold out.\nLeave out "
                "one of them. demand_noise does work with deliveries."
            )
        self._learns = bool(states.belief and states.belief.is_about(market))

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
        dispersion = (1 + noise[:, 0] ** 2) * (1 + market.demand_noise**2) - 1
        sales, scale = Sales(traffic * demand, dispersion, flat(choice), stock), traffic[choice]
        if self._learns:
            if noise.any():
                raise UnsupportedError(
                    "forecast_error cannot be combined with a rule's noise. Use demand_noise."
                )
            sales, level = self._believed(periods_left, flat(state), sales)
            scale = scale * level.reshape(*shape, 1)
        in_stock = sales.time_in_stock().reshape(*shape, -1)
        if (scale != 1).any():
            in_stock *= scale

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
        empty = flat(np.where(moving, memory[..., 0, 0] * states.inventories, state))
        left = sales.stock_left(states, empty, delivered)
        counted = {key: each for key, each in effects.items() if key[0].endswith(BY_UNITS)}
        if counted or counts_units(memory):
            items, left = self._counting(
                items, left, stock + empty + delivered, counted, memory, shape
            )
        if states.belief and periods_left > 1:
            forecast = states.belief.forecast
            expected = traffic[:, 0] * expected_units(forecast, periods_left, offers / valuation)
            exposure = flat(states.exposure_in(state, periods_left) + expected[choice])
            left = self._with_exposure(left, periods_left - 1, exposure, flat(moving))
        return Step(items, left)

    def _believed(self, periods_left: int, state: Ints, sales: Sales) -> tuple[Sales, Floats]:
        """`sales` with each row's posterior level in its demand, and the mean of that level."""
        states, case = self.states, sales.case
        assert states.belief is not None
        sold = states.stock - states.stock_in(state)
        level, variance = states.belief.posterior(sold, states.exposure_in(state, periods_left))
        dispersion = (1 + sales.dispersion[case]) * (1 + variance) - 1
        demand = sales.demand[case] * level[:, None]
        return Sales(demand, dispersion, np.arange(len(case)), sales.stock), level

    def _with_exposure(
        self, rows: Transitions, periods_left: int, exposure: Floats, moving: Bools
    ) -> Transitions:
        """Each row twice: at the knot below its next exposure, and at the one above."""
        assert self.states.belief is not None
        below, share = self.states.belief.split(periods_left, exposure)
        knots = np.column_stack([below, below + 1]) * moving[:, None] * self.states.shape[-1]
        lengths = np.repeat(rows.lengths, 2)
        entry = ranges(np.repeat(rows.starts, 2), lengths)
        return Transitions(
            rows.probability[entry] * np.repeat(np.column_stack([1 - share, share]), lengths),
            rows.target[entry] + np.repeat(knots, lengths),
            2 * rows.lengths,
        )

    def _counting(
        self,
        items: dict[str, Any],
        left: Transitions,
        unsold: Ints,
        counted: Effects,
        memory: Ints,
        shape: tuple[int, ...],
    ) -> Step:
        """With the amounts and the memory that go by the units. `unsold` is the target for none."""
        if self.states.levels is not None:
            raise UnsupportedError(
                "A rule that reads outcome.units needs every stock level. Set stock_levels to more "
                "than the stock."
            )
        units = left.by_entry(unsold) - left.target

        def by_entry(table: Any) -> Any:
            rows = table.reshape(-1, table.shape[-1])
            row = np.broadcast_to(np.arange(len(rows)).reshape(table.shape[:-2]), shape)
            return rows[left.by_entry(row.ravel()), units]

        for key, amounts in counted.items():
            items[item_of(*key)] += left.expectation(by_entry(amounts)).reshape(shape)
        if counts_units(memory):
            change = by_entry(memory[..., :1, :] - memory[..., :1, :1])
            left = left._replace(
                target=left.target + change * self.states.inventories, is_tidy=False
            )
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
