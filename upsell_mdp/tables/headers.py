"""Finding a table's header, and matching names however they were typed."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property, lru_cache
from itertools import chain
from typing import Any, NamedTuple

from upsell_mdp.errors import InputError, suggestion

SEARCHED_ROWS = 100
"""The header must be among this many rows."""

_SMALL = re.compile(r"(?!0\d)[\d.,]{,5}")  # a number that any column may have
_SHOWN = 8  # names in a message
_SILENT = re.compile(r"|\W?0[.,]?0*|\d\d?:[\d:]+( ?[AaPp][Mm])?")  # a blank, 0, or a time of day


class Layout(NamedTuple):
    """One platform's export.

    Attributes:
        name: The platform.
        marks: Sets of headings. A header that has all of one set is in this layout.
        columns: By column, its headings, best first. A `discount` is for the whole line, and is
            listed only if the price is before it. A column that is not listed is read only under
            its own name.
        statuses: The platform's own "sold" and "unsold" statuses, beside those in `vocabulary`.
        is_before_tax: Whether its prices leave out a tax even where the shop shows them with it.
        has_percent_discount: Whether its discount is a percentage.
    """

    name: str
    marks: Sequence[Sequence[str]]
    columns: Mapping[str, Sequence[str]]
    statuses: Mapping[str, Sequence[str]] = {}
    is_before_tax: bool = False
    has_percent_discount: bool = False


@dataclass(frozen=True)
class Columns:
    """The columns that a reader knows, and the headings under which they may stand.

    A column is taken from the heading that the user chose, else from its own name, else from its
    one synonym. Case, spaces, underscores and a unit in brackets do not matter.

    Attributes:
        numeric: The names of the columns of numbers.
        text: The names of the other columns.
        required: The names without which the table is refused.
        synonyms: By name, the headings that mean the same. Two of them in a header are an error.
        doubtful: By name, the headings that may mean the same. They are not read, and the user is
            asked about them if nothing else gives the column.
        chosen: By name, the heading that the user gave, or None for a column not to be read.
        advice: By name, a further sentence for a table that lacks the column.
        diverse: The names of the text columns whose cells seldom repeat, such as order numbers.
            pandas picks their type, since categories would be many times slower.
        ranked: The names whose synonyms are listed best first, so that two are no error.
        sought: By name, a test for the `name_key` of a cell that marks the column among the
            headings that could be it. If there are none, any unread column may hold that cell.
        layouts: The platforms' exports that the table may be.
        codes: The headings of columns that a reader may `adopt`, and whose cells are text.
        has_option: Whether users have `--column`. If not, they are told to rename a heading.
        may_have_totals: Whether the reader deals with rows of totals, which are otherwise refused.
    """

    numeric: Sequence[str]
    text: Sequence[str] = ()
    required: Sequence[str] = ()
    synonyms: Mapping[str, Sequence[str]] = field(default_factory=dict)
    doubtful: Mapping[str, Sequence[str]] = field(default_factory=dict)
    chosen: Mapping[str, str | None] = field(default_factory=dict)
    advice: Mapping[str, str] = field(default_factory=dict)
    diverse: Sequence[str] = ()
    ranked: Sequence[str] = ()
    sought: Mapping[str, Callable[[str], bool]] = field(default_factory=dict)
    layouts: Sequence[Layout] = ()
    codes: Sequence[str] = ()
    has_option: bool = True
    may_have_totals: bool = False

    def match(self, cell: Any) -> str | None:
        """The column that a header cell names. "Unit price (€)" also names unit_price."""
        return _lookup(self._named, cell) or _lookup(self._synonymous, cell)

    def fitness(self, row: Sequence[Any]) -> tuple[int, int]:
        """How much `row` looks like the header: its known names, then its filled cells."""
        filled = [cell for cell in row if cell is not None and str(cell).strip()]
        known = {self.match(cell) or _lookup(self._in_layouts, cell) for cell in filled}
        return len(known - {None}), len(filled)

    def layout(self, header: Sequence[Any]) -> Layout | None:
        """The first of the `layouts` whose marks are in `header`."""
        marked = (
            layout
            for layout in self.layouts
            for marks in layout.marks
            if len(places_of(marks, header)) >= len(marks)
        )
        return next(marked, None)

    def header_place(self, rows: Iterable[Sequence[Any]]) -> int:
        """The place of the first row that looks most like the header."""
        scores = [self.fitness(row) for row in rows]
        return scores.index(max(scores))

    def candidates(self, header: Sequence[Any]) -> dict[str, list[int]]:
        """By name, the places in `header` with the best claim to it. Several are an ambiguity."""
        named: dict[str, list[int]] = {}
        synonymous: dict[str, list[int]] = {}
        for place, cell in enumerate(header):
            if name := _lookup(self._named, cell):
                named.setdefault(name, []).append(place)
            elif name := _lookup(self._synonymous, cell):
                synonymous.setdefault(name, []).append(place)
        return dict(sorted((synonymous | named).items(), key=lambda item: item[1]))

    def settled(self, header: Sequence[Any], texts: Callable[[int], Iterable[str]]) -> "Columns":
        """These columns, with a heading chosen wherever the table itself settles a doubt.

        `texts` gives the different cells of the column at a place in `header`.
        """
        layout, found = self.layout(header), self.candidates(header)
        best = {name: self._best(name, rivals, header, texts) for name, rivals in found.items()}
        places = {name: place for name, place in best.items() if place is not None}
        listed, unread = {}, []
        if layout:
            listed = {name: places_of(each, header) for name, each in layout.columns.items()}
            keys = set(map(name_key, header))
            unread = [
                name for name in self._open if name not in listed and name_key(name) not in keys
            ]
            places = {name: place for name, place in places.items() if name not in unread}
            places |= {name: each[0] for name, each in listed.items() if each}
        for name, is_sought in self.sought.items():
            possible = [*self.synonyms.get(name, ()), *self.doubtful.get(name, ())]
            named = [*listed.get(name, ()), *found.get(name, ())]
            rivals = named + [at for at, heading in enumerate(header) if _is(heading, possible)]
            is_read = name in found or name in places
            others = [] if is_read else [at for at, h in enumerate(header) if not self.match(h)]
            cells = chain(
                ((at, text) for at in rivals for text in texts(at)),
                ((at, text) for at in others for text in texts(at) if not _SMALL.fullmatch(text)),
            )
            marked = (at for at, text in cells if is_sought(name_key(text)))
            if len({*rivals, *others}) > is_read and (at := next(marked, None)) is not None:
                # Codes are read beside the names, so they do not take the names' place.
                names = [each for each in named if not _is(header[each], self.codes)]
                places[name] = names[0] if names and _is(header[at], self.codes) else at
        taken = set(map(name_key, self.chosen.values()))
        free = {
            name: header[at] for name, at in places.items() if name_key(header[at]) not in taken
        }
        return replace(self, chosen={**dict.fromkeys(unread), **free, **self.chosen})

    def _best(
        self, name: str, rivals: list[int], header: Sequence[Any], texts: Callable[[int], Any]
    ) -> int | None:
        """Of several different headings for a column, the first in rank or the only one in use."""
        if not len({name_key(header[at]) for at in rivals}) == len(rivals) > 1:
            return None
        telling = [at for at in rivals if not all(map(_SILENT.fullmatch, texts(at)))]
        if name in self.ranked:
            best = (at for each in self.synonyms[name] for at in telling if _is(header[at], [each]))
            return next(best, rivals[0])
        return telling[0] if len(telling) == 1 else None

    def faults(self, header: Sequence[Any]) -> Iterator[str]:
        """Why `header` cannot be read: columns that are absent, or ambiguous."""
        found, chosen = self.candidates(header), self.chosen
        for name, (first, *others) in found.items():
            ranks = places_of(self.synonyms.get(name, ()), header)
            places = sorted((first, *others), key=lambda at: [*ranks, at].index(at))
            rivals = [cell_text(header[place]) for place in places]
            if len(set(map(name_key, rivals))) > 1:
                yield (
                    f'has two columns that could be "{name}": "{rivals[0]}" and "{rivals[-1]}". '
                    f"If it is the first, {self.cure(name, rivals[0])}."
                )
            elif others:
                yield f'has two columns named "{chosen.get(name) or name}".'
        wanted = dict.fromkeys([*self.required, *(name for name in chosen if chosen[name])])
        if absent := [name for name in wanted if name not in found]:
            listed = " or ".join(f'"{chosen.get(name) or name}"' for name in absent)
            hunches = (cell_text(c) for c in header if _is(c, self.doubtful.get(absent[0], ())))
            guess = self._guesses(header).get(absent[0]) or next(hunches, None)
            if chosen.get(absent[0]):
                hint = suggestion(chosen[absent[0]], map(cell_text, header))
                yield f"has no column {listed}. {hint}"
                return
            subject = f'"{guess}" is that column' if guess else "it has another heading"
            cure = self.cure(absent[0], guess or "HEADING")
            text = f"has no column {listed}. {_shown(header)} If {subject}, {cure}."
            yield f"{text} {self.advice.get(absent[0], '')}".rstrip()
        elif not found and self.numeric:
            listed = ", ".join(f'"{name}"' for name in self.numeric[:5])
            cure = self.cure(self.numeric[0], "HEADING")
            yield f"has none of the columns {listed}. {_shown(header)} For another heading, {cure}."

    def doubts(self, header: Sequence[Any]) -> Iterator[str]:
        """Questions about the ignored headings that may have been meant as known columns."""
        found = self.candidates(header)
        for name, heading in self._guesses(header).items():
            cure = self.cure(name, heading)
            yield f'the column "{heading}" is ignored. Did you mean "{name}"? Then {cure}.'
        for place, cell in enumerate(header):
            if (
                (name := self.match(cell) or "")
                and place not in found[name]
                and not _is(cell, self.codes)
            ):
                yield (
                    f'the column "{cell_text(cell)}" is ignored in favour of '
                    f'"{cell_text(header[found[name][0]])}". To read it instead, '
                    f"{self.cure(name, cell_text(cell))}."
                )

    def cure(self, name: str, heading: str) -> str:
        """How a user has `heading` read as the column `name`, as the end of a sentence."""
        if not self.has_option:
            return f'let it alone have the heading "{name}"'
        pair = f"{name}={heading}"
        return "give --column " + (pair if re.fullmatch(r"[\w=]+", pair) else f'"{pair}"')

    def is_synonym(self, cell: Any) -> bool:
        """Whether a heading is read on the strength of a synonym alone."""
        return not _lookup(self._named, cell) and bool(self.match(cell))

    @cached_property
    def _open(self) -> list[str]:
        """The names that the user has said nothing about."""
        return [name for name in (*self.numeric, *self.text) if name not in (self.chosen)]

    @cached_property
    def _named(self) -> dict[str, str]:
        chosen = [(heading, name) for name, heading in (self.chosen).items() if heading]
        return _index([*((name, name) for name in self._open), *chosen])

    @cached_property
    def _synonymous(self) -> dict[str, str]:
        return _index([(each, name) for name in self._open for each in self.synonyms.get(name, ())])

    @cached_property
    def _in_layouts(self) -> dict[str, str]:
        columns = (pair for layout in self.layouts for pair in layout.columns.items())
        return _index([(heading, name) for name, headings in columns for heading in headings])

    def _guesses(self, header: Sequence[Any]) -> dict[str, str]:
        """For absent columns, an unknown heading that is doubtful or looks like a misspelling."""
        found = self.candidates(header)
        absent = [name for name in self._open if name not in found]
        doubtful = _index([(each, name) for name in absent for each in self.doubtful.get(name, ())])
        usual = [name for name in absent if not self.layouts or name in self.synonyms]
        spelt = {name_key(h): name for name in usual for h in (*self.synonyms.get(name, ()), name)}
        guesses: dict[str, str] = {}
        for cell in (cell for cell in header if not self.match(cell)):
            close = get_close_matches(name_key(cell), spelt, n=1, cutoff=0.8)
            if name := _lookup(doubtful, cell) or (close and spelt[close[0]]):
                guesses.setdefault(name, cell_text(cell))
        return guesses


def choices(given: Mapping[str, Any], *tables: Sequence[str]) -> list[dict[str, str | None]]:
    """A user's `--column` pairs, shared out among tables as their `Columns.chosen`.

    Args:
        given: By column, its heading. An empty heading or None means that it is not to be read.
        tables: For each table, the names of its columns.

    Raises:
        InputError: If no table has such a column, or one heading is given to two columns.
    """
    if not isinstance(given, Mapping):
        raise InputError('columns must be a dict, such as {"price": "Unit price"}.')
    known = [name for names in tables for name in names]
    if unknown := [name for name in given if name_key(name) not in map(name_key, known)]:
        raise InputError(*(f'No column "{n}" is read. {suggestion(n, known)}' for n in unknown))
    headings = {name_key(name): cell_text(heading) or None for name, heading in given.items()}
    shared = [
        {n: headings[name_key(n)] for n in each if name_key(n) in headings} for each in tables
    ]
    for chosen in shared:
        keys = list(map(name_key, chosen.values()))
        for name, heading in chosen.items():
            if heading and keys.count(name_key(heading)) > 1:
                raise InputError(
                    f'The column "{heading}" cannot stand for "{name}" and another too.'
                )
    return shared


def places_of(headings: Sequence[str], header: Sequence[Any]) -> list[int]:
    """The first place in `header` of each of the `headings` that it has, in their order."""
    keys = [_run_together(name_key(cell)) for cell in header]
    wanted = (_run_together(name_key(heading)) for heading in headings)
    return [keys.index(key) for key in wanted if key in keys]


def _index(pairs: Sequence[tuple[str, str]]) -> dict[str, str]:
    """Names by the spellings of their headings. An exact spelling beats a run-together one."""
    exact = {name_key(heading): name for heading, name in pairs}
    return {_run_together(key): name for key, name in exact.items()} | exact


def _lookup(index: Mapping[str, str], cell: Any) -> str | None:
    key = name_key(cell)
    bare = re.sub(r" ?[(\[].*[)\]]$", "", key)
    spellings = (key, _run_together(key), bare, _run_together(bare))
    return next((index[each] for each in spellings if each and each in index), None)


def _is(cell: Any, headings: Sequence[str]) -> bool:
    return bool(_lookup(_index([(each, each) for each in headings]), cell))


@lru_cache(maxsize=4096)
def _run_together(key: str) -> str:
    """Without the marks between words, but with one between numbers: overlap1_2."""
    return re.sub(r"(?<!\d)_|_(?!\d)", "", re.sub(r"[-\s_.:?*]+", "_", key))


def _shown(header: Sequence[Any]) -> str:
    cells = [f'"{text[:30]}"' for text in map(cell_text, header) if text]
    return f"Its header seems to be: {', '.join(cells[:12])}{', ...' * (len(cells) > 12)}."


def quoted(names: Sequence[str], mark: str = '"') -> str:
    """The first few of some names, for a message."""
    shown = [f"{mark}{name[:60]}{mark}" for name in names[:_SHOWN]]
    return ", ".join(shown) + (", ..." if len(names) > _SHOWN else "")


def cell_text(cell: Any) -> str:
    """A cell as text, without the apostrophe that keeps spreadsheets from running it."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    elif isinstance(cell, bytes):  # as some programs store text in Parquet files
        cell = cell.decode(errors="replace")
    text = "" if cell is None else str(cell).strip()
    if text.startswith("'"):
        text = re.sub(r"^'(?=[-=+@\t\r\n])", "", text).strip()
    return unicodedata.normalize("NFC", text)


def code_text(cell: Any) -> str:
    """A name or a code as text. A program that took 123 for a number may have saved it as 123.0."""
    text = cell_text(cell)
    return text[:-2] if text.endswith(".0") and text[:-2].isdecimal() else text


def name_key(cell: Any) -> str:
    """What two spellings of one name have in common."""
    return " ".join(unicodedata.normalize("NFKC", code_text(cell)).casefold().split())
