"""The account of what was read from a table, and the way it reaches the command that prints it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from upsell_mdp.display import count

_SHOWN = 20  # headings in a sentence


@dataclass(frozen=True)
class Reading:
    """What was read from one table.

    Attributes:
        source: The file, or the argument that held a DataFrame.
        rows: The filled rows below the header.
        used: By heading, the column that it was read as.
        ignored: The headings of the other columns.
        notes: What else was done, such as the sheet that was chosen or rows that were left out.
    """

    source: str
    rows: int
    used: dict[str, str]
    ignored: tuple[str, ...]
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """An entry of the `read` list that a command prints with `--json`."""
        lists = {"ignored": list(self.ignored), "notes": list(self.notes)}
        return {"source": self.source, "rows": self.rows, "used": dict(self.used), **lists}

    def __str__(self) -> str:
        used = [
            name if heading.casefold() == name.casefold() else f'"{heading}" as {name}'
            for heading, name in self.used.items()
        ]
        ignored = _listed([f'"{heading}"' for heading in self.ignored]) or "none"
        summary = f"Read {count(self.rows, 'row')} of {self.source}."
        return " ".join(
            [summary, f"Columns used: {_listed(used)}. Ignored: {ignored}.", *self.notes]
        )


_listener: ContextVar[Callable[[Reading], None] | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Callable[[Reading], None]) -> Iterator[None]:
    """Within the block, call `listener` with the account of every table that is read."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def announce(reading: Reading) -> None:
    """Hand `reading` to the listener, if there is one."""
    if listener := _listener.get():
        listener(reading)


def _listed(items: list[str]) -> str:
    more = f" and {len(items) - _SHOWN} more" if len(items) > _SHOWN else ""
    return ", ".join(items[:_SHOWN]) + more
