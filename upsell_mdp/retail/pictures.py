"""The report's pictures, as SVG inside data URLs. The browser sets their text, in any script."""

import base64
import io
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from upsell_mdp.analysis.comparison.result import Comparison
from upsell_mdp.analysis.simulation import Simulation
from upsell_mdp.display import money
from upsell_mdp.model.season import Season
from upsell_mdp.retail import course_plot, result_plots, simulation_plots
from upsell_mdp.retail.course import Snapshot
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solution.summary import objective

_INCHES = (4.3, 3.5)  # small, so that the text is legible on a phone
_TICKS = 8  # more would run together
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
    season = solution.problem.season
    low, high = course_plot.price_quantiles(course, 0, [0.05, 0.95])
    return Picture(
        svg_url(lambda _, ax: _count_up(course_plot.draw(solution, course, ax), season), None),
        "The typical price through the season, and the range that it is likely to keep to.",
        "Slow sales take the price towards the bottom of the band, and fast sales to the top."
        if (high > low).any()
        else "The price is unlikely to depend on how fast the stock sells.",
    )


def of_stock(simulation: Simulation) -> Picture:
    """The stock in simulated seasons."""
    season = simulation.problem.season
    return Picture(
        svg_url(
            lambda _, ax: _count_up(simulation_plots.stock_paths(simulation, ax), season), None
        ),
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


def _count_up(ax: Axes, season: Season) -> Axes:
    """Relabel an axis of the time left with the days or periods of the price sheet, from 1."""
    if ax.has_data():
        weekly = season.days and season.days > 3 * 7
        starts = season.reviews or range(1, season.length + 1, 7 if weekly else 1)
        ticks = starts[:: math.ceil(len(starts) / _TICKS)]
        ax.set_xticks([season.length + 1 - each for each in ticks], [f"{x:,}" for x in ticks])
        ax.set_xlabel("Day" if season.days else "Period")
    return ax


def svg_url(plot: Callable[[Any, Axes], Axes], result: object) -> str:
    """The `plot` of `result`, as a data URL."""
    svg = io.BytesIO()
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(_INCHES, layout="constrained")
        plot(result, figure.subplots())
        figure.savefig(svg, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
