"""What `fit` returns for a history: the views of a `PooledFit` for one product and for a range."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from upsell_mdp import checks
from upsell_mdp.display import Listing, count, money
from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InputError, suggestion, warn
from upsell_mdp.estimation import screening
from upsell_mdp.estimation.demand import Demand
from upsell_mdp.estimation.pooled import PooledFit
from upsell_mdp.estimation.result import (
    ACCEPTANCE,
    Advice,
    Backtest,
    Diagnostics,
    Estimate,
    Fit,
    Row,
    acceptance_by,
    row,
)
from upsell_mdp.estimation.template import Keys
from upsell_mdp.mdp.states import States
from upsell_mdp.model.constraint import has_rule
from upsell_mdp.model.fitted import Fitted
from upsell_mdp.model.problem import Problem
from upsell_mdp.tables.dates import day_text
from upsell_mdp.tables.reading import Reading

_SHOWN = 10  # regular products, or products of a range, in a summary
_FROM_MONDAY = np.array([1, 2, 3, 4, 5, 6, 0])  # the weekdays, as days' numbers modulo 7
_LEVELS = 30  # prices that a table of acceptance tells apart
_MOST_OFFERS = 3e7  # to weigh for advice that nobody asked for: shoppers times states and audiences


def product_fit(pooled: PooledFit, product: int) -> Fit:
    """One product's fit. Its `warnings` are the cautions that hold in any season."""
    demand, level = pooled.demand, pooled.settings.level
    test = pooled.test.backtest(product, level)
    own = [each.text for each in pooled.cautions if each.product == product]
    cautions = (*own, *pooled.general, *_about_test(test, pooled.is_range))
    fitted = Fitted(
        prices=pooled.facts[["lowest", "highest"]].iloc[product].tolist(),
        cautions=cautions,
        held_out=test and test.record(),
        weekly=demand.history.span == 7,
        first_day=pooled.first_day,
    )
    problem = pooled.problem.alone(product)
    rows, markets = demand.rows[product], demand.markets[product]
    units, means = demand.units[rows], demand.means[rows]
    names = np.array(["", *demand.history.regular], dtype=object)[demand.design.audience[markets]]
    steeper = dict(zip(names, special.ndtr(demand.steeper(product)).tolist(), strict=True))
    steeper.pop("", None)
    errors = pooled.errors[product].tolist() if demand.history.span else (None, None)
    acceptance = _acceptance(pooled, product, problem)
    return HistoryFit(
        problem.replace(fitted=fitted),
        float(np.sum(special.xlogy(units, means) - means - special.gammaln(units + 1))),
        steeper,
        _advice(pooled, product, problem),
        level,
        Diagnostics("Newton", "optimal", True, 0, 0.0, 1.0),
        cautions,
        backtest=test,
        forecast_error=errors[0],
        demand_noise=errors[1],
        _estimates=tuple(_attach_rates(acceptance, demand.fit.noise[0, 0], level)),
        _acceptance=acceptance,
        _curve=partial(pooled.curve, product),
        _pooled=pooled,
        _product=product,
    )


def _acceptance(pooled: PooledFit, product: int, problem: Problem) -> pd.DataFrame:
    """What `Fit.acceptance` gives. Uncounted direct shoppers are as many as the file says."""
    demand, history = pooled.demand, pooled.demand.history
    rows = demand.rows[product]
    market, price = demand.design.market[rows], history.price[rows]
    traffic = pooled.writer.traffic[market]
    traffic[np.isinf(traffic)] = np.mean(problem.promotional.visits_per_day) + 1e-12
    offers = history.offers[rows]
    offers = np.where(np.isnan(offers), demand.days[rows] * traffic, offers)
    rates = demand.means[rows] / np.maximum(demand.days[rows], 1e-12) * demand.scale[market]
    cells = {
        "price": price,
        "count": offers,
        "observed": demand.units[rows] / np.maximum(offers, 1e-12),
        "fitted": np.minimum(rates / traffic, 1),
    }
    level = pd.cut(np.log(price), _LEVELS, labels=False) if len(set(price)) > _LEVELS else price
    table = acceptance_by([history.audience[rows], level], cells)
    after = np.array(["", *history.regular], dtype=object)[table.index.get_level_values(0)]
    table = table.assign(product=problem.promotional.name, after=after)
    return table[ACCEPTANCE].reset_index(drop=True)


def range_fit(
    pooled: PooledFit, about_tables: Sequence[str], readings: Sequence[Reading]
) -> "RangeFit":
    """The fit of all products. It issues their warnings, one for each kind."""
    test = pooled.test.backtest(None, pooled.settings.level)
    grouped = screening.grouped(pooled.cautions, pooled.facts.index)
    own = (*grouped, *pooled.general, *_about_test(test, is_range=True))
    warn(own)
    cautions = tuple(dict.fromkeys((*about_tables, *own)))
    fitted = Fitted(cautions=cautions, held_out=test and test.record(), first_day=pooled.first_day)
    problem = pooled.problem.replace(fitted=fitted)
    return RangeFit(problem, _Fits(pooled), cautions, test, tuple(readings), pooled)


def _drawn(pooled: PooledFit, product: int, draws: int) -> list[Problem]:
    """Problems with curves drawn from the posterior, and everything else as fitted."""
    writer, alone, drawn = pooled.writer, pooled.problem.alone(product), []
    for factors in pooled.demand.drawn(product, writer.grid[product], draws, pooled.settings.rng):
        tables, regular = writer.products([product], factors)
        market = {"promotional": tables[product], "regular": regular, "periods_per_day": None}
        drawn.append(alone.replace(**market, forecast_error=0.0))
    return drawn


def _advice(pooled: PooledFit, product: int, problem: Problem) -> Advice:
    """Advice if it is asked for, or if all products together are small and have no rules."""
    level, draws = pooled.settings.level, pooled.settings.policy_draws or 0
    drawn = partial(_drawn, pooled, product)
    plain: Keys = {"fitted": Fitted()}  # of which the paper's assumptions are not asked
    if draws:  # they are the doubt about the level, which would count twice
        return Advice(problem.replace(**plain, forecast_error=0.0), drawn, level, draws)
    visits = sum(np.mean(each.visits_per_day or 0.0) for each in problem.products)
    offers = 1000 + States.of(problem).size * len(problem.products)
    size = len(pooled.items) * (1000 + visits * problem.season.length) * offers
    is_small = size < _MOST_OFFERS and not any(map(has_rule, problem.constraints))
    return Advice(problem.replace(**plain) if is_small else None, drawn, level, 0)


def _about_test(test: Backtest | None, is_range: bool) -> list[str]:
    """A caution if the forecast of the history's end missed its interval, and by much."""
    if not (test and test.record().is_missed):
        return []
    cure = "fit again or use upsell-mdp update, which corrects the level"
    if is_range:  # which `update` does not take
        cure = "fit or plan again each week"
    unknown = "Something moves demand that the fit does not know."
    return [f"{test.record()} {unknown} During the season, {cure}."]


def _attach_rates(acceptance: pd.DataFrame, phi: float, level: float) -> Iterator[Estimate]:
    """The share of each product's buyers who took the promotional one, the most sales first.

    It is over the prices in the data. The interval is Jeffreys's, on counts divided by `phi`.
    """
    upsold = acceptance.assign(units=acceptance["observed"] * acceptance["count"])
    totals = upsold[upsold["after"] != ""].groupby("after")[["units", "count"]].sum() / phi
    for name, units, offers in totals.sort_values("units", ascending=False).itertuples():
        share, tails = min(units / offers, 1), [(1 - level) / 2, (1 + level) / 2]
        low, high = special.betaincinv(units + 0.5, max(offers - units, 0) + 0.5, tails).tolist()
        yield Estimate(name, None, "attach_rate", None, share, min(low, share), max(high, share))


@dataclass(frozen=True, eq=False, repr=False)
class HistoryFit(Fit):
    """One product's part in a pooled fit. It shows demand, since single segments mean little."""

    _pooled: PooledFit = field(kw_only=True)
    _product: int = field(kw_only=True)

    @property
    def _demand(self) -> Demand:
        return self._pooled.demand

    def forecast(self, prices: Any = None) -> pd.DataFrame:
        if not self._demand.history.span:
            return super().forecast()
        listed, days = self._prices(prices), self._demand.season.days
        return self._pooled.forecast(np.full(len(listed), self._product), listed, days)

    def effects(self) -> pd.DataFrame:
        return self._effects({name: (name, 1.0) for name in self._demand.history.controls})

    def _shown_effects(self) -> pd.DataFrame:
        controls = self._demand.history.controls
        largest = {name: max(x.min(), x.max(), key=abs) for name, x in controls.items()}
        return self._effects({name: (f"{name} at {x:,g}", x) for name, x in largest.items()})

    def _effects(self, controls: Mapping[str, tuple[str, float]]) -> pd.DataFrame:
        """The effects. Each of the `controls` has a label, and a value to set against 0."""
        demand, history, design = self._demand, self._demand.history, self._demand.design
        twice, rows = np.full(2, self._product), list[Any]()

        def add(kind: str, names: Sequence[str], logs: tuple[Floats, Floats]) -> None:
            rows.extend(zip(repeat(kind), names, *self._pooled.about(*logs)))

        if demand.has_course:
            add("trend", ["end over start"], demand.change(design.course(twice, np.arange(2.0))))
        for name, (label, value) in controls.items():
            blocks = design.setting(twice, 0 * twice, {name: np.array([0, value])})
            add("control", [label], demand.change(blocks))
        if demand.has_week:
            days = _FROM_MONDAY[demand.season.is_open[_FROM_MONDAY]]
            add(
                "weekday", [screening.weekday_name(history, x) for x in days], demand.weekdays(days)
            )
        if len(history.stores) > 1:
            add("store", history.stores, demand.store_shares(self._product))
        return pd.DataFrame(rows, columns=super().effects().columns)

    def _periods(self) -> pd.DataFrame:
        """By period: the mean `price`, the `units` demanded and `sold`, and the fitted `means`."""
        demand, history = self._demand, self._demand.history
        rows = demand.rows[self._product]
        columns: Keys = {"price": history.shelf, "units": demand.units, "sold": history.units}
        columns |= {"means": demand.means, "sold_out": history.sold_out}
        periods = pd.DataFrame({k: v[rows] for k, v in columns.items()}).groupby(history.day[rows])
        return periods.sum().assign(price=periods["price"].mean())

    def course(self) -> pd.DataFrame:
        demand, history = self._demand, self._demand.history
        if not history.span:
            return super().course()
        periods, ahead = self._periods(), demand.course[self._product]
        fitted = demand.level_at(self._product, periods.index.to_numpy())
        first = max(demand.season.first, history.day.max() + history.span)
        table = {
            "day": history.labels(np.append(periods.index, first + np.arange(len(ahead)))),
            "fitted": np.append(fitted, ahead),
            "observed": np.append(fitted * periods["units"] / periods["means"], np.nan * ahead),
        }
        return pd.DataFrame(table)

    def sales(self) -> pd.DataFrame:
        periods, history = self._periods(), self._demand.history
        if not history.span or periods.empty:
            return super().sales()
        prices, place = np.unique(periods["price"], return_inverse=True)
        fitted = self._demand.total(np.full(len(prices), self._product), prices).totals[place]
        table = {
            "day": history.labels(periods.index.to_numpy()),
            "price": prices[place],
            "units_per_day": fitted * periods["sold"] / periods["means"],
            "fitted": fitted,
            "sold_out": periods["sold_out"] > 0,
        }
        return pd.DataFrame(table).reset_index(drop=True)

    def _title(self) -> str:
        return f"Demand for {self.problem.promotional.name}, with {self.level * 100:g}% intervals"

    def _intervals(self) -> dict[str, Any]:
        rates = {each.product: [each.low, each.high] for each in self._estimates}
        return self._season_intervals() | {"attach_rate": rates}

    def _rows(self) -> list[Row]:
        rows = list(self._season_rows())
        for price, units, *ends in self.demand().to_numpy():
            rows.append(row(f"Units a day at {money(price)}", units, ends))
        for kind, name, factor, *ends in self._shown_effects().to_numpy():
            labels = {
                "trend": "Demand at the data's end, against their start",
                "control": f"Sales with {name}, against 0",
            }
            if kind in labels:
                rows.append(row(labels[kind], factor, ends, "x{:.3g}".format))
        for name, *_, share, low, high in self._estimates[:_SHOWN]:
            rows.append(row(f"Taken with {name}", share, (low, high), "{:.1%}".format))
        if (more := len(self._estimates) - _SHOWN) > 0:
            rows.append((f"... ({count(more, 'more product')} in --json and to_frame())", "", ""))
        if test := self.backtest:
            label, whole = f"Last {test.days:,} days", "{:,.0f}".format
            rows.append(
                row(f"{label}: forecast from the rest", test.forecast, test.interval, whole)
            )
            rows.append((f"{label}: sold", whole(test.sold), f"{test.error:+.1%} on the forecast"))
        if self.forecast_error is not None:
            rows.append(("Forecast error, for the season", f"{self.forecast_error:.1%}", ""))
            rows.append(("Demand noise, between reviews", f"{self.demand_noise:.1%}", ""))
        return rows

    def _notes(self) -> list[str]:
        return [*self._file_notes(), *map(str, self.readings)]

    def _file_notes(self) -> list[str]:
        """What the fitted file takes the season to be."""
        demand, history, season = self._demand, self._demand.history, self._demand.season
        notes, ahead = super()._file_notes(), demand.course[self._product]
        if demand.has_course:
            change = f"its traffic ends at {ahead[-1] / ahead[0]:.0%} of its start"
            notes.append(
                f"The season repeats the course of the data, and {change}."
                if season.repeats
                else f"The season starts at the level where the data end, and {change}. If the "
                "data are an earlier season whose course will repeat, give --season repeats."
            )
        if demand.has_week or not season.is_open.all():
            first = day_text(season.first)
            if history.is_dated:
                first = f"{screening.weekday_name(history, season.first)} {first}"
            notes.append(
                f"Traffic follows the week, in a season that starts on {first}. For another "
                "weekday, give --start."
            )
        if history.chosen_store is not None:
            notes.append(f'Demand is for the store "{history.stores[history.chosen_store]}" alone.')
        elif len(history.stores) > 1:
            stores = count(int(demand.priced.sum()), "store")
            notes.append(f"Demand is for {stores} together, at one price. For one, give --store.")
        for name, value in demand.design.base.items():
            notes.append(f'Demand is for a day with "{name}" at {value:g}.')
        if self.problem.review_days == 1:
            notes.append("review_days = 1 holds the terms for a day at a time.")
        return notes


class _Fits(Mapping[str, Fit]):
    """The products' fits by name. Each is made when it is first asked for."""

    def __init__(self, pooled: PooledFit) -> None:
        self._pooled, self._made = pooled, dict[str, Fit]()

    def __getitem__(self, name: str) -> Fit:
        if name not in self._made:
            self._made[name] = product_fit(self._pooled, self._pooled.facts.index.get_loc(name))
        return self._made[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._pooled.facts.index)

    def __len__(self) -> int:
        return len(self._pooled.facts)


@dataclass(frozen=True, eq=False, repr=False)
class RangeFit(Listing):
    """What `fit` gives for several promotional products.

    Attributes:
        problem: The range, ready for `solve`.
        fits: Each product's own `Fit`, by name.
        warnings: One for each kind, with the number of products that it concerns.
        backtest: The last week's sales of all products, against a forecast from the weeks before.
            It is None if the history is too short.
        readings: What was read from the history's table.
    """

    problem: Problem
    fits: Mapping[str, Fit]
    warnings: tuple[str, ...]
    backtest: Backtest | None
    readings: tuple[Reading, ...]
    _pooled: PooledFit

    def product_table(
        self, prices: Mapping[str, float] | None = None, days: int | None = None
    ) -> pd.DataFrame:
        """What is known of each product, and what it would sell with ample stock.

        Args:
            prices: By product, the price to forecast at. By default its current price.
            days: The first days of the season to forecast. By default all of them.

        Returns:
            By product: `category`, `list_price`, `current_price`, the `lowest` and `highest` price
            and the units `sold` in the data, what its curve `rests_on`, and the `units` forecast at
            `price`, with the `low` and `high` ends of their interval.

        Raises:
            InputError: If a product is unknown, or a price or the days are out of range.
        """
        facts, length = self._pooled.facts, self._pooled.demand.season.days
        days = length if days is None else checks.whole(days, 1, length, "days")
        asked = facts["current_price"].to_dict()
        for name, price in dict({} if prices is None else prices).items():
            if name not in asked:
                raise InputError(f'There is no product "{name}". {suggestion(name, asked)}')
            asked[name] = checks.number(price, 0, name=f'The price of "{name}"')
        table = self._pooled.forecast(np.arange(len(facts)), np.array([*asked.values()]), days)
        known = ["category", "list_price", "current_price", "lowest", "highest", "sold", "rests_on"]
        return facts[known].join(table.set_axis(facts.index))

    def last_week(self) -> pd.DataFrame:
        """The `backtest`, product by product.

        Returns:
            For each product that was on sale then: the `days`, the units `sold`, their `forecast`,
            and the `low` and `high` ends of its interval.
        """
        test, names = self._pooled.test, self._pooled.facts.index
        if not len(test.rows):
            return pd.DataFrame(
                index=names[:0], columns=["days", "sold", "forecast", "low", "high"]
            )
        product = self._pooled.demand.history.product[test.rows]
        table = test.table(slice(None), product, self._pooled.settings.level)
        return table.set_axis(names[table.index])

    def to_dict(self) -> dict[str, Any]:
        """What `fit --json` prints."""
        bases = self._pooled.facts["rests_on"]
        fits = {name: x.to_dict() | {"rests_on": bases[name]} for name, x in self.fits.items()}
        return {"products": fits, "warnings": list(self.warnings)}

    def _title(self) -> str:
        reviews = count(self.problem.periods, "review")
        return f"Demand for {count(len(self.fits), 'product')}, over a season with {reviews}"

    def _rows(self) -> list[tuple[str, ...]]:
        rows = [("Product", "Stock", "Price now", "Units at that price", "Rests on")]
        table = self.product_table().head(2 * _SHOWN)
        for item, own in zip(self.problem.items, table.itertuples(), strict=False):
            units = f"{own.units:,.0f} ({own.low:,.0f} to {own.high:,.0f})"
            rows.append((item.name, f"{item.stock:,}", money(own.price), units, own.rests_on))
        if more := len(self.fits) - len(table):
            rows.append((f"... ({more:,} more in --json and product_table())", "", "", "", ""))
        return list(rows)
