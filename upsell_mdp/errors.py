"""Every error and warning that the package raises on purpose."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches


class UpsellError(Exception):
    """The base of all errors. The message names the cause and, where there is one, a next step."""


class InputError(UpsellError, ValueError):
    """A problem, file or argument is wrong.

    Attributes:
        faults: A message for each fault that was found.
    """

    def __init__(self, *faults: str) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        return "\n".join(self.faults)

    def within(self, source: object) -> "InputError":
        """The same faults, each prefixed with the file or place it was found in.

        Args:
            source: That file or place.
        """
        return InputError(*(f"{source}: {fault}" for fault in self.faults))


class InfeasibleError(UpsellError):
    """The constraints leave no allowed offer."""


class TooLargeError(UpsellError):
    """The work would take too much memory or time, and was not started."""


class UnsupportedError(UpsellError):
    """The chosen solver or encoding cannot handle this formulation or constraint."""


class SolverError(UpsellError):
    """A numerical solver failed."""


class UpsellWarning(UserWarning):
    """The answer stands, with a caveat."""


# The lists that `recording` has open, outermost first, and whether warnings are issued as well.
_listeners: ContextVar[tuple[tuple[list[str], ...], bool]] = ContextVar("lists", default=((), True))


@contextmanager
def recording(quiet: bool = False) -> Iterator[list[str]]:
    """Yield a list that gains the message of every `warn` within, in this thread alone.

    `warnings.catch_warnings` would change the filters of the whole process.

    Args:
        quiet: Whether the messages go to this list only: not to outer ones, and not to the user.
    """
    messages: list[str] = []
    lists, is_issued = ((), False) if quiet else _listeners.get()
    token = _listeners.set(((*lists, messages), is_issued))
    try:
        yield messages
    finally:
        _listeners.reset(token)


def warn(messages: str | Iterable[str]) -> None:
    """Issue the message, or each of them, at the line that called the public function."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        level, frame = level + 1, frame.f_back
    lists, is_issued = _listeners.get()
    for message in [messages] if isinstance(messages, str) else messages:
        for each in lists:
            each.append(message)
        if is_issued:
            warnings.warn(message, UpsellWarning, stacklevel=level)


def suggestion(word: object, known: Iterable[str]) -> str:
    """A sentence that points from an unknown `word` to the right one."""
    choices = list(known)
    if close := get_close_matches(str(word).lower(), choices, n=1):
        return f'Did you mean "{close[0]}"?'
    if not choices:
        return "There is none to choose from."
    return f"Choose from: {', '.join(choices[:12])}{', ...' if len(choices) > 12 else '.'}"
