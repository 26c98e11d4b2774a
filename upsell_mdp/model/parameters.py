"""A formulation's static parameters: their values, and the problem that each choice leaves."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

from upsell_mdp import checks
from upsell_mdp.errors import InputError, TooLargeError
from upsell_mdp.model.formulation import Formulation, Structure
from upsell_mdp.model.problem import Problem

MOST_CHOICES = 100_000
"""The most combinations of values. The smallest solve takes milliseconds, so more take too long."""


@dataclass(frozen=True)
class Range:
    """A parameter of a formulation that may be any number from `low` to `high`.

    Attributes:
        low: The least value.
        high: The greatest value.
        step: If given, only `low` plus its multiples are tried, as for a period. It is still a
            search, where a list would be tried in full.

    Raises:
        InputError: If an end is not a finite number, or `low` is above `high`.
    """

    low: float
    high: float
    step: float | None = None

    def __post_init__(self) -> None:
        for end in "low", "high":
            checks.number(getattr(self, end), name=f"Range: {end}")
            object.__setattr__(self, end, checks.scalar(getattr(self, end)))
        if self.step is not None:
            checks.positive(self.step, "Range: step")
        if self.low > self.high:
            raise InputError(f"Range({self.low:g}, {self.high:g}) is empty: low is above high.")


def value_at(span: Range, share: float) -> float:
    """The value this share of the way along a range."""
    width = span.high - span.low
    if span.step is None:
        return min(max(float(f"{span.low + share * width:.14g}"), span.low), span.high)
    return span.low + span.step * round(share * int(width / span.step + 1e-9))


class Fixed(Structure):
    """A formulation whose parameters have values. Its constraints include those that `fix` added.

    Attributes:
        source: The formulation with its parameters open.
    """

    def __init__(self, source: Formulation, added: tuple[Any, ...]) -> None:
        super().__init__(source.name, source.static_price, source.discount_multiples)
        self.source, self.constraints = source, (*added, *source.constraints)


def unfixed(formulation: Formulation) -> Formulation:
    """The formulation that was asked for, given that of its solution."""
    return formulation.source if isinstance(formulation, Fixed) else formulation


def parameters_of(formulation: Formulation, problem: Problem) -> dict[str, list[Any] | Range]:
    """The checked result of `formulation.parameters`."""
    name, given = formulation.name, formulation.parameters(problem)
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        raise InputError(
            f"{name}: `parameters` must return a dict from each name to a list or a Range, "
            f"and returned {checks.shown(given)}."
        )
    found: dict[str, list[Any] | Range] = {}
    for key, values in given.items():
        if isinstance(values, Range):
            found[key] = values if values.low < values.high else [values.low]
            continue
        if not checks.is_list(values):
            raise InputError(
                f'{name}: the parameter "{key}" needs a list or a Range, '
                f"not {checks.shown(values)}."
            )
        found[key] = listed = [checks.scalar(each) for each in islice(values, MOST_CHOICES + 1)]
        if not listed:
            raise InputError(f'{name}: the parameter "{key}" has an empty list of values.')
        if len(listed) > MOST_CHOICES:
            raise TooLargeError(
                f'{name}: the parameter "{key}" has more than {MOST_CHOICES:,} values, which is '
                "the limit.\nUse a shorter list, or a Range."
            )
    try:
        inspect.signature(formulation.fix).bind(problem, **found)
    except TypeError as error:
        raise InputError(
            f"{name}: `fix` must take the problem, and then by name {', '.join(found)}: {error}."
        ) from None
    return found


def fixed(
    formulation: Formulation, problem: Problem, values: Mapping[str, Any]
) -> tuple[Problem, Fixed]:
    """What `fix` makes of `problem`. The constraints that it appends go to the formulation."""
    changed = formulation.fix(problem, **values)
    if not isinstance(changed, Problem):
        raise InputError(
            f"{formulation.name}: `fix` must return a Problem, such as problem.constrained(...), "
            f"and returned {checks.shown(changed)}."
        )
    own = problem.constraints
    if changed.constraints[: len(own)] != own:
        return changed, Fixed(formulation, ())
    return changed.replace(constraints=own), Fixed(formulation, changed.constraints[len(own) :])
