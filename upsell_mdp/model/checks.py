"""Checks of single values, with the messages that users read."""

import math
from collections.abc import Iterable, Mapping
from decimal import Decimal
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np
from pydantic import BaseModel

from upsell_mdp.errors import InputError

ROUNDING = 1e-6
"""How far probabilities may be from adding up to 1. They are then scaled to add up exactly."""

_LONGEST = 10_000_000  # items, beyond which an iterator is taken to be endless
_BUILT_IN = frozenset({float, int, str, bool, type(None)})


def scalar(value: Any) -> Any:
    """A NumPy scalar, 0-d array, `Decimal` or `Fraction` as Python's own; the rest as it is."""
    if type(value) in _BUILT_IN:
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0 and not np.ma.is_masked(value):
        return scalar(value[()])
    if isinstance(value, np.float32 | np.float16):
        return float(str(value))  # 19.99 as it was typed, and not 19.98999977
    if isinstance(value, np.bool_ | np.str_):
        return value.item()
    if isinstance(value, np.timedelta64):  # it passes for an integer, and would lose its unit
        return str(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Decimal) and value.is_nan():
        return math.nan
    return float(value) if isinstance(value, Real | Decimal) else value


def plain(value: Any) -> Any:
    """`value` in Python's own types: dicts for mappings, lists for other containers, and `scalar`s.

    An iterator is used up, once, so that what follows may go over its items again and again.
    """
    if type(value) in _BUILT_IN:
        return value
    if isinstance(value, Mapping):
        return {key: plain(each) for key, each in value.items()}
    return [plain(each) for each in items(value)] if is_list(value) else scalar(value)


def items(values: Iterable[Any]) -> list[Any]:
    """The items of a container or an iterator. Those of a DataFrame or matrix are its rows."""
    if hasattr(values, "ndim") and not np.ma.isMaskedArray(values):
        values = np.asarray(values)
    if len(found := list(islice(values, _LONGEST + 1))) > _LONGEST:
        raise InputError(f"{shown(values)} has more than {_LONGEST:,} items, or never ends.")
    return found


def flag(value: Any, name: str = "") -> bool:
    """`value` as a bool. It may be Python's or NumPy's, or 0 or 1; text such as "no" is refused."""
    if not isinstance(value := scalar(value), int) or value not in (0, 1):
        raise _fault(name, f"must be true or false, not {shown(value)}.")
    return bool(value)


def seed(value: Any, name: str = "seed") -> int:
    """A seed as an int. From a NumPy `Generator`, `RandomState` or `SeedSequence` one is drawn."""
    if isinstance(value, np.random.RandomState):
        return int(value.randint(2**53, dtype=np.int64))
    if isinstance(value, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
        return int(np.random.default_rng(value).integers(2**53))  # JSON holds it exactly
    if type(value := scalar(value)) is int and value >= 0:
        return value
    return whole(value, name=name)


def number(value: Any, low: float = -math.inf, high: float = math.inf, name: str = "") -> float:
    """`value` as a finite float within the bounds. It may be any `scalar` but a bool."""
    if type(value := scalar(value)) not in (float, int):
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
    return int(scalar(value))


def is_list(value: object) -> bool:
    """Whether `value` is a list, tuple, array or the like."""
    return (
        isinstance(value, Iterable)
        and not isinstance(value, str | bytes | Mapping | BaseModel)
        and getattr(value, "ndim", 1) > 0
    )


def numbers(values: Any, low: float, high: float = math.inf, name: str = "") -> tuple[float, ...]:
    """`values` as a non-empty tuple of finite floats within the bounds."""
    if not is_list(values):
        raise _fault(name, f"must be a list of numbers, not {shown(values)}.")
    checked = []
    faults: list[str] = []
    for place, value in enumerate(items(values), 1):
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
