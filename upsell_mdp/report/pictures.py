"""The report's pictures, as SVG inside data URLs. The browser sets their text, in any script."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from upsell_mdp.comparison.result import Comparison
from upsell_mdp.display import money
from upsell_mdp.report import course_plot, result_plots, simulation_plots
from upsell_mdp.report.course import Snapshot
from upsell_mdp.simulation.simulate import Simulation
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solution.summary import objective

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


def of_course(solution: Solution, course: list[Snapshot]) -> Picture:
    """The likely course of the price."""
    return Picture(
        svg_url(lambda result, ax: course_plot.draw(result, course, ax), solution),
        "The typical price through the season, and the range that it is likely to keep to.",
        "Slow sales take the price towards the bottom of the band, and fast sales to the top.",
    )


def of_stock(simulation: Simulation) -> Picture:
    """The stock in simulated seasons."""
    return Picture(
        svg_url(simulation_plots.stock_paths, simulation),
        f"Simulated stock over time: on average {simulation.sell_through:.0%} of it sells.",
        "Stock well outside the grey band shows that demand is not as planned for.",
    )


def of_revenue(simulation: Simulation) -> Picture:
    """The revenue of simulated seasons."""
    low, high = money(simulation.revenue.min()), money(simulation.revenue.max())
    return Picture(
        svg_url(simulation_plots.revenue, simulation),
        f"A histogram of simulated {objective(simulation.problem)}, from {low} to {high}.",
        "The taller a bar, the more seasons end there.",
    )


def of_comparison(comparison: Comparison) -> Picture:
    """The gains over the baseline."""
    return Picture(
        svg_url(result_plots.comparison, comparison),
        "A bar chart of each policy's gain over the baseline. A table above has the amounts.",
        "Dark bars use what a shopper has just bought to judge what they would pay.",
    )


def svg_url(plot: Callable[[Any, Axes], Axes], result: object) -> str:
    """The `plot` of `result`, as a data URL."""
    svg = io.BytesIO()
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(_INCHES, layout="constrained")
        plot(result, figure.subplots())
        figure.savefig(svg, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
