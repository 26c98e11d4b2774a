"""The report's pictures, as SVG inside data URLs. The browser sets their text, in any script."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from upsell_mdp.comparison.result import Comparison
from upsell_mdp.display import count, money
from upsell_mdp.model.distributions import Floats
from upsell_mdp.report import policy_plots, result_plots, simulation_plots
from upsell_mdp.report.slices import Slice
from upsell_mdp.simulation.simulate import Simulation
from upsell_mdp.solution.solution import Solution

_INCHES = (4.3, 3.5)  # small, so that the text is legible on a phone
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "upsell-mdp",
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
}


class Picture(NamedTuple):
    """`alt` says what it shows, and `caption` how to read it."""

    url: str
    alt: str
    caption: str


def of_policy(solution: Solution, part: Slice) -> Iterator[Picture]:
    """The price, the discounts and the marginal value, as far as they vary."""
    lines, amounts = Slice.of(solution), part.discounts[part.discounted]
    one_amount = len(amounts) > 0 and np.allclose(amounts, amounts[0], atol=0)
    if not solution.formulation.static_price:
        yield Picture(
            svg_url(policy_plots.price, solution),
            f"The price by time left and stock, {_span(lines.price)}.",
            "Find the time left, then the line nearest your stock.",
        )
    if lines.discounted.any() and not (one_amount and part.share_discounted < 1):
        place, products = lines.most_discounted, len(part.discounts)
        among = f" Of the {products:,} products, this one's buyers get the most." * (products > 1)
        yield Picture(
            svg_url(policy_plots.discount, solution),
            f"The discount after buying {solution.problem.regular[place].name}, by time left and "
            f"stock, {_span(lines.discounts[place])}.",
            f"Take this off the price in the upsell offer.{among}",
        )
    if 0 < part.share_discounted < 1:
        size = f" of {money(amounts[0])}" if one_amount else ""
        yield Picture(
            svg_url(policy_plots.discount_region, solution),
            f"A map by time left and stock: {part.share_discounted:.0%} of offers have a discount.",
            f"Blue marks where upsell offers carry a discount{size}.",
        )
    cost = ", plus the unit cost," * bool(solution.problem.promotional.unit_cost)
    yield Picture(
        svg_url(policy_plots.marginal_value, solution),
        f"The value of keeping a unit, by time left and stock, {_span(lines.marginal_value)}.",
        f"A sale at less than this{cost} loses money over the season.",
    )


def of_simulation(simulation: Simulation) -> list[Picture]:
    """The revenue and the stock in simulated seasons."""
    stock = simulation.problem.promotional.stock
    revenue = Picture(
        svg_url(simulation_plots.revenue, simulation),
        f"A histogram of simulated revenue, {_span(simulation.revenue)}.",
        "Chance alone makes one season differ from the next.",
    )
    paths = Picture(
        svg_url(simulation_plots.stock_paths, simulation),
        f"Simulated stock over time: {simulation.sell_through:.0%} of {count(stock, 'unit')} sell.",
        "Stock well outside the grey band suggests that demand is not as assumed.",
    )
    return [revenue, paths]


def of_comparison(comparison: Comparison) -> Picture:
    """The gains over the baseline."""
    return Picture(
        svg_url(result_plots.comparison, comparison),
        "A bar chart of each policy's gain over the baseline. The table has their revenues.",
        "Dark bars use what a shopper has just bought to judge what they would pay.",
    )


def _span(values: Floats) -> str:
    return f"from {money(float(np.nanmin(values)))} to {money(float(np.nanmax(values)))}"


def svg_url(plot: Callable[[Any, Axes], Axes], result: object) -> str:
    """The `plot` of `result`, as a data URL."""
    svg = io.BytesIO()
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(_INCHES, layout="constrained")
        plot(result, figure.subplots())
        figure.savefig(svg, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
