"""`plan`: from a shop's sales and its stock list to the prices until the next review.

It takes three steps, and keeps no state between runs:

1. `fit` gives every product a demand curve, and a ladder of markdowns whose top rung is today's
   price. The doubt about that curve is stated as noise, which makes the policy slower to cut.
2. Each product is solved alone, on the toolbox's arrays, and its policy is followed forward to an
   `Outlook`. Only that is kept, so the memory does not grow with the policies. Audiences are
   fitted only where the shop gave them discounts, perhaps on several products at once. So the
   products do not compete for them here, as they do when a range is solved as a whole.
3. The outlooks and the rows that could not be priced make the sheet.
"""

import datetime as dt
import filecmp
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from upsell_mdp.checks import MAX_STOCK
from upsell_mdp.display import Listing, count, money, some
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InputError, UpsellError, recording, warn
from upsell_mdp.estimation.fitting import fit
from upsell_mdp.estimation.history_fit import RangeFit
from upsell_mdp.estimation.template import Template
from upsell_mdp.files import PathLike, keep_copy, replacing
from upsell_mdp.mdp.states import Policy, States
from upsell_mdp.model.fitted import Fitted
from upsell_mdp.model.formulation import find_formulation
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution.summary import merged_warnings, objective
from upsell_mdp.solvers.assortment.methods import in_parallel
from upsell_mdp.solvers.evaluation import money_in, occupancy, season_totals
from upsell_mdp.solvers.solver import DEFAULT, NOBODY, Task
from upsell_mdp.solving import solve_task
from upsell_mdp.tables.stock_list import StockList, read_stock_list, write_price_import
from upsell_mdp.tables.tables import Source
from upsell_mdp.tables.writing import require_table_format, write_table

_MARKDOWNS = 10, 20, 30, 40, 50, 60, 70
_STOCK_LEVELS = 100  # a larger stock is solved on a grid of so many levels
_NO_GAIN = 0.005  # in money: a change that gains less is a tie, and the price is held
_SHOWN = 10  # changes in the summary
_SOLD_OUT = "Sold out."
_SHEET = {  # its columns, with the decimals of those that are estimates
    "product": None,
    "category": None,
    "stock": None,
    "list_price": None,
    "current_price": None,
    "new_price": None,
    "percent_off": 0,
    "units_this_week": 1,
    "leftover": 1,
    "leftover_if_held": 1,
    "gain": 2,
    "rests_on": None,
    "note": None,
    "skus": None,
}


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Listing):
    """A catalogue's prices until the next review, and what is expected of them.

    Attributes:
        offers: The upsell discounts. Whoever buys the product `after` is offered the `product` at
            its `price` less the `discount`, which is the `offer_price`.
        price_paths: For each product that was solved, its median price at each review while its
            stock lasts. The columns are the reviews' days, counted from 1.
        stock_paths: Its expected stock on those days, and on the day after the season.
        expected_revenue: That of those products, with their salvage and less their costs.
        warnings: One for each kind, those of the tables and of the fit included.
        fit: The demand that it rests on.
        stock_list: What was read from the stock list.
    """

    offers: pd.DataFrame
    price_paths: pd.DataFrame
    stock_paths: pd.DataFrame
    expected_revenue: float
    warnings: tuple[str, ...]
    fit: RangeFit
    stock_list: StockList
    _sheet: pd.DataFrame
    _inputs: tuple[Path, ...]

    @property
    def problem(self) -> Problem:
        """The range that was solved."""
        return self.fit.problem

    @property
    def start(self) -> dt.date | None:
        """The first day of these prices, or None if the sales have no dates."""
        assert self.problem.fitted is not None
        return self.problem.fitted.start

    @property
    def until(self) -> dt.date | None:
        """The last day of the season, likewise."""
        return self.start and self.start + dt.timedelta(self.problem.season.length - 1)

    @property
    def prices(self) -> dict[str, float]:
        """Each product's price until the next review. One that is not priced keeps its own."""
        rows = self._sheet[self._sheet["new_price"].notna() & (self._sheet["product"] != "")]
        return dict(zip(rows["product"], rows["new_price"], strict=True))

    @property
    def changes(self) -> int:
        """How many prices change."""
        return len(self._changed)

    @property
    def gain(self) -> float:
        """The expected revenue, less that of holding today's prices to the end of the season."""
        return float(self._sheet["gain"].sum())

    @property
    def stock(self) -> int:
        """The units on hand of the products that were solved."""
        return round(self.stock_paths[1].sum())

    @property
    def leftover(self) -> float:
        """Those of them that are expected to be left at the end."""
        return float(self._sheet["leftover"].sum())

    @property
    def leftover_if_held(self) -> float:
        """The same, if no price ever changes."""
        return float(self._sheet["leftover_if_held"].sum())

    @property
    def unusable(self) -> pd.DataFrame:
        """The `product` and the `cause` of each row that could not be priced."""
        return _unpriced(self._sheet)

    def to_frame(self) -> pd.DataFrame:
        """The sheet.

        Returns:
            A row for each product, and then for each row of the stock list that was set aside:
            `product`, `category`, `stock`, `list_price`, `current_price`, `new_price`, its
            `percent_off` the list price, the `units_this_week` expected until the next review, the
            expected `leftover`, the `leftover_if_held` and the `gain` over holding today's price to
            the end, what the forecast `rests_on`, a `note` if the row was not priced, and the
            `skus` that get the price.
        """
        return self._sheet.copy()

    def write(self, path: PathLike) -> list[Path]:
        """Write the sheet, and beside it any offers and the file that the shop's platform imports.

        For prices.csv those are prices-offers.csv and prices-import.csv. An older file of the same
        name is kept under a numbered one, since it may be the only record of last week's prices.

        Args:
            path: The sheet's, which ends in .csv, .tsv, .xlsx or .parquet.

        Returns:
            The files that were written.

        Raises:
            InputError: If one cannot be written, or is a table that the plan was made from.
        """
        require_table_format(path)
        sheet, offers, imported = files_of(path)
        writers: dict[Path, Any] = {sheet: partial(write_table, self._sheet)}
        if len(self.offers) or offers.exists():  # last week's offers must not seem to stand
            writers[offers] = partial(write_table, self.offers)
        if self.stock_list.platform:
            new = self._changed.set_index("product")["new_price"].to_dict()
            writers[imported] = partial(write_price_import, self.stock_list, new)
        for target in writers:
            if target.resolve() in self._inputs:
                raise InputError(f"{target}: the plan was made from that file. Write to another.")
        for target, write in writers.items():
            with replacing(target) as scratch:
                write(scratch)
                if target.exists() and not filecmp.cmp(target, scratch, shallow=False):
                    warn(f"The {target} that was there is kept as {keep_copy(target)}.")
        return list(writers)

    def to_dict(self) -> dict[str, Any]:
        """What `upsell-mdp plan --json` prints."""
        totals = "changes", "gain", "expected_revenue", "stock", "leftover", "leftover_if_held"
        return {
            "start": self.start and str(self.start),
            "until": self.until and str(self.until),
            "days": self.problem.days,
            **{name: getattr(self, name) for name in totals},
            "prices": self.prices,
            "products": self._sheet.to_dict("records"),
            "offers": self.offers.to_dict("records"),
            "unusable": self.unusable.to_dict("records"),
            "warnings": list(self.warnings),
        }

    @property
    def _changed(self) -> pd.DataFrame:
        return self._sheet[self._sheet["new_price"] < self._sheet["current_price"]]

    def _title(self) -> str:
        days = count(self.problem.season.length, "day")
        if self.start:
            return f"Prices from {self.start}, for a season of {days} that ends on {self.until}"
        return f"Prices for a season of {days}"

    def _rows(self) -> list[tuple[str, str]]:
        leftovers = f"{self.leftover:,.0f} of {count(self.stock, 'unit')}"
        rows = [
            ("Prices that change", f"{self.changes:,} of {len(self._sheet):,}"),
            (f"Expected {objective(self.problem)}", money(self.expected_revenue)),
            ("Gain over holding", money(self.gain)),
            ("Expected leftovers", f"{leftovers} ({self.leftover_if_held:,.0f} if prices hold)"),
        ]
        for label, table in ("Upsell offers", self.offers), ("Not priced", self.unusable):
            if len(table):
                rows.append((label, some(list(table["product"].unique()))))
        for each in self._changed.nlargest(_SHOWN, "gain").itertuples():
            change = f"{money(each.current_price)} to {money(each.new_price)}"
            rows.append((f"Cut {each.product}", f"{change} ({each.percent_off:g}% off)"))
        if self.changes > _SHOWN:
            rows.append(("", f"and {self.changes - _SHOWN:,} more, which the sheet has"))
        return rows


def files_of(sheet: PathLike) -> tuple[Path, Path, Path]:
    """The files that `Plan.write` may write: the sheet, the offers, and the platform's import."""
    path = Path(sheet)
    return path, path.with_stem(f"{path.stem}-offers"), path.with_name(f"{path.stem}-import.csv")


def plan(
    template: "Template | None" = None,
    *,
    products: Source,
    sales: "Source | None" = None,
    orders: "Source | None" = None,
    days: int | None = None,
    until: str | int | dt.date | None = None,
    markdowns: Sequence[float] | None = None,
    ending: float | None = None,
    **options: Any,
) -> Plan:
    """This week's price for every product of a stock list. Next week, call it on the new exports.

    >>> import pandas as pd
    >>> sales = pd.DataFrame({"day": range(40), "price": [20, 30] * 20, "units": [12, 5] * 20})
    >>> products = pd.DataFrame({"product": ["Mug"], "stock": [600], "current_price": [30]})
    >>> plan(sales=sales.assign(product="Mug"), products=products, days=28, ending=0.99,
    ...      markdowns=[20, 30]).prices
    {'Mug': 20.99}

    Args:
        template: As for `fit`: further keys of the problem, such as its `constraints`.
        products: The stock list, as for `fit`, or Shopify's or WooCommerce's export of products.
        sales: The units sold and the price, by date and product, as for `fit`.
        orders: Order lines, in the place of `sales`.
        days: The days until the stock is to be gone.
        until: In place of `days`, the last day of the season.
        markdowns: The percentages off its list price that a product may have. By default 10 to 70
            in tens. Today's price can always be held, and is never raised.
        ending: What new prices end in, such as 0.99. They are rounded down to it.
        **options: The other arguments of `fit` for a history, such as `start`, `store`, `controls`
            and `columns`. Reviews are weekly unless `review_days` is given.

    Returns:
        The prices, with the sheet and the fit. A row that cannot be used keeps its price.

    Raises:
        InputError: If the sales have faults or are too few, or no row of the stock list is usable.
    """
    for name in options.keys() & {"promotional", "stock", "offers", "survey"}:
        raise InputError(f"plan does not take {name}. It reads a stock list, and sales or orders.")
    if (sales is None) == (orders is None):
        raise InputError("Give either --sales TABLE or --orders TABLE.")
    with recording() as warnings:
        reading = {name: options.get(name) for name in ("encoding", "decimal")}
        listed = read_stock_list(products, to_price=True, **reading)
        if listed.items.empty:
            listed.require_usable()
        fitted: Any = fit(
            template,
            sales=sales,
            orders=orders,
            products=listed,
            days=days,
            until=until,
            markdowns=_MARKDOWNS if markdowns is None else markdowns,
            ending=ending,
            **options,
        )
        if moving := [each.name for each in fitted.problem.regular if len(each.rungs) > 1]:
            warn(f"The price_ladder of {some(moving)} is not used: plan moves no regular price.")
        problem, table = fitted.problem, _known_of(fitted, listed)
        floors = listed.items["min_price"].reindex(table.index)
        if too_low := list(table.index[table["current_price"] < floors]):
            warn(f"The price of {some(too_low)} is below its min_price already, and is not raised.")
        outlooks, causes = _solve_each(problem, table["current_price"])
        sheet = _sheet(problem, table, outlooks, causes, listed)
        if len(unpriced := _unpriced(sheet)):
            warn(
                f"No new price is set for {count(len(unpriced), 'row')} of the stock list "
                f"({some(list(unpriced['product']))}). The sheet has each cause, such as: "
                f"{unpriced['cause'][0]}"
            )

    index, reviews = pd.Index(list(outlooks), name="product"), problem.season.reviews
    sources = [template, products, sales, orders]
    return Plan(
        _offers(outlooks),
        pd.DataFrame([x.prices for x in outlooks.values()], index, reviews),
        pd.DataFrame([x.stocks for x in outlooks.values()], index, [*reviews, problem.days + 1]),
        float(sum(each.revenue for each in outlooks.values())),
        tuple(dict.fromkeys(warnings)),
        fitted,
        listed,
        sheet,
        tuple(Path(each).resolve() for each in sources if isinstance(each, str | os.PathLike)),
    )


def _known_of(fitted: RangeFit, listed: StockList) -> pd.DataFrame:
    """The fit's table of products, without the prices that it had to take from like products."""
    table, prices = fitted.product_table(), ["list_price", "current_price"]
    is_unlisted = listed.items[prices].reindex(table.index).isna().all(axis=1)
    table.loc[is_unlisted & ~table["rests_on"].str.startswith("own"), prices] = np.nan
    return table


class Outlook(NamedTuple):
    """What one product's best policy does now, and is expected to bring.

    Attributes:
        prices: (reviews,): the median price while stock lasts. The first is this week's.
        stocks: (reviews + 1,): the expected stock at each review, and at the end.
        discounts: By regular product, this week's discount for its buyers, if they get one.
        units: The expected sales until the next review.
        revenue: The whole objective.
        gain: That, less the objective if today's price is held to the end.
        leftover_if_held: The expected stock at the end in that case.
        warnings: The solver's.
    """

    prices: Floats
    stocks: Floats
    discounts: dict[str, float]
    units: float
    revenue: float
    gain: float
    leftover_if_held: float
    warnings: list[str]


@dataclass(frozen=True)
class _Held(Policy):
    """One price for every audience, to the end of the season."""

    states: States
    terms: Floats
    """(1, audiences)."""

    def offers(self, periods_left: int, state: Ints) -> Floats:
        return self.terms.repeat(len(state), axis=0)

    def shared_offers(self, periods_left: int, state: Ints) -> tuple[Floats, Ints]:
        return self.terms, np.zeros_like(state)


def _solve_each(problem: Problem, today: pd.Series) -> tuple[dict[str, Outlook], dict[str, str]]:
    """By product: the outlooks of those that are solved, and why the others are not."""
    unfitted, dynamic = problem.replace(fitted=Fitted()), find_formulation("dpdd")  # no cautions
    tasks = {
        item.name: Task(unfitted.alone(j), dynamic, stock_levels=_STOCK_LEVELS)
        for j, item in enumerate(problem.items)
        if item.stock
    }
    found = in_parallel(_outlook_or_cause, list(tasks.values()), today[list(tasks)])
    answers = dict.fromkeys(today.index, _SOLD_OUT) | dict(zip(tasks, found, strict=True))
    outlooks = {name: each for name, each in answers.items() if isinstance(each, Outlook)}
    warn(merged_warnings(problem, (getattr(each, "warnings", ()) for each in answers.values())))
    return outlooks, {name: each for name, each in answers.items() if name not in outlooks}


def _outlook_or_cause(task: Task, today: float) -> Outlook | str:
    if np.isnan(today):
        return "It has no price, in the stock list or in the sales. Give its list_price."
    try:
        return _outlook(task, today)
    except Exception as error:  # whatever stops one product must not stop the others
        cause = str(error) if isinstance(error, UpsellError) else repr(error)
        return f"It could not be solved. {' '.join(cause.splitlines())}"


def _outlook(task: Task, today: float) -> Outlook:
    """Solve one product, and follow both its policy and `today`'s price through the season."""
    solution, market = solve_task(task, DEFAULT), task.market
    policy = solution.plan.policy
    prices, stocks = np.full(market.periods, np.nan), np.zeros(market.periods + 1)
    for periods_left, chances, items in occupancy(policy, market):
        review, state = market.periods - periods_left, np.flatnonzero(chances * policy.states.live)
        stocks[review] = chances @ policy.states.stocks
        if periods_left:
            prices[review] = _median(policy.offers(periods_left, state)[:, 0], chances[state])
        if review == 0:
            units = _units_in(items)

    terms = np.full((1, 1 + len(market.products)), today)
    held = season_totals(_Held(task.states, terms), market)
    gain = solution.expected_revenue - money_in(held)
    discounts = {name: amount for name, amount in solution.discounts.items() if amount}
    if abs(gain) < _NO_GAIN:  # the solver settles a tie by the lowest price
        prices[:], discounts, gain = today, {}, 0.0
    unsold = max(market.supply - _units_in(held), 0.0)
    notes = [each for each in solution.warnings if each != NOBODY]
    return Outlook(prices, stocks, discounts, units, solution.expected_revenue, gain, unsold, notes)


def _units_in(items: dict[str, float]) -> float:
    return items["direct_units"] + items["upsell_units"]


def _median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    return values[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]]


def _sheet(
    problem: Problem,
    table: pd.DataFrame,
    outlooks: dict[str, Outlook],
    causes: dict[str, str],
    listed: StockList,
) -> pd.DataFrame:
    """The fit's `table` of products with their outlooks, and then the rows that were set aside."""
    expected = pd.DataFrame(
        [
            (x.prices[0], x.units, x.stocks[-1], x.leftover_if_held, x.gain)
            for x in outlooks.values()
        ],
        index=list(outlooks),
        columns=["new_price", "units_this_week", "leftover", "leftover_if_held", "gain"],
        dtype=float,
    )
    priced = table.join(expected).assign(
        product=table.index,
        skus=listed.skus(),
        stock=[each.stock for each in problem.items],
        note=[causes.get(name, "") for name in table.index],
    )
    aside = listed.set_aside().rename(columns={"cause": "note", "sku": "skus"})
    sheet = pd.concat([priced, aside] if len(aside) else [priced], ignore_index=True)
    is_repeat = sheet["product"].duplicated() & (sheet["product"] != "")  # one name, one price
    sheet["new_price"] = sheet["new_price"].fillna(sheet["current_price"]).mask(is_repeat)
    is_whole = (sheet["stock"] % 1 == 0) & (sheet["stock"].abs() <= MAX_STOCK)
    sheet["stock"] = sheet["stock"].where(is_whole).astype("Int64")
    sheet["percent_off"] = 100 * (1 - sheet["new_price"] / sheet["list_price"]).clip(lower=0)
    sheet = sheet.round({name: places for name, places in _SHEET.items() if places is not None})
    return sheet[list(_SHEET)].fillna({"rests_on": "", "skus": ""})


def _offers(outlooks: dict[str, Outlook]) -> pd.DataFrame:
    rows = [
        (after, name, each.prices[0], round(discount, 10), round(each.prices[0] - discount, 10))
        for name, each in outlooks.items()
        for after, discount in each.discounts.items()
    ]
    return pd.DataFrame(rows, columns=["after", "product", "price", "discount", "offer_price"])


def _unpriced(sheet: pd.DataFrame) -> pd.DataFrame:
    rows = sheet.loc[~sheet["note"].isin(["", _SOLD_OUT]), ["product", "note"]]
    return rows.rename(columns={"note": "cause"}).reset_index(drop=True)
