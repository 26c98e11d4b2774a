"""The table in a workbook, as a person who opens it sees it."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from upsell_mdp.display import count
from upsell_mdp.errors import InputError, warn
from upsell_mdp.files import PathLike
from upsell_mdp.tables.headers import SEARCHED_ROWS, Columns
from upsell_mdp.tables.raw_table import RawTable, require_size
from upsell_mdp.tables.workbooks import MAX_CELLS, Merge, Sheet

_BLANK_CAVEAT = (
    "In this kind of workbook an error such as #N/A looks empty too. To be sure, save it as xlsx."
)


def table_in(sheets: Sequence[Sheet], path: PathLike, columns: Columns) -> RawTable:
    """The table in the first visible sheet that best fits `columns`.

    A merged cell gives its value to every filled row and column that it covers.

    Raises:
        InputError: If no visible sheet has anything in it.
    """
    filled = [each for each in sheets if each.rows]
    hidden = ", ".join(f'"{each.name}"' for each in filled if not each.visible)
    if not (visible := [each for each in filled if each.visible]):
        raise InputError(f"{path}: is empty{f', but for the hidden {hidden}' if hidden else ''}.")
    places = [_header_place(each, columns) for each in visible]
    known = [columns.fitness(_row(each, at))[0] for each, at in zip(visible, places, strict=True)]
    sheet, place = visible[best := known.index(max(known))], places[best]
    others = {each.name: fit for each, fit in zip(visible, known, strict=True) if each is not sheet}
    enough = min(known[best], len(columns.required) or known[best])
    if rivals := [name for name, fit in others.items() if fit >= enough > 0]:
        _warn(
            path,
            f'only the sheet "{sheet.name}" was read, though "{rivals[0]}" has such columns too.',
        )
    if sheet.hidden_rows:
        _warn(path, f"has {count(sheet.hidden_rows, 'hidden row')}. Hidden rows are read too.")
    if hidden and not known[best]:
        _warn(path, f"hidden sheets are not read: {hidden}.")
    unread = [
        f'"{each.name}"{"" if each.visible else " (hidden)"}'
        for each in filled
        if each is not sheet
    ]
    notes = [f'Sheet: "{sheet.name}", and not {", ".join(unread)}.'] if unread else []
    if merges := [each for each in sheet.merges if each.rows.start > place]:
        notes.append(f"{count(len(merges), 'merged cell')} counted in every place covered.")
    rows, places = _extent(sheet)
    require_size(path, len(rows) * len(places), MAX_CELLS)
    _spread(sheet, merges)
    rows = [row for row in rows if row > place]
    values = {column: [sheet.rows[row].get(column) for row in rows] for column in places}
    cells = pd.DataFrame(values, [row + 1 for row in rows], dtype=object)
    header = _row(sheet, place)
    header += [None] * (places[-1] + 1 - len(header))
    return RawTable(
        header, cells, notes=notes, blank_caveat=_BLANK_CAVEAT * (not sheet.shows_errors)
    )


def _header_place(sheet: Sheet, columns: Columns) -> int:
    """The header's row. Of a header whose cells are merged over several rows, it is the last."""
    top = sorted(sheet.rows)[:SEARCHED_ROWS]
    merges = [each for each in sheet.merges if each.rows.start <= top[-1]]
    _spread(sheet, [each._replace(columns=each.columns[:1]) for each in merges])
    place = top[columns.header_place(list(sheet.rows[row].values()) for row in top)]
    last = max((each.rows[-1] for each in merges if place in each.rows), default=place)
    known, below = (columns.fitness(_row(sheet, row))[0] for row in (place, last))
    return last if last in sheet.rows and below == known else place


def _row(sheet: Sheet, row: int) -> list[Any]:
    cells = sheet.rows.get(row, {})
    return [cells.get(column) for column in range(max(cells, default=-1) + 1)]


def _extent(sheet: Sheet) -> tuple[list[int], list[int]]:
    """The rows and the columns that have a filled cell."""
    return sorted(sheet.rows), sorted(set().union(*sheet.rows.values()))


def _spread(sheet: Sheet, merges: Iterable[Merge]) -> None:
    def within(filled: list[int], span: range) -> list[int]:
        return filled[bisect_left(filled, span.start) : bisect_left(filled, span.stop)]

    rows, columns = _extent(sheet)
    for merge in merges:
        value = sheet.rows.get(merge.rows.start, {}).get(merge.columns.start)
        for row in within(rows, merge.rows):
            sheet.rows[row].update(dict.fromkeys(within(columns, merge.columns), value))


def _warn(path: PathLike, text: str) -> None:
    warn(f"{path}: {text}")
