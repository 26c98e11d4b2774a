"""Grouping equal things, so that work is done once for each group."""

import math
from typing import Any

import numpy as np

from upsell_mdp.model.distributions import Ints


def labelled(array: Any, axes: int) -> Ints:
    """Labels for the cells of the leading `axes` that are equal where the rest is equal."""
    seen: dict[bytes, int] = {}
    rows = np.ascontiguousarray(array).reshape(math.prod(array.shape[:axes]), -1)
    return np.reshape(
        [seen.setdefault(row.tobytes(), len(seen)) for row in rows], array.shape[:axes]
    )


def refined(labels: Ints, more: Ints) -> Ints:
    """Labels that are equal where both of these are."""
    both = labels * (more.max() + 1) + more
    return np.unique(both, return_inverse=True)[1].reshape(both.shape)


def distinct(*columns: Any) -> tuple[Ints, Ints]:
    """The first row with each combination of the columns' values, and each row's combination."""
    code: Any = 0
    for column in columns:
        if column.dtype.kind == "f":
            column = np.unique(column, return_inverse=True)[1]
        column = column.astype(np.int64) - column.min()
        code = code * (int(column.max()) + 1) + column
        if code.max() > 2**30:  # numbered afresh, so that the next product cannot overflow
            code = np.unique(code, return_inverse=True)[1]
    return np.unique(code, return_index=True, return_inverse=True)[1:]
