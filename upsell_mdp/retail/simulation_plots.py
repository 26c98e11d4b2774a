"""Pictures of simulated seasons."""

import numpy as np
from matplotlib.axes import Axes

from upsell_mdp.analysis.simulation import Simulation
from upsell_mdp.display import count, money
from upsell_mdp.retail import canvas as cv
from upsell_mdp.solution.summary import objective

_BINS, _DRAWN_PATHS = 30, 8  # what a small picture can show


def revenue(simulation: Simulation, ax: Axes | None = None) -> Axes:
    """A histogram of the seasons' revenue, with its mean and the middle 90%.

    Args:
        simulation: The result of `simulate`.
        ax: Where to draw. By default on a new figure.

    Returns:
        The axes.
    """
    runs = len(cv.require(simulation, Simulation).revenue)
    quantity = objective(simulation.problem).capitalize()
    ax = cv.canvas(ax, f"{quantity} in a season", count(runs, "simulated season"))
    middle = ax.axvspan(simulation.quantiles[0.05], simulation.quantiles[0.95], color=cv.PALE_GREY)
    bins, percent = min(_BINS, 2 * round(runs**0.5)), np.full(runs, 100 / runs)
    ax.hist(simulation.revenue, bins, weights=percent, color=cv.BLUE, rwidth=0.88)
    mean = ax.axvline(simulation.mean, color=cv.ORANGE, linewidth=2)
    cv.legend(ax, [mean, middle], [f"Mean {money(simulation.mean)}", "Middle 90%"], ncols=2)
    cv.label(ax.xaxis, quantity)
    cv.label(ax.yaxis, "Seasons (%)")
    return ax


def stock_paths(simulation: Simulation, ax: Axes | None = None) -> Axes:
    """The stock through the season: the mean, the middle 90% and a few single seasons.

    Args:
        simulation: The result of `simulate`.
        ax: Where to draw. By default on a new figure.

    Returns:
        The axes.
    """
    paths = cv.require(simulation, Simulation).stock_paths
    ax = cv.canvas(ax, "How the stock sells", count(paths.shape[1], "simulated season"))
    times, stock, season = paths.index.to_numpy(), paths.to_numpy(), simulation.problem.season
    if not season.reviews:
        times = season.time_left(times)
    low, high = np.quantile(stock, [0.05, 0.95], axis=1)
    band = ax.fill_between(times, low, high, color=cv.PALE_GREY)
    single = ax.plot(times, stock[:, :_DRAWN_PATHS], color=cv.BLUE, alpha=0.45, linewidth=0.9)
    (mean,) = ax.plot(times, stock.mean(axis=1), color=cv.ORANGE, linewidth=2.2)
    cv.legend(ax, [mean, band, single[0]], ["Mean", "Middle 90%", "One season"], ncols=3)
    top = max(stock.max(), 1)
    ax.set_ylim(-0.03 * top, 1.04 * top)
    cv.time_axis(ax, simulation.problem)
    cv.label(ax.yaxis, "Units in stock", whole=True)
    return ax
