"""A pricing problem as its user states it. The fields are the keys of the problem file."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any, Self, TypeAlias

from pydantic import (
    AfterValidator,
    PlainValidator,
    SerializeAsAny,
    WrapValidator,
    model_validator,
)

from upsell_mdp import checks
from upsell_mdp.checks import MAX_PERIODS, MAX_STOCK, name_key
from upsell_mdp.errors import InputError, UnsupportedError, suggestion
from upsell_mdp.model import formulation as registry
from upsell_mdp.model.conflicts import problem_conflicts
from upsell_mdp.model.constraint import Constraint, FixedLimits, Limits
from upsell_mdp.model.distributions import (
    FAMILIES,
    Distribution,
    FromScipy,
    Table,
    is_scipy_discrete,
    keep_scipy_parameters,
    sample_table,
    scipy_table,
)
from upsell_mdp.model.fitted import Fitted
from upsell_mdp.model.schema import Part, field
from upsell_mdp.model.season import Season, choose_periods_per_day

_PARAMETERS = ("shape", "scale", "low", "high", "location", "prices", "accept")
_KEYS = {name: [key.name for key in dataclasses.fields(kind)] for name, kind in FAMILIES.items()}
_KEYS |= {"table": ["prices", "accept"], "sample": ["prices"]}
_CURVES: dict[str, Any] = FAMILIES | {"table": Table, "sample": sample_table}


def _checked(check: Callable[..., Any], **bounds: float) -> PlainValidator:
    return PlainValidator(lambda value: check(value, **bounds))


def _optional(check: Callable[..., Any], **bounds: float) -> PlainValidator:
    return PlainValidator(lambda value: None if value is None else check(value, **bounds))


def _rate(value: Any, high: float) -> float | tuple[float, ...]:
    check = checks.numbers if checks.is_list(value) else checks.number
    return check(value, 0, high)


def _factor(value: Any) -> float | tuple[float, ...]:
    if not checks.is_list(value):
        return checks.positive(value)
    factors = checks.numbers(value, -math.inf)
    return tuple(checks.positive(each, f"entry {place}") for place, each in enumerate(factors, 1))


def _discount_factor(value: Any) -> float:
    return checks.number(checks.positive(value), high=1)


def _relative_error(value: Any) -> float:
    try:
        return checks.number(value, 0, 3)
    except InputError as error:
        cure = "It is a standard deviation, as a share of the forecast: 0.4 for 40%, or 0 for none."
        raise InputError(f"{error} {cure}") from None


def _review_days(value: Any) -> int | tuple[int, ...]:
    if not checks.is_list(value):
        return checks.whole(value, 1)
    days = tuple(map(checks.whole, checks.numbers(value, 1)))
    for earlier, later in pairwise(days):
        if later <= earlier:
            raise InputError(f"must be in rising order, and has day {later} after day {earlier}.")
    if days[0] != 1:
        raise InputError(f"must start with day 1, when the opening terms are set, not {days[0]}.")
    return days


def _name(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"must be some text in quotes, not {checks.shown(value)}.")
    return checks.tidy_name(value)


def _distribution(value: Any) -> Any:
    if isinstance(value, str):
        if (name := value.strip().lower()) not in _KEYS:
            raise InputError(f'"{value}" is not known. {suggestion(name, _KEYS)}')
        return name
    if checks.is_list(value):
        raise InputError('is a list. For stated prices, give "sample" here and list the prices.')
    if is_scipy_discrete(value):
        scipy_table(value)
    elif not FromScipy.accepts(value):
        raise InputError(
            "must be a name or a SciPy distribution with valid parameters, "
            f"not {checks.shown(value)}."
        )
    keep_scipy_parameters()
    return value


def _overlap(rows: Any) -> tuple[tuple[float, ...], ...]:
    if not checks.is_list(rows):
        raise InputError(f"must be a list of rows, not {checks.shown(rows)}.")
    checked = []
    faults: list[str] = []
    for place, row in enumerate(rows, 1):
        try:
            checked.append(checks.numbers(row, 0, 1, f"row {place}"))
        except InputError as error:
            faults += error.faults
            continue
        if abs((total := math.fsum(checked[-1])) - 1) > checks.ROUNDING:
            faults.append(
                f"row {place} adds up to {total:.7g}, not 1.\nEach row gives one of this "
                "product's segments' chances of being in each promotional segment."
            )
    if faults:
        raise InputError(*faults)
    return tuple(checked)


def _constraints(given: Any) -> tuple[Constraint, ...]:
    if not isinstance(given, Mapping):
        if not checks.is_list(given) or not all(isinstance(each, Constraint) for each in given):
            raise InputError(
                f"must be a table, or a list of Constraint objects, not {checks.shown(given)}."
            )
        return tuple(given)
    made, faults = [], []
    for key, setting in given.items():
        try:
            made.append(registry.make_constraint(registry.find_constraint(key), setting))
        except InputError as error:
            faults += [f": {key} {fault}" for fault in error.faults]
    if faults:
        raise InputError(*faults)
    return tuple(constraint for constraint in made if constraint is not None)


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
        return _overlap(given)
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


def _ladder(given: Any) -> tuple[float, ...]:
    return tuple(sorted(set(checks.numbers(given, 0))))


def _one_or_several(given: Any, as_tuple: Callable[[Any], Any]) -> Any:
    return as_tuple(given) if checks.is_list(given) else as_tuple([given])[0]


def _some(segments: tuple["Segment", ...]) -> tuple["Segment", ...]:
    if not segments:
        raise InputError("is empty. Give at least one segment.")
    return segments


_ERRORS = "forecast_error", "demand_noise"
_Rate = float | tuple[float, ...] | None
_Arrival = Annotated[_Rate, _optional(partial(_rate, high=1))]
_Visits = Annotated[_Rate, _optional(partial(_rate, high=math.inf))]
_Periods = Annotated[int | None, _optional(checks.whole, low=1, high=MAX_PERIODS)]


class Segment(Part):
    """A group of shoppers, and the distribution of their reservation prices.

    A shopper buys if the price is no more than their reservation price. Give the parameters that
    the distribution takes, and no others.

    Attributes:
        share: The probability that a shopper for the product is of this segment, the paper's q. A
            lone segment needs none, nor do promotional ones that follow from an `overlap`.
        distribution: "weibull", "gamma", "lognormal", "exponential", "uniform", "logistic",
            "normal" (truncated at 0), "table" or "sample"; or any SciPy distribution.
        shape: Of a Weibull, gamma or lognormal distribution, as in SciPy.
        location: Of a logistic or normal distribution, in money.
        scale: In money, for every continuous family but the uniform.
        low: The lower end of a uniform distribution.
        high: Its upper end.
        prices: A table's prices, rising, or a sample's stated reservation prices.
        accept: For each price of a table, P(reservation price >= price).

    Raises:
        InputError: If a parameter is missing, out of range or not the distribution's.

    Example:
        >>> Segment(share=0.3, distribution="weibull", shape=2, scale=100).curve
        Weibull(shape=2.0, scale=100.0)
    """

    share: Annotated[float | None, _optional(checks.number, low=0, high=1)] = None
    distribution: Annotated[Any, PlainValidator(_distribution)]
    shape: Annotated[float | None, _optional(checks.positive)] = None
    location: Annotated[float | None, _optional(checks.number)] = None
    scale: Annotated[float | None, _optional(checks.positive)] = None
    low: Annotated[float | None, _optional(checks.number, low=0)] = None
    high: Annotated[float | None, _optional(checks.positive)] = None
    prices: Annotated[tuple[float, ...] | None, _optional(checks.numbers, low=0)] = None
    accept: Annotated[tuple[float, ...] | None, _optional(checks.numbers, low=0, high=1)] = None

    @model_validator(mode="after")
    def _has_its_parameters(self) -> Self:
        named = isinstance(self.distribution, str)
        family, keys = (self.distribution, _KEYS[self.distribution]) if named else ("SciPy", [])
        takes = f"A {family} distribution takes {' and '.join(keys) or 'no further keys'}."
        faults = [
            f": {key} {'is missing' if key in keys else 'does not belong here'}. {takes}"
            for key in _PARAMETERS
            if (getattr(self, key) is None) == (key in keys)
        ]
        if self.low is not None and self.high is not None and self.low >= self.high:
            faults.append(f": low ({self.low:g}) must be below high ({self.high:g}).")
        if faults:
            raise InputError(*faults)
        if self.prices and self.accept:
            Table(self.prices, self.accept)  # checks its rows
        return self

    @property
    def curve(self) -> Distribution:
        """The distribution as an object that can be evaluated and sampled."""
        if not isinstance(source := self.distribution, str):
            return scipy_table(source) if is_scipy_discrete(source) else FromScipy(source)
        return _CURVES[source](*[getattr(self, key) for key in _KEYS[source]])


class Delivery(Part):
    """More stock, which arrives before the terms of its day or period are set.

    Attributes:
        day: With `days`: the day, counted from 1. With `review_days` it must be one of them.
        period: With `horizon`: the period, counted from 1.
        units: How many arrive.
    """

    day: _Periods = None
    period: _Periods = None
    units: Annotated[int, _checked(checks.whole, high=MAX_STOCK)]


class Promotional(Part):
    """The product to be priced: limited stock, sold directly and through upsell offers.

    Attributes:
        name: Its name in logs, surveys and pictures.
        stock: The opening units.
        deliveries: More units during the season, such as `[{"day": 15, "units": 8}]`.
        arrival: With `horizon`: the probability in a period of a shopper for it, the paper's
            lambda_P. A number, or a list from the first period.
        visits_per_day: With `days`: the mean shoppers for it a day. A number, or a list by day.
        salvage: Money for each unit left at the end; negative for a cost of disposal.
        holding_cost: Money per unit on hand and period or, with `days`, per unit and day.
        unit_cost: Money paid on each sale.
        valuation_factor: What every reservation price for it is multiplied by. A number, or a list
            by period or day.
        segments: One or more `Segment` objects.
        constraints: Its own. They displace the problem's of the same name; `false` lifts one.
        forecast_error: Its own, in place of the problem's. The products' levels are independent.
        demand_noise: Likewise.

    Raises:
        InputError: With every field that is missing or out of range.
    """

    name: Annotated[str, PlainValidator(_name)] = "promotional"
    stock: Annotated[int, _checked(checks.whole, high=MAX_STOCK)]
    deliveries: tuple[Delivery, ...] = ()
    arrival: _Arrival = None
    visits_per_day: _Visits = None
    salvage: Annotated[float, _checked(checks.number)] = 0.0
    holding_cost: Annotated[float, _checked(checks.number, low=0)] = 0.0
    unit_cost: Annotated[float, _checked(checks.number, low=0)] = 0.0
    valuation_factor: Annotated[float | tuple[float, ...], _checked(_factor)] = 1.0
    segments: Annotated[tuple[Segment, ...], AfterValidator(_some)]
    constraints: Annotated[tuple[Constraint, ...], PlainValidator(_own_constraints)] = ()
    forecast_error: Annotated[float | None, _optional(_relative_error)] = None
    demand_noise: Annotated[float | None, _optional(_relative_error)] = None


class Regular(Part):
    """A product whose buyers are then offered a promotional one.

    Attributes:
        name: The key of its discount in every result.
        price: Its price all season, the paper's r. With a `price_ladder`, its list price.
        arrival: With `horizon`: the probability in a period of a shopper for it, the paper's
            lambda_R. A number, or a list from the first period.
        visits_per_day: With `days`: the mean shoppers for it a day. A number, or a list by day.
        stock: Its opening units; None for unlimited. A limited stock multiplies the states.
        offer_cost: Money paid for each upsell offer to its buyers, taken or not. If that is
            positive, the offer may be withheld.
        overlap: The paper's delta. Row i, column j is the probability of promotional segment j,
            given this product's segment i. With one promotional segment it may be left out.
            With several promotional products it is a dict by their names, and one that is not
            named is never offered to these buyers.
        segments: One or more `Segment` objects, with reservation prices for this product.
        price_ladder: The prices to choose from in each period. Its margin then joins the objective.
        unit_cost: With a `price_ladder`: money paid on each sale of it.

    Raises:
        InputError: With every field that is missing or out of range.
    """

    name: Annotated[str, PlainValidator(_name)]
    price: Annotated[float, _checked(checks.number, low=0)]
    arrival: _Arrival = None
    visits_per_day: _Visits = None
    stock: Annotated[int | None, _optional(checks.whole)] = None
    offer_cost: Annotated[float, _checked(checks.number, low=0)] = 0.0
    overlap: Annotated[Any, _optional(_overlaps)] = None
    segments: Annotated[tuple[Segment, ...], AfterValidator(_some)]
    price_ladder: Annotated[tuple[float, ...] | None, _optional(_ladder)] = None
    unit_cost: Annotated[float, _checked(checks.number, low=0)] = 0.0

    @property
    def rungs(self) -> tuple[float, ...]:
        """The prices that it can have."""
        return self.price_ladder or (self.price,)

    def may_offer(self, product: Promotional) -> bool:
        """Whether its buyers can be offered a promotional product.

        Args:
            product: That product.
        """
        return not isinstance(self.overlap, Mapping) or name_key(product.name) in self.overlap

    def overlap_with(self, product: Promotional) -> Any:
        """The rows of its overlap with a promotional product; None if they are left out.

        Args:
            product: One that its buyers can be offered.
        """
        by_product = isinstance(self.overlap, Mapping)
        return self.overlap[name_key(product.name)] if by_product else self.overlap


if TYPE_CHECKING:
    _OneOrSeveral: TypeAlias = Any
else:
    _OneOrSeveral = Annotated[
        tuple[Promotional, ...], WrapValidator(_one_or_several), SerializeAsAny()
    ]


class Problem(Part):
    """A season, promotional products, any number of regular products, and constraints.

    The fields are the keys of a problem file, and dicts may stand for the parts. It is immutable:
    `replace` and `constrained` make checked copies.

    Attributes:
        horizon: The season in periods, the paper's T, with at most one shopper in each.
        days: The season in days, in place of `horizon`. Visits are then a Poisson stream.
        periods_per_day: How finely a day is cut. By default the package chooses.
        review_days: With `days`: the days between reviews, or the list of review days from day 1.
            The price and every discount then hold from one review to the next.
        forecast_error: With `review_days`: all visits of the season are the forecast times one
            unknown level, gamma with mean 1 and this standard deviation. The policy learns it.
        demand_noise: With `review_days`: the standard deviation of a further gamma factor on
            visits, drawn afresh for each review period.
        discount_factor: What money counts for one period later or, with `days`, one day later.
        risk_aversion: g, per unit of money. Above 0, the policy maximises the certainty equivalent
            -log E[exp(-g X)] / g of the season's payoff X, in place of E[X].
        promotional: The `Promotional` product, or a tuple of them if a list was given.
        regular: The `Regular` products.
        constraints: `Constraint` objects, or a dict like the file's `[constraints]` table.
        fitted: For a problem from `fit`, the `prices` (low, high) in the data and the fit's
            `cautions`. They give warnings, and change no result.

    Raises:
        InputError: With every field that is missing, out of range or at odds with another.

    Example:
        >>> shoppers = [{"distribution": "exponential", "scale": 40}]
        >>> scarf = {"stock": 2, "arrival": 0.3, "segments": shoppers}
        >>> Problem(horizon=10, promotional=scarf, constraints={"max_price": 60}).periods
        10
    """

    horizon: _Periods = None
    days: _Periods = None
    periods_per_day: _Periods = None
    review_days: Annotated[int | tuple[int, ...] | None, _optional(_review_days)] = None
    forecast_error: Annotated[float, _checked(_relative_error)] = 0.0
    demand_noise: Annotated[float, _checked(_relative_error)] = 0.0
    discount_factor: Annotated[float, _checked(_discount_factor)] = 1.0
    risk_aversion: Annotated[float, _checked(checks.number, low=0)] = 0.0
    promotional: _OneOrSeveral
    regular: tuple[Regular, ...] = ()
    constraints: Annotated[tuple[Constraint, ...], PlainValidator(_constraints)] = ()
    fitted: Fitted | None = None

    @classmethod
    def _conflicts(cls, data: Mapping[str, Any]) -> Iterator[str]:
        return problem_conflicts(data)

    @model_validator(mode="before")
    @classmethod
    def _errors_of_one_product(cls, data: Any) -> Any:
        """With one product its errors are the problem's, so they are kept in one place: there."""
        item = field(data, "promotional")
        own = {key: field(item, key) for key in _ERRORS if field(item, key) is not None}
        if not own:
            return data
        return data | own | {"promotional": dict(item) | dict.fromkeys(own)}

    @property
    def items(self) -> tuple[Promotional, ...]:
        """The promotional products as a tuple, however they were given."""
        return self.promotional if isinstance(self.promotional, tuple) else (self.promotional,)

    @property
    def products(self) -> tuple[Promotional | Regular, ...]:
        """The promotional products, then the regular ones."""
        return *self.items, *self.regular

    @property
    def is_range(self) -> bool:
        """Whether it has a key that goes by promotional product, so that its results do too.

        Those are a list of products, a product's `constraints`, an `overlap` by name, and a
        regular `price_ladder`.
        """
        if isinstance(self.promotional, tuple) or self.promotional.constraints:
            return True
        return any(x.price_ladder or isinstance(x.overlap, Mapping) for x in self.regular)

    @property
    def is_coupled(self) -> bool:
        """Whether products compete for buyers, or a regular price moves.

        If neither is so, each promotional product can be solved `alone`.
        """
        return any(self.contested()) or any(len(each.rungs) > 1 for each in self.regular)

    @property
    def periods(self) -> int:
        """The number of decisions: `horizon`, the reviews, or the periods chosen for `days`."""
        return self.season.periods

    @property
    def season(self) -> Season:
        """How the periods, days and reviews relate."""
        return self._season

    @cached_property
    def _season(self) -> Season:
        days, reviews = self.days, self.review_days
        if days is None:
            assert self.horizon is not None
            return Season(self.horizon)
        if reviews is not None:
            listed = tuple(range(1, days + 1, reviews)) if isinstance(reviews, int) else reviews
            return Season(len(listed), days, listed)
        visits = [each.visits_per_day for each in self.products]
        return Season(days * (self.periods_per_day or choose_periods_per_day(days, visits)), days)

    def constrained(self, *constraints: Constraint) -> "Problem":
        """A copy with further constraints.

        Args:
            *constraints: `Constraint` objects, to hold beside the problem's own.

        Raises:
            InputError: If one is not a `Constraint`.
        """
        return self.replace(constraints=(*self.constraints, *constraints))

    def audiences(self, item: int) -> list[int]:
        """The numbers of the regular products whose buyers can be offered a promotional one.

        Args:
            item: Its number among `items`.
        """
        return list(self._audiences[item])

    @cached_property
    def _audiences(self) -> list[list[int]]:
        """Found for all products at once, since a catalogue may have many thousands."""
        found: dict[str, list[int]] = {name_key(each.name): [] for each in self.items}
        for k, each in enumerate(self.regular):
            for name in each.overlap if isinstance(each.overlap, Mapping) else found:
                found[name].append(k)
        return list(found.values())

    def contested(self) -> list[bool]:
        """For each regular product, whether several promotional ones compete for its buyers."""
        rivals = (x.overlap if isinstance(x.overlap, Mapping) else self.items for x in self.regular)
        return [len(each) > 1 for each in rivals]

    def alone(self, item: int, prices: Sequence[float] | None = None) -> "Problem":
        """One promotional product as the paper's problem, with all its `audiences` to itself.

        Args:
            item: Its number among `items`.
            prices: One for every regular product. By default the first rungs of their ladders.

        Returns:
            A problem that is no range. If this one is none, that is itself.
        """
        if not self.is_range:
            return self
        product = self.items[item]
        own = {each.name for each in product.constraints}
        constraints = [each for each in self.constraints if each.name not in own]
        constraints += [each for each in product.constraints if not isinstance(each, Lifted)]
        regular = []
        for k in self.audiences(item):
            audience = self.regular[k]
            price = audience.rungs[0] if prices is None else prices[k]
            fixed = {"price": price, "price_ladder": None, "unit_cost": 0.0}
            regular.append(dict(audience) | fixed | {"overlap": audience.overlap_with(product)})
        return self.replace(
            periods_per_day=self.season.periods_per_day,
            promotional=dict(product) | {"constraints": ()},
            regular=regular,
            constraints=constraints,
        )


def require_problem(value: Any) -> Problem:
    """`value`, if it is a `Problem`."""
    if not isinstance(value, Problem):
        raise InputError(
            f"Expected a Problem, not {checks.shown(value)}. `load_problem` reads one from a file."
        )
    return value


def one_product(value: Any) -> Problem:
    """`value` as the paper's problem, for what holds one promotional product, such as a `Market`.

    Raises:
        InputError: If it is no `Problem`.
        UnsupportedError: If it has several products, or a regular price that moves.
    """
    if len(require_problem(value).items) > 1 or value.is_coupled:
        raise UnsupportedError(
            "This takes one promotional product with fixed regular prices.\n"
            "`problem.alone(j)` is product j of a range as such a problem."
        )
    return value.alone(0)
