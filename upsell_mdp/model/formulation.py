"""The interface for classes of policies, and how formulations and constraints are found by name.

The package's own are entry points like anyone's, so the core never imports them.
"""

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, NamedTuple

from upsell_mdp import checks
from upsell_mdp.errors import InputError, suggestion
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


FORMULATIONS = "upsell_mdp.formulations"
CONSTRAINTS = "upsell_mdp.constraints"


@cache
def installed(group: str) -> dict[str, EntryPoint]:
    """The entry points of `group`, by name. Nothing is imported until one is loaded."""
    return {point.name.lower(): point for point in entry_points(group=group)}


def find_formulation(formulation: str | Formulation | type[Formulation]) -> Formulation:
    """A checked formulation from its installed name, its class or itself."""
    found: Any = formulation
    if isinstance(formulation, str):
        known = installed(FORMULATIONS)
        if formulation.lower() not in known:
            hint = suggestion(formulation, known)
            raise InputError(f'There is no formulation "{formulation}". {hint}')
        found = known[formulation.lower()].load()
    if isinstance(found, type) and issubclass(found, Formulation):
        found = found()
    if not isinstance(found, Formulation):
        raise InputError(f"{checks.shown(found)} is not a Formulation.")
    _settle(found, "static_price", lambda v: checks.flag(v, f"{found.name}: static_price"))
    _settle(found, "discount_multiples", _as_tuple)
    _settle(found, "constraints", _as_tuple)
    if found.discount_multiples is not None:
        checks.numbers(found.discount_multiples, 0, name=f"{found.name}: discount_multiples")
    if not checks.is_list(found.constraints) or not all(
        isinstance(each, Constraint) for each in found.constraints
    ):
        raise InputError(f"{found.name}: constraints must be a list of Constraint objects.")
    return found


def _as_tuple(value: Any) -> Any:
    return tuple(checks.plain(value)) if checks.is_list(value) else value


def _settle(formulation: Formulation, name: str, convert: Callable[[Any], Any]) -> None:
    """Store an attribute in Python's own types where it is kept, so that an iterator lasts."""
    kept = inspect.getattr_static(formulation, name)
    if hasattr(kept, "__get__"):  # a property, which gives a fresh value each time
        convert(getattr(formulation, name))
    elif name in getattr(formulation, "__dict__", ()):
        vars(formulation)[name] = convert(kept)
    else:
        owner = next(each for each in type(formulation).__mro__ if name in vars(each))
        setattr(owner, name, convert(kept))


def all_formulations() -> list[Formulation]:
    """The installed formulations, the most flexible first. Those with parameters must be named."""

    def rigidity(formulation: Formulation) -> tuple[bool, float, int]:
        multiples = formulation.discount_multiples
        choices = math.inf if multiples is None else len(multiples)
        return formulation.static_price, -choices, len(formulation.constraints)

    every = map(find_formulation, installed(FORMULATIONS))
    return sorted((each for each in every if not has_parameters(each)), key=rigidity)


def find_constraint(key: str) -> Any:
    """The class installed under `key`."""
    known = installed(CONSTRAINTS)
    if key not in known:
        raise InputError(f"is not a known constraint. {suggestion(key, known)}")
    return known[key].load()


def make_constraint(kind: Any, setting: Any) -> Constraint | None:
    """A constraint from its class and its setting, as a problem file gives it.

    `true` takes no argument, `false` is no constraint, a table gives arguments by name, and
    anything else is the one argument.
    """
    if (setting := checks.plain(setting)) is False:
        return None
    named = dict(setting) if isinstance(setting, Mapping) else {}
    if checks.is_list(setting):
        setting = tuple(setting)
    single = () if setting is True or isinstance(setting, Mapping) else (setting,)
    signature = inspect.signature(kind)
    try:
        signature.bind(*single, **named)
    except TypeError:
        wanted = " and ".join(f"its {name}" for name in signature.parameters) or "true or false"
        raise InputError(f"needs {wanted}, not {checks.shown(setting)}.") from None
    constraint = kind(*single, **named)
    if not isinstance(constraint, Constraint):
        raise InputError(f"is not a Constraint, but {checks.shown(constraint)}.")
    constraint.limits  # noqa: B018  (building the limits checks them)
    return constraint


def constraint_setting(constraint: Constraint) -> tuple[str, Any] | None:
    """The key and setting that make `constraint` again, or None if a file cannot name it."""
    kind = type(constraint)
    for key, point in installed(CONSTRAINTS).items():
        if point.attr != kind.__qualname__ or point.load() is not kind:
            continue
        if not dataclasses.is_dataclass(constraint):
            return None if inspect.signature(kind).parameters else (key, True)
        fields = [field.name for field in dataclasses.fields(constraint) if field.init]
        arguments = {name: checks.plain(getattr(constraint, name)) for name in fields}
        values = list(arguments.values())
        if len(values) == 1 and not isinstance(values[0], bool | Mapping):
            return key, values[0]
        return key, arguments or True
    return None
