"""The dotted keys of a sweep: where each points in a problem, and the problem with new values."""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from upsell_mdp.errors import InputError, suggestion
from upsell_mdp.model import registry
from upsell_mdp.model.constraint import Constraint
from upsell_mdp.model.problem import Problem, Regular
from upsell_mdp.model.schema import Part

KeyPath: TypeAlias = tuple[str | int, ...]
"""The field names and list positions that lead from a problem to one of its values."""
Changes: TypeAlias = dict[str | int, Any]
"""Paths as a tree. Each leaf is the position of its value among an instance's values."""


def find_path(problem: Problem, key: object) -> KeyPath:
    """The path of a key such as "regular.shirt.segments.1.scale". Positions count from 1."""
    if not isinstance(key, str):
        raise InputError(f'A key must be text such as "promotional.stock", not {key!r}.')
    rest = unicodedata.normalize("NFC", key.strip()).casefold()
    node: Any = problem
    path: KeyPath = ()
    done = ""
    while True:
        steps = _steps(node, path)
        # The longest match, because a product's name may have dots in it.
        matches = [word for word in steps if f"{rest}.".startswith(f"{word}.")]
        if not matches:
            raise InputError(f'"{key}" is not a key of this problem. {_hint(done, rest, steps)}')
        word = max(matches, key=len)
        step, node = steps[word]
        path += (step,)
        if word == rest:
            return path
        done, rest = f"{done}{word}.", rest[len(word) + 1 :]


def _steps(node: Any, path: KeyPath) -> dict[str, tuple[str | int, Any]]:
    """The words that may come next in a key, each with its step and what is found there."""
    if path == ("constraints",):
        return {name: (name, None) for name in registry.installed(registry.CONSTRAINTS)}
    if isinstance(node, Part):
        return {name: (name, getattr(node, name)) for name in type(node).model_fields}
    items = list(enumerate(node)) if isinstance(node, tuple) else []
    named = {each.name.casefold(): (k, each) for k, each in items if isinstance(each, Regular)}
    return named | {str(k + 1): (k, each) for k, each in items if str(k + 1) not in named}


def _hint(done: str, rest: str, steps: Mapping[str, Any]) -> str:
    if not steps:
        return f'There is nothing within "{done[:-1]}".'
    hint = suggestion(rest.partition(".")[0], steps)
    return f'After "{done}": {hint[0].lower()}{hint[1:]}' if done else hint


def changes_for(keys: Sequence[str], paths: Sequence[KeyPath]) -> Changes:
    """The tree of `paths`, none of which may lie within another."""
    tree: Changes = {}
    for position, path in enumerate(paths):
        for key, other in zip(keys, paths[:position], strict=False):
            if all(a == b for a, b in zip(path, other, strict=False)):
                raise InputError(f'"{key}" and "{keys[position]}" set the same value. Keep one.')
        branch = tree
        for step in path[:-1]:
            branch = branch.setdefault(step, {})
        branch[path[-1]] = position
    return tree


def changed(problem: Problem, changes: Changes, values: Sequence[Any]) -> Problem:
    """`problem` with `values` at their paths. Only the parts that change are checked again."""
    return Problem(**_rebuilt(problem, changes, values))


def _rebuilt(node: Any, changes: Changes, values: Sequence[Any]) -> Any:
    copy: Any = dict(vars(node)) if isinstance(node, Part) else list(node)
    for step, within in changes.items():
        if isinstance(within, int):
            copy[step] = values[within]
        elif step == "constraints":
            copy[step] = _with_settings(copy[step], {k: values[at] for k, at in within.items()})
        else:
            copy[step] = _rebuilt(copy[step], within, values)
    return copy


def _with_settings(given: Sequence[Constraint], settings: Mapping[str, Any]) -> list[Constraint]:
    """Each setting takes the place of the constraint of its kind. None leaves that kind out."""
    constraints = list(given)
    for key, setting in settings.items():
        kind = registry.find_constraint(key)
        try:
            made = registry.make_constraint(kind, False if setting is None else setting)
        except InputError as error:
            raise InputError(*(f"constraints: {key} {fault}" for fault in error.faults)) from None
        constraints = [each for each in constraints if type(each) is not kind]
        constraints += [] if made is None else [made]
    return constraints


def changes_shape(path: KeyPath) -> bool:
    """Whether problems that differ at `path` are unlikely to fit in one first-order batch."""
    if path[0] == "regular":
        return len(path) <= 2 or path[2] in ("name", "stock")
    return path[-1] not in ("share", "salvage", "holding_cost") and "arrival" not in path
