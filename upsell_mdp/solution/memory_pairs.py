"""A policy's own memory beside the one that the rules keep as they watch it."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property

from upsell_mdp.errors import InputError
from upsell_mdp.mdp.states import JointNumbering, States
from upsell_mdp.solution.constraint_evaluator import ConstraintEvaluator


class MemoryPairs(JointNumbering):
    """Numbers the pairs of a policy's memory and an evaluator's. The opening ones come first.

    A random memory that both have, such as the weather, is drawn once: the rule draws it, and the
    policy sees what was drawn.
    """

    def __init__(self, states: States, evaluator: ConstraintEvaluator) -> None:
        opening = ((memory, 0) for memory, _ in states.draw)
        super().__init__([states.lotteries, evaluator.joint.lotteries], *opening)
        self._states, self._evaluator = states, evaluator

    def _together(self, own: Sequence[int]) -> list[tuple[tuple[int, ...], float]]:
        found = super()._together(own)
        if len(found) == 1:
            return found
        return [((self._seeing(ours, theirs), theirs), p) for (ours, theirs), p in found]

    def _seeing(self, ours: int, theirs: int) -> int:
        """The policy's memory `ours`, with the rules' values wherever it has those rules too."""
        own, drawn = self._states.memories[ours], self._evaluator.memory(theirs)
        memory = {name: drawn.get(name, value) for name, value in own.items()}
        if (number := self._by_text.get(text := _text(memory))) is not None:
            return number
        for name, value, known in zip(memory, text, zip(*self._by_text, strict=True), strict=True):
            if value not in known:
                raise InputError(
                    f"The solution does not fit this problem: it has no terms for the {name} "
                    f"memory {memory[name]!r}."
                )
        return ours  # a combination that arises only from states which the policy avoids

    @cached_property
    def _by_text(self) -> dict[tuple[Hashable, ...], int]:
        return {_text(each): number for number, each in enumerate(self._states.memories)}


def _text(memory: Mapping[str, Hashable]) -> tuple[Hashable, ...]:
    """A key under which a memory that was saved as its `repr` meets the memory itself."""
    plain = str, int, float, type(None)
    return tuple(x if type(x) in plain else repr(x) for x in memory.values())
