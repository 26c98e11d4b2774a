"""Candidates of the static search, for all members of a batch at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from upsell_mdp.model.distributions import Bools, Floats, Ints

Evaluate = Callable[[Ints, Floats], tuple[Floats, Floats]]
"""From members (n,) and trial points (n, k, 2), to the nearest feasible points and their values."""


@dataclass(frozen=True)
class Points:
    """The batch member, (price, amount off) as rows, and the revenue there."""

    member: Ints
    at: Floats
    value: Floats

    @classmethod
    def of(cls, member: Ints, at: Floats, values: Floats, keep: int | None = None) -> "Points":
        """From evaluated trials, a row for each of `member`: all, or the `keep` best of each."""
        if keep is not None:
            best = np.arange(len(member))[:, None], np.argsort(-values, kind="stable")[:, :keep]
            at, values = at[best], values[best]
        return cls(np.repeat(member, values.shape[1]), at.reshape(-1, 2), values.ravel())

    def __len__(self) -> int:
        return len(self.member)

    def __getitem__(self, which: Ints | Bools) -> "Points":
        return Points(self.member[which], self.at[which], self.value[which])

    def __add__(self, other: "Points") -> "Points":
        return Points(
            np.concatenate([self.member, other.member]),
            np.concatenate([self.at, other.at]),
            np.concatenate([self.value, other.value]),
        )

    def best(self) -> Floats:
        """The highest value of each member, by its number."""
        best = np.full(self.member.max(initial=0) + 1, -np.inf)
        np.maximum.at(best, self.member, self.value)
        return best

    def within(self, margin: float, of: "Points | None" = None) -> "Points":
        """Those within a relative `margin` of their member's best, here or among other points."""
        best = (self if of is None else of).best()[self.member]
        return self[self.value >= best - margin * np.abs(best)]

    def distinct(self, by: Floats) -> "Points":
        """Each member's first point for each row of `by`."""
        return self[np.unique(np.column_stack([self.member, by]), axis=0, return_index=True)[1]]
