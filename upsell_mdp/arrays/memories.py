"""The combinations of several constraints' memories that a season can reach."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from upsell_mdp.arrays.probing import Probed
from upsell_mdp.errors import TooLargeError
from upsell_mdp.model.capacity import MAX_MEMORIES
from upsell_mdp.model.distributions import Ints
from upsell_mdp.model.memories import JointNumbering, aligned


class JointMemories:
    """Numbers them breadth first, from the opening one.

    A *code* is one number for a combination of the rules' own next memories, lotteries included.
    """

    def __init__(self, probed: Sequence[Probed], periods: int) -> None:
        self.rules = rules = [each for each in probed if len(each.memories) > 1]
        self._radix = [len(each.memories) + len(each.lotteries) for each in rules]
        if len(rules) > 1:
            self._search(periods)
        else:  # the rule's own numbers serve
            self._own: Ints = np.arange(len(rules[0].memories) if rules else 1)[:, None]
            self.lotteries = tuple(rules[0].lotteries if rules else ())

    def __len__(self) -> int:
        return len(self._own)

    def by_name(self) -> tuple[dict[str, Hashable], ...]:
        """Each joint memory's values, by constraint."""
        return tuple(
            {each.name: each.memories[own] for each, own in zip(self.rules, row, strict=False)}
            for row in self._own.tolist()
        )

    def own(self, rule: Probed, joint: Any) -> Any:
        """One rule's part of each joint memory."""
        return self._own[joint, self.rules.index(rule)] if rule in self.rules else 0

    def joined(self, own: Sequence[Any]) -> Ints:
        """The joint next memory, from tables of each remembering rule's own."""
        if len(own) == 1:
            return own[0]
        # A combination that was never reached arises only where the next memory does not matter.
        place = np.searchsorted(self._codes, self._code(own))
        return self._numbers[np.minimum(place, len(self._codes) - 1)]

    def _code(self, own: Sequence[Any]) -> Ints:
        return np.asarray(np.ravel_multi_index(tuple(aligned(own)), self._radix, mode="wrap"))

    def _search(self, periods: int) -> None:
        names = " and ".join(each.name for each in self.rules)
        if math.prod(self._radix) > 2**62:
            raise TooLargeError(
                f"The memories of {names} are too many to combine. Drop one of them."
            )
        joint = JointNumbering([each.lotteries for each in self.rules], (0,) * len(self.rules))
        numbers, done = {0: 0}, 0
        counts = np.array([len(each.memories) for each in self.rules])
        for _ in range(periods - 1):
            frontier, done = joint.values[done:], len(joint.values)
            for memory in frontier:
                for code in sorted(self._next_codes(memory).difference(numbers)):
                    own = np.array(np.unravel_index(code, self._radix))
                    numbers[code] = joint.of((own - (own >= counts) * self._radix).tolist())
                if len(joint.values) > 5 * MAX_MEMORIES:
                    raise TooLargeError(
                        f"The joint memory of {names} grows past {5 * MAX_MEMORIES:,} values.\n"
                        "Use a price ladder or a larger --price-step, or drop one of them."
                    )
            if not frontier:
                break
        self._own, self.lotteries = np.array(joint.values), tuple(joint.lotteries)
        self._codes = np.array(sorted(numbers))
        self._numbers = np.array([numbers[code] for code in self._codes.tolist()], dtype=np.int32)

    def _next_codes(self, memory: tuple[int, ...]) -> set[int]:
        pairs = list(zip(self.rules, memory, strict=True))
        reached: set[int] = set()
        allowed: Any = True
        for kind in ("announcement", "upsell"):
            for each, own in pairs:
                allowed = allowed & getattr(each.allowed, kind)[own][..., None]
            codes = self._code([getattr(each.successor, kind)[own] for each, own in pairs])
            unread = tuple(axis for axis, length in enumerate(codes.shape) if length == 1)
            possible = np.broadcast_to(allowed.any(axis=unread, keepdims=True), codes.shape)
            reached.update(codes[possible].tolist())
        if all("remember" in each.without_stock for each in self.rules):
            tables = [each.without_stock["remember"].announcement[own] for each, own in pairs]
            reached.update(self._code(tables).ravel().tolist())
        return reached
