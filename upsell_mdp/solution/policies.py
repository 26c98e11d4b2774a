"""Solutions and users' functions as policies for a given problem."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from upsell_mdp.errors import InputError, suggestion
from upsell_mdp.model import checks
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.policy import Policy
from upsell_mdp.model.problem import Problem, day_length, require_problem
from upsell_mdp.model.states import States
from upsell_mdp.solution.solution import Solution

AnyPolicy: TypeAlias = Solution | Callable[..., Any]
_STATE_ARGUMENTS = ("periods_left", "stock", "regular_stock", "days_left")


def bind(policy: AnyPolicy, problem: Problem | None) -> tuple[Policy, Problem]:
    """`policy` on the states of `problem`, which for a solution defaults to its own."""
    if isinstance(policy, Solution):
        if problem is None or problem is policy.problem:
            return policy.plan.policy, policy.problem
        return _Transplanted(policy, require_problem(problem)), problem
    if not callable(policy):
        raise InputError(f"A policy is a Solution or a function, not {checks.shown(policy)}.")
    return _FromFunction(policy, problem := require_problem(problem)), problem


class _Transplanted(Policy):
    """A solution's policy in another market."""

    def __init__(self, solution: Solution, problem: Problem) -> None:
        self._policy, home = solution.plan.policy, solution.problem
        own = self._policy.states
        known = {product.name: k for k, product in enumerate(home.regular, 1)}
        faults = [
            f'it has no offer for buyers of "{r.name}"'
            for r in problem.regular
            if r.name not in known
        ]
        if problem.promotional.stock > own.stock:
            faults.append(f"it covers {own.stock} units, not {problem.promotional.stock}")
        # Two seasons in days are matched by the clock, whatever periods each has.
        self._pace = (
            home.periods / home.days / (problem.periods / problem.days)
            if home.days and problem.days
            else 1.0
        )
        if round(problem.periods * self._pace) > home.periods:
            faults.append("it covers a shorter season")
        if self._pace != 1 and len(own.memories) > 1:
            faults.append(f"its memory needs periods_per_day = {day_length(home)}")
        if faults:
            raise InputError(f"The solution does not fit this problem: {'; '.join(faults)}.")
        needed = States.of(problem).regular_stock.keys() | own.regular_stock.keys()
        tracked = {
            r.name: r.stock for r in problem.regular if r.stock is not None and r.name in needed
        }
        self.states = States(problem.promotional.stock, tracked, own.memories)
        self._audiences = [0, *(known[product.name] for product in problem.regular)]

    def _at_home(self, periods_left: int, state: Ints) -> tuple[int, Ints]:
        here, own = self.states, self._policy.states
        regular = [
            np.minimum(here.regular_stock_in(state, name), most)
            if name in here.regular_stock
            else most
            for name, most in own.regular_stock.items()
        ]
        cell = state // here.inventories, *regular, here.stock_in(state)
        return math.ceil(periods_left * self._pace - 1e-9), np.ravel_multi_index(cell, own.shape)

    def offers(self, periods_left: int, state: Ints) -> Floats:
        return self._policy.offers(*self._at_home(periods_left, state))[:, self._audiences]

    def memory_after(self, periods_left: int, state: Ints) -> Ints | None:
        memory = self._policy.memory_after(*self._at_home(periods_left, state))
        return None if memory is None else memory[:, self._audiences]


def _arguments(function: Callable[..., Any]) -> tuple[list[str], list[str]]:
    """What to pass by position, and what by name.

    A parameter with a known name gets that. Any other is the periods left if it comes first, the
    stock if second, and the regular stock if third.
    """
    parameters = list(inspect.signature(function).parameters.values())
    known = [each.name for each in parameters if each.name in _STATE_ARGUMENTS]
    positional: list[str] = []
    for place, each in enumerate(parameters):
        role = _STATE_ARGUMENTS[place] if place < 3 else None
        if each.kind == each.VAR_KEYWORD:
            known = list(_STATE_ARGUMENTS)
        elif each.kind == each.VAR_POSITIONAL:
            positional += [name for name in _STATE_ARGUMENTS[place:2] if name not in known]
        elif each.name in _STATE_ARGUMENTS:
            if each.kind != each.KEYWORD_ONLY and len(positional) == place:
                positional.append(each.name)
        elif each.default is not each.empty and (
            known or place > 1 or each.kind == each.KEYWORD_ONLY
        ):
            continue  # a setting of the function's own
        elif role and role not in known and each.kind != each.KEYWORD_ONLY:
            positional.append(role)
        else:
            raise InputError(
                f'It is unclear what the policy\'s parameter "{each.name}" stands for. Name its '
                f"parameters from: {', '.join(_STATE_ARGUMENTS)}."
            )
    return positional, [name for name in known if name not in positional]


class _FromFunction(Policy):
    """A user's function, called once for each state that is asked about."""

    def __init__(self, function: Callable[..., Any], problem: Problem) -> None:
        self._function = function
        self._products = [product.name for product in problem.regular]
        self._per_day = day_length(problem)
        self._positional, self._named = _arguments(function)
        wanted = {*self._positional, *self._named}
        if "periods_left" not in wanted and "days_left" in wanted and not problem.days:
            raise InputError("The policy takes days_left, but the problem is stated in periods.")
        self.states = States.of(problem)
        if "regular_stock" in wanted:
            self.states = self.states.with_ample_stock()

    def offers(self, periods_left: int, state: Ints) -> Floats:
        offers = np.zeros((len(state), 1 + len(self._products)))
        for row in np.flatnonzero(self.states.stock_in(state)):
            offers[row] = self._ask(periods_left, int(state[row]))
        return offers

    def _ask(self, periods_left: int, state: int) -> list[float]:
        states = self.states
        regular = {name: states.regular_stock_in(state, name) for name in states.regular_stock}
        days_left = periods_left / self._per_day if self._per_day else None
        values = periods_left, states.stock_in(state), regular, days_left
        known = dict(zip(_STATE_ARGUMENTS, values, strict=True))
        answer = self._function(
            *map(known.get, self._positional), **{name: known[name] for name in self._named}
        )
        try:
            return self._prices(answer)
        except InputError as error:
            raise error.within(f"The policy, with {states.describe(state, periods_left)}") from None

    def _prices(self, answer: Any) -> list[float]:
        if hasattr(answer, "price"):
            answer = answer.price, answer.discounts
        price, discounts = (
            answer if isinstance(answer, tuple | list) and len(answer) == 2 else (answer, {})
        )
        price = checks.number(price, 0, name="the price")
        if not isinstance(discounts, Mapping):
            discounts = dict.fromkeys(self._products, discounts)
        for name in discounts.keys() - self._products:
            raise InputError(
                f'there is no regular product "{name}". {suggestion(name, self._products)}'
            )
        amounts = (
            checks.number(discounts.get(k, 0), 0, price, f'the discount after "{k}"')
            for k in self._products
        )
        return [price, *(price - amount for amount in amounts)]
