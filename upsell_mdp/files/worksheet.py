"""The table in a workbook, as a person who opens it sees it."""

from collections.abc import Sequence
from itertools import zip_longest

import pandas as pd

from upsell_mdp.display import count
from upsell_mdp.errors import InputError, warn
from upsell_mdp.files.atomic import PathLike
from upsell_mdp.files.headers import SEARCHED_ROWS, Columns
from upsell_mdp.files.raw_table import RawTable
from upsell_mdp.files.workbooks import Merge, Sheet


def table_in(sheets: Sequence[Sheet], path: PathLike, columns: Columns) -> RawTable:
    """The table in the first visible sheet that best fits `columns`.

    A merged cell gives its value to every cell that it covers.

    Raises:
        InputError: If no visible sheet has anything in it.
    """
    filled = [each for each in sheets if any(c is not None for row in each.rows for c in row)]
    hidden = ", ".join(f'"{each.name}"' for each in filled if not each.visible)
    if not (visible := [each for each in filled if each.visible]):
        raise InputError(f"{path}: is empty{f', but for the hidden {hidden}' if hidden else ''}.")
    places = [_header_place(each, columns) for each in visible]
    known = [columns.fitness(each.rows[at])[0] for each, at in zip(visible, places, strict=True)]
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
    for merge in merges:
        _spread(sheet, merge)
    rows = sheet.rows
    cells = pd.DataFrame(dict(enumerate(zip_longest(*rows))), range(1, len(rows) + 1), dtype=object)
    return RawTable(rows[place], cells.iloc[place + 1 :], notes=notes)


def _header_place(sheet: Sheet, columns: Columns) -> int:
    """The header's row. Of a header whose cells are merged over several rows, it is the last."""
    for merge in (each for each in sheet.merges if each.rows.start < SEARCHED_ROWS):
        _spread(sheet, merge._replace(columns=merge.columns[:1]))
    place = columns.header_place(sheet.rows[:SEARCHED_ROWS])
    known = columns.fitness(sheet.rows[place])[0]
    last = max((each.rows[-1] for each in sheet.merges if place in each.rows), default=place)
    is_header = last < len(sheet.rows) and columns.fitness(sheet.rows[last])[0] == known
    return last if is_header else place


def _spread(sheet: Sheet, merge: Merge) -> None:
    covered = sheet.rows[merge.rows.start : merge.rows.stop]
    left, right = merge.columns.start, merge.columns.stop
    for row in covered:
        row += [None] * (right - len(row))
        row[left:right] = [covered[0][left]] * (right - left)


def _warn(path: PathLike, text: str) -> None:
    warn(f"{path}: {text}")
