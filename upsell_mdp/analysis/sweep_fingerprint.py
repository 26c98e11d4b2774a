"""A digest of a sweep's definition, the code of a user's rules included.

A pickle would not do: its bytes differ from one process to the next.
"""

import hashlib
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from upsell_mdp.model.distributions import FromScipy

_SURVIVALS = np.linspace(0.01, 0.99, 15)


def fingerprint(*things: Any) -> str:
    """Text that is the same in every run of this release, for as long as `things` are."""
    digest = hashlib.sha256(version("upsell-mdp").encode())
    for word in _words(things, ()):
        digest.update(f"{word}\0".encode(errors="backslashreplace"))
    return digest.hexdigest()


@cache
def is_users(module: str) -> bool:
    """Whether a module is a user's own: a script, a notebook or a loose file, and not installed."""
    package = module.partition(".")[0]
    if package in sys.stdlib_module_names | {"upsell_mdp", "upsell_formulations"}:
        return False
    file = getattr(sys.modules.get(module), "__file__", None)
    homes = sysconfig.get_path("purelib"), site.getusersitepackages(), *site.getsitepackages()
    return module == "__main__" or not (file and any(map(Path(file).is_relative_to, homes)))


def _words(thing: Any, within: tuple[int, ...]) -> Iterator[str]:
    if thing is None or isinstance(thing, str | bytes | int | float | complex | range):
        yield repr(thing)
    elif id(thing) not in within:  # a rule may refer to itself
        within += (id(thing),)
        yield "("
        if isinstance(thing, set | frozenset):
            yield from sorted("\0".join(_words(each, within)) for each in thing)
        else:
            for part in _parts(thing):
                yield from _words(part, within)
        yield ")"


def _parts(thing: Any) -> Any:
    """What decides how `thing` behaves."""
    match thing:
        case list() | tuple():
            return thing
        case Mapping():
            return list(thing.items())
        case np.ndarray() | np.generic():
            return [thing.tolist()]
        case ModuleType():
            return [thing.__name__]
        case type() | FunctionType() if not is_users(thing.__module__ or "builtins"):
            return [thing.__module__, thing.__qualname__]
        case type():
            own = {name: each for name, each in vars(thing).items() if _is_behaviour(name, each)}
            return [thing.__name__, thing.__bases__, own]
        case FunctionType():
            used = {name: thing.__globals__.get(name) for name in _names(thing.__code__)}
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


def _names(code: CodeType) -> list[str]:
    nested = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return [*code.co_names, *(name for names in nested for name in names)]


def _state(thing: Any) -> Any:
    """An object's attributes, or what else it would be pickled as."""
    if isinstance(state := getattr(thing, "__dict__", None), dict):
        return state
    try:
        return thing.__reduce_ex__(2)[:3]
    except TypeError:
        return None
