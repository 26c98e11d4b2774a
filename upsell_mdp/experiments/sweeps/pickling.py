"""Sending work to another process, and checking there that it arrived unchanged.

A pickle can change an object without any error. So a description of each distribution, rule and
formulation travels with it, and the receiver describes them again.
"""

import pickle
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import cache, cached_property
from importlib.metadata import version
from io import BytesIO
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from upsell_mdp.errors import InputError, SolverError
from upsell_mdp.experiments.sweeps.user_code import is_user_module
from upsell_mdp.model.constraint import Constraint
from upsell_mdp.model.copying import keep_scipy_parameters
from upsell_mdp.model.formulation import Formulation

_ONE_WORKER = "Use one worker (--workers 1), which needs no other process."
_SURVIVALS = np.array([0.03, 0.27, 0.52, 0.77, 0.97])  # where a copy must agree with the original
_DEPTH = 4  # of lists within lists


class _Description(NamedTuple):
    kind: str
    settings: dict[str, str]
    quantiles: list[float]


def pack(work: Any) -> bytes:
    """`work` as bytes, with the code of a user's own modules, whose files a worker may not have.

    Raises:
        InputError: If a part of it cannot be pickled.
    """
    keep_scipy_parameters()
    pickle.dump(_release(), packed := BytesIO())
    pickler = _Pickler(packed)
    try:
        pickler.dump(work)
        # The pickler remembers what it has sent, so these arrive as the very objects in `work`.
        pickler.dump([(each, _described(each)) for each in tuple(pickler.watched)])
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"A rule or a value of the sweep cannot be sent to other processes: {error}.\n"
            f"{_ONE_WORKER}"
        ) from None
    finally:
        for module in pickler.registered:
            cloudpickle.unregister_pickle_by_value(module)
    return packed.getvalue()


def unpack(packed: bytes) -> Any:
    """The work that `pack` was given.

    Raises:
        SolverError: If it has changed on the way, or was packed by another release.
    """
    if (release := pickle.load(stream := BytesIO(packed))) != _release():
        raise SolverError(
            f"A worker has upsell-mdp {_release()}, and the sweep {release}. Install the same "
            "release on every machine."
        )
    unpickler = pickle.Unpickler(stream)
    work = unpickler.load()
    for thing, sent in unpickler.load():
        if change := _change(sent, _described(thing)):
            raise SolverError(
                f"A {sent.kind} changed on its way to a worker: {change}. It does not survive "
                f"pickling.\n{_ONE_WORKER}"
            )
    return work


@cache
def _release() -> str:
    return version("upsell-mdp")


class _Pickler(cloudpickle.Pickler):
    """Sends users' modules by value, and notes the objects whose arrival is to be checked."""

    def __init__(self, file: BytesIO) -> None:
        super().__init__(file)
        self.registered: list[ModuleType] = []
        self.watched: list[Any] = []

    def reducer_override(self, thing: Any) -> Any:
        name = getattr(thing, "__name__" if isinstance(thing, ModuleType) else "__module__", None)
        module = sys.modules.get(name) if isinstance(name, str) and is_user_module(name) else None
        if module:
            self._by_value(module)
        if not isinstance(thing, type | ModuleType | FunctionType) and (
            module or isinstance(thing, Constraint | Formulation) or _quantile_function(thing)
        ):
            self.watched.append(thing)
        return super().reducer_override(thing)

    def _by_value(self, module: ModuleType) -> None:
        if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            self.registered.append(module)


def _quantile_function(thing: Any) -> Any:
    return getattr(thing, "isf", None) or getattr(thing, "iccdf", None)


def _described(thing: Any) -> _Description:
    """An object's class, its public attributes that are plain data, and any quantiles."""
    quantiles: list[float] = []
    with suppress(Exception), np.errstate(all="ignore"):  # most objects are no distribution
        quantiles = np.ravel(_quantile_function(thing)(_SURVIVALS)).astype(float).tolist()
    names = {
        name for owner in (thing, *type(thing).__mro__) for name in getattr(owner, "__dict__", ())
    }
    settings = {}
    for name in () if quantiles else sorted(names):
        declared = getattr(type(thing), name, None)
        if name[0] != "_" and not isinstance(declared, property | cached_property):
            with suppress(TypeError, AttributeError):
                settings[name] = _text(getattr(thing, name), _DEPTH)
    return _Description(type(thing).__name__, settings, quantiles)


def _text(value: Any, depth: int) -> str:
    """Plain data as text that is the same in every process. Anything else is a `TypeError`."""
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic):
        return _text(value.tolist(), depth)
    if depth and isinstance(value, list | tuple | set | frozenset | Mapping):
        items = value.items() if isinstance(value, Mapping) else value
        texts = [_text(each, depth - 1) for each in items]
        return f"[{', '.join(sorted(texts) if isinstance(value, set | frozenset) else texts)}]"
    raise TypeError


def _change(sent: _Description, arrived: _Description) -> str | None:
    if sent.kind != arrived.kind:
        return f"it arrived as a {arrived.kind}"
    for name, text in sent.settings.items():
        if (found := arrived.settings.get(name, "missing")) != text:
            return f"its {name} was {text[:40]}, and is {found[:40]}"
    if len(sent.quantiles) != len(arrived.quantiles) or not np.allclose(
        sent.quantiles, arrived.quantiles, rtol=1e-9, atol=0, equal_nan=True
    ):
        return "it has other quantiles"
    return None
