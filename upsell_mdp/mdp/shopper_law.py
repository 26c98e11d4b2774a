"""The paper's period, which brings at most one shopper.

Audience k gets an offer with probability lambda_k, and accepts its net price p_k with probability
alpha_k(p_k). Audience 0 is the direct shoppers. Then

    r(s, a) = sum over k of lambda_k (alpha_k (p_k - unit cost) - offer cost_k)
              - holding cost * stock + what the rules pay

A sale takes one unit from the stock. A buyer of a limited regular product takes one of that too,
whether or not the offer is accepted. The rules' traffic factor multiplies every lambda_k, and their
valuation factor v turns alpha_k(p) into alpha_k(p / v).
"""

from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InputError
from upsell_mdp.mdp import payoff
from upsell_mdp.mdp.law import Law, Step, Transitions, item_of
from upsell_mdp.mdp.policy import MEMORY, Actions, amounts_in

_NOBODY = 1e-14  # a smaller probability that nobody comes is rounding


class Outcomes(NamedTuple):
    """A period, by who comes. Nobody coming counts as a refusal by audience 0."""

    items: dict[str, Any]
    refused: Floats
    """(..., audiences): the probability that this audience gets an offer, and refuses."""
    accepted: Floats
    target: Ints
    """(..., audiences or 1, 2): the next state after a refusal, and after a sale."""

    def transitions(self, state: Ints, moving: Any) -> Transitions:
        """Their distribution. Where `moving` is false, the state stays as it is."""
        refused, accepted, target = self[1:]
        if target.shape[-2] == 1:  # it does not matter who came
            ones = np.ones((accepted.shape[-1], 1))
            refused, accepted = refused @ ones, accepted @ ones
        probability = np.empty((*accepted.shape, 2))
        probability[..., 0], probability[..., 1] = refused, accepted
        probability = probability.reshape(*probability.shape[:-2], -1)
        target = target.reshape(*target.shape[:-2], -1)
        if moving is not True:
            target = np.where(moving[..., None], target, state[..., None])
        shape = np.broadcast_shapes(probability.shape[:-1], target.shape[:-1])
        return Transitions.of(probability, target, shape)


class ShopperLaw(Law):
    """The law for one shopper."""

    many_units = False

    def _step(
        self, periods_left: int, state: Ints, actions: Actions, moving: Any, itemised: bool
    ) -> Step:
        outcomes = self.outcomes(periods_left, state, actions, itemised=itemised)
        return Step(outcomes.items, outcomes.transitions(state, moving))

    def require_followable(self, name: str, memory: Ints, allowed: Any = True) -> None:
        """It follows any memory."""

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

        Given a `buyer`, it is conditional on a shopper having bought that regular product. The
        actions then have two audiences: 0 and that one.
        """
        market, states, effects = self.market, self.states, actions.effects
        offers, choice, demand = actions.with_demand()
        interval, audiences = market.interval(periods_left), [0, buyer] if buyer else slice(None)
        products = market.products[buyer - 1 : buyer] if buyer else market.products
        on_sale, inventory = states.after_regular_sale(state[..., None], products)
        rates = np.array([0.0, 1.0]) if buyer else market.rates[interval]
        rates = rates * on_sale if states.regular_stock else rates
        if not buyer and (demand[:, 0] != 1).any():
            traffic = np.broadcast_to(demand[:, 0], len(offers))[choice]
            self._require_one_shopper(periods_left, state, actions, traffic)
            rates = rates * traffic[..., None]

        def expected(per_offer: Floats) -> Floats:
            return (
                per_offer @ rates if rates.ndim == 1 else np.einsum("...k,...k", per_offer, rates)
            )

        acceptance = market.acceptance(offers / demand[:, 1:2], audiences, interval)
        per_offer = self._offer_items(offers, acceptance, itemised, audiences)
        items = {key: expected(each[choice]) for key, each in per_offer.items()}
        acceptance = acceptance[choice]
        if market.holding_cost:
            items["holding_cost"] = payoff.holding(market, states.stock_in(state))
        for key, amounts in amounts_in(effects).items():
            added = payoff.rule_extra(amounts[..., :1, :], amounts, acceptance)
            items[item_of(*key)] = amounts[..., 0, 0] + expected(added)

        accepted = rates * acceptance
        refused, nobody = rates - accepted, 1 - rates.sum(axis=-1)
        refused[..., 0] += nobody * (nobody > _NOBODY)
        memory, delivered = effects.get(MEMORY, 0), self._delivered(periods_left)
        target = states.successor(inventory[..., None], memory, np.arange(2), delivered)
        return Outcomes(items, refused, accepted, target)

    def _require_one_shopper(
        self, periods_left: int, state: Ints, actions: Actions, traffic: Floats
    ) -> None:
        market = self.market
        if (arrivals := market.arrivals[market.interval(periods_left)] * traffic.max()) > 1 + 1e-12:
            state, traffic = np.broadcast_arrays(state, traffic)
            busiest = len(traffic.flat) - 1 - traffic.ravel()[::-1].argmax()
            names = " and ".join(name for hook, name in actions.effects if hook == "demand")
            cure = "raise periods_per_day" if market.season.days else "use more, shorter periods"
            raise InputError(
                f"{names}: a traffic of {traffic.max():g} takes the period's arrivals to "
                f"{arrivals:.7g}, above 1, with "
                f"{self.states.describe(int(state.flat[busiest]), periods_left)}.\n"
                f"At most one shopper arrives in a period: {cure}."
            )
