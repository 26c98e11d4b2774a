"""The one reader of tables. `Columns` says what to look for, and a `Table` holds what was found.

A cell is read as its writer meant it, or it is a fault that names its row and column. Each
distinct cell is read once, so a long table costs little more than pandas takes to load it.
"""

import math
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from numbers import Number
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from upsell_mdp.display import count
from upsell_mdp.dtypes import Bools, Floats
from upsell_mdp.errors import InputError, warn
from upsell_mdp.files import PathLike
from upsell_mdp.tables.cells import (
    Numeral,
    distinct_cells,
    distinct_in_runs,
    filled_rows,
    is_total,
    read_numeral,
)
from upsell_mdp.tables.formats import (
    OLD_OFFICE,
    RawTable,
    read_delimited,
    read_parquet,
    read_sheets,
    table_in,
)
from upsell_mdp.tables.headers import Columns, cell_text, name_key, places_of
from upsell_mdp.tables.reading import Reading, announce
from upsell_mdp.tables.text import ZIP, decode, read_bytes, unpacked
from upsell_mdp.tables.vocabulary import yes_or_no

Source: TypeAlias = "PathLike | pd.DataFrame"
T = TypeVar("T")

MAX_BYTES = 250_000_000  # reading takes several times as much memory
MISSING = frozenset({"", "na", "n/a", "nan", "null", "none", "-"})
"""What stands for a blank where a number is expected."""

NOTABLE = 0.1
"""A rule that touches more than this share of the rows gets a warning."""

_TOTALS = [
    spelt(label)
    for label in ("Total", "Subtotal", "Sub-total", "Sub total", "Grand total")
    for spelt in (str.title, str.upper, str.lower, str)
]
_MAX_FAULTS = 30  # more would bury the first ones


def read_table(
    source: Source,
    columns: Columns,
    *,
    label: str = "table",
    encoding: str | None = None,
    decimal: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> "Table":
    """The table in a file or a DataFrame.

    Args:
        source: A DataFrame, or the path of a text table, workbook or Parquet file, which may be
            compressed.
        columns: What to look for.
        label: What messages call a DataFrame.
        encoding, decimal: The text encoding and decimal mark, where the file leaves them in doubt.
        max_bytes: The largest file to read, before and after unpacking.

    Returns:
        The table. Read its columns, and end with `finish`.

    Raises:
        InputError: If the file cannot be read, or its header lacks a column or is ambiguous.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    if isinstance(source, pd.DataFrame):
        return Table(label, RawTable.of(source), columns, decimal)
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        raise InputError(f"{label} must be a DataFrame or a path, not {type(source).__name__}.")
    data, notes = unpacked(read_bytes(source, max_bytes), source, max_bytes)
    if data.startswith((ZIP, OLD_OFFICE)):  # the content tells the format, whatever the name
        raw = table_in(read_sheets(data, source, max_bytes), source, columns)
    elif data.startswith(b"PAR1"):
        raw = read_parquet(data, source)
    else:
        text = decode(data, source, encoding)
        del data  # which may be large
        raw = read_delimited(text, source, columns, decimal)
    raw = raw._replace(notes=[*notes, *raw.notes])
    return Table(str(source), raw, columns, decimal)


class _Fault(NamedTuple):
    """One kind of fault: the places of its rows, its column for a message, and its cause."""

    places: Sequence[int] | np.ndarray
    column: str
    cause: str | Callable[[int], str]


class Table:
    """The filled rows below a header. Faults add up as columns are read, until `finish`.

    Attributes:
        source: What messages call the table.
        header: Its headings.
        layout: The platform whose export it is, if any.
        kept: The rows that have not been skipped.
    """

    def __init__(self, source: str, raw: RawTable, columns: Columns, decimal: str | None) -> None:
        self.source, self.header = source, [*map(cell_text, raw.header)]
        self.layout = columns.layout(self.header)
        self._raw, self._decimal, self._chosen = raw, decimal, columns.chosen
        self._columns = columns.settled(self.header, lambda place: _texts(raw.cells.get(place)))
        self._faults: list[_Fault] = []
        self._notes = list(raw.notes)
        if faults := list(self._columns.faults(self.header)):
            raise InputError(*faults).within(source)
        if self.layout:
            self.note(f"The layout is {self.layout.name}'s.")
        else:
            warn(f"{source}: {doubt}" for doubt in list(self._columns.doubts(self.header)))
        found = self._columns.candidates(self.header)
        self._places = {name: place for name, (place,) in found.items()}
        self._cells = filled_rows(raw.cells)
        if self._cells.empty:
            raise self.error("has no rows below its header.")
        self._rows = len(self._cells)
        self.kept = np.ones(self._rows, dtype=bool)
        if not columns.may_have_totals:
            self._refuse_totals()
        for name in [name for name in columns.numeric if name not in columns.required]:
            if self.is_guessed(name) and not self._has_number(name):
                self.ignore(name, "it has no numbers.")

    def __len__(self) -> int:
        return len(self._cells)

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def row_number(self, place: int) -> int:
        """The number by which the user knows a row."""
        return int(self._cells.index[place])

    def read(
        self, name: str, meaning: Callable[[Any], T], faulty: T, advice: str = ""
    ) -> np.ndarray:
        """The `meaning` of each cell, which gets None for a blank.

        Where it raises `InputError`, a fault is noted with the `advice`, and `faulty` stands in.
        """
        codes, distinct = distinct_cells(self.cells(name))
        meanings, causes = [], {}
        for code, cell in enumerate(distinct):
            try:
                meanings.append(meaning(cell))
            except InputError as error:
                meanings.append(faulty)
                causes[code] = f"{error} {advice}".strip()
        if causes:
            rows = np.array([code in causes for code in range(len(distinct))])[codes]
            self.reject(rows, name, lambda place: causes[int(codes[place]) % len(distinct)])
        return np.array(meanings, dtype=object if isinstance(faulty, str) else None)[codes]

    def flags(self, name: str, advice: str = "", *, blanks: bool = False) -> Bools:
        """A column of yes and no, in any of the words of `vocabulary`. `advice` follows a fault."""
        return self.read(name, partial(_flag, blanks=blanks), False, advice)

    def numbers(
        self, name: str, *, blanks: bool = False, percent: bool = False, also_blank: str = ""
    ) -> Floats:
        """A column of finite numbers, with NaN for faults, and for `blanks` if they are allowed."""
        column = self.cells(name)
        if column.dtype.kind in "iuf":
            values = column.to_numpy(dtype=float, na_value=np.nan)
            self.reject(np.isnan(values) & (not blanks), name, "is empty.")
        else:
            empty = {*MISSING, also_blank} if blanks else ()
            number = partial(self._number, empty=empty, percent=percent, currency=[])
            values = self.read(name, number, np.nan)
        if blanks and self._raw.blank_caveat and column.isna().any():
            self.warn(f'"{self.heading(name)}" has empty cells. {self._raw.blank_caveat}')
        huge = np.abs(values) > 1e30
        self.reject(huge, name, lambda place: f"{values[place]:g} is too large.")
        return np.where(huge, np.nan, values)

    def prices(self, name: str, **options: Any) -> Floats:
        """A column of numbers that are not negative."""
        values = self.numbers(name, **options)
        self.reject(values < 0, name, lambda at: f"cannot be negative, and is {values[at]:g}.")
        return values

    def counts(self, name: str) -> Floats:
        """A column of whole numbers that are not negative."""
        values = self.numbers(name)
        wrong = (values < 0) | (values > np.floor(values))
        self.reject(wrong, name, lambda at: f"must be 0, 1, 2, ..., and is {values[at]:g}.")
        return values

    def reject(self, rows: Bools, name: str, cause: str | Callable[[int], str]) -> None:
        """Note a fault in each of the `rows`. `cause` may be a function of the row's place."""
        if np.any(rows):
            self._faults.append(_Fault(np.flatnonzero(rows), self._column(name), cause))

    def fault(self, place: int, name: str | None, cause: str) -> None:
        """Note a fault in a row, and in a column if it lies in one."""
        self._faults.append(_Fault([place], self._column(name), cause))

    def faulty(self) -> set[int]:
        """The places of the rows in which a fault has been noted."""
        return {place for fault in self._faults for place in fault.places}

    def take_faults(self) -> dict[int, str]:
        """By place, the first fault of each row that has one. They then stop nothing."""
        found: dict[int, str] = {}
        for place, text in self._worded(len(self)):
            found.setdefault(place, text)
        self._faults.clear()
        return found

    def check(self) -> None:
        """Raise the faults so far, in the order of their rows."""
        worded = self._worded(_MAX_FAULTS + 1)[: 10 * _MAX_FAULTS]
        faults = [*dict.fromkeys(self._about_total(at, True) or text for at, text in worded)]
        if len(faults) > _MAX_FAULTS:
            faults[_MAX_FAULTS:] = [f"{len(self.faulty()):,} rows have faults in all."]
        if faults:
            raise InputError(*faults).within(self.source)

    def heading(self, name: str) -> str:
        """The heading under which a column stands."""
        return self.header[self._places[name]]

    def absence(self, name: str) -> InputError:
        """The error for a column that turns out to be needed."""
        faults = replace(self._columns, required=[name]).faults(self.header)
        return InputError(*faults).within(self.source)

    def is_guessed(self, name: str) -> bool:
        """Whether a column was found by a synonym, so that its cells should bear the guess out."""
        return name in self and self._columns.is_synonym(self.heading(name))

    def is_chosen(self, name: str) -> bool:
        """Whether the user has named a column's heading."""
        return name in self and name in self._chosen

    def is_declined(self, name: str) -> bool:
        """Whether the user has said that a column is not to be read."""
        return name in self._chosen and self._chosen[name] is None

    def is_in_layout(self, name: str, heading: str | None = None) -> bool:
        """Whether a column's heading, or another, is the one that its platform gives to `name`."""
        if not self.layout or not (heading or name in self):
            return False
        return bool(places_of(self.layout.columns.get(name, ()), [heading or self.heading(name)]))

    def unread(self) -> Iterator[tuple[str, pd.Series]]:
        """The heading and the cells of each column that is not read."""
        for place, heading in enumerate(self.header):
            if heading and place not in self._places.values() and place in self._cells:
                yield heading, self._cells[place]

    def distinct(self, name: str) -> list[Any]:
        """The different cells of a column, without blanks. Looking at them notes no fault."""
        codes, cells = distinct_cells(self.cells(name))
        present = np.flatnonzero(np.bincount(codes[codes >= 0]))
        return [cells[code] for code in present if cell_text(cells[code])]

    def codes(
        self, name: str, shortened: Callable[[pd.Series], pd.Series] = lambda cells: cells
    ) -> tuple[np.ndarray, pd.Index]:
        """Each row's place among the column's different cells, or -1 for a blank, and the cells.

        It is for columns with too many different cells to `read` one by one. Cells that are
        the same once `shortened` may count as one.
        """
        column, places = self.cells(name), None
        if isinstance(column.dtype, pd.CategoricalDtype):
            column, places = pd.Series(column.cat.categories), column.cat.codes.to_numpy()
        if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
            column = column.map(cell_text, "ignore")
        number = distinct_in_runs if name in self._columns.diverse else pd.factorize
        codes, distinct = number(shortened(column))
        return codes if places is None else np.append(codes, -1)[places], distinct

    def cells(self, name: str) -> pd.Series:
        """A column as it was loaded."""
        return self._cells[self._places[name]]

    def ignore(self, name: str, because: str = "") -> None:
        """Count a column among the ignored ones from now on, with a warning if given a reason."""
        if because:
            self.warn(f'the column "{self.heading(name)}" is ignored, because {because}')
        self._places.pop(name, None)

    def adopt(self, name: str, headings: Sequence[str]) -> bool:
        """Read the first unread one of some `headings` as the column `name`, if there is one."""
        for place in places_of(headings, self.header):
            if place in self._cells and place not in self._places.values():
                self._places.setdefault(name, place)
        return name in self

    def preferred(self, names: Sequence[str]) -> str:
        """The one of some columns that the user chose, or else the first that the table has."""
        if not (present := [name for name in names if name in self]):
            raise self.absence(names[0])
        return next(filter(self.is_chosen, present), present[0])

    def skip(self, rows: Bools, because: str, usual: bool = False) -> None:
        """Take `rows` out of those `kept`. The account counts them, and a warning too if many."""
        if number := int(np.sum(self.kept & rows)):
            text = f"{count(number, 'row')} left out: {because}."
            self.note(text)
            if not usual and number > NOTABLE * self.kept.sum():
                self.warn(text)
            self.kept = self.kept & ~rows

    def error(self, text: str) -> InputError:
        """An error about the whole table. `text` follows its name."""
        return InputError(f"{self.source}: {text}")

    def leave_out(self, rows: Bools, because: str) -> None:
        """Drop `rows`, and say so in the account. Places in the table change, so do it first."""
        self.check()
        if rows.any():
            self.note(f"{count(int(rows.sum()), 'row')} left out: {because}")
            self._cells, self.kept = self._cells[~rows], self.kept[~rows]

    def note(self, text: str) -> None:
        """Add a sentence to the account of what was read."""
        self._notes.append(text)

    def warn(self, text: str) -> None:
        """Warn about the table. `text` follows its name."""
        warn(f"{self.source}: {text}")

    def finish(self) -> Reading:
        """Raise any faults, and else give the account of what was read, which commands print."""
        self.check()
        used = self._places.values()
        ignored = [
            text or f"column {place + 1}"
            for place, text in enumerate(self.header)
            if place not in used and (text or any(_texts(self._cells.get(place))))
        ]
        names = {self.heading(name): name for name in self}
        reading = Reading(self.source, self._rows, names, tuple(ignored), tuple(self._notes))
        announce(reading)
        return reading

    def _column(self, name: str | None) -> str:
        if name in self._places and name_key(self.heading(name)) != name_key(name):
            name = self.heading(name)
        return f', column "{name}"' if name else ""

    def _worded(self, most: int) -> list[tuple[int, str]]:
        """Places and messages in the order of the rows, up to `most` for each kind of fault."""
        found = []
        for places, column, cause in self._faults:
            for place in map(int, places[:most]):
                text = cause if isinstance(cause, str) else cause(place)
                found.append((place, f"row {self.row_number(place)}{column}: {text}"))
        return sorted(found, key=itemgetter(0))

    def _has_number(self, name: str) -> bool:
        return any(read_numeral(cell_text(cell)).values for cell in self.distinct(name))

    def _refuse_totals(self) -> None:
        """A row of totals would pass for data where its label is in an ignored column.

        The last rows are searched in every column, and the others in the first.
        """
        places, used = [*range(len(self))[-3:]], self._places.values()
        first = self._cells.iloc[:, 0]
        if first.name not in used and first.dtype.kind == "O":
            places[:0] = np.flatnonzero(first.isin(_TOTALS))[:1]
        for place in places:
            is_unread = self._cells.iloc[place].first_valid_index() not in used
            if is_unread and (text := self._about_total(place, False)):
                raise self.error(text)

    def _about_total(self, place: int, loosely: bool) -> str | None:
        """A message for a row whose first text is a word for a total."""
        texts = (name_key(cell) for cell in self._cells.iloc[place] if isinstance(cell, str))
        if not is_total(label := next(filter(None, texts), ""), loosely):
            return None
        row = self.row_number(place)
        return f'row {row} is marked "{label}", so it seems to be a row of totals. Remove that row.'

    def _number(
        self, cell: Any, empty: Container[str], percent: bool, currency: list[str]
    ) -> float:
        """The number in a cell. `currency` holds the first one that the column has shown."""
        if isinstance(cell, Number) and not isinstance(cell, bool | complex):
            return float(cell)  # type: ignore[arg-type]
        numeral = read_numeral(text := cell_text(cell))
        if not numeral.values and text.casefold() in empty:
            return math.nan
        if not numeral.values or (numeral.unit == "%" and not percent):
            raise InputError(f'"{text[:40]}" is not a number.' if text else "is empty.")
        if numeral.unit == "%":
            return self._value(text, numeral) / 100
        if numeral.unit and not currency:
            currency.append(numeral.unit)
        if numeral.unit and numeral.unit != currency[0]:
            raise InputError(f'"{text}" is not in {currency[0]}, as earlier rows are.')
        return self._value(text, numeral)

    def _value(self, text: str, numeral: Numeral) -> float:
        if len(values := set(numeral.values.values())) == 1:
            return values.pop()
        if mark := self._decimal or self._proven_mark:
            return numeral.values[mark]
        if not self._marks and (mark := self._raw.usual_mark) and mark in text:
            return numeral.values[mark]
        raise InputError(
            f'"{text}" could be {min(values):g} or {max(values):g}. Write it without a thousands '
            "separator or with another number of decimals, or give fit the option --decimal."
        )

    @property
    def _proven_mark(self) -> str | None:
        return next(iter(self._marks)) if len(self._marks) == 1 else None

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that some number in the table proves."""
        marks = {self._raw.proven_mark}
        for name in self._places.keys() & set(self._columns.numeric):
            _, cells = distinct_cells(self.cells(name))
            marks |= {read_numeral(cell).mark for cell in cells if isinstance(cell, str)}
        return {mark for mark in marks if mark}


def _texts(column: pd.Series | None) -> Iterator[str]:
    return map(cell_text, () if column is None else distinct_cells(column)[1])


def _flag(cell: Any, blanks: bool) -> bool:
    if (meaning := yes_or_no(cell)) is not None or (blanks and not cell_text(cell)):
        return bool(meaning)
    shown = f'"{cell_text(cell)[:40]}" is not' if cell_text(cell) else "is empty. It must be"
    raise InputError(f"{shown} yes or no, true or false, or 1 or 0.")
