"""Figures 2 to 4 of Aydin and Ziya (2008), solved afresh from the parameters in their captions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from upsell_mdp import checks
from upsell_mdp.errors import InputError, suggestion
from upsell_mdp.model.problem import Problem
from upsell_mdp.model.problem_file import load_example
from upsell_mdp.retail import canvas as cv
from upsell_mdp.retail.policy_plots import discount_region, edges, shade
from upsell_mdp.retail.slices import Slice
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers import registry
from upsell_mdp.solving import solve

_LEVELS = 10  # of each stock
_FIXED = 4  # Figure 2's caption does not give the stock or the time that is held fixed


def figure_2(ax: Axes | None = None, *, against: str = "time") -> Axes:
    """The paper's Figure 2: the discount rises and then falls, in time left and in stock.

    Args:
        ax: Where to draw. By default on a new figure.
        against: "time", with 4 units in stock, or "stock", with 4 periods left.

    Returns:
        The axes.

    Raises:
        InputError: If `against` is neither.
    """
    if against not in (choices := ("time", "stock")):
        raise InputError(f'against cannot be "{against}". {suggestion(against, choices)}')
    part = Slice.of(_dissimilar(_LEVELS, "dpdd"), most_levels=_LEVELS)
    if against == "time":
        x, y = part.periods_left, part.discounts[0, _FIXED - 1]
        fixed, varied = "units in stock", "Periods left"
    else:
        x, y = part.stock, part.discounts[0, :, _FIXED - 1]
        fixed, varied = "periods left", "Units in stock"
    ax = cv.canvas(ax, f"Figure 2: discount by {against}", f"With {_FIXED} {fixed}")
    ax.plot(x, y, "o-", color=cv.BLUE, linewidth=2, markersize=4)
    cv.label(ax.xaxis, varied, whole=True)
    cv.label(ax.yaxis, "Discount")
    cv.rules(ax)
    return ax


def figure_3(ax: Axes | None = None, *, scales: Sequence[float] = (190, 150)) -> Axes:
    """The paper's Figure 3: with limited regular stock, the discount region is not monotone.

    Args:
        ax: Where to draw. By default on a new figure.
        scales: Those of the two promotional segments. The caption prints (90, 150), which breaks
            assumption A3 and gives a discount everywhere. The default is that of section 4.2.

    Returns:
        The axes.

    Raises:
        InputError: If `scales` are not two positive numbers.
    """
    if len(scales := checks.numbers(scales, 0, name="scales")) != 2:
        raise InputError(f"scales must be two numbers, not {len(scales)}.")
    solution = solve(_limited(scales), solver=registry.CONTINUOUS)
    levels = np.arange(1, _LEVELS + 1)
    offered = [
        Slice.of(solution, levels, {"regular": units}).discounted[0, :, -1]
        for units in levels.tolist()
    ]
    note = f"20 periods left; promotional scales {scales[0]:g} and {scales[1]:g}"
    ax = cv.canvas(ax, "Figure 3: when to discount", note)
    shade(ax, edges(levels), edges(levels), np.array(offered, dtype=float).T, products=1)
    ax.set(xticks=levels, yticks=levels, xlabel="Regular stock", ylabel="Promotional stock")
    return ax


def figure_4(ax: Axes | None = None, *, stock: int = 5) -> Axes:
    """The paper's Figure 4: under a static price, discounts are offered above a switching curve.

    Args:
        ax: Where to draw. By default on a new figure.
        stock: The opening units. The caption gives neither them nor the price, which here is the
            best one for them.

    Returns:
        The axes.

    Raises:
        InputError: If `stock` is not a whole number of at least 1.
    """
    solution = _dissimilar(checks.whole(stock, 1, name="stock"), "spdd")
    ax = discount_region(solution, ax)
    ax.xaxis.set_inverted(False)  # as in the paper's text
    return cv.canvas(ax, "Figure 4: when to discount", f"Static price {solution.price:.2f}")


def _dissimilar(stock: int, formulation: str) -> Solution:
    problem = load_example("dissimilar")
    problem = problem.replace(promotional=problem.promotional.replace(stock=stock))
    return solve(problem, formulation, solver=registry.CONTINUOUS)


def _limited(scales: Sequence[float]) -> Problem:
    def weibull(shape: float, scale: float, share: float | None = None) -> dict[str, Any]:
        return {"distribution": "weibull", "shape": shape, "scale": scale, "share": share}

    promotional = {"stock": _LEVELS, "arrival": 0.25, "segments": [weibull(3, s) for s in scales]}
    regular = {
        "name": "regular",
        "price": 85,
        "arrival": 0.5,
        "stock": _LEVELS,
        "overlap": [[0.3, 0.7], [0, 1]],
        "segments": [weibull(2, 100, share=0.7), weibull(2, 50, share=0.3)],
    }
    return Problem(horizon=20, promotional=promotional, regular=[regular])
