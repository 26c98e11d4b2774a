"""A range: several promotional products, or regular prices that move.

`Problem`, `Promotional` and `Regular` hand over to the subclasses here when they are given a key
that only a range has. Each product of a range is again a one-product `Problem`: see `alone`.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, ConfigDict, PlainValidator, WrapValidator

from upsell_mdp.errors import InputError
from upsell_mdp.model import checks, registry
from upsell_mdp.model.assortment_conflicts import assortment_conflicts, name_key
from upsell_mdp.model.constraint import Constraint, FixedLimits, Limits
from upsell_mdp.model.problem import Problem, Promotional, Regular, Segment, _constraints, _overlap
from upsell_mdp.model.schema import Part, field

__all__ = ["Assortment", "Lifted", "Problem", "Promotional", "Regular", "Segment"]


class Lifted(FixedLimits):
    """A product's `markdown_only = false`, say. It displaces the problem's rule of that name."""


class ByProduct(dict[str, Any]):
    """Overlaps by promotional product. It is hashable, as every field of a problem is."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def _own_constraints(given: Any) -> tuple[Constraint, ...]:
    made = _constraints(given)
    keys = given if isinstance(given, Mapping) else ()
    off = (k for k in keys if not registry.make_constraint(registry.find_constraint(k), given[k]))
    return *made, *(Lifted(key, Limits()) for key in off)


def _overlaps(given: Any) -> Any:
    if not isinstance(given, Mapping):
        return None if given is None else _overlap(given)
    checked, faults = ByProduct(), []
    for name, rows in given.items():
        if name_key(name) in checked:
            faults.append(f'names "{name}" twice.')
        try:
            checked[name_key(name)] = _overlap(rows)
        except InputError as error:
            faults += [f'for "{name}" {fault}' for fault in error.faults]
    if faults:
        raise InputError(*faults)
    return checked


def _ladder(given: Any) -> tuple[float, ...] | None:
    return None if given is None else tuple(sorted(set(checks.numbers(given, 0))))


def _stated(part: Any) -> Any:
    """The fields of a part that are not at their default."""
    if not isinstance(part, Part):
        return part
    fields = type(part).model_fields
    return {key: value for key, value in part if value != fields[key].default}


class RangeProduct(Promotional):
    """A promotional product whose `constraints` displace the problem's of the same name."""

    model_config = ConfigDict(defer_build=True)
    constraints: Annotated[tuple[Constraint, ...], PlainValidator(_own_constraints)] = ()

    @classmethod
    def _claims(cls, data: Mapping[str, Any]) -> bool:
        return "constraints" in data


class RangeRegular(Regular):
    """A regular product with an `overlap` by promotional product, or with a price that moves.

    Attributes:
        price_ladder: The prices to choose from in each period. Its margin then joins the objective.
        unit_cost: What each sale of it costs.
    """

    model_config = ConfigDict(defer_build=True)
    overlap: Annotated[Any, PlainValidator(_overlaps)] = None
    price_ladder: Annotated[tuple[float, ...] | None, PlainValidator(_ladder)] = None
    unit_cost: Annotated[float, PlainValidator(lambda value: checks.number(value, 0))] = 0.0

    @classmethod
    def _claims(cls, data: Mapping[str, Any]) -> bool:
        return bool({"price_ladder", "unit_cost"} & data.keys()) or isinstance(
            data.get("overlap"), Mapping
        )

    @property
    def rungs(self) -> tuple[float, ...]:
        """The prices that it can have."""
        return self.price_ladder or (self.price,)

    def overlap_with(self, product: Promotional) -> Any:
        """The overlap for one promotional product."""
        by_product = isinstance(self.overlap, Mapping)
        return self.overlap[name_key(product.name)] if by_product else self.overlap

    def may_offer(self, product: Promotional) -> bool:
        """Whether its buyers can be offered `product`."""
        return not isinstance(self.overlap, Mapping) or name_key(product.name) in self.overlap


def _one_or_several(given: Any, as_list: Any) -> Any:
    return as_list(given) if checks.is_list(given) else as_list([given])[0]


class Assortment(Problem):
    """A problem whose `promotional` may be several products, and whose regular prices may move."""

    model_config = ConfigDict(defer_build=True)
    promotional: Annotated[  # type: ignore[assignment]
        tuple[Annotated[RangeProduct, BeforeValidator(_stated)], ...],
        WrapValidator(_one_or_several),
    ]
    """As it was given: one product, or a tuple. `items` is always a tuple."""
    regular: tuple[Annotated[RangeRegular, BeforeValidator(_stated)], ...] = ()

    @classmethod
    def _claims(cls, data: Mapping[str, Any]) -> bool:
        promotional, regular = data.get("promotional"), data.get("regular")
        if isinstance(promotional, list | tuple) or field(promotional, "constraints"):
            return True
        return isinstance(regular, list | tuple) and any(
            RangeRegular._claims(_stated(each))
            for each in regular
            if isinstance(each, dict | RangeRegular)
        )

    @classmethod
    def _conflicts(cls, data: Mapping[str, Any]) -> Iterator[str]:
        return assortment_conflicts(data, {k: v.default for k, v in cls.model_fields.items()})

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed. It is a plain `Problem` if that will do."""
        data = dict(self) | changes
        data["promotional"] = _stated(data["promotional"])
        if isinstance(data["regular"], list | tuple):
            data["regular"] = list(map(_stated, data["regular"]))
        return Problem(**data)  # type: ignore[return-value]

    @property
    def items(self) -> tuple[RangeProduct, ...]:
        """The promotional products."""
        given: Any = self.promotional
        return given if isinstance(given, tuple) else (given,)

    @property
    def products(self) -> tuple[Promotional | Regular, ...]:
        """The promotional products, then the regular ones."""
        return *self.items, *self.regular

    def _beyond_one_product(self) -> str:
        if isinstance(self.promotional, tuple):
            return "[[promotional]] products"
        if any(each.price_ladder for each in self.regular):
            return "a regular product's price_ladder"
        return "promotional.constraints or an overlap by product"

    def audiences(self, item: int) -> list[int]:
        """The numbers of the regular products whose buyers can be offered product `item`."""
        return [k for k, each in enumerate(self.regular) if each.may_offer(self.items[item])]

    def contested(self) -> list[bool]:
        """For each regular product, whether several products compete for its buyers."""
        return [sum(map(each.may_offer, self.items)) > 1 for each in self.regular]

    def alone(self, item: int, prices: Sequence[float] | None = None) -> Problem:
        """Product `item` as a one-product problem, with all its `audiences` to itself.

        `prices` has one for every regular product; by default the list prices.
        """
        product = self.items[item]
        own = {each.name for each in product.constraints}
        constraints = [each for each in self.constraints if each.name not in own]
        constraints += [each for each in product.constraints if not isinstance(each, Lifted)]
        regular = [
            {key: value for key, value in self.regular[k] if key in Regular.model_fields}
            | {"overlap": self.regular[k].overlap_with(product)}
            | ({} if prices is None else {"price": prices[k]})
            for k in self.audiences(item)
        ]
        changes = {
            "periods_per_day": self.season.periods_per_day,
            "promotional": {key: value for key, value in product if key != "constraints"},
            "regular": regular,
            "constraints": constraints,
        }
        return Problem(**dict(self) | changes)
