"""A digest of a sweep's definition, the code of a user's rules included.

A journal is resumed only under the same digest. A pickle would not do: its bytes differ from one
process to the next.
"""

import dis
import hashlib
from collections.abc import Iterator, Mapping
from functools import partial
from importlib.metadata import version
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from upsell_mdp.experiments.sweeps.user_code import is_user_module
from upsell_mdp.model.distributions import FromScipy

_SURVIVALS = np.linspace(0.01, 0.99, 15)  # where a distribution is sampled, to tell it from others


def fingerprint(*things: Any) -> str:
    """Text that is the same in every run of this release, for as long as `things` are."""
    return _digest((version("upsell-mdp"), things), {})


def _digest(thing: Any, seen: dict[int, tuple[Any, str]]) -> str:
    if thing is None or isinstance(thing, str | bytes | int | float | complex | range):
        return ascii(thing)
    if id(thing) not in seen:
        seen[id(thing)] = thing, "itself"  # a rule may refer to itself
        parts = [_digest(part, seen) for part in _parts(thing)]
        text = ",".join(sorted(parts) if isinstance(thing, set | frozenset) else parts)
        seen[id(thing)] = thing, hashlib.sha256(text.encode()).hexdigest()
    return seen[id(thing)][1]


def _parts(thing: Any) -> Any:
    """What decides how `thing` behaves."""
    match thing:
        case list() | tuple() | set() | frozenset():
            return thing
        case Mapping():
            return list(thing.items())
        case np.ndarray() | np.generic():
            return [thing.tolist()]
        case ModuleType():
            file = getattr(thing, "__file__", None) if is_user_module(thing.__name__) else None
            return [thing.__name__, file and Path(file).read_bytes()]
        case type() | FunctionType() if not is_user_module(thing.__module__ or "builtins"):
            return [thing.__module__, thing.__qualname__]
        case type():
            own = {name: each for name, each in vars(thing).items() if _is_behaviour(name, each)}
            return [thing.__name__, thing.__bases__, own]
        case FunctionType():
            used = {name: thing.__globals__.get(name) for name in _globals_read(thing.__code__)}
            cells = [cell.cell_contents for cell in thing.__closure__ or ()]
            return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, used, cells]
        case CodeType():
            return [thing.co_code, thing.co_consts, thing.co_names]
        case MethodType() | staticmethod() | classmethod():
            return [thing.__func__, getattr(thing, "__self__", None)]
        case property():
            return [thing.fget]
        case partial():
            return [thing.func, thing.args, thing.keywords]
        case _ if FromScipy.accepts(thing):
            return [FromScipy(thing).price_at(_SURVIVALS)]
    return [type(thing), _state(thing)]


def _is_behaviour(name: str, member: Any) -> bool:
    """Whether a member of a class is its author's, and not Python's own bookkeeping."""
    return isinstance(member, FunctionType) or not (name.startswith("__") or name == "_abc_impl")


def _globals_read(code: CodeType) -> Iterator[str]:
    yield from (each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals_read(constant)


def _state(thing: Any) -> Any:
    """An object's attributes, or what else it would be pickled as."""
    if isinstance(state := getattr(thing, "__dict__", None), dict):
        return state
    try:
        return thing.__reduce_ex__(2)[:3]
    except TypeError:
        return None
