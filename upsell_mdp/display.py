"""Numbers and small tables for people to read."""

import html
import math
from collections.abc import Sequence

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
