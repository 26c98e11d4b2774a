"""The result of a fit to a history. It shows demand, since single segments mean little there."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from upsell_mdp.display import count, money
from upsell_mdp.estimation.intervals import Estimate
from upsell_mdp.estimation.result import Fit, Row, row
from upsell_mdp.estimation.shop.curves import Cells
from upsell_mdp.files.dates import day_text
from upsell_mdp.model.problem import Problem

_SHOWN = 10  # regular products in the summary


@dataclass(frozen=True, eq=False, repr=False)
class ShopFit(Fit):
    """A `Fit` whose estimates are the regular products' attach rates."""

    _start: int | None = field(kw_only=True)

    @staticmethod
    def estimates(cells: Cells, problem: Problem, level: float) -> Iterator[Estimate]:
        """The share of each product's buyers who took the promotional one, the most sales first.

        It is over the prices in the data. The interval is Jeffreys's, on counts that are divided
        by their dispersion.
        """
        units, offers = (each.sum(axis=1) / cells.dispersion for each in cells[1:3])
        for k in 1 + np.argsort(-cells.units[1:].sum(axis=1), kind="stable"):
            refused, tails = max(offers[k] - units[k], 0), [(1 - level) / 2, (1 + level) / 2]
            share = float(units[k] / max(units[k] + refused, 1e-12))
            low, high = special.betaincinv(units[k] + 0.5, refused + 0.5, tails).tolist()
            name = problem.products[k].name
            yield Estimate(
                name, None, "attach_rate", None, share, min(low, share), max(high, share)
            )

    def _title(self) -> str:
        return f"Demand for {self.problem.promotional.name}, with {self.level * 100:g}% intervals"

    def _intervals(self) -> dict[str, Any]:
        rates = {each.product: [each.low, each.high] for each in self._estimates}
        return self._season_intervals() | {"attach_rate": rates}

    def _rows(self) -> list[Row]:
        rows = list(self._season_rows())
        for price, units, low, high in self.demand().to_numpy():
            rows.append(row(f"Units a day at {money(price)}", units, (low, high)))
        for each in self._estimates[:_SHOWN]:
            label = f"Taken with {each.product}"
            rows.append(row(label, each.estimate, (each.low, each.high), "{:.1%}".format))
        if (more := len(self._estimates) - _SHOWN) > 0:
            rows.append((f"... ({count(more, 'more product')} in --json and to_frame())", "", ""))
        return rows

    def _notes(self) -> list[str]:
        return [*self._file_notes(), *map(str, self.readings)]

    def _file_notes(self) -> list[str]:
        notes = super()._file_notes()
        if self._start is not None:
            start = day_text(self._start)
            if not start.startswith("day"):
                start = f"{dt.date.fromordinal(self._start):%A} {start}"
            notes.append(
                f"Traffic follows the week, in a season that starts on {start}. For another "
                "weekday, give --start."
            )
        if self.problem.review_days == 1:
            notes.append("review_days = 1 holds the terms for a day at a time.")
        return notes
