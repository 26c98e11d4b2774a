"""The one reader of tables. `Columns` says what to look for, and a `Table` holds what was found.

A cell is read as its writer meant it, or it is a fault that names its row and column.
"""

import math
from collections.abc import Callable, Container, Iterator, Sequence
from functools import cached_property, partial
from numbers import Number
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from upsell_mdp.display import count
from upsell_mdp.dtypes import Bools, Floats
from upsell_mdp.errors import InputError, warn
from upsell_mdp.files import PathLike
from upsell_mdp.tables.cells import MISSING, Column, is_total, proven_marks, read_numeral
from upsell_mdp.tables.formats import RawTable, read_file, read_frame
from upsell_mdp.tables.headers import Columns, cell_text, name_key, under
from upsell_mdp.tables.reading import Reading, announce
from upsell_mdp.tables.vocabulary import yes_or_no

Source: TypeAlias = "PathLike | pd.DataFrame"

MAX_BYTES = 250_000_000  # reading takes several times as much memory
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
        return Table(label, read_frame(source), columns, decimal)
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        raise InputError(f"{label} must be a DataFrame or a path, not {type(source).__name__}.")
    raw = read_file(source, columns, encoding, decimal, max_bytes)
    return Table(str(source), raw, columns, decimal)


class _Fault(NamedTuple):
    """One kind of fault: the places of its rows, its column for a message, and as in `reject`."""

    places: Any
    column: str
    cause: str
    values: np.ndarray | None = None


class Table:
    """The filled rows below a header. Faults add up as columns are read, until `finish`.

    `table[name]` is a `Column`. One that the table lacks reads as blank in every row.

    Attributes:
        source: What messages call the table.
        header: All its columns, read or not.
        layout: The platform whose export it is, if any.
        kept: The rows that have not been skipped.
    """

    def __init__(self, source: str, raw: RawTable, columns: Columns, decimal: str | None) -> None:
        self.source, self._decimal, self._chosen = source, decimal, columns.chosen
        headings, self._cells, self._known_marks, self._usual_mark, notes, self._hides_errors = raw
        self._notes, self._faults = list(notes), list[_Fault]()
        self._cells = _filled_rows(self._cells)
        self.header = [
            Column(cells, cell_text(heading))
            for heading, (_, cells) in zip(headings, self._cells.items(), strict=True)
        ]
        self.layout = columns.layout(self.header)
        self._columns = columns.settled(self.header, self.layout)
        if faults := list(self._columns.faults(self.header)):
            raise InputError(*faults).within(source)
        if self.layout:
            self.note(f"The layout is {self.layout.name}'s.")
        else:
            warn([f"{source}: {doubt}" for doubt in self._columns.doubts(self.header)])
        names = {column: name for name, (column,) in self._columns.claims(self.header).items()}
        self._read = {names[column]: column for column in self.header if column in names}
        self._rows = len(self)
        self.kept = np.ones(self._rows, dtype=bool)
        if not self._rows:
            raise self.error("has no rows below its header.")
        if not columns.may_have_totals:
            self._refuse_totals()
        for name in filter(self.is_guessed, columns.numeric):
            has_number = any(read_numeral(text).values for text in self[name].texts())
            if not has_number and name not in columns.required:
                self.ignore(name, "it has no numbers.")

    def __len__(self) -> int:
        return len(self._cells)

    def __contains__(self, name: str) -> bool:
        return name in self._read

    def __iter__(self) -> Iterator[str]:
        return iter(self._read)

    def __getitem__(self, name: str) -> Column:
        if name in self:
            return self._read[name]
        blank = Column(pd.Series(np.broadcast_to(np.nan, len(self)), copy=False), name)
        blank.factors = np.broadcast_to(-1, len(self)), [None]
        return blank

    # Which columns there are

    def heading(self, name: str) -> str:
        """The heading under which a column stands."""
        return self._read[name].heading

    def distinct(self, name: str) -> list[str]:
        """The different cells of a column as text, without blanks."""
        return list(self[name].texts())

    def unread(self) -> list[Column]:
        """The columns that have a heading, and are not read."""
        return [each for each in self.header if each.heading and each not in self._read.values()]

    def is_guessed(self, name: str) -> bool:
        """Whether a column was found by a synonym, so that its cells should bear the guess out."""
        return name in self and self._columns.is_synonym(self.heading(name))

    def is_chosen(self, name: str) -> bool:
        """Whether the user has named a column's heading."""
        return name in self and name in self._chosen

    def is_declined(self, name: str) -> bool:
        """Whether the user has said that a column is not to be read."""
        return self._chosen.get(name, name) is None

    def is_in_layout(self, name: str, role: str | None = None) -> bool:
        """Whether a column has the heading that its platform gives to it, or to another `role`."""
        headings = self.layout.columns.get(role or name, ()) if self.layout else ()
        return name in self and bool(under(headings, [self[name]]))

    def preferred(self, names: Sequence[str]) -> str:
        """The one of some columns that the user chose, or else the first that the table has."""
        for name in *filter(self.is_chosen, names), *names:
            if name in self:
                return name
        raise self.absence(names[0])

    def adopt(self, name: str, headings: Sequence[str]) -> None:
        """Read the first unread one of some `headings` as the column `name`, if there is one."""
        for column in under(headings, self.unread()):
            self._read.setdefault(name, column)

    def ignore(self, name: str, because: str = "") -> None:
        """Count a column among the ignored ones from now on, with a warning if given a reason."""
        column = self._read.pop(name, None)
        if column and because:
            self.warn(f'the column "{column.heading}" is ignored, because {because}')

    # Reading a column

    def read(
        self, name: str, meaning: Callable[[Any], Any], faulty: Any, advice: str = ""
    ) -> np.ndarray:
        """The `meaning` of each cell, which gets None for a blank.

        Where it raises `InputError`, a fault is noted with the `advice`, and `faulty` stands in.
        """
        codes, distinct = self[name].factors
        meanings = np.full(len(distinct), faulty, object if faulty == "" else None)
        causes = np.full(len(distinct), "", object)
        for code, cell in enumerate(distinct):
            try:
                meanings[code] = meaning(cell)
            except InputError as error:
                causes[code] = f"{error} {advice}".strip()
        if (is_faulty := causes.astype(bool)[codes]).any():
            self.reject(is_faulty, name, "{}", causes[codes])
        return meanings[codes]

    def flags(self, name: str, advice: str = "", *, blanks: bool = False) -> Bools:
        """A column of yes and no, in any of the words of `vocabulary`. `advice` follows a fault."""
        return self.read(name, partial(_flag, blanks=blanks), False, advice)

    def numbers(
        self, name: str, *, blanks: bool = False, percent: bool = False, also_blank: str = ""
    ) -> Floats:
        """A column of finite numbers, with NaN for faults, and for `blanks` if they are allowed."""
        column = self[name]
        if column.is_numeric:
            values = column.floats()
            self.reject(np.isnan(values) & (not blanks), name, "is empty.")
        else:
            empty = {*MISSING, also_blank} if blanks else ()
            number = partial(self._number, empty=empty, percent=percent, currencies={})
            values = self.read(name, number, np.nan)
        if self._hides_errors and blanks and name in self and column.cells.hasnans:
            self.warn(
                f'"{column.heading}" has empty cells. In this kind of workbook an error such as '
                "#N/A looks empty too. To be sure, save it as xlsx."
            )
        is_huge = (values > 1e30) | (values < -1e30)
        self.reject(is_huge, name, "{:g} is too large.", values)
        return np.where(is_huge, np.nan, values) if is_huge.any() else values

    def prices(self, name: str, **options: Any) -> Floats:
        """A column of numbers that are not negative."""
        values = self.numbers(name, **options)
        self.reject(values < 0, name, "cannot be negative, and is {:g}.", values)
        return values

    def counts(self, name: str) -> Floats:
        """A column of whole numbers that are not negative."""
        values = self.numbers(name)
        is_wrong = (values < 0) | (values > np.floor(values))
        self.reject(is_wrong, name, "must be 0, 1, 2, ..., and is {:g}.", values)
        return values

    def _number(
        self, cell: Any, empty: Container[str], percent: bool, currencies: dict[str, str]
    ) -> float:
        """The number in a cell. `currencies` remembers the "first" that the column has shown."""
        if isinstance(cell, Number) and not isinstance(cell, bool | complex):
            return float(cell)  # type: ignore[arg-type]
        text = cell_text(cell)
        if text.casefold() in empty:
            return math.nan
        values, unit = read_numeral(text)
        if not values or (unit == "%" and not percent):
            raise InputError(f'"{text:.40}" is not a number.' if text else "is empty.")
        if unit not in ("", "%") and unit != (first := currencies.setdefault("first", unit)):
            raise InputError(f'"{text}" is not in {first}, as earlier rows are.')
        low, high = min(values.values()), max(values.values())
        value = low if low == high else values.get(self._mark_of(text))
        if value is None:
            raise InputError(
                f'"{text}" could be {low:g} or {high:g}. Write it without a thousands separator or '
                "with another number of decimals, or give fit the option --decimal."
            )
        return value / 100 if unit == "%" else value

    def _mark_of(self, text: str) -> str:
        """The decimal mark for a number such as 1.250, or "" if nothing settles it."""
        if self._decimal:
            return self._decimal
        if self._marks:
            return "".join(self._marks)  # which is no mark if the table proves both
        return self._usual_mark if self._usual_mark in text else ""

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that some number in the table proves."""
        cells = (cell for name in self._columns.numeric for cell in self[name].factors[1])
        return proven_marks(cells).union(self._known_marks)

    # Faults

    def row_number(self, place: int) -> int:
        """The number by which the user knows a row."""
        return int(self._cells.index[place])

    def reject(self, rows: Bools, name: str, cause: str, values: np.ndarray | None = None) -> None:
        """Note a fault in each of the `rows`. Its entry in `values` fills the {} in `cause`."""
        if rows.any():
            self._faults.append(_Fault(np.flatnonzero(rows), self._label(name), cause, values))

    def fault(self, place: int, name: str | None, cause: str) -> None:
        """Note a fault in a row, and in a column if it lies in one."""
        self._faults.append(_Fault([place], self._label(name) if name else "", cause))

    def faulty(self) -> set[int]:
        """The places of the rows in which a fault has been noted."""
        return {place for fault in self._faults for place in fault.places}

    def take_faults(self) -> dict[int, str]:
        """By place, the first fault of each row that has one. They then stop nothing."""
        found: dict[int, str] = {}
        for place, text in self._worded(None):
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

    def error(self, text: str) -> InputError:
        """An error about the whole table. `text` follows its name."""
        return InputError(f"{self.source}: {text}")

    def absence(self, name: str) -> InputError:
        """The error for a column that turns out to be needed."""
        return self.error(self._columns.absence(self.header, name))

    def _label(self, name: str) -> str:
        heading = self[name].heading
        return f', column "{name if name_key(heading) == name_key(name) else heading}"'

    def _worded(self, most: int | None) -> list[tuple[int, str]]:
        """Places and messages in the order of the rows, up to `most` for each kind of fault."""
        found = []
        for places, column, cause, values in self._faults:
            for place in map(int, places[:most]):
                text = cause if values is None else cause.format(values[place])
                found.append((place, f"row {self.row_number(place)}{column}: {text}"))
        return sorted(found, key=itemgetter(0))

    def _refuse_totals(self) -> None:
        """A row of totals would pass for data where its label is in an ignored column.

        The last rows are searched in every column, and the others in the first.
        """
        read = [column.cells.name for column in self._read.values()]
        first, places = self.header[0].cells, range(len(self))[-3:]
        is_text = first.name not in read and first.dtype.kind == "O"
        labelled = np.flatnonzero(first.isin(_TOTALS))[:1] if is_text else ()
        for place in *labelled, *places:
            is_unread = self._cells.iloc[place].first_valid_index() not in read
            if is_unread and (text := self._about_total(place, False)):
                raise self.error(text)

    def _about_total(self, place: int, loosely: bool) -> str | None:
        """A message for a row whose first text is a word for a total."""
        texts = (name_key(cell) for cell in self._cells.iloc[place] if isinstance(cell, str))
        label = next(filter(None, texts), "")
        if not is_total(label, loosely):
            return None
        row = self.row_number(place)
        return f'row {row} is marked "{label}", so it seems to be a row of totals. Remove that row.'

    # The account

    def skip(self, rows: Bools, because: str, usual: bool = False) -> None:
        """Take `rows` out of those `kept`. The account counts them, and a warning too if many."""
        if number := int(np.count_nonzero(self.kept & rows)):
            text = f"{count(number, 'row')} left out: {because}."
            self.note(text)
            if not usual and number > NOTABLE * self.kept.sum():
                self.warn(text)
            self.kept = self.kept & ~rows

    def leave_out(self, rows: Bools, because: str) -> None:
        """Skip `rows` and drop them, so that their cells are never read. Places then change."""
        self.skip(rows, because, usual=True)
        kept = self.kept
        self._cells, self.kept = self._cells[kept], kept[kept]
        for column in self.header:
            column.cells = column.cells[kept]
            vars(column).pop("factors", None)

    def note(self, text: str) -> None:
        """Add a sentence to the account of what was read."""
        self._notes.append(text)

    def warn(self, text: str) -> None:
        """Warn about the table. `text` follows its name."""
        warn(f"{self.source}: {text}")

    def finish(self) -> Reading:
        """Raise any faults, and else give the account of what was read, which commands print."""
        self.check()
        used = {column.heading: name for name, column in self._read.items()}
        ignored = tuple(
            column.heading or f"column {column.cells.name + 1}"
            for column in self.header
            if column not in self._read.values() and (column.heading or any(column.texts()))
        )
        reading = Reading(self.source, self._rows, used, ignored, tuple(self._notes))
        announce(reading)
        return reading


def _filled_rows(cells: pd.DataFrame) -> pd.DataFrame:
    """The rows in which some cell is not blank. Numbers come first, since they tell at once."""
    empty = np.arange(len(cells))
    for name in *cells.select_dtypes("number"), *cells:
        empty = empty[Column(cells[name].iloc[empty]).blanks()]
        if not len(empty):
            return cells
    return cells.drop(index=cells.index[empty])


def _flag(cell: Any, blanks: bool) -> bool:
    text, meaning = cell_text(cell), yes_or_no(cell)
    if meaning is not None or (blanks and not text):
        return bool(meaning)
    shown = f'"{text:.40}" is not' if text else "is empty. It must be"
    raise InputError(f"{shown} yes or no, true or false, or 1 or 0.")
