"""The fit of a history, for one promotional product or for thousands.

`PooledFit` screens the history, fits the one demand model, and writes the problem. A product's
`HistoryFit` and a range's `RangeFit` are views of it.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from upsell_mdp import checks
from upsell_mdp.checks import MAX_PERIODS
from upsell_mdp.display import Listing, count, money
from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InputError, suggestion, warn
from upsell_mdp.estimation import problems, screening
from upsell_mdp.estimation import template as templates
from upsell_mdp.estimation.advice import Advice
from upsell_mdp.estimation.demand import Demand, HeldOutTest, Season, sales_interval
from upsell_mdp.estimation.design import Catalogue
from upsell_mdp.estimation.result import Backtest, Diagnostics, Estimate, Fit, Row, row
from upsell_mdp.estimation.screening import Caution
from upsell_mdp.estimation.template import Keys, Settings
from upsell_mdp.mdp.states import States
from upsell_mdp.model.constraint import Constraint, combined_limits, has_rule
from upsell_mdp.model.fitted import Fitted
from upsell_mdp.model.problem import Problem
from upsell_mdp.tables.dates import day_text
from upsell_mdp.tables.histories import History, sums
from upsell_mdp.tables.reading import Reading

_MARKDOWNS = 10, 20, 30, 40, 50, 60, 70
_PRICES = ["list_price", "current_price", "min_price"]
_SHOWN = 10  # regular products, or products of a range, in a summary
_LEVELS = 30  # prices that a table of acceptance tells apart
_MOST_OFFERS = 3e7  # to weigh for advice that nobody asked for: shoppers times states and audiences
_VAGUEST = 1.0  # the deviation beyond which the mode of a gamma factor on visits would be 0


class PooledFit:
    """The demand of a history's products, and the problem that states it.

    Args:
        keys: What is stated of the problem. `promotional` is a list for a range.
        history: The data.
        stock_list: By product, any of `list_price`, `current_price`, `min_price` and `category`.
        settings: The options of `fit`.

    Attributes:
        facts: By product: its `category`, the units `sold`, its `lowest` and `highest` price in the
            data, its `list_price`, `current_price` and `min_price`, and what its curve `rests_on`.
        errors: (products, 2): each one's `forecast_error` and `demand_noise`.
        test: The fit's test of itself: on a season's length for one product, and else on a week.
        cautions: Those about single products.
        general: Those about all.
    """

    def __init__(
        self, keys: Keys, history: History, stock_list: pd.DataFrame | None, settings: Settings
    ) -> None:
        if "days" not in keys:
            raise InputError("A fit without stated segments needs a season in days, not a horizon.")
        start = int(history.day.max()) + history.span
        if settings.start is not None:
            history.check_start(start := settings.start)
        is_open = screening.open_weekdays(history)
        if not is_open.all():
            history = history.rows(is_open[history.day % 7])
        history = screening.without_wobble(history)
        season = Season(
            start, checks.whole(keys["days"], 1, name="days"), settings.repeats, is_open
        )

        self.keys, self.settings = keys, settings
        self.is_range = isinstance(keys["promotional"], list)
        self.items = keys["promotional"] if self.is_range else [keys["promotional"]]
        self.items[0].setdefault("name", history.products[0])
        self.facts = facts = _facts(history, stock_list)
        category = pd.factorize(facts["category"].str.casefold())[0]
        catalogue = Catalogue(facts["list_price"].to_numpy(), category)
        self.demand = demand = Demand(history, catalogue, season)
        self.test = HeldOutTest(demand, 7 if len(facts) > 1 else max(season.days, 7))

        has_prices = stock_list is not None and stock_list[_PRICES[:2]].notna().any(axis=None)
        self._markdowns = settings.markdowns
        if self.is_range and (has_prices or settings.ending is not None):
            self._markdowns = settings.markdowns or _MARKDOWNS
        ends = facts[["lowest", "highest"]].to_numpy()
        self._ladders = [self._ladder(each) for each in facts.itertuples()]
        allowed = np.array(
            [(x[0], x[-1]) if x else own for x, own in zip(self._ladders, ends, strict=True)]
        )
        self._writer = problems.Writer(
            demand, keys, self.items, allowed, settings.fit_distributions
        )
        # After markdowns, the doubt that counts is that at today's price and at the next one down.
        at_stake = (
            np.array([x[-2:][:1] + x[-1:] for x in self._ladders]) if self._markdowns else ends
        )
        self.errors = self._errors(at_stake)
        self.problem = self._problem()
        self.general = [*self._writer.assumed, *screening.about_shop(demand)]
        self.cautions = [*self._cautions(), *screening.about_curves(demand, ends, settings.level)]

    def _ladder(self, facts: Any) -> list[float]:
        """The prices that a product may have, or none if it may have any within its data's."""
        ending, least = self.settings.ending, facts.min_price
        if self._markdowns:
            today = facts.current_price
            return problems.ladder(facts.list_price, today, least, self._markdowns, ending)
        return [] if ending is None else problems.ended_between(facts.lowest, facts.highest, ending)

    def _errors(self, ends: Floats) -> Floats:
        """sqrt(v), and sqrt(n) for a review period or else a week, between two `ends` each."""
        demand, reviews = self.demand, self.keys.get("review_days", 7)
        days = demand.season.days
        self._reviews = (
            len(reviews)
            if checks.is_list(reviews)
            else -(-days // checks.whole(reviews, 1, name="review_days"))
        )
        product = np.arange(len(ends))
        at = demand.at(product.repeat(3), np.linspace(*ends.T, 3, axis=1).ravel())
        units, lasting = (each.reshape(-1, 3) for each in at)
        passing = demand.passing(product, units.mean(axis=1), days / self._reviews)
        variances = np.column_stack([np.average(lasting, axis=1, weights=units), passing])
        return np.minimum(np.sqrt(variances), _VAGUEST).round(3)

    def _problem(self) -> Problem:
        """The problem. Products with a ladder and no audience need no more than a table."""
        demand, writer, ladders = self.demand, self._writer, self._ladders
        tabled = [
            j
            for j, item in enumerate(self.items)
            if ladders[j]
            and self.is_range
            and not {"segments", "visits_per_day"} & item.keys()
            and len(demand.markets(j)) == 1
        ]
        tables, regular = {}, list[Keys]()
        if tabled:
            product = np.repeat(tabled, [len(ladders[j]) for j in tabled])
            units = demand.total(product, np.concatenate([ladders[j] for j in tabled])).totals
            for j, own in zip(
                tabled, np.split(units, np.flatnonzero(np.diff(product)) + 1), strict=True
            ):
                tables[j] = writer.on_a_ladder(j, ladders[j], own)
        if others := [j for j in range(len(self.items)) if j not in tables]:
            written, regular = writer.products(others)
            tables.update(zip(others, written, strict=True))
        if not self.is_range:
            return self._one_product(tables[0], regular)

        # Doubt about the level lasts, but learning it is too slow for a range. Noise that is drawn
        # afresh for each of R reviews gives the season the same variance if it has R v more.
        shared = templates.rules(self.keys.get("constraints"))
        is_contested = any(len(each["overlap"]) > 1 or "price_ladder" in each for each in regular)
        for j, table in tables.items():
            own = templates.rules(table.get("constraints"))
            table["constraints"] = [*own, *self._rules(j, (*shared, *own))]
            stated, (lasting, passing) = self.keys | table, self.errors[j]
            lasting *= "forecast_error" not in stated
            if "demand_noise" not in stated and not is_contested:
                noise = np.sqrt(passing**2 + self._reviews * lasting**2)
                table["demand_noise"] = round(min(noise, _VAGUEST), 3)
        products = {"promotional": [tables[j] for j in sorted(tables)], "regular": regular}
        return Problem(**self.keys | products)

    def _one_product(self, promotional: Keys, regular: list[Keys]) -> Problem:
        """The paper's problem. It states the errors if the user asked for reviews."""
        keys, several = dict(self.keys), len(promotional["segments"]) > 1
        for each in regular:
            each["overlap"] = each["overlap"][promotional["name"]] if several else None
        stated = keys | promotional
        if "review_days" in keys and self.demand.history.span:
            errors = dict(zip(("forecast_error", "demand_noise"), self.errors[0], strict=True))
            if promotional.get("deliveries") and "forecast_error" not in stated:
                del errors["forecast_error"]
                warn("The file gets no forecast_error, which cannot be solved with deliveries.")
            keys |= {key: value for key, value in errors.items() if key not in stated}
        busiest = sum(np.max(each["visits_per_day"]) for each in (promotional, *regular))
        if 2 * keys["days"] * (busiest + 1) > MAX_PERIODS and "periods_per_day" not in keys:
            keys.setdefault("review_days", 1)
        problem = Problem(**keys | {"promotional": promotional, "regular": regular}).alone(0)
        return problem.constrained(*self._rules(0, problem.constraints))

    def _rules(self, product: int, stated: Sequence[Constraint]) -> list[Constraint]:
        """A product's ladder, or else bounds on its price, where the `stated` rules have none."""
        limits, names = combined_limits(stated), {each.name for each in stated}
        if not (ladder := self._ladders[product]):
            facts = self.facts.iloc[product]
            low = facts["min_price"] or facts["lowest"]
            return templates.bounds(limits, low, max(low, facts["highest"]))
        if limits.ladder is not None:
            raise InputError(
                "The template has a price_ladder, so it leaves no room for markdowns or an ending. "
                "Leave out the one, or else those options and the stock list's prices."
            )
        wanted = {"price_ladder": ladder, "markdown_only": bool(self._markdowns)}
        return templates.made({key: value for key, value in wanted.items() if key not in names})

    def _cautions(self) -> Iterator[Caution]:
        if len(self.items) == 1:
            yield from (Caution(0, text, text) for text in screening.about_prices(self.demand))
        for j, (rests_on, has_price) in enumerate(self.facts[["rests_on", "has_price"]].to_numpy()):
            yield from screening.about_product(self.demand, j)
            if len(self.items) > 1 and "own prices" not in rests_on:
                text = (
                    f"Its own data are too few or at one price, so its curve rests on {rests_on}."
                )
                yield Caution(j, rests_on, text)
            if not has_price:
                text = "No price is known, so that of like products is assumed. Give a list_price."
                yield Caution(j, "no price", text)

    def _drawn(self, product: int, draws: int) -> list[Problem]:
        """Problems with curves drawn from the posterior, and everything else as fitted."""
        writer, alone, drawn = self._writer, self.problem.alone(product), []
        for factors in self.demand.drawn(product, writer.grid[product], draws, self.settings.rng):
            (table,), regular = writer.products([product], factors)
            market = {"promotional": table, "regular": regular, "periods_per_day": None}
            drawn.append(alone.replace(**market, forecast_error=0.0).alone(0))
        return drawn

    def _advice(self, product: int, problem: Problem) -> Advice:
        """Advice if it is asked for, or if all products together are small and have no rules."""
        level, draws = self.settings.level, self.settings.policy_draws or 0
        drawn = partial(self._drawn, product)
        problem = problem.replace(fitted=Fitted())  # of which the paper's assumptions are not asked
        if draws:  # they are the doubt about the level, which would count twice
            return Advice(problem.replace(forecast_error=0.0), drawn, level, draws)
        visits = sum(np.mean(each.visits_per_day or 0.0) for each in problem.products)
        offers = 1000 + States.of(problem).size * len(problem.products)
        size = len(self.items) * (1000 + visits * problem.season.length) * offers
        is_small = size < _MOST_OFFERS and not any(map(has_rule, problem.constraints))
        return Advice(problem if is_small else None, drawn, level, 0)

    def curve(self, product: int, prices: Floats) -> pd.DataFrame:
        """What `Fit.demand` gives."""
        units, variance = self.demand.at(np.full(len(prices), product), prices)
        _, low, high = self.about(np.log(units), np.sqrt(variance))
        return pd.DataFrame({"price": prices, "units_per_day": units, "low": low, "high": high})

    def about(self, logs: Floats, errors: Floats) -> Floats:
        """Estimates and the two ends of their intervals, from `logs` with normal `errors`."""
        reach = special.ndtri((1 + self.settings.level) / 2) * errors
        return np.exp(np.clip([logs, logs - reach, logs + reach], -50, 50))

    def forecast(self, product: Any, prices: Floats, days: int) -> pd.DataFrame:
        """`price`, `units`, `low` and `high` for each product's sales in the first `days`."""
        demand = self.demand
        daily, lasting = demand.at(product, prices)
        units = daily * demand.profile[:, :days].sum(axis=1)[product]
        variance = lasting + demand.passing(product, daily, days)
        ends = sales_interval(units, variance, self.settings.level)
        return pd.DataFrame({"price": prices, "units": units, **ends})

    def of_product(self, product: int) -> "HistoryFit":
        """One product's fit. Its `warnings` are the cautions that hold whatever season is solved."""
        demand, level = self.demand, self.settings.level
        test = self.test.backtest(product, level)
        own = [each.text for each in self.cautions if each.product == product]
        cautions = (*own, *self.general, *_about_test(test))
        fitted = Fitted(
            prices=self.facts[["lowest", "highest"]].iloc[product].tolist(),
            cautions=cautions,
            held_out=test and test.record(),
            weekly=demand.history.span == 7,
        )
        problem = self.problem.alone(product)
        rows, markets = slice(*demand.starts[product : product + 2]), demand.markets(product)
        units, means = demand.units[rows], demand.means[rows]
        names = np.array(["", *demand.history.regular], dtype=object)[
            demand.design.audience[markets]
        ]
        steeper = dict(zip(names, special.ndtr(demand.steeper(product)).tolist(), strict=True))
        steeper.pop("", None)
        errors = self.errors[product].tolist() if demand.history.span else (None, None)
        acceptance = self._acceptance(product, problem)
        return HistoryFit(
            problem.replace(fitted=fitted),
            float(np.sum(special.xlogy(units, means) - means - special.gammaln(units + 1))),
            steeper,
            self._advice(product, problem),
            level,
            Diagnostics("Newton", "optimal", True, 0, 0.0, 1.0),
            cautions,
            backtest=test,
            forecast_error=errors[0],
            demand_noise=errors[1],
            _estimates=tuple(_attach_rates(acceptance, demand.fit.noise[0, 0], level)),
            _acceptance=acceptance,
            _curve=partial(self.curve, product),
            _pooled=self,
            _product=product,
        )

    def _acceptance(self, product: int, problem: Problem) -> pd.DataFrame:
        """What `Fit.acceptance` gives. Uncounted direct shoppers are as many as the file says."""
        demand, history = self.demand, self.demand.history
        rows = slice(*demand.starts[product : product + 2])
        market, price = demand.design.market[rows], history.price[rows]
        traffic = self._writer.traffic[market]
        traffic[np.isinf(traffic)] = np.mean(problem.promotional.visits_per_day)
        offers = history.offers[rows]
        offers = np.where(np.isnan(offers), demand.days[rows] * traffic, offers)
        rates = demand.means[rows] / np.maximum(demand.days[rows], 1e-12) * demand.scale[market]
        sold = {
            "price": price * offers,
            "observed": demand.units[rows],
            "fitted": np.minimum(rates / traffic, 1) * offers,
        }
        level = pd.cut(np.log(price), _LEVELS, labels=False) if len(set(price)) > _LEVELS else price
        cells = (
            pd.DataFrame(sold | {"count": offers}).groupby([history.audience[rows], level]).sum()
        )
        cells = cells[cells["count"] > 0]
        table = cells.div(cells["count"], axis=0).assign(
            product=problem.promotional.name,
            after=np.array(["", *history.regular], dtype=object)[cells.index.get_level_values(0)],
            count=np.ceil(cells["count"]).astype(int),
        )
        columns = ["product", "after", "price", "count", "observed", "fitted"]
        return table[columns].reset_index(drop=True)

    def of_range(self, about_tables: Sequence[str], readings: Sequence[Reading]) -> "RangeFit":
        """The fit of all products. It issues their warnings, one for each kind."""
        test = self.test.backtest(None, self.settings.level)
        grouped = screening.grouped(self.cautions, self.facts.index)
        warn(own := (*grouped, *self.general, *_about_test(test)))
        cautions = tuple(dict.fromkeys((*about_tables, *own)))
        fitted = Fitted(cautions=cautions, held_out=test and test.record())
        problem = self.problem.replace(fitted=fitted)
        return RangeFit(problem, _Fits(self), cautions, test, tuple(readings), self)


def _facts(history: History, stock_list: pd.DataFrame | None) -> pd.DataFrame:
    """What `PooledFit.facts` has. A product without a price takes its category's usual one."""
    names = pd.Index(history.products, name="product")
    facts = pd.DataFrame(stock_list).reindex(index=names, columns=[*_PRICES, "category"])
    facts = facts.reset_index().fillna({"min_price": 0.0})
    shelf, paid = (pd.Series(x).groupby(history.product) for x in (history.shelf, history.price))
    last = pd.Series(history.last_price)
    usual = facts["list_price"].fillna(shelf.quantile(0.5, interpolation="higher"))
    usual = usual.fillna(facts["current_price"])
    facts["has_price"] = usual.notna()
    category = facts["category"] = facts["category"].map(str, "ignore").astype(object).fillna("")
    usual = usual.fillna(usual.groupby(category).transform("median")).fillna(usual.median())
    facts["list_price"], facts["current_price"] = (
        usual,
        facts["current_price"].fillna(last).fillna(usual),
    )
    facts["lowest"], facts["highest"] = paid.min(), paid.max()
    has_rows = facts["lowest"].notna()
    facts = facts.fillna({"lowest": facts["current_price"], "highest": facts["current_price"]})
    facts["sold"] = sums(history.product, history.units, len(names))

    def source(is_own: pd.Series, has_some: pd.Series) -> Any:
        """Where each product finds a kind of evidence: in itself, or in others that have some."""
        in_category = has_some.groupby(category).transform("any") & (category.nunique() > 1)
        places = [is_own, in_category, np.full(len(names), has_some.any())]
        return np.select(places, ["own", "the category's", "the shop's"], "")

    moved = facts["highest"] >= screening.MOVED * facts["lowest"]
    prices = source(moved & (facts["sold"] >= screening.FEWEST_UNITS), moved)
    facts["rests_on"] = [
        f"{sales} sales and {f'{price} prices' if price else 'an assumed elasticity'}"
        for sales, price in zip(source(has_rows, has_rows), prices, strict=True)
    ]
    return facts.set_index("product")


def _about_test(test: Backtest | None) -> list[str]:
    """A caution if the forecast of the history's end missed its interval, and by much."""
    if not (test and test.record().is_missed):
        return []
    return [
        f"{test.record()} Something moves demand that the fit does not know. During the season, "
        "fit again or use upsell-mdp update, which corrects the level."
    ]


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
        return self._effects({})

    def _shown_effects(self) -> pd.DataFrame:
        controls = self._demand.history.controls
        return self._effects({name: max(x.min(), x.max(), key=abs) for name, x in controls.items()})

    def _effects(self, values: Mapping[str, float]) -> pd.DataFrame:
        """The effects, with the controls at `values`, which their names then have, or else at 1."""
        demand, history, rows = self._demand, self._demand.history, list[Any]()
        for kind, names, contrasts in demand.effects(self._product):
            if kind == "weekday":  # from Monday
                order = np.argsort((np.array(names) - 1) % 7)
                names = [screening.weekday_name(history, names[k]) for k in order]
                contrasts = contrasts[order]
            if kind == "control" and values:
                value = values[names[0]]
                names, contrasts = [f"{names[0]} at {value:,g}"], contrasts * value
            factors = self._pooled.about(*demand.fit.estimate(contrasts))
            rows += [(kind, *each) for each in zip(names, *factors, strict=True)]
        if len(history.stores) > 1:
            shares = self._pooled.about(*demand.store_shares(self._product))
            rows += [("store", *each) for each in zip(history.stores, *shares, strict=True)]
        return pd.DataFrame(rows, columns=super().effects().columns)

    def _periods(self) -> pd.DataFrame:
        """By period: the mean `price`, the `units` demanded and `sold`, and their fitted `means`."""
        demand, history = self._demand, self._demand.history
        rows = slice(*demand.starts[self._product : self._product + 2])
        columns = {"price": history.shelf, "units": demand.units, "sold": history.units}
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
            weekday = f"{screening.weekday_name(history, season.first % 7)} " * history.is_dated
            notes.append(
                f"Traffic follows the week, in a season that starts on {weekday}"
                f"{day_text(season.first)}. For another weekday, give --start."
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
            self._made[name] = self._pooled.of_product(self._pooled.facts.index.get_loc(name))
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
