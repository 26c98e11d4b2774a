"""From a state as users give it to a period and a state number."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from upsell_mdp.errors import InputError, suggestion
from upsell_mdp.model import checks
from upsell_mdp.model.problem import Problem, day_length
from upsell_mdp.model.states import States


def find_period(
    problem: Problem, periods: int, periods_left: Any, days_left: Any, least: int
) -> int:
    """The periods left; all of them if neither is given. A day's first period stands for it."""
    if days_left is None:
        return (
            periods
            if periods_left is None
            else checks.whole(periods_left, least, periods, "periods_left")
        )
    if not (problem.days and (per_day := day_length(problem))):
        raise InputError("This problem is stated in periods, not days. Give periods_left.")
    days = checks.number(days_left, 0, problem.days, "days_left")
    if least and not days:
        raise InputError("days_left must be above 0: today counts as a day left.")
    period = max(math.ceil(days * per_day - 1e-6), least)
    if periods_left not in (None, period):
        raise InputError("periods_left and days_left disagree. Give only one of them.")
    return period


def find_state(
    problem: Problem,
    states: States,
    periods_left: int,
    stock: Any,
    regular_stock: Mapping[str, int] | None,
    memory: Mapping[str, Hashable] | None,
) -> int:
    """The state's number. What is not given is as at the start."""
    for name, given in (("regular_stock", regular_stock), ("memory", memory)):
        if given is not None and not isinstance(given, Mapping):
            raise InputError(f"{name} must be a dict by name, not {checks.shown(given)}.")
    units = dict(states.regular_stock)
    products = {product.name: product for product in problem.regular} if regular_stock else {}
    for name, left in (regular_stock or {}).items():
        if name not in products:
            raise InputError(f'There is no regular product "{name}". {suggestion(name, products)}')
        if name in units:
            units[name] = checks.whole(left, 0, units[name], f'The stock of "{name}"')
        elif checks.whole(left, name=f'The stock of "{name}"') < periods_left:
            raise InputError(
                f'This solution was made for "{name}" never running out, and {left} units might. '
                "Solve again with that stock."
            )
    on_hand = states.stock if stock is None else checks.whole(stock, 0, states.stock, "stock")
    cell = _find_memory(states, memory) if memory else 0, *units.values(), on_hand
    return int(np.ravel_multi_index(cell, states.shape))


def _find_memory(states: States, given: Mapping[str, Hashable]) -> int:
    opening = states.memories[0]
    for name in given:
        if name not in opening:
            raise InputError(
                f'No constraint with a memory is named "{name}". {suggestion(name, opening)}'
            )
    wanted = {**opening, **given}
    distances = [
        max(_distance(wanted[name], each[name]) for name in opening) for each in states.memories
    ]
    nearest = int(np.argmin(distances))
    if distances[nearest] == math.inf:
        raise InputError(f"The memory {wanted} is not of the form {dict(states.memories[-1])}.")
    if distances[nearest] > 5e-4:  # a price may be given as it was printed
        raise InputError(
            f"The memory {wanted} cannot arise in this solution. The nearest that can is "
            f"{dict(states.memories[nearest])}."
        )
    return nearest


def _distance(given: Any, known: Any) -> float:
    if given == known or str(given) == str(known):
        return 0.0
    if isinstance(known, tuple) and checks.is_list(given) and len(given) == len(known):
        return max(map(_distance, given, known), default=0.0)
    if (
        isinstance(given, int | float)
        and isinstance(known, int | float)
        and math.isfinite(given - known)
    ):
        return (
            abs(given - known) / max(abs(given), abs(known))
            if isinstance(known, float)
            else abs(given - known)
        )
    return math.inf
