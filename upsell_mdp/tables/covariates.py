"""The columns that explain sales besides the price: controls, and those that could be controls."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from upsell_mdp.display import count
from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InputError, suggestion
from upsell_mdp.tables.cells import distinct_cells, read_numeral
from upsell_mdp.tables.headers import Columns, cell_text, name_key
from upsell_mdp.tables.reading import listening
from upsell_mdp.tables.tables import MISSING, Source, Table, read_table
from upsell_mdp.tables.vocabulary import yes_or_no

_ESSENTIAL = ("price", "units", "quantity", "date", "order", "product")


def read_with_controls(
    source: Source, columns: Columns, controls: Sequence[str], **options: Any
) -> Table:
    """`read_table`, with a further column for each of the headings in `controls`.

    Raises:
        InputError: If the table has no such heading, or cannot be read.
    """
    if not controls:
        return read_table(source, columns, **options)
    try:
        return read_table(source, _extended(columns, controls), **options)
    except InputError:
        with listening(lambda reading: None), warnings.catch_warnings(action="ignore"):
            reading = read_table(source, columns, **options).finish()
        headings = {name_key(each): each for each in (*reading.used, *reading.ignored)}
        for control in controls:
            if name_key(control) not in headings:
                hint = suggestion(control, reading.ignored or [*reading.used])
                raise InputError(
                    f'{reading.source}: has no column "{control}" to use as a control. {hint}'
                ) from None
        raise


def read_controls(table: Table, columns: Columns, controls: Sequence[str]) -> dict[str, Floats]:
    """By heading, each row's value of the `controls`. Yes is 1, and no or a blank is 0.

    Raises:
        InputError: If a control has other cells, or is a column that the fit needs for itself.
    """
    found = {}
    for name in _names(controls):
        heading = table.heading(name)
        if (role := columns.match(heading)) in _ESSENTIAL and role not in table:
            raise InputError(f'{table.source}: "{heading}" is the {role}, and cannot be a control.')
        if (values := _values(table, name)) is None:
            odd = next(cell for cell in table.distinct(name) if not _is_value(cell))
            raise InputError(
                f'{table.source}: the control "{heading}" must be a number, or yes and no, but has '
                f'"{cell_text(odd)[:40]}". For several kinds, make a column of yes and no for each.'
            )
        table.check()
        if blank := int(np.isnan(values).sum()):
            table.note(f'"{heading}" is blank in {count(blank, "row")}, which counts as 0.')
        found[heading] = np.nan_to_num(values)
    return found


def read_ignored(table: Table, columns: Columns) -> dict[str, Floats]:
    """By heading, each row's value in the unread columns that could serve as controls."""
    found = {}
    for heading, column in table.unread():
        if not heading or columns.match(heading):
            continue
        if column.dtype.kind in "iufb":
            found[heading] = column.to_numpy(dtype=float, na_value=0.0).clip(-1e30, 1e30)
            continue
        codes, cells = distinct_cells(column)
        if all(yes_or_no(cell) is not None or name_key(cell) in MISSING for cell in cells):
            found[heading] = np.array([bool(yes_or_no(cell)) for cell in cells], float)[codes]
    return found


def _names(headings: Sequence[str]) -> dict[str, str]:
    return {f"control {number}": heading for number, heading in enumerate(headings, 1)}


def _extended(columns: Columns, headings: Sequence[str]) -> Columns:
    names = _names(headings)
    return replace(
        columns,
        text=[*columns.text, *names],
        diverse=[*columns.diverse, *names],
        chosen={**(columns.chosen or {}), **names},
    )


def _values(table: Table, name: str) -> Floats | None:
    """A column's numbers, with NaN for blanks, or None if it has other text than yes and no."""
    codes, cells = table.codes(name)
    if cells.dtype.kind not in "iuf":
        if not all(map(_is_value, cells)):
            return None
        if not any(
            yes_or_no(cell) is None and read_numeral(cell_text(cell)).values for cell in cells
        ):
            return np.array([*map(yes_or_no, cells), None], dtype=float)[codes]
    return table.numbers(name, blanks=True, percent=True)


def _is_value(cell: Any) -> bool:
    if yes_or_no(cell) is not None or name_key(cell) in MISSING:
        return True
    return bool(read_numeral(cell_text(cell)).values)
