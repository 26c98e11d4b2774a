"""Policies that no solver made for the problem: a function, or a solution of another market."""

import inspect
from collections.abc import Callable, Container, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from upsell_mdp import checks
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InputError, suggestion, warn
from upsell_mdp.mdp.laws import transition_law
from upsell_mdp.mdp.states import MEMORY, Effects, Policy, States
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem

LAST_PRICE = "last_price"
_STATE_ARGUMENTS = ("periods_left", "stock", "regular_stock", "days_left")
_HISTORY_ARGUMENTS = ("memory", LAST_PRICE)
_NAMES = f"Name its parameters from: {', '.join(_STATE_ARGUMENTS + _HISTORY_ARGUMENTS)}."
_OTHER_MEANINGS = {"period", "day", "days", "week", "date", "price", "discount"}


def _reads_history(parameter: inspect.Parameter) -> bool:
    """One of these names with a default of the function's own is left to it."""
    optional = parameter.default is None and parameter.kind != parameter.KEYWORD_ONLY
    return parameter.name in _HISTORY_ARGUMENTS and (
        optional or parameter.default is parameter.empty
    )


def arguments_of(function: Callable[..., Any], problem: Problem) -> tuple[list[str], list[str]]:
    """What to pass by position, and what by name.

    A parameter with a known name gets that. Any other is the periods left if it comes first, the
    stock if second, and the regular stock if third.
    """
    parameters = list(inspect.signature(function).parameters.values())
    known = [p.name for p in parameters if p.name in _STATE_ARGUMENTS or _reads_history(p)]
    positional: list[str] = []
    for place, each in enumerate(parameters):
        role = _STATE_ARGUMENTS[place] if place < 3 else None
        if each.kind == each.VAR_KEYWORD:
            known = list(dict.fromkeys([*known, *_STATE_ARGUMENTS]))
        elif each.kind == each.VAR_POSITIONAL:
            positional += [name for name in _STATE_ARGUMENTS[place:2] if name not in known]
        elif each.name in known:
            if each.kind != each.KEYWORD_ONLY and len(positional) == place:
                positional.append(each.name)
        elif each.default is not each.empty and (
            known or place > 1 or each.kind == each.KEYWORD_ONLY
        ):
            continue  # a setting of the function's own
        elif role and role not in known and each.kind != each.KEYWORD_ONLY:
            positional.append(role)
            if each.name.lower() in _OTHER_MEANINGS:
                warn(f'The policy\'s parameter "{each.name}" gets {role}, by its place. {_NAMES}')
        else:
            raise InputError(
                f'It is unclear what the policy\'s parameter "{each.name}" stands for. {_NAMES}'
            )
    if "days_left" in known and "periods_left" not in known + positional and not problem.days:
        raise InputError("The policy takes days_left, but the problem is stated in periods.")
    return positional, [name for name in known if name not in positional]


class FromFunction(Policy):
    """The function is called once for each state that is asked about."""

    def __init__(self, function: Callable[..., Any], problem: Problem) -> None:
        self._function, self._season = function, problem.season
        self._optional = {product.name: product.offer_cost > 0 for product in problem.regular}
        self._positional, self._named = arguments_of(function, problem)
        self.reads = {*self._positional, *self._named}
        # On a grid of stocks, a split between two levels would be a risk.
        self.states = States.of(problem) if problem.risk_aversion else States.to_value(problem)
        if "regular_stock" in self.reads and not self._season.reviews:
            self.states = self.states.with_ample_stock()

    def offers(
        self, periods_left: int, state: Ints, memory: Mapping[str, Hashable] | None = None
    ) -> Floats:
        """`memory` is by constraint name, with the last price beside them, for all these states."""
        history, season = dict(memory or {}), self._season
        known = {
            "periods_left": periods_left,
            "days_left": float(season.time_left(periods_left)) if season.days else None,
            LAST_PRICE: history.pop(LAST_PRICE, None),
            "memory": history,
        }
        offers = np.zeros((len(state), 1 + len(self._optional)))
        for row in np.flatnonzero(self.states.stock_in(state)):
            offers[row] = self._ask(known, int(state[row]))
        return offers

    def _ask(self, known: dict[str, Any], state: int) -> list[float]:
        states = self.states
        regular = {name: states.regular_stock_in(state, name) for name in states.regular_stock}
        known |= {
            "stock": int(states.stock_in(state)),
            "regular_stock": {**states.ample_stock, **regular},
        }
        answer = self._answer(known)
        try:
            return self._prices(answer)
        except InputError as error:
            where = states.describe(state, known["periods_left"])
            raise error.within(f"The policy, with {where}") from None

    def _answer(self, known: dict[str, Any]) -> Any:
        return self._function(
            *map(known.get, self._positional), **{name: known[name] for name in self._named}
        )

    def _prices(self, answer: Any) -> list[float]:
        if hasattr(answer, "price"):
            answer = answer.price, answer.discounts
        is_pair = type(answer) is not float and checks.is_list(answer) and len(answer) == 2
        price, discounts = answer if is_pair else (answer, {})
        price, products = checks.number(price, 0, name="the price"), self._optional
        if not isinstance(discounts, Mapping):
            by_name = hasattr(discounts, "to_dict")  # a pandas Series
            discounts = discounts.to_dict() if by_name else dict.fromkeys(products, discounts)
        for name in discounts.keys() - products.keys():
            raise InputError(f'there is no regular product "{name}". {suggestion(name, products)}')
        return [price, *(self._net(price, name, discounts.get(name, 0)) for name in products)]

    def _net(self, price: float, product: str, discount: Any) -> float:
        if discount is None and self._optional[product]:
            return NO_OFFER
        return price - checks.number(discount, 0, price, f'the discount after "{product}"')


class Transfer:
    """How a product's states in `problem` stand to those, its `own`, of a policy made for `home`.

    Two seasons in days are matched by the clock, whatever periods each has. So with `review_days`,
    a policy for every shopper is looked up at each review, and its terms are then held.

    Attributes:
        states: Those in `problem`. They have the policy's memories.
        audiences: For each audience in `problem`, its number at home; -1 if it is a `stranger`.
    """

    def __init__(
        self, own: States, home: Problem, problem: Problem, strangers: Container[str] = ()
    ) -> None:
        self._own, self._home, self._here = own, home.season, problem.season
        known = {product.name: k for k, product in enumerate(home.regular, 1)}
        faults = [
            f'it has no offer for buyers of "{r.name}"'
            for r in problem.regular
            if r.name not in known and r.name not in strangers
        ]
        here = States.to_value(problem)
        if here.stock > own.stock:
            faults.append(f"it covers {own.stock} units, not {here.stock}")
        names = [[each.name for each in x.regular] for x in (home, problem)]
        if own.belief and (here.stock, self._here, names[1]) != (own.stock, self._home, names[0]):
            faults.append("its belief needs the same stock, reviews and products")
        if faults := faults + self._calendar_faults():
            raise InputError(f"The solution does not fit this problem: {'; '.join(faults)}.")
        needed = here.regular_stock.keys() | own.regular_stock.keys()
        tracked = {
            r.name: r.stock for r in problem.regular if r.stock is not None and r.name in needed
        }
        self.states = replace(
            own,
            stock=here.stock,
            delivered=here.delivered,
            levels=own.levels if own.belief else here.levels,
            regular_stock=tracked,
            ample_stock={},
        )
        self._law = transition_law(Market.of(problem), self.states)
        self.audiences = np.array([0, *(known.get(each.name, -1) for each in problem.regular)])

    def _calendar_faults(self) -> list[str]:
        home, here = self._home, self._here
        by_clock, remembers = home.days and here.days, len(self._own.memories) > 1
        if (here.length > home.length) if by_clock else (here.periods > home.periods):
            return ["it covers a shorter season"]
        if home.reviews:
            times = [{each.length - day for day in each.reviews or ()} for each in (here, home)]
            if not (here.reviews and times[0] <= times[1]):
                return ["its terms are set only at its own review_days, which this problem lacks"]
        elif here.reviews and not by_clock:
            return ["it is in periods, and this problem has review_days"]
        elif by_clock and here.periods_per_day not in (None, home.periods_per_day) and remembers:
            return [f"its memory needs periods_per_day = {home.periods_per_day}"]
        return []

    def at_home(self, periods_left: int, state: Ints) -> tuple[int, Ints]:
        """The period and the states in which the policy is looked up."""
        here, own = self.states, self._own
        regular = [
            np.minimum(here.regular_stock_in(state, name), most)
            if name in here.regular_stock
            else most
            for name, most in own.regular_stock.items()
        ]
        knot = [here.knot_in(state)] if own.belief else []
        cell = state // here.inventories, *knot, *regular, own.level_of(here.stock_in(state))
        if self._home.days and self._here.days:
            periods_left = max(self._home.period_at(self._here.time_left(periods_left)), 1)
        return periods_left, np.ravel_multi_index(cell, own.shape)

    def carried(self, state: Ints, effects: Effects) -> Effects:
        """Of a policy's effects at home, its memory goes with it. What its rules paid does not."""
        if (memory := effects.get(MEMORY)) is None:
            return {}
        if not self._own.delivered:  # at home a stock-out was the end
            kept = (state // self.states.inventories)[:, None, None]
            memory = np.where(self.states.stock_in(state)[:, None, None] > 0, memory, kept)
        self._law.require_followable("this solution", memory)
        return {MEMORY: memory if memory.shape[1] == 1 else memory[:, self.audiences]}


class InOtherMarket(Transfer, Policy):
    """One product's `policy`, which was made for `home`, on the states of `problem`."""

    def __init__(self, policy: Policy, home: Problem, problem: Problem) -> None:
        super().__init__(policy.states, home, problem)
        self._policy = policy

    def offers(self, periods_left: int, state: Ints) -> Floats:
        return self._policy.offers(*self.at_home(periods_left, state))[:, self.audiences]

    def shared_offers(self, periods_left: int, state: Ints) -> tuple[Floats, Ints]:
        period, state = self.at_home(periods_left, state)
        distinct, place = np.unique(state, return_inverse=True)
        offers, row = self._policy.shared_offers(period, distinct)
        return offers[:, self.audiences], row[place]

    def effects(self, periods_left: int, state: Ints) -> Effects:
        return self.carried(state, self._policy.effects(*self.at_home(periods_left, state)))


def namesakes(home: Problem, problem: Problem) -> list[int]:
    """For each product of `problem`, its number in `home`. A lone one need not keep its name."""
    if len(home.items) == len(problem.items) == 1:
        return [0]
    known = {checks.name_key(each.name): j for j, each in enumerate(home.items)}
    for each in problem.items:
        if checks.name_key(each.name) not in known:
            raise InputError(f'The solution does not fit this problem: it lacks "{each.name}".')
    return [known[checks.name_key(each.name)] for each in problem.items]
