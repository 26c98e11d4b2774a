"""The fit of a history, for one promotional product or for thousands.

`PooledFit` screens the history, fits the one demand model, and writes the problem. What a user
sees of it is in history_fit.py.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from upsell_mdp.checks import MAX_PERIODS
from upsell_mdp.display import money
from upsell_mdp.dtypes import Bools, Floats
from upsell_mdp.errors import InputError, warn
from upsell_mdp.estimation import problems, screening
from upsell_mdp.estimation import template as templates
from upsell_mdp.estimation.demand import Demand, HeldOutTest, Season, bounded_exp, sales_interval
from upsell_mdp.estimation.design import Catalogue
from upsell_mdp.estimation.screening import Caution
from upsell_mdp.estimation.template import Keys, Settings
from upsell_mdp.model.constraint import Constraint, combined_limits
from upsell_mdp.model.problem import Problem
from upsell_mdp.tables.dates import day_text
from upsell_mdp.tables.histories import History, sums

_MARKDOWNS = 10, 20, 30, 40, 50, 60, 70
_PRICES = ["list_price", "current_price", "min_price"]
_ASSUMED = "an assumed elasticity"
_VAGUEST = 1.0  # the deviation beyond which the mode of a gamma factor on visits would be 0


class PooledFit:
    """The demand of a history's products, and the problem that states it.

    Args:
        keys: What is stated of the problem. `promotional` is a list for a range.
        history: The data.
        stock_list: By product, its `stock`, and any of `list_price`, `current_price`, `min_price`
            and `category`.
        settings: The options of `fit`.

    Attributes:
        facts: By product: its `category`, the units `sold`, its `lowest`, `highest` and
            `last_price` in the data, its `list_price`, `current_price` and `min_price`, whether it
            `has_price` of its own, and what its curve `rests_on`.
        errors: (products, 2): each one's `forecast_error` and `demand_noise`.
        test: The fit's test of itself: on a season's length for one product, and else on a week.
        first_day: The date on which the season starts, if the history has dates.
        writer: What wrote the products of the `problem`.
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
            start = settings.start
            history.check_start(start)
        if settings.until is not None:
            keys = keys | {"days": _days_until(settings.until, start, history)}
        self._reviews = templates.reviews(keys)
        self.first_day = day_text(start) if history.is_dated else None
        is_gone = np.zeros(len(history.products), dtype=bool)
        if stock_list is not None:
            is_gone = stock_list["stock"].reindex(history.products).to_numpy() == 0
        history, is_open = _screened(history, is_gone, settings.repeats)
        season = Season(start, int(keys["days"]), settings.repeats, is_open)

        # The fit, and its test of itself.
        self.keys, self.settings = keys, settings
        self.is_range = isinstance(keys["promotional"], list)
        self.items = keys["promotional"] if self.is_range else [keys["promotional"]]
        self._numbers = range(len(self.items))
        self.items[0].setdefault("name", history.products[0])
        self.facts = facts = _facts(history, stock_list)
        category = pd.factorize(facts["category"].str.casefold())[0]
        catalogue = Catalogue(facts["list_price"].to_numpy(), category)
        self.demand = demand = Demand(history, catalogue, season)
        self.test = HeldOutTest(demand, 7 if len(facts) > 1 else max(season.days, 7))

        # The prices that each product may have, the problem, and what is to be said of it.
        has_prices = stock_list is not None and stock_list[_PRICES[:2]].notna().any(axis=None)
        self._markdowns = settings.markdowns
        if self.is_range and (has_prices or settings.ending is not None):
            self._markdowns = settings.markdowns or _MARKDOWNS
        ends = facts[["lowest", "highest"]].to_numpy()
        self._ladders = [self._ladder(each) for each in facts.itertuples()]
        allowed, at_stake = ends.copy(), ends.copy()
        for j, ladder in enumerate(self._ladders):
            if ladder:
                allowed[j] = ladder[0], ladder[-1]
            if self._markdowns:  # the doubt that counts is at today's price and the next one down
                at_stake[j] = ladder[-2:]
        self.writer = problems.Writer(demand, keys, self.items, allowed, settings.fit_distributions)
        self.errors = self._errors(at_stake)
        self.problem = self._problem()
        self.general = [*self.writer.assumed, *screening.about_shop(demand)]
        if len(facts) > 1 and facts["rests_on"].iloc[0].endswith(_ASSUMED):  # so do all
            self.general.append(
                "No product's price moved, so the response to price is assumed, not fitted. Fit "
                "again after the first markdowns."
            )
        cautions = *self._cautions(), *screening.about_curves(demand, ends, settings.level)
        self.cautions = [each for each in cautions if not is_gone[each.product]]

    def _ladder(self, facts: Any) -> list[float]:
        """The prices that a product may have, or none if it may have any within its data's."""
        ending, least = self.settings.ending, facts.min_price
        if self._markdowns:
            today = facts.current_price
            return problems.ladder(facts.list_price, today, least, self._markdowns, ending)
        return [] if ending is None else problems.ended_between(facts.lowest, facts.highest, ending)

    def _errors(self, ends: Floats) -> Floats:
        """sqrt(v), and sqrt(n) for a review period or else a week, between two `ends` each.

        v is averaged over the units sold across those prices, by Simpson's rule.
        """
        demand, simpson = self.demand, [1, 4, 1]
        _, units, lasting = demand.across(ends)
        lasting = np.average(lasting, axis=1, weights=units * simpson)
        usual = np.average(units, axis=1, weights=simpson)
        passing = demand.passing(slice(None), usual, demand.season.days / self._reviews)
        variances = np.column_stack([lasting, passing])
        return np.minimum(np.sqrt(variances), _VAGUEST).round(3)

    def _problem(self) -> Problem:
        """The problem, with what the user stated of it."""
        tables = self.writer.on_ladders(self._ladders) if self.is_range and self._markdowns else {}
        written, regular = self.writer.products([j for j in self._numbers if j not in tables])
        tables |= written
        if not self.is_range:
            return self._one_product(tables[0], regular)

        # Doubt about the level lasts, but learning it is too slow for a range. Noise that is drawn
        # afresh for each of R reviews gives the season the same variance if it has R v more.
        shared = templates.rules(self.keys.get("constraints"))
        for j, table in tables.items():
            rules = templates.rules(table.get("constraints"))
            table["constraints"] = [*rules, *self._rules(j, (*shared, *rules))]
            stated, (lasting, passing) = self.keys | table, self.errors[j]
            if "forecast_error" in stated:
                lasting = 0.0
            if "demand_noise" not in stated:
                noise = np.sqrt(passing**2 + self._reviews * lasting**2)
                table["demand_noise"] = round(min(noise, _VAGUEST), 3)
        products = {"promotional": [tables[j] for j in self._numbers], "regular": regular}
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
        problem = Problem(**keys | {"promotional": promotional, "regular": regular})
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
        """What may mislead about each product's data, and what its stock list leaves in doubt."""
        is_lone = len(self.items) == 1
        if is_lone:
            for text in screening.about_prices(self.demand.history):
                yield Caution(0, text, text)
        for j, facts in enumerate(self.facts.itertuples()):
            yield from screening.about_product(self.demand, j)
            if not is_lone and "own prices" not in facts.rests_on:
                text = "It has few sales or only one price, so its curve rests on"
                yield Caution(j, "thin", f"{text} {facts.rests_on}.")
            if not facts.has_price:
                text = "No price is known, so that of like products is assumed. Give a list_price."
                yield Caution(j, "no price", text)
            if facts.current_price > screening.MOVED * facts.last_price:
                text = (
                    f"The stock list's current price, {money(facts.current_price)}, is above the "
                    f"last one charged, {money(facts.last_price)}. If the list is out of date, "
                    "the advice may raise the price."
                )
                yield Caution(j, "raised", text)

    def curve(self, product: int, prices: Floats) -> pd.DataFrame:
        """What `Fit.demand` gives."""
        units, variance = self.demand.at(np.full(len(prices), product), prices)
        _, low, high = self.about(np.log(units), np.sqrt(variance))
        return pd.DataFrame({"price": prices, "units_per_day": units, "low": low, "high": high})

    def about(self, logs: Floats, errors: Floats) -> Floats:
        """Estimates and the two ends of their intervals, from `logs` with normal `errors`."""
        reach = special.ndtri((1 + self.settings.level) / 2) * errors
        return bounded_exp([logs, logs - reach, logs + reach])

    def forecast(self, product: Any, prices: Floats, days: int) -> pd.DataFrame:
        """`price`, `units`, `low` and `high` for each product's sales in the first `days`."""
        demand = self.demand
        daily, lasting = demand.at(product, prices)
        units = daily * demand.profile[:, :days].sum(axis=1)[product]
        variance = lasting + demand.passing(product, daily, days)
        ends = sales_interval(units, variance, self.settings.level)
        return pd.DataFrame({"price": prices, "units": units, **ends})


def _screened(history: History, is_gone: Bools, repeats: bool) -> tuple[History, Bools]:
    """What can be fitted of `history`, and the weekdays on which the shop is open."""
    if not repeats:  # if it does, the whole course counts, from its slow start
        history = screening.since_launch(screening.recent(history))
    is_open = screening.open_weekdays(history)
    if not is_open.all():
        history = history.rows(is_open[history.day % 7])
    history = screening.while_open(history)
    if is_gone.any():
        history = screening.until_sold_out(history, is_gone)
    return screening.without_wobble(screening.without_gifts(history)), is_open


def _days_until(last: int, first: int, history: History) -> int:
    """The days of a season from its `first` day to its `last`."""
    if not history.span:
        raise InputError("until needs a table with dates. Give the season's length with --days N.")
    if history.is_dated == day_text(last).startswith("day"):
        raise InputError(
            f"until must be a {'date' if history.is_dated else 'number'}, as in the table."
        )
    if last < first:
        raise InputError(
            f"The season starts on {day_text(first)}, so it cannot end on {day_text(last)}. "
            "Give a later --until, or an earlier --start."
        )
    return last - first + 1


def _facts(history: History, stock_list: pd.DataFrame | None) -> pd.DataFrame:
    """What `PooledFit.facts` has. A product without a price takes its category's usual one."""
    names = pd.Index(history.products, name="product")
    facts = pd.DataFrame(stock_list).reindex(index=names, columns=[*_PRICES, "category"])
    facts = facts.reset_index().fillna({"min_price": 0.0})
    shelf, paid = (pd.Series(x).groupby(history.product) for x in (history.shelf, history.price))
    last = facts["last_price"] = pd.Series(history.last_price)
    usual = facts["list_price"].fillna(shelf.quantile(0.5, interpolation="higher"))
    usual = usual.fillna(facts["current_price"])
    facts["has_price"] = usual.notna()
    category = facts["category"] = facts["category"].map(str, "ignore").astype(object).fillna("")
    usual = usual.fillna(usual.groupby(category).transform("median")).fillna(usual.median())
    facts["list_price"] = usual
    facts["current_price"] = facts["current_price"].fillna(last).fillna(usual)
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
        f"{sales} sales and {f'{price} prices' if price else _ASSUMED}"
        for sales, price in zip(source(has_rows, has_rows), prices, strict=True)
    ]
    return facts.set_index("product")
