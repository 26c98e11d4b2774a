"""Faults that lie between the fields of a problem.

These checks read the unchecked input and pass over what is malformed, which the fields' own
checks report. That way one error lists every fault.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

from upsell_mdp.model.capacity import MAX_PERIODS, MAX_PRODUCTS
from upsell_mdp.model.checks import ROUNDING, is_list
from upsell_mdp.model.schema import Part, field, product_label
from upsell_mdp.model.season import by_time, choose_periods_per_day

_NUMBER: Any = float, int, Real  # the quick tests come first


def problem_conflicts(data: Mapping[str, Any]) -> Iterator[str]:
    """Every fault between the fields in `data`."""
    promotional = data.get("promotional")
    regular = [(product_label(each, k), each) for k, each in enumerate(_items(data.get("regular")))]
    if len(regular) > MAX_PRODUCTS:
        yield f"There are {len(regular):,} regular products, and the limit is {MAX_PRODUCTS:,}."
        return
    products = [("promotional", promotional), *regular]
    products = [(label, each) for label, each in products if isinstance(each, dict | Part)]
    yield from _timing(data, products)
    for key in ("forecast_error", "demand_noise") if data.get("review_days") is None else ():
        if _finite([data.get(key)]) and data[key] > 0:
            yield (
                f"{key} goes with review_days, since it is about the sales from one review to the "
                "next.\nAdd review_days = 7, say, to a season in days."
            )
    yield from _names(products)
    share_faults = [
        fault
        for label, product in products
        for fault in _shares(label, product, optional=product is promotional and bool(regular))
    ]
    yield from share_faults
    columns = len(_items(field(promotional, "segments")))
    overlap_faults = [
        fault
        for label, product in products
        if product is not promotional
        for fault in _overlap_shape(label, product, columns)
    ]
    yield from overlap_faults
    if len(regular) > 1 and columns > 1 and not share_faults and not overlap_faults:
        yield from _equation_one(promotional, regular)


def _items(value: Any) -> list[Any]:
    if type(value) in (list, tuple):
        return list(value)
    return list(value) if is_list(value) and hasattr(value, "__len__") else []


def _finite(values: list[Any]) -> bool:
    return all(isinstance(each, _NUMBER) and abs(each) < 1e30 for each in values)


def _timing(data: Mapping[str, Any], products: list[tuple[str, Any]]) -> Iterator[str]:
    in_days = data.get("days") is not None
    if in_days == (data.get("horizon") is not None):
        state = "are both given" if in_days else "are both missing"
        yield f"horizon and days {state}. Give the season's length in one of them."
        return
    length_key, key, other = (
        ("days", "visits_per_day", "arrival")
        if in_days
        else ("horizon", "arrival", "visits_per_day")
    )
    if not in_days and data.get("periods_per_day") is not None:
        yield "periods_per_day goes with days, not with horizon."
    length, rates = data[length_key], []
    if not _finite([length]) or length < 1:
        length = None
    for label, product in products:
        rate = field(product, key)
        if field(product, other) is not None:
            yield f"{label}: {other} does not go with {length_key}. Use {key}."
        elif rate is None:
            yield f"{label}: {key} is missing."
        elif _finite([rate]):
            rates.append(float(rate))
        elif length and (entries := _items(rate)):
            if len(entries) != length:
                yield f"{label}: {key} has {len(entries)} entries, but {length_key} is {length}."
            elif _finite(entries):
                rates.append(tuple(entries))  # type: ignore[arg-type]
    factors = _items(field(data.get("promotional"), "valuation_factor"))
    if length and factors and len(factors) != length:
        yield (
            f"promotional: valuation_factor has {len(factors)} entries, "
            f"but {length_key} is {length}."
        )
    yield from _deliveries(data, length_key, length)
    if data.get("review_days") is not None:
        yield from _reviews(data, length)
    elif rates and in_days and length:
        yield from _season_size(int(length), rates, data.get("periods_per_day"))
    elif rates and not in_days:
        totals = by_time(rates).sum(axis=1)
        if (busiest := totals.max()) > 1 + ROUNDING:
            when = f" in period {totals.argmax() + 1}" if len(totals) > 1 else ""
            yield (
                f"arrival adds up to {busiest:.7g} over all products{when}, more than 1.\n"
                "At most one shopper arrives in a period: use more, shorter periods."
            )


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


def _deliveries(data: Mapping[str, Any], length_key: str, length: int | None) -> Iterator[str]:
    key, other = ("day", "period") if length_key == "days" else ("period", "day")
    reviews = data.get("review_days")
    if length and _finite([reviews]) and reviews >= 1:  # type: ignore[operator]
        reviews = range(1, int(length) + 1, int(reviews))  # type: ignore[arg-type]
    for place, each in enumerate(_items(field(data.get("promotional"), "deliveries")), 1):
        label, when = f"promotional: deliveries: delivery {place}", field(each, key)
        if field(each, other) is not None:
            yield f"{label}: {other} does not go with {length_key}. Use {key}."
        elif when is None:
            yield f"{label}: {key} is missing."
        elif not (length and _finite([when])):
            continue
        elif when > length:
            yield f"{label} is for {key} {when}, outside the season: {length_key} is {length}."
        elif (days := _items(reviews)) and _finite(days) and when not in days:
            later = [day for day in days if day > when]
            cure = f", or give the next review, day {later[0]}" if later else ""
            yield f"{label} is for day {when}, between reviews. Add that to review_days{cure}."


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


def _names(products: list[tuple[str, Any]]) -> Iterator[str]:
    if len(products) < 2:
        return
    names = [field(each, "name") or label for label, each in products]
    counts = Counter(name.strip().casefold() for name in names if isinstance(name, str))
    for name, count in counts.items():
        if count > 1:
            yield f'name "{name}" is used by {count} products. Names must differ in more than case.'


def _shares(label: str, product: Any, optional: bool) -> Iterator[str]:
    shares = [field(segment, "share") for segment in _items(field(product, "segments"))]
    absent = [str(place) for place, share in enumerate(shares, 1) if share is None]
    if len(absent) == len(shares) and (optional or len(shares) <= 1):
        return
    if absent:
        yield f"{label}: share is missing from segment {' and '.join(absent)}."
    elif _finite(shares) and abs((total := math.fsum(shares)) - 1) > ROUNDING:
        yield f"{label}: share adds up to {total:.7g} over the segments, not 1."


def _overlap_shape(label: str, product: Any, columns: int) -> Iterator[str]:
    overlap, rows = field(product, "overlap"), len(_items(field(product, "segments")))
    if overlap is None:
        if columns > 1:
            yield f"{label}: overlap is missing."
    elif rows and columns and [len(_items(row)) for row in _items(overlap)] != [columns] * rows:
        yield (
            f"{label}: overlap must be {rows} by {columns}: a row for each of this product's "
            "segments, and a column for each promotional segment."
        )


def _equation_one(promotional: Any, regular: list[tuple[str, Any]]) -> Iterator[str]:
    if field(_items(field(promotional, "segments"))[0], "share") is not None:
        return
    first = None
    for label, product in regular:
        shares = [field(each, "share") for each in _items(field(product, "segments"))]
        shares = [1.0] if shares == [None] else shares
        rows = [_items(row) for row in _items(field(product, "overlap"))]
        if not shares or not all(
            _finite(row) and abs(sum(row) - 1) <= ROUNDING for row in [shares, *rows]
        ):
            continue
        implied = [
            math.fsum(q * d for q, d in zip(shares, column, strict=True))
            for column in zip(*rows, strict=True)
        ]
        first = first or (label, implied)
        if any(abs(a - b) > ROUNDING for a, b in zip(first[1], implied, strict=True)):
            yield (
                f"promotional: the regular products disagree on the segments' shares: {first[0]} "
                f"implies {listed(first[1])} and {label} implies {listed(implied)}.\n"
                "Give each promotional segment an explicit share, or correct the overlaps."
            )
            return


def listed(shares: Any) -> str:
    """Shares, for messages."""
    return f"[{', '.join(f'{share:.6g}' for share in shares)}]"
