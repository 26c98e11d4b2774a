"""Local ascent in the static price and discount, for many starting points at once."""

from itertools import product

import numpy as np

from upsell_mdp.model.distributions import Floats
from upsell_mdp.solvers.first_order.points import Evaluate, Points

_MOST_ROUNDS = 200


def _stencil(axes: int) -> Floats:
    """The neighbours of the origin in (price, amount off); the second stays 0 with one axis."""
    moves = product((-1, 0, 1), (-1, 0, 1) if axes == 2 else (0,))
    return np.array([move for move in moves if any(move)], dtype=float)


def polish(
    evaluate: Evaluate, start: Points, radius: Floats, axes: int, rough: bool = False
) -> Points:
    """Climb from each start by pattern search, sped up by a parabola through the pattern.

    The pattern alone copes with kinks and bounds. In two axes, a climb ends where the discount
    reaches 0, since that edge is searched on its own. A `rough` climb ends as soon as the top is
    within the pattern.
    """
    at, value, radius = start.at.copy(), start.value.copy(), radius.copy()
    stencil, live = _stencil(axes), np.arange(len(value))
    flat = 1e8 if axes == 2 else 1e7  # in one axis a further round costs little
    for _ in range(_MOST_ROUNDS):
        if not len(live):
            break
        member, centre, reach = start.member[live], at[live, None], radius[live, None, None]
        around, heights = evaluate(member, centre + reach * stencil)
        rises = heights - value[live, None]
        move, promised = _vertex(rises, stencil[:, :axes])
        vertex, height = evaluate(member, centre + reach * move[:, None])

        trials, outcomes = (
            np.hstack([centre, vertex, around]),
            np.hstack([value[live, None], height, heights]),
        )
        noise = 1e-14 * np.abs(value[live])
        outcomes[:, 1:] -= noise[:, None]
        best, row = outcomes.argmax(axis=1), np.arange(len(live))
        spread = np.abs(rises).max(axis=1)
        smooth = np.abs(height[:, 0] - value[live] - promised) <= 0.01 * spread
        distance = np.abs(trials[row, best] - centre[:, 0]).max(axis=1)
        at_rim = distance > 0.99 * radius[live]
        at[live] = trials[row, best]
        value[live] = np.hstack([value[live, None], height, heights])[row, best]
        radius[live] *= np.where(at_rim, 1.5, np.where(smooth, 1 / 12, 1 / 3))

        settled = ~at_rim & (rough | (spread <= np.where(smooth, flat, 1e3) * noise))
        ended = settled | (radius[live] <= 1e-11 * at[live, 0]) | ((axes == 2) & (at[live, 1] == 0))
        live = live[~ended]
    return Points(start.member, at, value)


def _vertex(rises: Floats, stencil: Floats) -> tuple[Floats, Floats]:
    """The move to the top of the parabola through the pattern, within it, and the rise promised."""
    slope, bend = np.zeros((2, 2, len(rises)))
    for axis in range(stencil.shape[1]):
        along = (np.abs(stencil).sum(axis=1) == 1) * stencil[:, axis]
        slope[axis], bend[axis] = (rises * along).sum(1) / 2, (rises * np.abs(along)).sum(1)
    twist = (rises * stencil.prod(axis=1)).sum(1) / 4 * (stencil.shape[1] == 2)
    determinant = bend[0] * bend[1] - twist**2
    with np.errstate(all="ignore"):
        joint = (twist * slope[::-1] - bend[::-1] * slope) / determinant
        apart = np.where(bend < 0, -slope / bend, 0.0)
    move = np.where((bend[0] < 0) & (determinant > 0), joint, apart)
    move /= np.maximum(np.abs(move).max(axis=0), 1.0)
    return move.T, (slope * move + bend * move**2 / 2).sum(axis=0) + twist * move[0] * move[1]


def walk(evaluate: Evaluate, start: Points, step: Floats, axes: int) -> Points:
    """Climb from each start to the best neighbour on a lattice, until none is better."""
    at, value = start.at.copy(), start.value.copy()
    live = np.arange(len(value))
    while len(live):
        around, heights = evaluate(start.member[live], at[live, None] + step * _stencil(axes))
        best, row = heights.argmax(axis=1), np.arange(len(live))
        better = heights[row, best] > value[live] + 1e-14 * np.abs(value[live])
        live, best, row = live[better], best[better], row[better]
        at[live], value[live] = around[row, best], heights[row, best]
    return Points(start.member, at, value)
