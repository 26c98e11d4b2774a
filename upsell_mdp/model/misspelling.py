"""Methods and settings of a user's class that nothing will read."""

import dis
import inspect
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import fields
from difflib import get_close_matches
from functools import lru_cache
from types import CodeType
from typing import Any

from upsell_mdp.model.constraint import (
    HOOKS,
    Constraint,
    ExpectationConstraint,
    Limits,
    overrides,
)
from upsell_mdp.model.formulation import Formulation

_NEAR = 0.72  # difflib's similarity; any lower, and helpers' names are taken for typos
_GENERATED = {"__eq__", "__hash__", "__repr__", "__lt__", "__le__", "__gt__", "__ge__"}
"""A dataclass's methods, which mention every field."""
_WRAPPED = "fget", "func", "__func__", "__wrapped__"
_SIGNATURES = {
    "reward": "it must take memory, offer and outcome.",
    "demand": "it must take memory and offer, and always return a Demand.",
}


def misspellings(instance: Any, base: type) -> list[str]:
    """A warning for each unread attribute that looks meant for the package."""
    return [f"{instance.name}{text}" for text in _unread(instance, base).values() if text]


def unused(instance: Any, base: type) -> list[str]:
    """A warning for each other unread attribute. It may serve code that is out of sight."""
    return [
        f"{instance.name} defines `{name}`, which neither the package nor its own methods read. "
        "If that is as you meant, start its name with an underscore."
        for name, text in _unread(instance, base).items()
        if not (text or name.isupper())  # a constant may be read in the body of the class
    ]


def _unread(instance: Any, base: type) -> dict[str, str | None]:
    """Each such attribute, with what is wrong if that can be told."""
    if type(instance).__module__.startswith(("upsell_mdp.", "upsell_formulations.")):
        return {}
    is_target = isinstance(instance, ExpectationConstraint)
    interface = ExpectationConstraint if is_target else base
    kinds = [each for each in type(instance).__mro__ if each not in interface.__mro__]
    members = [*map(vars, kinds), getattr(instance, "__dict__", {})]
    known = {name for name in dir(interface) if name[0] != "_"}
    if base is Constraint:
        known = known - {*_SIGNATURES} | {k for k in _SIGNATURES if overrides(instance, k)}
    declared = {
        name: value
        for each in members
        for name, value in each.items()
        if name[0] != "_" and not isinstance(value, classmethod)  # that is a constructor
    }
    if not declared.keys() - known:
        return {}
    read = _names_read([*kinds, *members[-1].values()])
    unset = {*dir(interface), *(HOOKS if base is Constraint else ())} - {*declared, "name"}
    return {
        name: _mistake(instance, name, sorted(each for each in unset if each[0] != "_"))
        for name in declared
        if name not in known | read
    }


def _mistake(instance: Any, name: str, unset: list[str]) -> str | None:
    is_method, cure = callable(getattr(instance, name, None)), None
    limits = [each.name for each in fields(Limits)]
    if isinstance(instance, Formulation):
        if name == "static_discount":
            cure = "Set `discount_multiples = (0, 1)` for one coupon, or `(1,)` to give it always."
        elif name in (*dir(Constraint), *HOOKS, "measure", *limits):
            cure = "It belongs on a Constraint, which the formulation lists in `constraints`."
    elif isinstance(instance, Constraint):
        if name in _SIGNATURES:
            return f": `{name}` is not used: {_SIGNATURES[name]}" if is_method else None
        if name == "measure" and is_method:
            return ": `measure` is not used: subclass ExpectationConstraint."
        if name in (*dir(Formulation), "static_discount"):
            cure = "Such a setting belongs on a Formulation."
        elif name in limits or name == "price_ladder":
            cure = f"Declare it as `limits = Limits({name.removeprefix('price_')}=...)`."
    if not cure and (close := get_close_matches(name.lower(), unset, 1, _NEAR)):
        cure = f"Did you mean `{close[0]}`?"
    return cure and f" defines `{name}`, which is never used. {cure}"


def _names_read(members: Iterable[Any]) -> set[str]:
    """The attributes that these methods read, themselves or through the helpers that they name."""
    names: set[str] = set()
    waiting, seen = list(members), set()
    while waiting:
        if id(value := waiting.pop()) in seen:
            continue
        seen.add(id(value))
        if inspect.isclass(value):
            waiting += [v for k, v in vars(value).items() if k not in _GENERATED]
        elif inspect.isfunction(value):
            attributes, helpers = _mentions(value.__code__)
            names |= attributes
            for each in map(value.__globals__.get, helpers):
                if getattr(each, "__module__", None) == value.__module__:
                    waiting.append(each)
            with suppress(ValueError):  # a cell may be empty
                waiting += [cell.cell_contents for cell in value.__closure__ or ()]
        else:
            wrapped = (getattr(value, key, None) for key in _WRAPPED)
            waiting += filter(inspect.isroutine, wrapped)
    return names


@lru_cache(maxsize=1024)
def _mentions(code: CodeType) -> tuple[set[str], set[str]]:
    """The attributes that `code` reads, and all of its names."""
    loads = (each for each in dis.get_instructions(code) if each.opname.startswith("LOAD_"))
    attributes = {each.argval for each in loads if each.opname.endswith(("ATTR", "METHOD"))}
    if "getattr" in code.co_names:
        texts = (each if isinstance(each, tuple) else [each] for each in code.co_consts)
        attributes |= {text for each in texts for text in each if isinstance(text, str)}
    inner = [_mentions(each) for each in code.co_consts if inspect.iscode(each)]
    return attributes.union(*(a for a, _ in inner)), {*code.co_names}.union(*(n for _, n in inner))
