"""Checks of the settings that a problem file gives a constraint."""

from contextlib import suppress
from typing import Any

from upsell_mdp import InputError


def require_count(value: Any, least: int = 0) -> int:
    """A setting of any numeric type as an int. It must be a whole number of at least `least`."""
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    with suppress(TypeError, ValueError, ArithmeticError):
        if not isinstance(number, bool) and int(number) == number >= least:
            return int(number)
    raise InputError(f"needs a whole number of at least {least}, not {value!r}.")


def require_amount(value: Any, most: float = 1e30) -> float:
    """A setting of any numeric type as a float. It must lie between 0 and `most`."""
    with suppress(TypeError, ValueError, ArithmeticError):
        if not isinstance(value, bool | str) and 0 <= float(value) <= most:
            return float(value)
    wanted = "of at least 0" if most == 1e30 else f"from 0 to {most:g}"
    raise InputError(f"needs a finite number {wanted}, not {value!r}.")
