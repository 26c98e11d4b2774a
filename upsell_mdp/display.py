"""Numbers and small tables for people to read."""

import html
import math
from collections.abc import Sequence


def money(amount: float | None) -> str:
    """An amount with two decimals, or with four significant digits if it is small."""
    if amount is None or not math.isfinite(amount):
        return "-"
    if amount == 0 or abs(amount) >= 1:
        return f"{amount + 0.0:,.2f}"
    return f"{amount:.4g}"


def count(number: int, noun: str) -> str:
    """`number` with `noun` in the singular or plural."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


class Listing:
    """A result that shows itself as a title over rows, in a terminal and in Jupyter."""

    def _title(self) -> str:
        raise NotImplementedError

    def _rows(self) -> Sequence[Sequence[str]]:
        raise NotImplementedError

    def __str__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        return "\n".join([self._title(), *(f"  {line}".rstrip() for line in lines)])

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        cell = '<td style="text-align: left">{}</td>'
        rows = ("".join(cell.format(html.escape(text)) for text in row) for row in self._rows())
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        return f"<p><strong>{html.escape(self._title())}</strong></p><table>{body}</table>"
