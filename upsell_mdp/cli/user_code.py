"""Formulations, constraints, solvers and policies, by name or from a user's own file."""

import hashlib
import importlib.util
import sys
import tomllib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from upsell_mdp.errors import InputError, suggestion
from upsell_mdp.model import formulation as registry
from upsell_mdp.model.constraint import Constraint
from upsell_mdp.model.formulation import Formulation
from upsell_mdp.solvers.solver import Solver, find_solver


def formulation_from_text(text: str) -> Formulation:
    """The formulation for an installed name, or for `my_rules.py:Name`."""
    given = _subclass_from_file(text, Formulation) if ".py" in text else text
    return registry.find_formulation(given)


def solver_from_text(text: str) -> Solver:
    """The solver for an installed name, or for `my_solver.py:Name`."""
    return find_solver(_subclass_from_file(text, Solver) if ".py" in text else text)


def policy_from_text(text: str) -> Any:
    """The function for `my_policy.py:name`, the solution in a `.npz` file, or else the name."""
    if text.lower().endswith(".npz"):
        from upsell_mdp.solution.solution import load_solution

        return load_solution(text)
    if ".py" not in text:
        return text
    return _from_file(text, "function", lambda x: callable(x) and not isinstance(x, type))


def constraint_from_text(text: str) -> Constraint | None:
    """The constraint for `NAME` or `NAME=VALUE`, with the value written as in a problem file."""
    name, _, value = (part.strip() for part in text.partition("="))
    try:
        setting = tomllib.loads(f"value = {value or 'true'}")["value"]
    except tomllib.TOMLDecodeError:
        raise InputError(
            f'--constraint {name}: "{value}" is not a value as a problem file has them, such as '
            "5, [29, 39] or {count = 2}."
        ) from None
    kind = _subclass_from_file(name, Constraint) if ".py" in name else None
    if isinstance(kind, Constraint):
        if value:
            raise InputError(f"--constraint {name} is a ready-made object, and takes no value.")
        return kind
    try:
        return registry.make_constraint(kind or registry.find_constraint(name.lower()), setting)
    except InputError as error:
        raise InputError(*(f"--constraint {name} {fault}" for fault in error.faults)) from None


def _subclass_from_file(text: str, base: type) -> Any:
    """The subclass or instance of `base` that `file.py:Name` stands for."""

    def fits(value: Any) -> bool:
        is_subclass = isinstance(value, type) and issubclass(value, base) and value is not base
        return is_subclass or isinstance(value, base)

    return _from_file(text, base.__name__, fits)


def _from_file(text: str, kind: str, fits: Callable[[Any], bool]) -> Any:
    """What `file.py:name` stands for, among the things of one kind in that file."""
    file, _, name = text.rpartition(":")
    if not file.endswith(".py"):
        raise InputError(f"{text}: name what to take from the file, as in my_rules.py:Name.")
    offered = {key: value for key, value in vars(_import_file(Path(file))).items() if fits(value)}
    if name not in offered:
        raise InputError(f'{file}: has no {kind} "{name}". {suggestion(name, offered)}')
    return offered[name]


def _import_file(path: Path) -> ModuleType:
    """The file as a module. It runs once for each version of its text."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file.")
    digest = hashlib.sha256(bytes(path.resolve()) + path.read_bytes()).hexdigest()
    name = f"_upsell_rules_{digest[:12]}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        if (folder := str(path.resolve().parent)) not in sys.path:
            sys.path.append(folder)  # for the modules beside it; last, so that it shadows nothing
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
