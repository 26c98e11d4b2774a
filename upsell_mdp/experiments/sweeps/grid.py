"""The instances of a sweep. They are numbered, and made only when they are needed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from upsell_mdp.errors import InputError, TooLargeError
from upsell_mdp.experiments.sweeps.keys import KeyPath, changes_shape, find_path
from upsell_mdp.model import checks
from upsell_mdp.model.distributions import Ints
from upsell_mdp.model.problem import Problem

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
