"""What a history cannot tell, or would tell wrongly.

Before the fit, too little data and useless controls are refused, the wobble of average prices is
taken out, and so are the rows in which a product was not on sale. After it come the cautions, in
plain words.
"""

import calendar
import re
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from upsell_mdp.display import count, money
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InputError, warn
from upsell_mdp.estimation.demand import Demand
from upsell_mdp.estimation.result import listed
from upsell_mdp.model.fitted import BASKETS
from upsell_mdp.tables.dates import day_text
from upsell_mdp.tables.histories import History, sums

MOVED = 1.05
"""The least ratio of the highest price to the lowest at which a price counts as having moved."""
FEWEST_UNITS = 20
"""With fewer, even the level of demand is off by a quarter."""
_FEWEST_PERIODS = {0: 0, 1: 7, 7: 4}  # by the days in a period
_EXACT = 1 - 1e-4  # the share of a variance that counts as all of it
_WOBBLE = 0.1  # the most that coupons move a log price by, from one period to the next
# In such moves, the gaps that may part bands of prices, each with the log Bayes factor for a
# response below which its bands stand. Wide ones need evidence that there is none.
_GAPS = {12: -1, 6: -1, 3: 1}
_WIDEST = 4  # a band's width, in gaps
_MOST_ROWS, _RECENT_YEARS = 500_000, 2  # of a history with more rows, only so many years count
_MANY = 30  # units that are no matter of chance
_MINUTE = 15  # minus the log of a chance that even sales in bulk do not explain
_MOSTLY = 0.75
_ALIKE = 0.7  # the `_likeness` from which a column may be a result of the sales
_OUTCOME = re.compile(
    r"(?i)revenue|sales|sold|turnover|profit|margin|cost|cogs|tax|vat\b|total|amount|value|orders"
    r"|transactions|returns|refund|stock|inventory|units|qty|quantity|customers|buyers"
)


class _Term(NamedTuple):
    """A term of the model, whose effect cannot be told from that of a column that follows it.

    Attributes:
        control: Why a control that follows it exactly is refused.
        most: The share of the log price's variance that it may explain.
        price: The caution if it explains more.
    """

    control: str
    most: float
    price: str


_TERMS = {
    "store": _Term(
        "never varies within a store, and each store has a level of its own already",
        _EXACT,
        "The price never moved within a store, so its effect cannot be told from the stores' "
        "sizes. The curve is a guess. Try other prices first.",
    ),
    "weekday": _Term(
        "moves exactly with the weekday, whose pattern is fitted already",
        _MOSTLY,
        "The price follows the weekday, so a busy day may pass for the effect of its price.",
    ),
    "time": _Term(
        "moves exactly with time, whose trend is fitted already",
        0.97,
        "The price moved with time, and sales at a held price are too few to show a trend. So a "
        "trend in demand, such as fading interest, cannot be told from the effect of price, and "
        "the curve may be wrong. Prices that go up as well as down would settle it.",
    ),
}


def require_enough(history: History, source: str) -> None:
    """Raise `InputError`, with all that is missing, if the history is too short for a fit."""
    noun, lacking = _noun(history), []
    periods, fewest = len(np.unique(history.day)), _FEWEST_PERIODS[history.span]
    if periods < fewest and len(history.products) == 1:
        lacking.append(f"{count(periods, noun)}, and at least {fewest} are needed")
    if (units := history.units.sum()) < FEWEST_UNITS:
        lacking.append(f"{count(int(units), 'unit')} sold, and at least {FEWEST_UNITS} are needed")
    if history.sold_out.any() and (stocked := int(np.sum(~history.sold_out))) < 4:
        lacking.append(f"{count(stocked, noun)} that did not sell out, and at least 4 are needed")
    if not history.price.any():
        lacking.append("no price above 0")
    if lacking:
        start = f"{source}: too little data for {listed(history.products)}: it has"
        raise InputError(*(f"{start} {text}." for text in lacking))


def require_distinct(history: History, source: str) -> None:
    """Raise `InputError` if a control never varies, moves with another term, or follows sales."""
    earlier: dict[str, Floats] = {}
    for name, values in history.controls.items():
        if cause := _confounder(history, values, earlier):
            raise InputError(f'{source}: the control "{name}" {cause}. Leave it out.')
        earlier[name] = values


def _confounder(history: History, values: Floats, earlier: dict[str, Floats]) -> str | None:
    """Why a control with these `values` is of no use, if it is not."""
    if np.ptp(values) <= 1e-12 * np.abs(values).max():
        return f"never varies: it is {values[0]:g} throughout, so its effect cannot be measured"
    price = history.price
    by_price = _means_by(price, values, len(pd.unique(history.day)))
    if _explained(values, by_price, price, np.log(price)) > _EXACT:
        return "moves exactly with the price, so its effect cannot be told from the price's"
    for term, share in _shares(history, values).items():
        if share > _EXACT:
            return _TERMS[term].control
    if earlier and _explained(values, *earlier.values()) > _EXACT:
        return f"moves exactly with {listed([*earlier])}"
    # A count of buyers is a part of the units, and follows them less closely than takings do.
    is_part = np.mean((values <= history.units) & (values % 1 == 0)) > 0.95
    if _likeness(history, values) > (_ALIKE if is_part else 0.98):
        return "seems to count the sales or their buyers, so it would absorb the effect of price"
    return None


def _shares(history: History, values: Floats) -> dict[str, float]:
    """The share of the variance of some `values` that each of the `_TERMS` explains."""
    day = history.day
    return {
        "store": _explained(values, _means_by(history.store, values, len(values))),
        "weekday": _explained(values, _means_by(day % 7, values, len(pd.unique(day)))),
        "time": _explained(values, day),
    }


def _explained(values: Floats, *columns: Any) -> float:
    """R squared, in a linear regression of `values` on the `columns`."""
    covariance = np.cov([values, *columns])
    slopes = np.linalg.lstsq(covariance[1:, 1:], covariance[0, 1:])[0]
    return slopes @ covariance[0, 1:] / covariance[0, 0]


def _means_by(labels: Any, values: Floats, trials: int) -> Floats:
    """The mean of `values` for each row's label, or 0 if labels seldom recur in the `trials`."""
    group, distinct = pd.factorize(labels)
    if not 1 < len(distinct) <= trials / 2:
        return np.zeros_like(values)
    return (sums(group, values) / np.bincount(group))[group]


def _likeness(history: History, values: Floats) -> float:
    """How much a column looks like a result of the sales, such as their revenue or their buyers.

    That is its correlation with the units or the takings, if it has many values and is 0 just when
    nothing sold. Otherwise it is 0.
    """
    units = history.units
    if len(pd.unique(values)) <= 4 or np.mean((values > 0) == (units > 0)) < 0.95:
        return 0.0
    with np.errstate(invalid="ignore"):  # the units may never vary
        _, with_units, with_takings = np.corrcoef([values, units, units * history.price])[0]
    return np.fmax(with_units, with_takings)


def since_launch(history: History) -> History:
    """`history` without the rows that an export lists before a product reached a store.

    They would pass for a steep rise in demand. Say that k rows without a sale come first, and that
    m later ones at no lower price sell N units. If it was on sale throughout, all N fall in those
    with the chance (m / (k + m))^N. A slow start is believed unless that chance is minute.
    """
    series = history.product * len(history.stores) + history.store

    def least(values: Any, among: Bools) -> Floats:
        """For each row, the least of the `values` `among` some rows of its series."""
        found = np.full(series.max() + 1, np.inf)
        np.minimum.at(found, series[among], values[among].astype(float))
        return found[series]

    is_early = history.day < least(history.day, history.units > 0)
    is_like = ~is_early & (history.shelf >= least(history.shelf, is_early))
    k, m, units = (sums(series, each) for each in (is_early, is_like, is_like * history.units))
    is_unlaunched = is_early & (units * np.log1p(k / np.maximum(m, 1)) > _MINUTE)[series]
    if not is_unlaunched.any():
        return history
    names = [history.products[j] for j in np.unique(history.product[is_unlaunched])]
    warn(
        f"The first rows of {listed(names)} have no sales, at prices that sold well later. They "
        "are taken to be from before the launch, and are left out."
    )
    return history.rows(~is_unlaunched)


def while_open(history: History) -> History:
    """The `history` of a range, without the periods in which a busy shop sold nothing at all."""
    days, period = np.unique(history.day, return_inverse=True)
    units = sums(period, history.units)
    if len(history.products) == 1 or units.all() or np.median(units) <= _MANY:
        return history
    shut = days[units == 0]
    warn(
        f"No product sold in {count(len(shut), _noun(history))}, such as {day_text(shut[-1])}. The "
        "shop is taken to have been shut, and those rows are left out."
    )
    return history.rows(units[period] > 0)


def until_sold_out(history: History, is_gone: Bools) -> History:
    """`history`, in which each product that `is_gone` today sold out with its last sale."""
    last = np.full(len(is_gone), -np.inf)
    np.maximum.at(last, history.product, np.where(history.units > 0, history.day, -np.inf))
    ran_out = np.where(is_gone, last, np.inf)[history.product]
    history = replace(history, sold_out=history.sold_out | (history.day == ran_out))
    return history.rows(history.day <= ran_out)


def recent(history: History) -> History:
    """A very large `history` without its oldest years, which say little of the season ahead."""
    is_recent = history.day > history.day.max() - _RECENT_YEARS * 365
    if len(history.day) <= _MOST_ROWS or is_recent.all():
        return history
    warn(
        f"The history has {len(history.day):,} rows, so only its last {_RECENT_YEARS} years are "
        f"fitted, from {day_text(history.day[is_recent].min())}."
    )
    return history.rows(is_recent)


def without_gifts(history: History) -> History:
    """`history` with a low price in the place of a log's price of 0, which has no logarithm."""
    least = history.price[history.price > 0].min() / 4
    price, shelf = np.maximum(history.price, least), np.maximum(history.shelf, least)
    return replace(history, price=price, shelf=shelf)


def without_wobble(history: History) -> History:
    """`history` at its shelf prices, if its own are averages that a few coupons move.

    Such prices seldom repeat, and jitter from one period to the next. They are put in bands that
    clear gaps part, and each band's top is taken for the shelf price. But real changes of price may
    look the same. So the bands stand unless the sales within them respond to the price. Wide gaps
    are tried first: a week of many coupons that passed for a markdown would flatten the curve.
    """
    logs, series = np.log(history.price), history.product * len(history.stores) + history.store
    steps, is_inner = np.diff(logs), series[2:] == series[:-2]
    if history.regular or not history.span or is_inner.sum() < 3:
        return history
    jitter = np.median(abs(np.diff(steps))[is_inner]) / np.sqrt(3)
    turns = np.mean((steps[1:] * steps[:-1] < 0)[is_inner])
    distinct = pd.Series(logs).groupby(series).nunique()
    repeats = distinct.sum() <= min(len(logs) / 2, 10 * len(distinct))
    if repeats or turns < 1 / 3 or not 0 < jitter < _WOBBLE:
        return history
    order = np.lexsort((-logs, series))
    for gap, most in _GAPS.items():
        is_apart = (np.diff(series[order]) > 0) | (-np.diff(logs[order]) > gap * jitter)
        is_top, shelf = np.append(True, is_apart), np.empty_like(logs)
        shelf[order] = history.price[order][is_top][is_top.cumsum() - 1]
        shelf = np.where(np.log(shelf) - logs < _WIDEST * gap * jitter, shelf, history.price)
        if _response(history, series, shelf) <= most:
            break
    else:
        return history
    warn(
        f"The prices wobble by about {jitter:.0%} and the sales do not follow, as where coupons "
        "move an average price. The top of each band of prices is taken for the shelf price."
    )
    latest = pd.Series(shelf).groupby(history.product).last().reindex(range(len(history.products)))
    return replace(history, price=shelf, shelf=shelf, last_price=latest.to_numpy())


def _response(history: History, series: Ints, shelf: Floats) -> float:
    """The evidence that a series sells more at one `shelf` price if its own is further below."""
    bands = pd.DataFrame({"off": np.log(shelf / history.price), "units": history.units})
    off, means = bands.groupby([series, shelf]).transform("mean").to_numpy().T
    off, residuals = bands["off"].to_numpy() - off, history.units - means
    dispersion = max(residuals @ residuals / max(means.sum(), 1), 1)
    score, information = off @ residuals / dispersion, off**2 @ means / dispersion
    # The log of Bayes's factor for an elasticity that is N(2, 1), against one of 0.
    return ((score + 2) ** 2 / (1 + information) - 4 - np.log1p(information)) / 2


def open_weekdays(history: History) -> Bools:
    """(7,): by a day's number modulo 7, whether the shop is open.

    A weekday is closed if it has sold nothing for the last three weeks or more, and either much
    was due or the table never lists it.
    """
    is_open = np.ones(7, dtype=bool)
    if history.span != 1 or np.ptp(history.day) < 20:
        return is_open
    selling = np.unique(history.day[history.units > 0])
    for weekday in range(7):
        last = selling[selling % 7 == weekday].max(initial=0)
        since = max(last, history.day.min())
        weeks, due = (selling[-1] - since) // 7, history.units[history.day > since].sum() / 7
        is_listed = (history.day % 7 == weekday).any()
        is_open[weekday] = is_listed and (weeks < 3 or due < 10)
        if last and not is_open[weekday]:
            warn(
                f"Nothing has sold on a {weekday_name(history, weekday)} since {day_text(last)}, "
                "so the season ahead takes the shop to be shut on that weekday."
            )
    return is_open


def weekday_name(history: History, weekday: int) -> str:
    """The name of the days whose number is `weekday` modulo 7."""
    return calendar.day_name[(weekday - 1) % 7] if history.is_dated else f"day {weekday or 7}"


def _noun(history: History) -> str:
    return "week" if history.span == 7 else "day"


_ARE_THIN = "have few sales or only one price, so their curves are rough and lean on like products."


class Caution(NamedTuple):
    """A `text` about one `product`. Those of one `kind` are said once for a range."""

    product: int
    kind: str
    text: str


def grouped(cautions: Sequence[Caution], names: Sequence[str]) -> list[str]:
    """One warning for each kind, with a count, a few names, and the first product's own text."""
    kinds: dict[str, dict[str, str]] = {}
    for product, kind, text in cautions:
        kinds.setdefault(kind, {}).setdefault(names[product], text)
    texts = []
    for kind, by_name in kinds.items():
        first, *others = by_name
        text = f'For "{first}": {by_name[first]}'
        if others:
            lead = f"{count(len(by_name), 'product')} ({listed([*by_name])})"
            text = f"{lead} {_ARE_THIN}" if kind == "thin" else f"{lead}. {text}"
        texts.append(text)
    return texts


def about_product(demand: Demand, product: int) -> Iterator[Caution]:
    """Prices and periods of one product that may mislead its fit."""
    history, rows = demand.history, demand.rows[product]
    prices, level = np.unique(history.price[rows], return_inverse=True)
    for k in np.flatnonzero(prices[1:] > 4 * prices[:-1])[-1:]:
        usual = float(np.median(history.price[rows]))
        stray = prices[k + 1] if prices[k] >= usual else prices[k]
        text = (
            f"A price of {money(stray)} is far from the usual {money(usual)}. If it is a slip, "
            "correct it: it bends the curve and widens the bounds on prices."
        )
        yield Caution(product, "stray", text)
    for price in prices[sums(level, history.sold_out[rows]) > np.bincount(level) / 2][:1]:
        text = (
            f"At a price of {money(price)} the stock ran out more often than not, so demand there "
            "is partly a guess, and may be much higher."
        )
        yield Caution(product, "sold out", text)

    days, period = np.unique(history.day[rows], return_inverse=True)
    units, noun = sums(period, history.units[rows]), _noun(history)
    if len(days) >= 12 and units.max() > max(5 * np.sort(units)[-3], _MANY):
        text = (
            f"The {noun} of {day_text(days[units.argmax()])} sold {units.max():,.0f} units, "
            f"against a usual {np.median(units):,.0f}, and sways the fit. If that was a slip, a "
            "bulk order or one that was returned, take it out."
        )
        yield Caution(product, "spike", text)
    if not units.any():
        return
    runs, is_silent = np.cumsum(units > 0, dtype=int), units == 0
    is_lull = is_silent & (runs == sums(runs, is_silent).argmax())  # the longest run of no sales
    length = int(is_lull.sum())
    if length >= 3 and length * np.median(units[~is_lull]) > _MANY:
        text = (
            f"Nothing sold for {count(length, noun)} from {day_text(days[is_lull][0])}, which "
            "counts as no demand. If the product was out of stock or the shop shut, take those "
            "rows out."
        )
        yield Caution(product, "silent", text)


def about_curves(demand: Demand, ends: Floats, level: float) -> Iterator[Caution]:
    """Demand that is vague, or does not fall, between the `ends` of each product's prices."""
    prices, units, variance = demand.across(ends)
    reach = np.exp(special.ndtri((1 + level) / 2) * np.sqrt(variance))
    for j in np.flatnonzero(reach.min(axis=1) ** 2 > 2).tolist():
        low, high = units[j, 1] / reach[j, 1], units[j, 1] * reach[j, 1]
        text = (
            f"The data say little about demand: at {money(prices[j, 1])} it may be anywhere from "
            f"{money(low)} to {money(high)} units a day."
        )
        yield Caution(j, "thin", text)
    text = (
        "Sales did not fall as the price rose, so the highest price will be advised. If prices "
        "were raised at busy times, the data hide their true effect."
    )
    is_flat = (ends[:, 1] >= MOVED * ends[:, 0]) & (units[:, 2] > 0.95 * units[:, 0])
    yield from (Caution(j, "flat", text) for j in np.flatnonzero(is_flat).tolist())


def about_prices(history: History) -> Iterator[str]:
    """The ways in which the prices of a lone product were not an experiment."""
    prices = np.unique(history.shelf)
    if len(prices) == 1:
        yield (
            f"The price never moved from {money(prices[0])}, so the data cannot tell how demand "
            "changes with price. The curve is assumed, not fitted. Try other prices first."
        )
        return
    if prices[-1] < MOVED * prices[0]:
        yield "The price hardly moved, by less than 5%, so its effect on demand is a guess."
    elif len(prices) == 2:
        yield "The data have only two prices, so the shape of the curve between them is assumed."
    for term, share in _shares(history, np.log(history.shelf)).items():
        if share > _TERMS[term].most:
            yield _TERMS[term].price
    daily = pd.Series(history.shelf).groupby(history.day).max()
    steps = np.diff(daily)
    changes = steps[steps != 0]
    has_rounds = (changes > np.ptp(daily) / 2).any() and 3 <= len(changes) <= len(daily) / 2
    if has_rounds and np.mean(changes < 0) >= _MOSTLY:
        yield (
            "The price went through several rounds of markdowns. If interest faded within each "
            "round, the fit may miss that, and understate the effect of price. Fit one round."
        )


def about_shop(demand: Demand) -> Iterator[str]:
    """What concerns all products: baskets, controls, stores and the season."""
    history, season = demand.history, demand.season
    if history.from_baskets and history.audience.any():
        yield from _about_baskets(history)
    yield from _about_columns(demand)
    shut = np.setdiff1d(history.store, np.flatnonzero(demand.priced))
    if history.chosen_store is None and len(shut):
        yield (
            f"The season leaves out {count(len(shut), 'store')}, such as "
            f'"{history.stores[shut[0]]}", with no row in the last quarter of the data.'
        )
    length = demand.design.length
    if season.repeats and abs(season.days - length) > max(7, length / 10):
        rest = ", and then stays level" if season.days > length else ""
        yield (
            f"The season has {count(season.days, 'day')} and the data {length:,}. It repeats them "
            f"day for day from their start{rest}."
        )


def _about_columns(demand: Demand) -> Iterator[str]:
    """Ignored columns that should be controls, and controls that may mislead."""
    history = demand.history
    for name, values in history.ignored.items():
        if not np.ptp(values) or _OUTCOME.search(name):
            continue
        evidence = demand.fit.evidence((values - values.mean()) / values.std())
        share = min(evidence / len(values), 0.99)  # the residuals have a variance of 1 a row
        is_clear = share > 0.1 and special.chdtrc(1, evidence) < 1e-3
        if is_clear and _likeness(history, values) < _ALIKE:
            yield (
                f'The ignored column "{name}" explains {share:.0%} of the variation in sales '
                "that the fit leaves, and its effect may pass for the price's. If it marks a "
                f"promotion, a holiday or the like, give --control {shlex.quote(name)}."
            )
    for name, values in history.controls.items():
        if _likeness(history, values) > _ALIKE:
            yield (
                f'"{name}" rises and falls with the sales. If it results from them, as a count of '
                "orders does, leave it out: it hides the effect of price."
            )
        if base := demand.design.base[name]:
            yield f'Next to nothing sold with "{name}" at 0, so the season has it at {base:g}.'
        elif np.abs(values).min() > np.ptp(values) / 10:
            yield (
                f'The season is forecast with "{name}" at 0, but in the data it lies between '
                f"{values.min():g} and {values.max():g}. Subtract the value that you expect."
            )


def _about_baskets(history: History) -> Iterator[str]:
    name, is_buyer = listed(history.products), history.audience > 0
    units, offers = history.units[is_buyer], history.offers[is_buyer]
    if units.all() and units.sum() > 0.9 * offers.sum():
        yield (
            f"Nearly every order has {name}. If the export was filtered to such orders, the "
            "upsell curves are wrong: export all orders."
        )
    if not units.any():
        yield (
            f"No order has {name} with another product, so no upsell discount is worth giving. "
            "Check that the lines of one order share their order number."
        )
    yield (
        f"{BASKETS}, not the effect of an offer: what sells together, and how that moves with the "
        "price. Making an offer may do more or less. Try it on some orders."
    )
