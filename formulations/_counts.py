from numbers import Real

from upsell_mdp import InputError


def require_count(value: object, least: int = 0) -> None:
    """Refuse a setting that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 != 0 or value < least:
        raise InputError(f"needs a whole number of at least {least}, not {value!r}.")
