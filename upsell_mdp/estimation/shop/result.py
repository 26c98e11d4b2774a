"""The result of a fit to a history. It shows demand, since single segments mean little there."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from upsell_mdp.display import count, money
from upsell_mdp.estimation.intervals import Estimate
from upsell_mdp.estimation.result import Fit, Row, row
from upsell_mdp.estimation.shop.curves import Cells
from upsell_mdp.model.problem import Problem

_SHOWN = 10  # regular products in the summary


@dataclass(frozen=True, eq=False, repr=False)
class ShopFit(Fit):
    """A `Fit` whose estimates are the regular products' attach rates."""

    _season_notes: tuple[str, ...] = field(kw_only=True)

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
        rows += self._effect_rows()
        for each in self._estimates[:_SHOWN]:
            label = f"Taken with {each.product}"
            rows.append(row(label, each.estimate, (each.low, each.high), "{:.1%}".format))
        if (more := len(self._estimates) - _SHOWN) > 0:
            rows.append((f"... ({count(more, 'more product')} in --json and to_frame())", "", ""))
        return [*rows, *self._forecast_rows()]

    def _effect_rows(self) -> Iterator[Row]:
        effects = self.effects()
        for kind, name, factor, low, high in effects[effects["kind"] != "store"].to_numpy():
            if kind != "weekday":
                label = (
                    f"Sales with {name} at 1" if kind == "control" else "Demand at the data's end"
                )
                label += ", against 0" if kind == "control" else ", against their start"
                yield row(label, factor, (low, high), "x{:.3g}".format)

    def _forecast_rows(self) -> Iterator[Row]:
        if test := self.backtest:
            whole = "{:,.0f}".format
            yield row(
                f"Last {test.days:,} days: forecast from the rest",
                test.forecast,
                test.interval,
                whole,
            )
            yield (
                f"Last {test.days:,} days: sold",
                whole(test.sold),
                f"{test.error:+.1%} on the forecast",
            )
        if self.forecast_error is not None and self.demand_noise is not None:
            yield "Forecast error, for the season", f"{self.forecast_error:.1%}", ""
            yield "Demand noise, between reviews", f"{self.demand_noise:.1%}", ""

    def _notes(self) -> list[str]:
        return [*self._file_notes(), *map(str, self.readings)]

    def _file_notes(self) -> list[str]:
        notes = [*super()._file_notes(), *self._season_notes]
        if self.problem.review_days == 1:
            notes.append("review_days = 1 holds the terms for a day at a time.")
        return notes
