"""A picture of the likely course of the price."""

import numpy as np
from matplotlib.axes import Axes

from upsell_mdp.dtypes import Floats
from upsell_mdp.retail import canvas as cv
from upsell_mdp.retail.course import UNLIKELY, Snapshot, likely_course, quantile_index
from upsell_mdp.solution.solution import Solution


def price_course(solution: Solution, ax: Axes | None = None) -> Axes:
    """The median price through the season and its middle 90%, in the seasons that have stock.

    A second line is the median upsell price for the buyers who get the most off. All come from the
    exact distribution of the state, whatever it holds besides the stock.

    Args:
        solution: The policy to draw.
        ax: Where to draw. By default on a new figure.

    Returns:
        The axes.
    """
    return draw(solution, likely_course(cv.require(solution, Solution)), ax)


def draw(solution: Solution, course: list[Snapshot], ax: Axes | None) -> Axes:
    """`price_course`, from the solution's snapshots."""
    problem, stocked = solution.problem, [each for each in course if len(each.state)]
    ax = cv.canvas(ax, "The likely price", "While stock lasts" if stocked else "")
    if not stocked:
        return cv.blank(ax, "There is no stock.")
    # Each value holds until the next snapshot, and the last one to the end.
    times = problem.season.time_left(np.array([*(each.periods_left for each in course), 0]))
    low, median, high = price_quantiles(course, 0, [0.05, 0.5, 0.95])
    band = ax.fill_between(times, low, high, step="post", color=cv.PALE_BLUE, alpha=0.6, lw=0)
    key = {
        "Typical price": ax.step(times, median, where="post", color=cv.BLUE, linewidth=2.2)[0],
        "Nine seasons in ten": band,
    }
    off = sum(each.probability @ np.nan_to_num(each.decisions[:, 1:]) for each in stocked)
    if np.any(off):
        product = int(np.argmax(off))
        (net,) = price_quantiles(course, 1 + product, [0.5])
        name = cv.quoted(problem.regular[product].name)
        (line,) = ax.step(times, net, "--", where="post", color=cv.ORANGE)
        key[f"Typical after buying {name}"] = line
    cv.legend(ax, list(key.values()), list(key))
    cv.time_axis(ax, problem)
    cv.label(ax.yaxis, "Price")
    cv.rules(ax)
    return ax


def price_quantiles(course: list[Snapshot], audience: int, levels: list[float]) -> Floats:
    """Quantiles of the price for one audience, where 0 is the direct shoppers.

    The shape is (levels, snapshots + 1): the last column repeats, for the season's end.
    """
    table = np.full((len(levels), len(course) + 1), np.nan)
    for column, each in enumerate(course):
        if each.probability.sum() >= UNLIKELY:
            asked = each.decisions[:, 0] - (each.decisions[:, audience] if audience else 0)
            table[:, column] = asked[quantile_index(asked, each.probability, levels)]
    # A step is drawn only up to a point that has a value, so a gap starts with the one before.
    table[:, 1:] = np.where(np.isnan(table[:, 1:]), table[:, :-1], table[:, 1:])
    return table
