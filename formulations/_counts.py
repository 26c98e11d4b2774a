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
