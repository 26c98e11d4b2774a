"""Methods and settings of a user's class that look meant to override one of ours, and do not."""

import inspect
from difflib import get_close_matches
from typing import Any

from upsell_mdp.model.constraint import HOOKS, Constraint, ExpectationConstraint, overrides

_NEAR = 0.72  # difflib's similarity; any lower, and helpers' names are taken for typos


def misspellings(instance: Any, base: type) -> list[str]:
    """A warning for each attribute of `instance`'s own classes that nothing will ever read."""
    own = {
        name: value
        for kind in type(instance).__mro__
        if kind not in base.__mro__
        for name, value in vars(kind).items()
    }
    known = [*vars(base), *HOOKS] if base is Constraint else vars(base)
    unset = [
        name
        for name in dict.fromkeys(known)
        if name[0] != "_" and name not in own and name != "name"
    ]
    used = {name for value in own.values() for name in _names_in(value)}
    used |= set(getattr(instance, "__dataclass_fields__", ()))
    unread = {name for name in own.keys() - used if callable(own[name])}
    used |= {*dir(base), *known}
    return _unheeded(instance, unread) + [
        f"{instance.name} defines `{name}`, which is never used. Did you mean `{close[0]}`?"
        for name in own
        if name[0] != "_"
        and name not in used
        and (close := get_close_matches(name.lower(), unset, 1, _NEAR))
    ]


def _unheeded(rule: Any, unread: set[str]) -> list[str]:
    """The same for a constraint's methods that have the right name, but are no hook."""
    if not isinstance(rule, Constraint):
        return []
    notes = []
    if "reward" in unread and not overrides(rule, "reward"):
        notes.append(f"{rule.name}: `reward` is not used: it must take memory, offer and outcome.")
    if "demand" in unread and not overrides(rule, "demand"):
        notes.append(
            f"{rule.name}: `demand` is not used: it must take memory and offer, "
            "and always return a Demand."
        )
    if {"measure", "least"} <= unread and not isinstance(rule, ExpectationConstraint):
        notes.append(f"{rule.name}: `measure` is not used: subclass ExpectationConstraint.")
    return notes


def _names_in(value: Any) -> set[str]:
    """The names that a method's code mentions."""
    function = next(
        (getattr(value, k) for k in ("fget", "func", "__func__") if hasattr(value, k)), value
    )
    code = getattr(function, "__code__", function)
    if not inspect.iscode(code):
        return set()
    return set(code.co_names).union(*map(_names_in, code.co_consts))
