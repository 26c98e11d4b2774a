"""Where a range's expected revenue comes from."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from upsell_mdp.display import money
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution.breakdown import Breakdown
from upsell_mdp.solvers.assortment.policy import Totals


@dataclass(frozen=True, repr=False)
class RangeBreakdown(Breakdown):
    """A `Breakdown` of all promotional products together, whose `total` also has the margins.

    Attributes:
        products: Each promotional product's own.
        regular_margins: By regular product with a ladder: its takings less its unit costs.
    """

    products: Mapping[str, Breakdown]
    regular_margins: Mapping[str, float]

    @classmethod
    def of(cls, problem: Problem, totals: Totals) -> "RangeBreakdown":  # type: ignore[override]
        """The breakdown of a policy's totals."""
        summed = Counter[str]()
        for each in totals.products:
            summed.update(each)
        own = zip(problem.items, totals.products, strict=True)
        margins = zip(problem.regular, totals.margins.tolist(), strict=True)
        return cls(
            **vars(Breakdown.from_totals(summed, problem)),
            products={item.name: Breakdown.from_totals(each, problem) for item, each in own},
            regular_margins={each.name: margin for each, margin in margins if each.price_ladder},
        )

    @property
    def regular_margin(self) -> float:
        """The sum of `regular_margins`."""
        return float(sum(self.regular_margins.values()))

    @property
    def total(self) -> float:
        """The expected revenue."""
        return super().total + self.regular_margin

    def to_dict(self) -> dict[str, Any]:
        """What `solve --breakdown --json` prints under "breakdown"."""
        products = {name: each.to_dict() for name, each in self.products.items()}
        return super().to_dict() | {"products": products, "regular_margin": self.regular_margin}

    def lines(self) -> list[tuple[str, str, str]]:
        """A label, an amount and any units for each part, the total, and each product."""
        *parts, total = super().lines()
        parts += [(f"Margin on {k}", money(x), "") for k, x in self.regular_margins.items()]
        products = self.products.items() if len(self.products) > 1 else ()
        own = [
            (f"  of which {k}", money(x.total), f"{x.units_sold:,.2f} units") for k, x in products
        ]
        return [*parts, total, *own]
