"""Checks of single values and of the size of work, with the messages that users read.

Work is sized before anything large is allocated, by one formula: the entries of its arrays, times
the periods, times a constant. That serves only to refuse what is far too large, and to leave out
what nobody asked for by name. It never sets the accuracy of an answer, and no clock is read, so
every machine computes the same.
"""

import math
import os
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np
from pydantic import BaseModel

from upsell_mdp.errors import InputError, TooLargeError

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


def tidy_name(name: Any) -> str:
    """A product's name without outer or no-break spaces, and with its accents composed."""
    return unicodedata.normalize("NFC", str(name).replace("\xa0", " ").strip())


def name_key(name: Any) -> str:
    """What names are matched by. The keys of a problem file have no letter case."""
    return tidy_name(name).lower()


def shown(value: object) -> str:
    """A user's value as it should appear in a message."""
    text = f'the text "{value}"' if isinstance(value, str) else repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def _fault(name: str, cause: str) -> InputError:
    return InputError(f"{name} {cause}".lstrip())


# Far above any shop's season. Past them, even sizing the work would take too long.
MAX_PERIODS = 5_000_000
MAX_STOCK = 1_000_000
MAX_PRODUCTS = 5_000  # regular ones
MAX_STATES = 20_000_000
MAX_MEMORIES = 20_000
MAX_SECONDS = 1000.0  # work that is counted at more is refused, with advice on making it less
SECONDS_PER_OPERATION = 5e-9  # for an entry, on one core, with arrays too large for its cache
_MEMORY_VARIABLE = "UPSELL_MDP_MEMORY_GB"
_DEFAULT_GIGABYTES = 4.0  # half of an ordinary laptop


def memory_limit() -> float:
    """The bytes that one computation may take."""
    text = os.environ.get(_MEMORY_VARIABLE, _DEFAULT_GIGABYTES)
    try:
        gigabytes = float(text)
    except ValueError:
        gigabytes = math.nan
    if not gigabytes > 0:
        raise InputError(f'{_MEMORY_VARIABLE} is "{text}", not a positive number of gigabytes.')
    return gigabytes * 1e9


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse `what` if its estimated `size` in bytes is over the limit."""
    if size > (limit := memory_limit()):
        raise TooLargeError(
            f"{what} would take about {gigabytes(size)} of memory, and the limit is "
            f"{gigabytes(limit)} (set {_MEMORY_VARIABLE} to change it).\n{advice}"
        )


@dataclass(frozen=True)
class Cost:
    """A rough estimate from a problem's size alone. No clock is read, so every machine agrees.

    Attributes:
        memory: The peak, in bytes.
        seconds: The time on one ordinary core.
    """

    memory: float = 0.0
    seconds: float = 0.0

    def require(self, what: str, advice: str) -> None:
        """Refuse work of this cost if it is past the limit on memory or on time.

        Args:
            what: The work, as the subject of the message.
            advice: A sentence on what to change.

        Raises:
            TooLargeError: If it is past either limit.
        """
        require_memory(self.memory, what, advice)
        if self.seconds > MAX_SECONDS:
            raise TooLargeError(
                f"{what} would take about {self.seconds / 60:,.3g} minutes, "
                f"and the limit is {MAX_SECONDS / 60:.0f}.\n{advice}"
            )


def gigabytes(size: float) -> str:
    """A size in bytes, for messages."""
    amount = min(size, 1e300) / 1e9
    return f"{amount:,.0f} GB" if 100 <= amount < 1e9 else f"{amount:.3g} GB"
