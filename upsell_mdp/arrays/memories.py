"""The combinations of several constraints' memories that a season can reach."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from upsell_mdp.arrays.probing import Probed
from upsell_mdp.errors import TooLargeError
from upsell_mdp.model.capacity import MAX_MEMORIES
from upsell_mdp.model.distributions import Ints


class JointMemories:
    """Numbers them breadth first, from the opening one."""

    def __init__(self, probed: Sequence[Probed], periods: int) -> None:
        self.rules = [each for each in probed if len(each.memories) > 1]
        self._radix = [len(each.memories) for each in self.rules]
        self._own = self._reachable(periods)
        codes = self._code(self._own.T)
        self._by_code = np.argsort(codes)
        self._codes = codes[self._by_code]

    def __len__(self) -> int:
        return len(self._own)

    def by_name(self) -> tuple[dict[str, Hashable], ...]:
        """Each joint memory's values, by constraint."""
        return tuple(
            {each.name: each.memories[own] for each, own in zip(self.rules, row, strict=True)}
            for row in self._own.tolist()
        )

    def own(self, rule: Probed, joint: Any) -> Any:
        """One rule's part of each joint memory."""
        return self._own[joint, self.rules.index(rule)] if rule in self.rules else 0

    def joined(self, own: Sequence[Any]) -> Ints:
        """The joint memory of each remembering rule's own."""
        # A combination that was never reached arises only where the next memory does not matter.
        place = np.searchsorted(self._codes, self._code(own))
        return self._by_code[np.minimum(place, len(self._codes) - 1)].astype(np.int32)

    def _code(self, own: Any) -> Ints:
        """One number for each combination of the constraints' own memories."""
        code = np.zeros(np.shape(own)[1:] if isinstance(own, np.ndarray) else (), dtype=np.int64)
        for memory, radix in zip(own, self._radix, strict=True):
            code = code * radix + memory
        return code

    def _reachable(self, periods: int) -> Ints:
        """(joint memories, remembering constraints)."""
        if len(self._radix) < 2:
            return np.arange(math.prod(self._radix))[:, None][:, : len(self._radix)]
        names = " and ".join(each.name for each in self.rules)
        if math.prod(self._radix) > 2**62:
            raise TooLargeError(
                f"The memories of {names} are too many to combine. Drop one of them."
            )
        found, frontier = {0: None}, [0]
        for _ in range(periods - 1):
            fresh = []
            for code in frontier:
                new = sorted(self._next_codes(code).difference(found))
                found.update(dict.fromkeys(new))
                fresh += new
                if len(found) > 5 * MAX_MEMORIES:
                    raise TooLargeError(
                        f"The joint memory of {names} grows past {5 * MAX_MEMORIES:,} values.\n"
                        "Use a price ladder or a larger --price-step, or drop one of them."
                    )
            if not (frontier := fresh):
                break
        return np.column_stack(np.unravel_index(list(found), self._radix))

    def _next_codes(self, code: int) -> set[int]:
        pairs = list(zip(self.rules, np.unravel_index(code, self._radix), strict=True))
        reached: set[int] = set()
        allowed: Any = True
        for kind in ("announcement", "upsell"):
            for each, own in pairs:
                allowed = allowed & getattr(each.allowed, kind)[own][..., None]
            codes = self._code([getattr(each.successor, kind)[own] for each, own in pairs])
            unread = tuple(axis for axis, length in enumerate(codes.shape) if length == 1)
            possible = np.broadcast_to(allowed.any(axis=unread, keepdims=True), codes.shape)
            reached.update(codes[possible].tolist())
        return reached
