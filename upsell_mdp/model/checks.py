"""Checks of single values, with the messages that users read."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from upsell_mdp.errors import InputError

ROUNDING = 1e-6
"""How far chances may be from adding up to 1. They are then scaled to add up exactly."""


def number(value: Any, low: float = -math.inf, high: float = math.inf, name: str = "") -> float:
    """`value` as a finite float within the bounds."""
    if type(value) not in (float, int) and (isinstance(value, bool) or not isinstance(value, Real)):
        raise _fault(name, f"must be a number, not {shown(value)}.")
    if value != value or abs(value) == math.inf:
        raise _fault(name, f"must be a finite number, not {value}.")
    if value < low:
        wanted = "cannot be negative" if low == 0 else f"must be at least {low:,}"
        raise _fault(name, f"{wanted}, and is {value}.")
    if value > high:
        raise _fault(name, f"must be at most {high:,}, and is {value}.")
    if abs(value) > 1e30:
        raise _fault(name, "is too large: numbers are limited to 1e30.")
    return float(value)


def positive(value: Any, name: str = "") -> float:
    """`value` as a finite float above 0."""
    if (result := number(value, name=name)) <= 0:
        raise _fault(name, f"must be above 0, and is {value}.")
    return result


def whole(value: Any, low: float = 0, high: float = math.inf, name: str = "") -> int:
    """`value` as an int within the bounds."""
    if not number(value, low, high, name).is_integer():
        raise _fault(name, f"must be a whole number, not {value}.")
    return int(value)


def is_list(value: object) -> bool:
    """Whether `value` is a list, tuple, array or the like."""
    return (
        isinstance(value, Iterable)
        and not isinstance(value, str | bytes | Mapping)
        and getattr(value, "ndim", 1) > 0
    )


def numbers(values: Any, low: float, high: float = math.inf, name: str = "") -> tuple[float, ...]:
    """`values` as a non-empty tuple of finite floats within the bounds."""
    if not is_list(values):
        raise _fault(name, f"must be a list of numbers, not {shown(values)}.")
    checked = []
    faults: list[str] = []
    for place, value in enumerate(values, 1):
        try:
            checked.append(number(value, low, high, f"{name} entry {place}".lstrip()))
        except InputError as error:
            faults += error.faults
    if faults:
        raise InputError(*faults[:5])
    if not checked:
        raise _fault(name, "is an empty list.")
    return tuple(checked)


def shown(value: object) -> str:
    """A user's value as it should appear in a message."""
    text = f'the text "{value}"' if isinstance(value, str) else repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def _fault(name: str, cause: str) -> InputError:
    return InputError(f"{name} {cause}".lstrip())
