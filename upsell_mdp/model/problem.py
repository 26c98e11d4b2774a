"""A pricing problem as its user states it. The fields are the keys of the problem file."""

import dataclasses
import math
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import AfterValidator, PlainValidator, model_validator

from upsell_mdp.errors import InputError, UnsupportedError, suggestion
from upsell_mdp.model import checks, registry
from upsell_mdp.model.capacity import MAX_PERIODS, MAX_STOCK
from upsell_mdp.model.conflicts import problem_conflicts
from upsell_mdp.model.constraint import Constraint
from upsell_mdp.model.copying import keep_scipy_parameters
from upsell_mdp.model.discrete import Table, sample_table, scipy_table
from upsell_mdp.model.distributions import FAMILIES, Distribution, FromScipy, is_scipy_discrete
from upsell_mdp.model.fitted import Fitted
from upsell_mdp.model.schema import Part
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
    return unicodedata.normalize("NFC", value.replace("\xa0", " ").strip())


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


def _some(segments: tuple["Segment", ...]) -> tuple["Segment", ...]:
    if not segments:
        raise InputError("is empty. Give at least one segment.")
    return segments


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


class Regular(Part):
    """A product at a fixed price, whose buyers are then offered the promotional product.

    Attributes:
        name: The key of its discount in every result.
        price: Its price all season, the paper's r.
        arrival: With `horizon`: the probability in a period of a shopper for it, the paper's
            lambda_R. A number, or a list from the first period.
        visits_per_day: With `days`: the mean shoppers for it a day. A number, or a list by day.
        stock: Its opening units; None for unlimited. A limited stock multiplies the states.
        offer_cost: Money paid for each upsell offer to its buyers, taken or not. If that is
            positive, the offer may be withheld.
        overlap: The paper's delta. Row i, column j is the probability of promotional segment j,
            given this product's segment i. With one promotional segment it may be left out.
        segments: One or more `Segment` objects, with reservation prices for this product.

    Raises:
        InputError: With every field that is missing or out of range.
    """

    name: Annotated[str, PlainValidator(_name)]
    price: Annotated[float, _checked(checks.number, low=0)]
    arrival: _Arrival = None
    visits_per_day: _Visits = None
    stock: Annotated[int | None, _optional(checks.whole)] = None
    offer_cost: Annotated[float, _checked(checks.number, low=0)] = 0.0
    overlap: Annotated[tuple[tuple[float, ...], ...] | None, _optional(_overlap)] = None
    segments: Annotated[tuple[Segment, ...], AfterValidator(_some)]


class Problem(Part):
    """A season, a promotional product, any number of regular products, and constraints.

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
        promotional: The `Promotional` product.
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
    promotional: Promotional
    regular: tuple[Regular, ...] = ()
    constraints: Annotated[tuple[Constraint, ...], PlainValidator(_constraints)] = ()
    fitted: Fitted | None = None

    @classmethod
    def _conflicts(cls, data: Mapping[str, Any]) -> Iterator[str]:
        return problem_conflicts(data)

    def _beyond_one_product(self) -> str:
        """What makes it a range, in words; empty for one product with fixed regular prices."""
        return ""

    @property
    def products(self) -> tuple[Promotional | Regular, ...]:
        """The promotional product, then the regular ones."""
        return self.promotional, *self.regular

    @property
    def periods(self) -> int:
        """The number of decisions: `horizon`, the reviews, or the periods chosen for `days`."""
        return self.season.periods

    @property
    def season(self) -> Season:
        """How the periods, days and reviews relate."""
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


def require_problem(value: Any) -> Problem:
    """`value`, if it is a `Problem` of one promotional product."""
    if not isinstance(value, Problem):
        raise InputError(
            f"Expected a Problem, not {checks.shown(value)}. `load_problem` reads one from a file."
        )
    refuse_range(value)
    return value


def refuse_range(value: Any) -> None:
    """Raise `UnsupportedError` if `value` is a range, or a result that has one as its `problem`."""
    problem = getattr(value, "problem", value)
    if isinstance(problem, Problem) and (beyond := problem._beyond_one_product()):
        raise UnsupportedError(
            f"This takes one promotional product with fixed regular prices, not {beyond}.\n"
            "A range can be solved, simulated, checked, compared and reported."
        )
