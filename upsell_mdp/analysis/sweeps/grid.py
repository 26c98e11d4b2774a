"""The instances of a sweep. They are numbered, and made only when they are needed."""

import math
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from upsell_mdp import checks
from upsell_mdp.dtypes import Ints
from upsell_mdp.errors import InputError, TooLargeError, suggestion
from upsell_mdp.model import formulation as registry
from upsell_mdp.model.constraint import Constraint
from upsell_mdp.model.problem import Problem, Regular
from upsell_mdp.model.schema import Part

# The dotted keys of a sweep: where each points in a problem, and the problem with new values.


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
    copy: Any = _fields(node) if isinstance(node, Part) else list(node)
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


Vary: TypeAlias = Mapping[Any, Any]
"""From a key to its values, or from a tuple of keys that move together to rows of values."""

_MOST_INSTANCES = 10**15  # their numbers must stay exact as floats


@dataclass(frozen=True)
class Axis:
    """One entry of `vary`: keys that move together, and the rows of values that they take."""

    keys: tuple[str, ...]
    paths: tuple[KeyPath, ...]
    rows: list[list[Any]]

    @classmethod
    def of(cls, problem: Problem, key: Any, values: Any) -> "Axis":
        """A checked entry of `vary`. The values themselves are checked with their instances."""
        linked = isinstance(key, tuple) and len(key) > 0
        keys = key if linked else (key,)
        paths = tuple(find_path(problem, each) for each in keys)
        label = ", ".join(keys)
        if not checks.is_list(values) or isinstance(values, set | frozenset):
            raise InputError(f"{label}: give a list of values, not {checks.shown(values)}.")
        rows = [each if linked else [each] for each in checks.plain(values)]
        if not rows:
            raise InputError(f"{label}: the list of values is empty.")
        for row in rows:
            if not isinstance(row, list) or len(row) != len(keys):
                raise InputError(
                    f"{label}: these keys move together, so each entry needs {len(keys)} values, "
                    f"one for each key. One entry is {checks.shown(row)}."
                )
        return cls(keys, paths, rows)

    @property
    def changes_shape(self) -> bool:
        """Whether the rows are unlikely to fit in one batch."""
        return any(map(changes_shape, self.paths))


@dataclass(frozen=True)
class Grid:
    """Every combination of one row from each axis. Instances count from 0, the last axis fastest.

    They are solved in another order, in which the axes that change a problem's shape run slowest,
    so that neighbours can share a batch. An instance's *rank* is its position in that order.
    """

    axes: tuple[Axis, ...]

    @classmethod
    def of(cls, problem: Problem, vary: Vary) -> "Grid":
        """The checked grid. One error lists the faults of all entries."""
        if not isinstance(vary, Mapping):
            raise InputError(
                'vary must be a dict such as {"promotional.stock": [1, 2, 3]}, '
                f"not {checks.shown(vary)}."
            )
        axes: list[Axis] = []
        faults: list[str] = []
        for key, values in vary.items():
            try:
                axes.append(Axis.of(problem, key, values))
            except InputError as error:
                faults += error.faults
        if faults:
            raise InputError(*faults)
        if (grid := cls(tuple(axes))).size > _MOST_INSTANCES:
            raise TooLargeError(f"The sweep has over {_MOST_INSTANCES:.0e} instances. Vary less.")
        return grid

    @cached_property
    def size(self) -> int:
        """The number of instances."""
        return math.prod(len(axis.rows) for axis in self.axes)

    @property
    def keys(self) -> list[str]:
        """The keys of all axes, in the order of an instance's values."""
        return [key for axis in self.axes for key in axis.keys]

    @property
    def paths(self) -> list[KeyPath]:
        """The paths of `keys`."""
        return [path for axis in self.axes for path in axis.paths]

    @property
    def batch_length(self) -> int:
        """How many instances of consecutive ranks have one shape, and so fit in one batch."""
        return math.prod(len(axis.rows) for axis in self.axes if not axis.changes_shape)

    def rows_of(self, instances: Ints) -> list[Ints]:
        """For each axis, the row that each instance takes."""
        return [instances // stride % len(axis.rows) for axis, stride in self._by_instance]

    def values_of(self, instances: Ints) -> list[list[Any]]:
        """Each instance's values."""
        values: list[list[Any]] = [[] for _ in instances]
        for axis, rows in zip(self.axes, self.rows_of(instances), strict=True):
            for instance, row in zip(values, rows.tolist(), strict=True):
                instance += axis.rows[row]
        return values

    def instances_at(self, ranks: Ints) -> Ints:
        """The instance of each rank."""
        return _renumbered(ranks, self._by_rank, self._by_instance)

    def ranks_of(self, instances: Ints) -> Ints:
        """The inverse of `instances_at`."""
        return _renumbered(instances, self._by_instance, self._by_rank)

    @cached_property
    def _by_instance(self) -> list[tuple[Axis, int]]:
        return self._strides(range(len(self.axes)))

    @cached_property
    def _by_rank(self) -> list[tuple[Axis, int]]:
        return self._strides(
            sorted(range(len(self.axes)), key=lambda k: -self.axes[k].changes_shape)
        )

    def _strides(self, slowest_first: Sequence[int]) -> list[tuple[Axis, int]]:
        sizes = [len(self.axes[k].rows) for k in slowest_first]
        strides = {k: math.prod(sizes[rank + 1 :]) for rank, k in enumerate(slowest_first)}
        return [(axis, strides[k]) for k, axis in enumerate(self.axes)]


def _renumbered(numbers: Ints, old: list[tuple[Axis, int]], new: list[tuple[Axis, int]]) -> Ints:
    """Mixed-radix numbers with the same digits, one for each axis, under other strides."""
    result = np.zeros_like(numbers)
    for (axis, before), (_, after) in zip(old, new, strict=True):
        result += numbers // before % len(axis.rows) * after
    return result


def _fields(part: Part) -> dict[str, Any]:
    return {name: getattr(part, name) for name in type(part).model_fields}
