"""Where a static price and discount can be best, if reservation prices are discrete.

While no price on offer crosses an atom, every policy's revenue is linear in the price and the
amount off, so the optimal revenue, their maximum, is convex. It therefore peaks at a corner: a
point where two lines cross, on each of which a price meets an atom or a limit.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from upsell_mdp.dtypes import Floats
from upsell_mdp.model.constraint import Limits


def corners(atoms: Sequence[Floats], depths: Sequence[float], limits: Limits) -> Floats:
    """The corners within the limits, as rows of (announced price, deepest amount off).

    Args:
        atoms: For each of `depths`, the atoms that its price may meet.
        depths: Each price on offer is the announced one less this share of the amount off.
        limits: The bounds and caps.
    """
    # ((a, b), values) stands for the lines a * price + b * amount = value.
    lines: list[tuple[tuple[float, float], Any]] = [
        *(((1, -depth), each) for depth, each in zip(depths, atoms, strict=True)),
        ((1, 0), [limits.max_price]),
        ((1, -1), [limits.min_price]),
        ((0, 1), [0, limits.max_discount] if max(depths) else [0]),
        ((-limits.max_discount_fraction, 1), [0]),
    ]
    found = [np.empty((0, 2))]
    for ((a, b), first), ((c, d), second) in itertools.combinations(lines, 2):
        if determinant := a * d - b * c:
            u, v = np.meshgrid(*(np.compress(np.isfinite(x), x) for x in (first, second)))
            crossings = np.column_stack([(u * d - v * b).ravel(), (v * a - u * c).ravel()])
            found.append(crossings / determinant + 0.0)
    price, amount = (points := np.vstack(found)).T
    within = (
        limits.admit(price, price - amount) & (amount >= 0) & ((amount == 0) | bool(max(depths)))
    )
    return np.unique(points[within], axis=0)
