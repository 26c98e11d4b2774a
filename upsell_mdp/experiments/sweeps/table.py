"""The result of a sweep as one tidy table."""

import json
from dataclasses import is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from upsell_mdp.experiments.sweeps.chunk import Answers
from upsell_mdp.experiments.sweeps.definition import Definition
from upsell_mdp.files.problem_file import to_table
from upsell_mdp.model.constraint import Constraint
from upsell_mdp.model.schema import Part


class Table:
    """Takes the answers of chunks in any order, and puts each row in its place."""

    def __init__(self, definition: Definition) -> None:
        self._definition = definition
        chosen = definition.chosen
        self._instances = np.arange(definition.size) if chosen is None else chosen
        self._shape = definition.size, len(definition.variants)
        self._answers: dict[str, Any] = {}

    def _column(self, name: str) -> Any:
        if name not in self._answers:
            is_any = name == "error" or name.startswith("parameter_")
            self._answers[name] = np.full(self._shape, None if is_any else np.nan)
        return self._answers[name]

    def add(self, chunk: int, answers: Answers) -> int:
        """Enter one chunk's answers, and return its number of instances."""
        at = np.searchsorted(self._instances, self._definition.instances_in(chunk))
        for name, cells in answers.items():
            column = self._column(name)
            column[at] = np.array(cells, dtype=column.dtype).reshape(len(at), -1)
        return len(at)

    def frame(self) -> pd.DataFrame:
        """A row for each variant of each instance."""
        grid, variants = self._definition.grid, self._definition.variants
        instance = np.repeat(self._instances, len(variants))
        variant = np.tile(np.arange(len(variants)), len(self._instances))
        columns: dict[str, Any] = {"instance": instance}
        for axis, rows in zip(grid.axes, grid.rows_of(instance), strict=True):
            for key, values in zip(axis.keys, zip(*axis.rows, strict=True), strict=True):
                columns[key] = _labels(values).take(rows)
        columns["formulation"] = _labels([task.formulation.name for task in variants]).take(variant)
        columns["purchase_info"] = np.array([not t.ignore_purchase_info for t in variants])[variant]
        for name in ("expected_revenue", "price", *self._discounts(), "static_discount"):
            columns[name] = self._column(name).ravel()
        if (name := "certainty_equivalent") in self._answers:  # without aversion, it is the mean
            sure = self._answers[name].ravel()
            columns[name] = np.where(np.isnan(sure), columns["expected_revenue"], sure)
        for name in sorted(each for each in self._answers if each.startswith("parameter_")):
            columns[name] = _labels(self._answers[name].ravel().tolist())
        columns["error"] = pd.array(self._column("error").ravel(), dtype="string")
        return pd.DataFrame(columns, copy=False)

    def _discounts(self) -> list[str]:
        """The base problem's products in their order, then any that only instances have."""
        base = [f"discount_{each.name}" for each in self._definition.variants[0].problem.regular]
        others = {name for name in self._answers if name.startswith("discount_")} - set(base)
        return base + sorted(others)


def _labels(values: Any) -> Any:
    """A key's values as cells of one type: numbers if they can be, and otherwise text.

    Among numbers, None and False are a missing number.
    """
    kinds = {type(each) for each in values}
    if kinds == {bool} or (kinds == {int} and max(map(abs, values)) < 2**63):
        return np.array(values)
    numbers = [np.nan if each is None or each is False else each for each in values]
    if all(type(each) is float or (type(each) is int and abs(each) < 2**63) for each in numbers):
        return np.array(numbers, dtype=float)
    return pd.array([_text(each) for each in values], dtype="string")


def _text(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, list | dict | Part | int | float):
        return json.dumps(value, default=_described, ensure_ascii=False, skipkeys=True)
    return _described(value)


def _described(value: Any) -> Any:
    """An object without its address in memory, which would differ from run to run."""
    if isinstance(value, Part):
        return to_table(value)
    if isinstance(value, Constraint) and not is_dataclass(value):
        return value.name
    if hasattr(value, "dist"):  # a frozen SciPy distribution
        arguments = [*map(str, value.args), *(f"{k}={v}" for k, v in value.kwds.items())]
        return f"{value.dist.name}({', '.join(arguments)})"
    return type(value).__name__ if type(value).__repr__ is object.__repr__ else repr(value)
