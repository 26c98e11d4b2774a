"""What people see: numbers, small tables, the outcomes of checks, and progress bars."""

import html
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

_WIDEST = 48  # a longer cell overflows, so that one long name does not pad every row


def money(amount: float | None) -> str:
    """An amount with two decimals, or with four significant digits if it is small."""
    if amount is None or not math.isfinite(amount):
        return "-"
    if amount == 0 or abs(amount) >= 1:
        return f"{amount + 0.0:,.2f}"
    return f"{amount:.4g}"


def percent(value: float) -> str:
    """A signed percentage with two decimals."""
    return f"{round(value, 2) + 0.0:+.2f}%" if math.isfinite(value) else "-"


def count(number: int, noun: str) -> str:
    """`number` with `noun` in the singular or plural."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def some(names: Sequence[str], most: int = 3) -> str:
    """The first few of `names`, and how many more there are."""
    shown = ", ".join(names[:most])
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown


def situation(stock: int, periods_left: int, days_left: float | None) -> str:
    """The title of a decision, such as "With 3 units and 2.5 days left"."""
    if days_left is None:
        return f"With {count(stock, 'unit')} and {count(periods_left, 'period')} left"
    return f"With {count(stock, 'unit')} and {days_left:g} day{'s' * (days_left != 1)} left"


class Listing:
    """A result that shows itself as a title over rows, in a terminal and in Jupyter.

    A subclass gives `_title` and `_rows`, whose cells are plain text.
    """

    def _title(self) -> str:
        raise NotImplementedError

    def _rows(self) -> Sequence[Sequence[str]]:
        raise NotImplementedError

    def _is_heading(self, row: Sequence[str]) -> bool:
        return False

    def __str__(self) -> str:
        rows = self._rows()
        columns = zip(*rows, strict=True)
        widths = [max((len(t) for t in each if len(t) <= _WIDEST), default=0) for each in columns]
        lines = ("  ".join(map(str.ljust, row, widths)) for row in rows)
        return "\n".join([self._title(), *(f"  {line}".rstrip() for line in lines)])

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        def cells(row: Sequence[str]) -> str:
            tag = "th" if self._is_heading(row) else "td"
            style = "text-align: left; white-space: pre-wrap"
            return "".join(f'<{tag} style="{style}">{html.escape(text)}</{tag}>' for text in row)

        body = "".join(f"<tr>{cells(row)}</tr>" for row in self._rows())
        # The classes keep a notebook from typesetting a name with dollar signs as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><strong>{html.escape(self._title())}</strong></p><table>{body}</table></div>"
        )


_PATIENCE = 0.7  # seconds before a bar appears
_screen = threading.Lock()  # held by the outermost piece of work; nested work stays quiet


@contextmanager
def progress(description: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with each further amount of work done.

    The bar is on stderr, only on a terminal, and only once the work has proved long.
    """
    if not (sys.stderr and sys.stderr.isatty() and _screen.acquire(blocking=False)):
        yield lambda amount: None
        return

    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(description, total=total)
    due = time.monotonic() + _PATIENCE

    def advance(amount: int) -> None:
        bar.advance(task, amount)
        if not bar.live.is_started and time.monotonic() > due:
            cleanup.enter_context(bar)

    with ExitStack() as cleanup:
        cleanup.callback(_screen.release)
        yield advance


HOLDS, FAILS, NOT_APPLICABLE = "holds", "fails", "does not apply"


@dataclass(frozen=True)
class Finding:
    """The outcome of one check. Its `status` is "holds", "fails" or "does not apply"."""

    name: str
    status: str
    detail: str


def finding(name: str, holds: object, detail: str) -> Finding:
    """The finding for a check that was made."""
    return Finding(name, HOLDS if holds else FAILS, detail)
