"""The instances of a sweep: where its dotted keys point, and the grid of their values.

A key such as "regular.shirt.segments.1.scale" becomes a *path* of field names and positions.
`changed` makes the problem with new values at some paths. A `Grid` numbers the combinations of
values, so that each instance is made only when it is needed.
"""

import math
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np

from upsell_mdp import checks
from upsell_mdp.dtypes import Ints
from upsell_mdp.errors import InputError, TooLargeError, suggestion
from upsell_mdp.model.constraint import Constraint, Limits
from upsell_mdp.model.formulation import CONSTRAINTS, find_constraint, installed, make_constraint
from upsell_mdp.model.problem import Lifted, Problem, Promotional, Regular
from upsell_mdp.model.schema import Part

Vary: TypeAlias = Mapping[Any, Any]
"""From a key to its values, or from a tuple of keys that move together to rows of values."""
KeyPath: TypeAlias = tuple[str | int, ...]
"""The field names and list positions that lead from a problem to one of its values."""

_MOST_INSTANCES = 10**15  # their numbers must stay exact as floats


def find_path(problem: Problem, key: object) -> KeyPath:
    """The path of a key. Products go by name or position, and positions count from 1."""
    if not isinstance(key, str):
        raise InputError(f'A key must be text such as "promotional.stock", not {key!r}.')
    rest = unicodedata.normalize("NFC", key.strip()).casefold()
    node: Any = problem
    path: KeyPath = ()
    done = ""
    while True:
        words = _next_words(node, path)
        # The longest match, because a product's name may have dots in it.
        matches = [word for word in words if f"{rest}.".startswith(f"{word}.")]
        if not matches:
            raise InputError(f'"{key}" is not a key of this problem. {_hint(done, rest, words)}')
        word = max(matches, key=len)
        steps, node = words[word]
        path += steps
        if word == rest:
            return path
        done, rest = f"{done}{word}.", rest.removeprefix(f"{word}.")


def _next_words(node: Any, path: KeyPath) -> dict[str, tuple[KeyPath, Any]]:
    """The words that may come next in a key, each with its steps and what is found there."""
    if path[-1:] == ("constraints",):
        return {name: ((name,), None) for name in installed(CONSTRAINTS)}
    words: dict[str, tuple[KeyPath, Any]] = {}
    if isinstance(node, Part | Mapping):
        words = {name.casefold(): ((name,), each) for name, each in dict(node).items()}
    elif isinstance(node, tuple):
        for at, each in enumerate(node):
            words.setdefault(str(at + 1), ((at,), each))
            if isinstance(each, Regular | Promotional):
                words[each.name.casefold()] = (at,), each
    if path != ("promotional",):
        return words
    # A lone product takes the keys of a list of one, and the other way round.
    if isinstance(node, Promotional):
        return {"1": ((), node), node.name.casefold(): ((), node)} | words
    if len(node) == 1:
        return {name: ((0, name), each) for name, each in node[0]} | words
    return words


def _hint(done: str, rest: str, words: Mapping[str, Any]) -> str:
    if not words:
        return f'There is nothing within "{done[:-1]}".'
    hint = suggestion(rest.partition(".")[0], words)
    return f'After "{done}": {hint[0].lower()}{hint[1:]}' if done else hint


def changed(problem: Problem, paths: Sequence[KeyPath], values: Sequence[Any]) -> Problem:
    """`problem` with `values` at their paths. Only the parts that change are checked again."""
    table = dict(problem)
    for path, value in zip(paths, values, strict=True):
        owner: Any = table
        *way, last = path
        for step in way:  # each part on the way becomes a plain copy
            part = owner[step]
            if type(part) not in (list, dict):
                part = owner[step] = list(part) if isinstance(part, tuple) else dict(part)
            owner = part
        if way[-1:] == ["constraints"]:
            _set_constraint(owner, str(last), value, of_product=len(way) > 1)
        else:
            owner[last] = value
    return Problem(**table)


def _set_constraint(rules: list[Constraint], key: str, setting: Any, of_product: bool) -> None:
    """The setting takes the place of the rule of its kind. None leaves that kind out.

    As in a problem file, a product's own `false` lifts the problem's rule for that product.
    """
    kind = find_constraint(key)
    try:
        made = make_constraint(kind, False if setting is None else setting)
    except InputError as error:
        raise InputError(*(f"constraints: {key} {fault}" for fault in error.faults)) from None
    rules[:] = [each for each in rules if type(each) is not kind and each.name != key]
    if made is not None:
        rules.append(made)
    elif of_product and setting is False:
        rules.append(Lifted(key, Limits()))


def _changes_shape(path: KeyPath) -> bool:
    """Whether problems that differ at `path` are unlikely to fit in one first-order batch."""
    if path[0] == "regular":
        return len(path) <= 2 or path[2] in ("name", "stock")
    return path[-1] not in ("share", "salvage", "holding_cost") and "arrival" not in path


@dataclass(frozen=True)
class Axis:
    """One entry of `vary`: keys that move together, and the rows of values that they take."""

    keys: tuple[str, ...]
    paths: tuple[KeyPath, ...]
    rows: list[list[Any]]

    @classmethod
    def of(cls, problem: Problem, key: Any, values: Any) -> "Axis":
        """A checked entry of `vary`. The values themselves are checked with their instances."""
        linked = isinstance(key, tuple) and key != ()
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


class Grid:
    """Every combination of one row from each axis. Instances count from 0, the last axis fastest.

    Attributes:
        axes: One for each entry of `vary`.
        keys: Those of all axes, in the order of an instance's values.
        paths: The paths of `keys`.
        size: The number of instances.

    Raises:
        InputError: With the faults of all entries.
    """

    def __init__(self, problem: Problem, vary: Vary) -> None:
        if not isinstance(vary, Mapping):
            raise InputError(
                'vary must be a dict such as {"promotional.stock": [1, 2, 3]}, '
                f"not {checks.shown(vary)}."
            )
        self.axes: list[Axis] = []
        faults: list[str] = []
        for key, values in vary.items():
            try:
                self.axes.append(Axis.of(problem, key, values))
            except InputError as error:
                faults += error.faults
        self.keys = [key for axis in self.axes for key in axis.keys]
        self.paths = [path for axis in self.axes for path in axis.paths]
        for (key, path), (other, its) in combinations(zip(self.keys, self.paths, strict=True), 2):
            if path[: len(its)] == its[: len(path)]:
                faults.append(f'"{key}" and "{other}" set the same value. Keep one.')
        if faults:
            raise InputError(*faults)
        self._lengths = [len(axis.rows) for axis in self.axes]
        self.size = math.prod(self._lengths)
        if self.size > _MOST_INSTANCES:
            raise TooLargeError(f"The sweep has over {_MOST_INSTANCES:.0e} instances. Vary less.")

    def rows_of(self, instances: Ints) -> list[Ints]:
        """For each axis, the row that each instance takes."""
        rows, stride = [], self.size
        for length in self._lengths:
            stride //= length
            rows.append(instances // stride % length)
        return rows

    def values_of(self, instances: Ints) -> list[list[Any]]:
        """Each instance's values."""
        values: list[list[Any]] = [[] for _ in instances]
        for axis, rows in zip(self.axes, self.rows_of(instances), strict=True):
            for instance, row in zip(values, rows, strict=True):
                instance += axis.rows[row]
        return values

    def by_shape(self, instances: Ints) -> tuple[Ints, int]:
        """An order of `instances` in which those that can share a batch are neighbours.

        Also returns how many instances of the grid have one shape.
        """
        shape, alike = np.zeros_like(instances), self.size
        for axis, length, rows in zip(
            self.axes, self._lengths, self.rows_of(instances), strict=True
        ):
            if any(map(_changes_shape, axis.paths)):
                shape, alike = shape * length + rows, alike // length
        return np.argsort(shape, kind="stable"), alike
