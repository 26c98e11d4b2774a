"""Faults that lie between the fields of a problem.

These checks read the unchecked input and pass over what is malformed, which the fields' own
checks report. That way one error lists every fault.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, TypeAlias

from upsell_mdp.checks import MAX_PERIODS, MAX_PRODUCTS, ROUNDING, is_list, name_key
from upsell_mdp.errors import suggestion
from upsell_mdp.model.schema import Part, field, product_label
from upsell_mdp.model.season import by_time, choose_periods_per_day

_Labelled: TypeAlias = list[tuple[str, Any]]
"""Products, each after the label by which messages refer to it."""

_NUMBER: Any = float, int, Real  # the quick tests come first
# By the key that states the season's length: the keys of a product's rate and of a delivery's time.
_KEYS = {"days": ("visits_per_day", "day"), "horizon": ("arrival", "period")}


def problem_conflicts(data: Mapping[str, Any]) -> Iterator[str]:
    """Every fault between the fields in `data`."""
    given = data.get("promotional")
    regular = _labelled(data.get("regular"), "regular")
    if isinstance(given, dict | Part):
        items = [("promotional", given)]
    else:
        items = _labelled(given, "promotional")
    if len(regular) > MAX_PRODUCTS:
        yield f"There are {len(regular):,} regular products, and the limit is {MAX_PRODUCTS:,}."
        return
    if given == []:
        yield "promotional is empty. Give at least one product."
    yield from _timing(data, items, regular)
    yield from _uncertainty(data, items)
    yield from _names(items, regular)
    names = [name_key(field(each, "name") or "promotional") for _, each in items]
    faults = [fault for label, each in regular for fault in _of_regular(label, each, names)]
    yield from faults
    audiences = defaultdict(list)
    for label, each in regular:
        for name, overlap in _by_product(each, names).items():
            audiences[name].append((label, each, overlap))
    for (label, product), name in zip(items, names, strict=True):
        yield from _segments(label, product, audiences[name], bool(faults))


def _items(value: Any) -> list[Any]:
    if type(value) in (list, tuple):
        return list(value)
    return list(value) if is_list(value) and hasattr(value, "__len__") else []


def _finite(values: list[Any]) -> bool:
    return all(isinstance(each, _NUMBER) and abs(each) < 1e30 for each in values)


def _labelled(products: Any, kind: str) -> _Labelled:
    numbered = enumerate(_items(products))
    return [(product_label(x, k, kind), x) for k, x in numbered if isinstance(x, dict | Part)]


def _timing(data: Mapping[str, Any], items: _Labelled, regular: _Labelled) -> Iterator[str]:
    """The season is stated in days or in periods, and all that goes by time must agree with it."""
    stated = [key for key in _KEYS if data.get(key) is not None]
    if len(stated) != 1:
        state = "are both given" if stated else "are both missing"
        yield f"horizon and days {state}. Give the season's length in one of them."
        return
    unit = stated[0]
    length = data[unit] if _finite([data[unit]]) and data[unit] >= 1 else None
    if unit == "horizon" and data.get("periods_per_day") is not None:
        yield "periods_per_day goes with days, not with horizon."
    rate_key = _KEYS[unit][0]
    rates: list[Any] = []
    for label, product in items + regular:
        yield from _key_of_unit(label, product, unit, 0)
        for key in rate_key, "valuation_factor":
            count = len(_items(field(product, key)))
            if length and count not in (0, length):
                yield f"{label}: {key} has {count} entries, but {unit} is {length}."
        rate = field(product, rate_key)
        if _finite([rate]):
            rates.append(float(rate))
        elif len(entries := _items(rate)) == length and _finite(entries):
            rates.append(tuple(entries))
    for label, product in items:
        for place, delivery in enumerate(_items(field(product, "deliveries")), 1):
            where = f"{label}: deliveries: delivery {place}"
            yield from _delivery(where, delivery, data.get("review_days"), unit, length)
    if data.get("review_days") is not None:
        yield from _reviews(data, length)
    elif rates and unit == "horizon":
        yield from _one_shopper_a_period(rates)
    elif rates and length:
        yield from _season_size(int(length), rates, data.get("periods_per_day"))


def _key_of_unit(label: str, part: Any, unit: str, which: int) -> Iterator[str]:
    """`part` must have the key that goes with the season's `unit`, and not the other unit's."""
    key, other = _KEYS[unit][which], _KEYS["horizon" if unit == "days" else "days"][which]
    if field(part, other) is not None:
        yield f"{label}: {other} does not go with {unit}. Use {key}."
    elif field(part, key) is None:
        yield f"{label}: {key} is missing."


def _delivery(label: str, delivery: Any, reviews: Any, unit: str, length: Any) -> Iterator[str]:
    yield from _key_of_unit(label, delivery, unit, 1)
    key = _KEYS[unit][1]
    when = field(delivery, key)
    if not (length and _finite([when])):
        return
    if _finite([reviews]) and reviews >= 1:
        reviews = range(1, int(length) + 1, int(reviews))
    days = _items(reviews)
    if when > length:
        yield f"{label} is for {key} {when}, outside the season: {unit} is {length}."
    elif days and _finite(days) and when not in days:
        later = [day for day in days if day > when]
        cure = f", or give the next review, day {later[0]}" if later else ""
        yield f"{label} is for day {when}, between reviews. Add that to review_days{cure}."


def _reviews(data: Mapping[str, Any], days: int | None) -> Iterator[str]:
    listed = _items(data["review_days"])
    if data.get("days") is None:
        yield (
            "review_days goes with days, not with horizon. State the season in days and "
            "visits_per_day, or hold the price alone with constraints.review_periods."
        )
    elif data.get("periods_per_day") is not None:
        yield "periods_per_day does not go with review_days: between reviews there are no periods."
    elif days and listed and _finite(listed) and max(listed) > days:
        yield f"review_days has day {max(listed)}, but the season has only {days} days."


def _one_shopper_a_period(arrivals: list[Any]) -> Iterator[str]:
    totals = by_time(arrivals).sum(axis=1)
    if (busiest := totals.max()) > 1 + ROUNDING:
        when = f" in period {totals.argmax() + 1}" if len(totals) > 1 else ""
        yield (
            f"arrival adds up to {busiest:.7g} over all products{when}, more than 1.\n"
            "At most one shopper arrives in a period: use more, shorter periods."
        )


def _season_size(days: int, visits: list[Any], per_day: Any) -> Iterator[str]:
    if per_day is None:
        per_day = choose_periods_per_day(days, visits)
    elif not _finite([per_day]):
        return
    busiest = by_time(visits).sum(axis=1).max()
    if per_day * (1 + ROUNDING) < busiest:
        yield f"periods_per_day is {per_day}, fewer than the busiest day's {busiest:g} visits."
    if days * per_day > MAX_PERIODS:
        yield (
            f"days and visits_per_day need {days * per_day:,} periods, and the limit is "
            f"{MAX_PERIODS:,}. Shorten the season, or scale visits and stock down together."
        )


def _uncertainty(data: Mapping[str, Any], items: _Labelled) -> Iterator[str]:
    if data.get("review_days") is not None:
        return
    for where, part in [("", data), *((f"{label}: ", each) for label, each in items)]:
        for key in "forecast_error", "demand_noise":
            if _finite([error := field(part, key)]) and error > 0:
                yield (
                    f"{where}{key} goes with review_days, since it is about the sales from one "
                    "review to the next.\nAdd review_days = 7, say, to a season in days."
                )


def _names(items: _Labelled, regular: _Labelled) -> Iterator[str]:
    if len(items) > 1:
        yield from (f"{x}: name is missing." for x, each in items if field(each, "name") is None)
    names = [field(each, "name") or label for label, each in items + regular]
    counts = Counter(name_key(name).casefold() for name in names if isinstance(name, str))
    for name, count in counts.items():
        if count > 1:
            yield f'name "{name}" is used by {count} products. Names must differ in more than case.'


def _by_product(regular: Any, names: list[str]) -> dict[str, Any]:
    """A regular product's overlap with each promotional one that its buyers can be offered."""
    overlap = field(regular, "overlap")
    if isinstance(overlap, Mapping):
        return {name_key(name): rows for name, rows in overlap.items()}
    if overlap is not None and len(names) > 1:
        return {}  # a fault of its own
    return dict.fromkeys(names, overlap)


def _of_regular(label: str, product: Any, names: list[str]) -> Iterator[str]:
    yield from _shares(label, product, optional=False)
    has_ladder = field(product, "price_ladder") is not None
    if field(product, "unit_cost") and not has_ladder:
        yield (
            f"{label}: unit_cost goes with price_ladder. To count the margin at a fixed price, "
            "give a ladder of that price alone."
        )
    if has_ladder and field(product, "stock") is not None:
        yield f"{label}: stock does not go with price_ladder. Leave one of them out."
    overlap = field(product, "overlap")
    if isinstance(overlap, Mapping):
        for name in overlap:
            if name_key(name) not in names:
                hint = suggestion(name, names)
                yield f'{label}: overlap names "{name}", which is no promotional product. {hint}'
    elif overlap is not None and len(names) > 1:
        yield f'{label}: overlap must be by product, as in {{ "{names[0]}" = [[...]] }}.'


def _shares(label: str, product: Any, optional: bool) -> Iterator[str]:
    shares = _stated_shares(product)
    absent = [str(place) for place, share in enumerate(shares, 1) if share is None]
    if len(absent) == len(shares) and (optional or len(shares) <= 1):
        return
    if absent:
        yield f"{label}: share is missing from segment {' and '.join(absent)}."
    elif _finite(shares) and abs((total := math.fsum(shares)) - 1) > ROUNDING:
        yield f"{label}: share adds up to {total:.7g} over the segments, not 1."


def _stated_shares(product: Any) -> list[Any]:
    return [field(segment, "share") for segment in _items(field(product, "segments"))]


def _segments(
    label: str, product: Any, audiences: list[tuple[str, Any, Any]], is_unsure: bool
) -> Iterator[str]:
    """A promotional product's segments against the overlaps of its `audiences`.

    Each audience is a label, a regular product and its overlap. `is_unsure`: some have faults.
    """
    shares = _stated_shares(product)
    faults = list(_shares(label, product, optional=is_unsure or bool(audiences)))
    key = "overlap" if label == "promotional" else f"overlap for {label.partition(' ')[2]}"
    for audience, regular, overlap in audiences:
        rows, columns = len(_stated_shares(regular)), len(shares)
        widths = [len(_items(row)) for row in _items(overlap)]
        if overlap is None:
            if columns > 1:
                faults.append(f"{audience}: {key} is missing.")
        elif rows and columns and widths != [columns] * rows:
            faults.append(
                f"{audience}: {key} must be {rows} by {columns}: a row for each of this product's "
                "segments, and a column for each promotional segment."
            )
    yield from faults
    if len(shares) > 1 and shares[0] is None and not (faults or is_unsure):
        yield from _equation_one(label, audiences)


def _equation_one(label: str, audiences: list[tuple[str, Any, Any]]) -> Iterator[str]:
    """Where the promotional shares follow from the overlaps, all of those must imply the same."""
    first = None
    for audience, regular, overlap in audiences:
        shares = [1.0 if each is None else each for each in _stated_shares(regular)]
        rows = [_items(row) for row in _items(overlap)]
        if not all(_finite(row) and abs(sum(row) - 1) <= ROUNDING for row in [shares, *rows]):
            continue
        implied = [
            math.fsum(q * d for q, d in zip(shares, column, strict=True))
            for column in zip(*rows, strict=True)
        ]
        first = first or (audience, implied)
        if any(abs(a - b) > ROUNDING for a, b in zip(first[1], implied, strict=True)):
            yield (
                f"{label}: the regular products disagree on the segments' shares: {first[0]} "
                f"implies {listed(first[1])} and {audience} implies {listed(implied)}.\n"
                "Give each promotional segment an explicit share, or correct the overlaps."
            )
            return


def listed(shares: Any) -> str:
    """Shares, for messages."""
    return f"[{', '.join(f'{share:.6g}' for share in shares)}]"
