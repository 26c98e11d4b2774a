"""A problem as JSON data, for saved solutions. It holds a little more than a problem file can."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from upsell_mdp.errors import InputError, UnsupportedError
from upsell_mdp.files.problem_file import to_table
from upsell_mdp.model import registry
from upsell_mdp.model.assortment import Lifted
from upsell_mdp.model.constraint import (
    Constraint,
    FixedLimits,
    Limits,
    Offer,
    Outcome,
    has_rule,
    limits_record,
)
from upsell_mdp.model.discrete import scipy_table
from upsell_mdp.model.distributions import is_scipy_discrete
from upsell_mdp.model.problem import Problem


class RecordedRule(FixedLimits):
    """Stands in for a user's rule, whose code is not saved. It cannot be solved with."""

    def allows(self, memory: Any, offer: Offer) -> bool:
        raise self._missing()

    def _missing(self) -> UnsupportedError:
        return UnsupportedError(
            f"A saved solution keeps its policy, but not the code of the constraint {self.label}. "
            "To solve again, or to value the policy in another market, put the constraint itself "
            "in the problem's constraints."
        )


class RecordedEffects(RecordedRule):
    """The same for one that pays or changes demand. No policy can be valued without it."""

    def reward(self, memory: Any, offer: Offer, outcome: Outcome) -> float:
        raise self._missing()


def problem_record(problem: Problem) -> dict[str, Any]:
    """`problem` as plain data."""
    record = to_table(problem)
    record.setdefault("constraints", [])
    for part in _constrained(record):
        part["constraints"] = [
            {
                "name": each.name,
                "limits": limits_record(each.limits),
                "rule": has_rule(each),
                "installed": _setting(each),
            }
            for each in part["constraints"]
        ]
    for segment in _segments(record):
        if is_scipy_discrete(segment["distribution"]):
            segment.update(asdict(scipy_table(segment["distribution"])), distribution="table")
        elif not isinstance(segment["distribution"], str):
            segment["distribution"] = _scipy_record(segment["distribution"])
    return record


def problem_from_record(record: Mapping[str, Any]) -> Problem:
    """The inverse of `problem_record`."""
    for segment in _segments(record):
        if isinstance(segment["distribution"], dict):
            segment["distribution"] = _scipy_distribution(**segment["distribution"])
    for part in _constrained(record := dict(record)):
        part["constraints"] = [_constraint(**each) for each in part["constraints"]]
    return Problem(**record)


def _promotional(record: Mapping[str, Any]) -> list[dict[str, Any]]:
    return given if isinstance(given := record["promotional"], list) else [given]


def _constrained(record: dict[str, Any]) -> list[dict[str, Any]]:
    return [record, *(each for each in _promotional(record) if "constraints" in each)]


def _segments(record: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    for product in (*_promotional(record), *record.get("regular", [])):
        yield from product["segments"]


def _setting(constraint: Constraint) -> tuple[str, Any] | None:
    def is_plain(value: Any) -> bool:
        if isinstance(value, list | dict):
            return all(map(is_plain, value.values() if isinstance(value, dict) else value))
        return value is None or isinstance(value, int | float | str)

    if isinstance(constraint, Lifted):
        return constraint.name, False
    named = registry.constraint_setting(constraint)
    return named if named and is_plain(named[1]) else None


def _constraint(
    name: str, limits: dict[str, Any], rule: bool, installed: list[Any] | None
) -> Constraint | None:
    if installed == [name, False]:
        return Lifted(name, Limits())
    if installed and installed[0] in registry.installed(registry.CONSTRAINTS):
        return registry.make_constraint(registry.find_constraint(installed[0]), installed[1])
    return (RecordedRule if rule else FixedLimits)(name, Limits(**limits))


def _scipy_record(source: Any) -> dict[str, Any]:
    from scipy import stats

    family: Any = getattr(source, "dist", source)
    name = str(getattr(family, "name", ""))
    given = {"args": getattr(source, "args", ()), "kwds": getattr(source, "kwds", {})}
    if type(family) is stats.rv_histogram:
        edges = np.asarray(family._histogram[1], dtype=float)  # SciPy has no public name for it
        bins = np.diff(family.cdf(edges)).tolist(), edges.tolist()
        return {"name": "rv_histogram", "bins": bins, **given}
    if type(getattr(stats, name, None)) is not type(family):
        raise InputError(
            "A solution can be saved only if its SciPy distributions are discrete ones, "
            "histograms, or named ones, such as scipy.stats.beta(2, 5, scale=100). "
            "`to_frame()` gives the policy of any solution."
        )
    return {"name": name, **given}


def _scipy_distribution(
    name: str, args: list[float], kwds: dict[str, float], bins: Any = None
) -> Any:
    from scipy import stats

    if bins is not None:
        return stats.rv_histogram(bins, density=False)(*args, **kwds)
    if not isinstance(family := getattr(stats, name, None), stats.rv_continuous):
        raise InputError(f'"{name}" is not a continuous SciPy distribution.')
    return family(*args, **kwds)
