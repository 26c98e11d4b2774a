"""Reading an offer log as a history, for a fit whose segments no template states."""

from dataclasses import replace

import numpy as np
import pandas as pd

from upsell_mdp.display import count
from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InputError
from upsell_mdp.tables import shop as tables
from upsell_mdp.tables.headers import choices, name_key
from upsell_mdp.tables.history import History
from upsell_mdp.tables.offer_log import log_columns, log_rows
from upsell_mdp.tables.periods import TIMES, read_periods
from upsell_mdp.tables.reading import Reading
from upsell_mdp.tables.tables import MISSING, Source, Table


def read_log(source: Source, request: tables.Request) -> tuple[History, Reading]:
    """The history in an offer log, and the account of it. Dates, if it has any, give the traffic.

    Raises:
        InputError: If the table has faults, or no offer of the promotional product.
    """
    columns = log_columns({})
    synonyms = {**columns.synonyms, "date": tables.SYNONYMS["date"]}
    columns = replace(columns, text=[*columns.text, *TIMES, "run"], synonyms=synonyms)
    table = request.table(source, columns, "offers")
    names = _names(table, request)
    (chosen,) = choices(request.columns, [*columns.numeric, *columns.text])
    places, audience, price, bought, offers = log_rows(table, names, chosen)
    day: Floats = np.ones(len(table))
    is_dated, span = False, 0
    if {*TIMES} & {*table}:
        day, is_dated, span, partial, _ = read_periods(table, request)
        offers = offers * ~np.isin(day[places], partial)
        table.reject(np.isnan(day), tables.preferred(table, TIMES), lambda _: "is empty.")
        table.check()
        if "run" in table:  # simulated seasons, which are laid end to end
            day = day + table.codes("run")[0] * (np.ptp(day) + span)
    elif "run" in table:
        table.ignore("run")
    if request.time_zone and not span:
        table.warn("--time-zone is not used: the log has no dates.")
    rows = pd.DataFrame({"day": day[places], "audience": audience, "price": price})
    rows = rows.assign(units=bought * offers, offers=offers)[offers > 0]
    own = rows[rows["audience"] < 0].groupby("audience")["price"].median()
    if len(own):
        table.note("The offers of regular products give only their prices.")
    rows = rows[rows["audience"] >= 0].groupby(["day", "audience", "price"], as_index=False).sum()
    if rows.empty:
        raise InputError(f'{table.source}: has no offer of "{names[0]}".')
    if span and rows["offers"].sum() < tables.BUSY * rows["day"].nunique():
        quiet = np.setdiff1d(np.arange(rows["day"].min(), rows["day"].max(), span), rows["day"])
        table.note(f"{count(len(quiet), 'day')} without a row count as having no offers.")
        rows = pd.concat([rows, pd.DataFrame({"day": quiet, "price": rows["price"].median()})])
        rows = rows.fillna(0)
    history = History(
        rows["day"].to_numpy(dtype=int),
        rows["audience"].to_numpy(dtype=int),
        rows["price"].to_numpy(),
        rows["units"].to_numpy(),
        rows["offers"].to_numpy(),
        np.zeros(len(rows), dtype=bool),
        tuple(names),
        tuple(own.get(-k, 0.0) for k in range(1, len(names))),
        span,
        is_dated=is_dated,
    )
    return history, table.finish()


def _names(table: Table, request: tables.Request) -> list[str]:
    """The promotional product, and then the products after which it was offered."""
    offered, regular = (
        [name for name in tables.read_products(table, column)[1] if name_key(name) not in MISSING]
        if column in table
        else []
        for column in ("product", "after")
    )
    name = request.promotional or "promotional"
    if offered and request.promotional is None:
        offered = [each for each in offered if name_key(each) not in map(name_key, regular)]
    if offered:
        name = offered[tables.find_product(table, offered, request.promotional)]
    return [name, *sorted(regular)]
