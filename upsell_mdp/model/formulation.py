"""The interface for policy classes."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from upsell_mdp.errors import InputError
from upsell_mdp.model.constraint import Constraint


class Formulation:
    """A class of policies: what is fixed before the season, and what is decided as it runs.

    Subclass it and set the attributes. Solvers look at these alone, never at the name. For anything
    else that is chosen once for the season, write `parameters` and `fix`.

    Attributes:
        static_price: Whether one announced price is chosen for the whole season.
        discount_multiples: None if any discount may be offered. Otherwise one static discount is
            chosen for the whole season, and each upsell offer carries one of these multiples of it.
        constraints: Rules that are part of the formulation. They apply beside the problem's own.

    Example:
        >>> class DynamicPriceOneCoupon(Formulation):
        ...     discount_multiples = (0, 1)
    """

    static_price: bool = False
    discount_multiples: Sequence[float] | None = None
    constraints: Sequence[Constraint] = ()

    @property
    def name(self) -> str:
        """The name in messages and tables: by default the class's, in lower case."""
        return type(self).__name__.lower()

    def parameters(self, problem: Any) -> Mapping[str, Any]:
        """What is chosen once for the season: for each name, a list of values or a `Range`.

        Lists are tried in full, and ranges are searched. The solution's `details` have the best
        values as "parameters", and "proven" or "searched" as "parameter_search".

        Args:
            problem: The `Problem` that is being solved.
        """
        return {}

    def fix(self, problem: Any, **values: Any) -> Any:
        """The `Problem` that one choice leaves, usually `problem.constrained(...)`.

        Args:
            problem: The `Problem` that is being solved.
            **values: A value for each of the `parameters`.

        Raises:
            InfeasibleError: To have this choice skipped.
        """
        if values:
            raise InputError(f"{self.name} has `parameters`, so it must define `fix` too.")
        return problem

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Structure(Formulation):
    """A formulation's name and structure as plain data, without its constraints or its code."""

    def __init__(
        self, name: str, static_price: bool, discount_multiples: Sequence[float] | None
    ) -> None:
        self._name, self.static_price = name, bool(static_price)
        self.discount_multiples = (
            None if discount_multiples is None else tuple(map(float, discount_multiples))
        )

    @classmethod
    def of(cls, formulation: Formulation) -> "Structure":
        """The structure of `formulation`."""
        return cls(formulation.name, formulation.static_price, formulation.discount_multiples)

    @property
    def name(self) -> str:
        return self._name

    def __repr__(self) -> str:
        return f"<formulation {self._name}>"


class StaticDecision(NamedTuple):
    """What is fixed before the season. None stands for a dynamic decision."""

    price: float | None = None
    discount: float | None = None


def has_parameters(formulation: Formulation) -> bool:
    """Whether it has a `parameters` method of its own. An older class may keep data there."""
    method = formulation.parameters
    if getattr(method, "__func__", None) is Formulation.parameters:
        return False
    try:
        return bool(inspect.signature(method).bind(None))
    except (TypeError, ValueError):
        return False


def deepest_multiple(formulation: Formulation) -> float:
    """The largest multiple of the static discount on offer; 0 if there is no static discount."""
    return float(max(formulation.discount_multiples or [0]))


def is_static(formulation: Formulation) -> bool:
    """Whether something is chosen before the season, so that an outer search is needed."""
    return formulation.static_price or deepest_multiple(formulation) > 0
