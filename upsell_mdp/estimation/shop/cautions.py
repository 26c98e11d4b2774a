"""What a history cannot tell, in plain words. Too little is an error, and the rest are warnings."""

import shlex
from collections.abc import Iterator

import numpy as np
import pandas as pd

from upsell_mdp.display import count, money
from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InputError
from upsell_mdp.estimation.result import Backtest
from upsell_mdp.estimation.shop.demand import Demand
from upsell_mdp.estimation.shop.outlook import Outlook
from upsell_mdp.model.fitted import BASKETS
from upsell_mdp.tables.dates import day_text
from upsell_mdp.tables.history import History, sums

_FEWEST_UNITS = 20  # with fewer, even the level of demand is off by a quarter
_FEWEST_PERIODS = {0: 0, 1: 7, 7: 4}  # by the days in a period
_MOSTLY = 0.75  # the share of price changes that are cuts, in a run of markdowns
_UNKNOWN_TREND = 1.0  # a standard error in log demand at which a fall to a quarter would not show
_STRAY = 4.0  # times the next price
_SPIKE, _MANY = 5.0, 30  # times the third best period's units; units that are no matter of chance
_VAGUE = 2.0  # the ratio of an interval's ends


def require_enough(history: History, source: str) -> None:
    """Raise `InputError`, with all that is missing, if the history is too short for a fit."""
    noun, fewest = "week" if history.span == 7 else "day", _FEWEST_PERIODS[history.span]
    lacking = []
    if len(history.days) < fewest:
        lacking.append(f"{count(len(history.days), noun)}, and at least {fewest} are needed")
    if (units := history.units.sum()) < _FEWEST_UNITS:
        lacking.append(f"{count(int(units), 'unit')} sold, and at least {_FEWEST_UNITS} are needed")
    if history.sold_out.any() and (stocked := int(np.sum(~history.sold_out))) < 4:
        lacking.append(f"{count(stocked, noun)} that did not sell out, and at least 4 are needed")
    if not history.price.any():
        lacking.append("no price above 0")
    if lacking:
        start = f'{source}: too little data for "{history.names[0]}": it has'
        raise InputError(*(f"{start} {text}." for text in lacking))


def about_history(history: History) -> Iterator[str]:
    """The ways in which the prices were not an experiment."""
    levels, usual = history.levels, float(np.median(history.price))
    daily = pd.Series(history.price).groupby(history.period).max()
    if len(levels) == 1:
        yield (
            f"The price never moved from {money(usual)}, so the data cannot tell how demand "
            "changes with price. The curve is assumed, not fitted. Try other prices first."
        )
    elif levels[-1] < 1.05 * levels[0]:
        yield "The price hardly moved, by less than 5%, so its effect on demand is a guess."
    elif len(levels) == 2:
        yield "The data have only two prices, so the shape of the curve between them is assumed."
    if daily.nunique() > 1 and history.span:
        yield from _about_timing(history, daily)
    jumps = np.flatnonzero((levels[1:] > _STRAY * levels[:-1]) & (levels[:-1] > 0))
    if stray := [levels[k + (levels[k] >= usual)] for k in jumps]:
        yield (
            f"A price of {money(stray[-1])} is far from the usual {money(usual)}. If it is a slip, "
            "correct it: it bends the curve and widens the bounds on prices."
        )
    if len(out := levels[sums(history.level, history.sold_out) > np.bincount(history.level) / 2]):
        yield (
            f"At a price of {money(out[0])} the stock ran out more often than not, so demand there "
            "is partly a guess, and may be much higher."
        )
    if history.from_baskets and len(history.names) > 1:
        upsold = history.audience > 0
        if (history.units > 0)[history.offers > 0].all() and (
            history.units[upsold].sum() > 0.9 * history.offers[upsold].sum()
        ):
            yield (
                f'Nearly every order has "{history.names[0]}". If the export was filtered to such '
                "orders, the upsell curves are wrong: export all orders."
            )
        if not history.units[upsold].any():
            yield (
                f'No order has "{history.names[0]}" with another product, so no upsell discount is '
                "worth giving. Check that the lines of one order share their order number."
            )
        yield (
            f"{BASKETS}, not the effect of an offer: what sells together, and how that moves "
            "with the price. Making an offer may do more or less. Try it on some orders."
        )


def _about_timing(history: History, daily: pd.Series) -> Iterator[str]:
    changes = np.diff(daily)[np.diff(daily) != 0]
    cuts, rounds = np.mean(changes < 0), np.sum(changes > np.ptp(daily) / 2)
    if rounds and 3 <= len(changes) <= len(daily) / 2 and cuts >= _MOSTLY:
        yield (
            "The price went through several rounds of markdowns. If interest faded within each "
            "round, the fit misses that, and understates the effect of price. Fit one round."
        )
    by_weekday = daily.groupby(history.days % 7).transform("mean")
    if history.span == 1 and len(daily) >= 21 and by_weekday.var() > _MOSTLY * daily.var():
        yield "The price follows the weekday, so a busy day may pass for the effect of its price."


def about_effects(outlook: Outlook) -> Iterator[str]:
    """Effects that the data cannot separate, or that the fit was not told of."""
    history, effects, season = outlook.history, outlook.sales.effects, outlook.sales.season
    if effects.design.price_follows_time and effects.slope_error > _UNKNOWN_TREND:
        yield (
            "The price moved with time, and sales at a held price are too few to show a trend. So "
            "a trend in demand, such as fading interest, cannot be told from the effect of price, "
            "and the curve may be wrong. Prices that go up as well as down would settle it."
        )
    for name, share in effects.omitted.items():
        yield (
            f'The ignored column "{name}" explains {share:.0%} of the variation in sales that the '
            f"fit leaves, and its effect may pass for the price's. If it marks a promotion, a "
            f"holiday or the like, give --control {shlex.quote(name)}."
        )
    for name, values in history.controls.items():
        if np.abs(values).min() > np.ptp(values) / 10:
            yield (
                f'The season is forecast with "{name}" at 0, but in the data it lies between '
                f"{values.min():g} and {values.max():g}. Subtract the value that you expect."
            )
    if len(history.stores) > 1:
        pairs = np.count_nonzero(np.bincount(history.store * len(history.levels) + history.level))
        if pairs == len(history.stores) and len(history.levels) > 1:
            yield (
                "The price never moved within a store, so its effect cannot be told from the "
                "stores' sizes. The curve is a guess. Try other prices first."
            )
        if history.chosen_store is None and (shut := np.flatnonzero(~outlook.priced)).size:
            yield (
                f"The season leaves out {count(len(shut), 'store')}, such as "
                f'"{history.stores[shut[0]]}", with no row in the last quarter of the data.'
            )
    length = effects.design.length
    if season.repeats and abs(season.days - length) > max(7, length / 10):
        yield (
            f"The season has {count(season.days, 'day')} and the data {length:,}. It repeats them "
            "day for day from their start" + ", and then stays level" * (season.days > length) + "."
        )


def about_backtest(test: Backtest | None) -> Iterator[str]:
    """A forecast of the history's end that missed its interval, and by much."""
    if test and (record := test.record()).is_missed:
        yield (
            f"{record} Something moves demand that the fit does not know. During the season, "
            "upsell-mdp update corrects the level."
        )


def about_odd_days(demand: Demand) -> Iterator[str]:
    """A period that dwarfs the others, and a run without a sale that chance does not explain."""
    history, noun = demand.history, "week" if demand.history.span == 7 else "day"
    units, means = map(history.by_period, (history.units, demand.means))
    if len(units) < 12:
        return
    if units.max() > max(_SPIKE * np.sort(units)[-3], _MANY):
        yield (
            f"The {noun} of {day_text(history.days[units.argmax()])} sold {units.max():,.0f} "
            f"units, against a usual {np.median(units):,.0f}, and sways the whole fit. If that was "
            "a slip, a bulk order or one that was returned, take it out."
        )
    runs, silent = np.cumsum(units > 0, dtype=int), units == 0
    lengths, due = sums(runs, silent), sums(runs, silent * means)
    if lengths[run := due.argmax()] >= 3 and due[run] > _MANY:
        yield (
            f"Nothing sold for {count(int(lengths[run]), noun)} from "
            f"{day_text(history.days[silent & (runs == run)][0])}, which counts as no demand. If "
            "the product was out of stock or the shop shut, take those rows out."
        )


def about_curve(prices: Floats, units: Floats, low: Floats, high: Floats) -> Iterator[str]:
    """Demand that is vague at every price in the data, or does not fall with the price."""
    if (high > _VAGUE * low).all():
        middle = len(prices) // 2
        yield (
            f"The data say little about demand: at {money(prices[middle])} it may be anywhere from "
            f"{money(low[middle])} to {money(high[middle])} units a day."
        )
    if prices[-1] >= 1.05 * prices[0] and units[-1] > 0.95 * units[0]:
        yield (
            "Sales did not fall as the price rose, so the highest price will be advised. If prices "
            "were raised at busy times, the data hide their true effect."
        )
