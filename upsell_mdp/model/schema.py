"""The base of the problem's parts: frozen pydantic models whose faults read as plain sentences."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Self, get_args

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from upsell_mdp.checks import plain, shown
from upsell_mdp.errors import InputError, suggestion

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)

_constructing = ContextVar("constructing", default=False)


class _PlainFaults(ModelMetaclass):
    """Turns pydantic's errors into one `InputError`.

    It is a metaclass because pydantic would call an overridden `__init__` for nested parts too,
    and so lose track of where their faults are.
    """

    def __call__(cls: Any, /, **data: Any) -> Any:
        faults: list[str] = []
        data = plain(data)
        token = _constructing.set(True)
        try:
            part = super().__call__(**data)
        except ValidationError as error:
            faults = [text for each in error.errors() for text in _sentences(cls, each, data)]
        finally:
            _constructing.reset(token)
        if faults := faults + list(cls._conflicts(data)):
            raise InputError(*dict.fromkeys(faults))
        return part


class Part(BaseModel, metaclass=_PlainFaults):
    """A checked, immutable piece of a problem. Every way to make one ends in its constructor."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed.

        Args:
            **changes: The new values, by field. Each replaces the whole field: `constraints`
                drops every constraint that was there.

        Raises:
            InputError: As the constructor does.
        """
        return type(self)(**dict(self) | changes)

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """As in pydantic, but `update` is checked."""
        return super().model_copy(deep=deep).replace(**update or {})

    def copy(self, **options: Any) -> Self:
        """The name of `model_copy` in pydantic 1."""
        return self.model_copy(**options)

    @classmethod
    def model_construct(cls, _fields_set: set[str] | None = None, **values: Any) -> Self:
        """The constructor. Unlike pydantic's own, it skips no check."""
        return cls(**values)

    @classmethod
    def model_validate(cls, obj: Any, **options: Any) -> Self:
        """The part with the fields in the mapping `obj`, or the constructor's `InputError`."""
        return cls(**obj) if isinstance(obj, Mapping) else super().model_validate(obj, **options)

    @classmethod
    def model_validate_json(cls, json_data: str | bytes | bytearray, **options: Any) -> Self:
        """`model_validate` of a JSON object."""
        return cls.model_validate(json.loads(json_data), **options)

    @model_validator(mode="wrap")
    @classmethod
    def _by_the_constructor(cls, data: Any, validate: Callable[[Any], Self]) -> Self:
        """For pydantic's other ways in, such as a `TypeAdapter` or a field of a user's model."""
        if _constructing.get() or isinstance(data, cls):
            return validate(data)
        return cls(**data) if isinstance(data, Mapping) else validate(data).replace()

    @classmethod
    def _conflicts(cls, data: Mapping[str, Any]) -> Iterator[str]:
        """Faults between fields. `data` is unchecked, so that all faults are found at once."""
        return iter(())


def field(part: Any, key: str) -> Any:
    """A field of a part, or of the table that is to become one; None if it has none."""
    return part.get(key) if type(part) is dict else getattr(part, key, None)


def product_label(product: Any, index: int, kind: str = "regular") -> str:
    """How messages refer to one of several products."""
    name = field(product, "name")
    return f'{kind} "{name}"' if isinstance(name, str) and name else f"{kind} {index + 1}"


def _sentences(root: type[Part], error: Any, data: Mapping[str, Any]) -> Iterator[str]:
    """The faults in one of pydantic's errors, each led by its place."""
    places: list[str] = []
    owner, node = root, data
    for step in error["loc"]:
        if isinstance(step, str):
            places.append(step)
            node, keys = field(node, step), owner.model_fields
            owner = _part_in(keys[step].annotation) or owner if step in keys else owner
        elif isinstance(node, list):  # a lone product is checked as a list too, and has no number
            node = node[step]
            places[-1] = product_label(node, step, owner.__name__.lower())
    place = ": ".join(places)
    match error["type"]:
        case "value_error":
            cause = error["ctx"]["error"]
            causes = getattr(cause, "faults", [str(cause)])
        case "extra_forbidden":
            causes = [f"is not a known key. {suggestion(places[-1], owner.model_fields)}"]
        case "missing":
            causes = ["is missing."]
        case "model_type":
            causes = [f"must be a table of keys and values, not {shown(error['input'])}."]
        case "tuple_type":
            brackets = " Write [[regular]], with double brackets." if place == "regular" else ""
            causes = [f"must be a list, not {shown(error['input'])}.{brackets}"]
        case _:
            causes = [f"is not valid: {error['msg']}."]
    for text in causes:
        yield f"{place}{'' if text[0] in '.:' else ' '}{text}".lstrip(".: ")


def _part_in(annotation: Any) -> type[Part] | None:
    """The kind of part that a field holds, alone or in a tuple; None if it holds plain values."""
    return next((each for each in get_args(annotation) if isinstance(each, _PlainFaults)), None)  # type: ignore[return-value]
