"""Which column of a table is which. `Columns` specifies a kind of table, and `Layout` a platform.

Names and headings are matched however they were typed.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Protocol, TypeVar

from upsell_mdp.errors import InputError, suggestion

SEARCHED_ROWS = 100
"""The header must be among this many rows."""

_SHOWN = 8  # names in a message
_SMALL = re.compile(r"(?!0\d)[\d.,]{,5}")  # a number that any column may have
_DRESSED = re.compile(r"""^(?:'(\d+)|="(\w+)"|(\d+)\.0)$""")
_SILENT = re.compile(r"\W?0[.,]?0*|\d\d?:[\d:]+( ?[AaPp][Mm])?")  # 0, or a time of day


class Headed(Protocol):
    """A column of a table, as far as it matters here. `cells.Column` is one."""

    heading: str

    def texts(self) -> Iterator[str]:
        """Its different cells, without blanks."""


H = TypeVar("H", bound=Headed)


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
            pandas picks their type, since numbers are many times faster than text.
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

    def match(self, heading: str) -> str | None:
        """The column that a heading names. "Unit price (€)" also names unit_price."""
        return _lookup(self._named, heading) or _lookup(self._synonymous, heading)

    def role(self, heading: str) -> str | None:
        """The column that a heading names, here or in one of the `layouts`."""
        return self.match(heading) or _lookup(self._in_layouts, heading)

    def is_synonym(self, heading: str) -> bool:
        """Whether the heading of a column that is read has no better claim than a synonym's."""
        return not _lookup(self._named, heading)

    def fitness(self, row: Iterable[Any]) -> tuple[int, int]:
        """How much `row` looks like the header: its known names, then its filled cells."""
        filled = list(filter(None, map(cell_text, row)))
        return len(set(map(self.role, filled)) - {None}), len(filled)

    def header_place(self, rows: Iterable[Iterable[Any]]) -> int:
        """The place of the first row that looks most like the header."""
        scores = list(map(self.fitness, rows))
        return scores.index(max(scores))

    def layout(self, header: Sequence[Headed]) -> Layout | None:
        """The first of the `layouts` whose marks are in `header`."""
        for layout in self.layouts:
            if any(all(under([mark], header) for mark in marks) for marks in layout.marks):
                return layout
        return None

    def claims(self, header: Sequence[H]) -> dict[str, list[H]]:
        """By name, the columns with the best claim to it. Several are an ambiguity."""
        named: dict[str, list[H]] = defaultdict(list)
        synonymous: dict[str, list[H]] = defaultdict(list)
        for column in header:
            if name := self.match(column.heading):
                claimants = synonymous if self.is_synonym(column.heading) else named
                claimants[name].append(column)
        return synonymous | named

    def settled(self, header: Sequence[Headed], layout: Layout | None) -> "Columns":
        """These columns, with a heading chosen wherever the table itself settles a doubt."""
        claims, unread = self.claims(header), []
        options = {name: self._best(name, rivals) for name, rivals in claims.items()}
        if layout:
            own = [name_key(column.heading) for column in header]
            unread = [each for each in self._open if each not in (*layout.columns, *own)]
            for name in unread:
                options.pop(name, None)
            for name, headings in layout.columns.items():
                options[name] = under(headings, header) or options.get(name, [])
        for name in self.sought:
            named = [*options.get(name, ()), *claims.get(name, ())]
            options[name] = self._holding(name, named, header) or options.get(name, [])
        taken = set(map(name_key, self.chosen.values()))
        picks = {name: columns[0].heading for name, columns in options.items() if columns}
        free = {name: heading for name, heading in picks.items() if name_key(heading) not in taken}
        return replace(self, chosen={**dict.fromkeys(unread), **free, **self.chosen})

    def _best(self, name: str, rivals: list[H]) -> list[H]:
        """The rivals for a column, best first, if their rank or their cells decide among them."""
        if not len({name_key(each.heading) for each in rivals}) == len(rivals) > 1:
            return []
        telling = [each for each in rivals if not all(map(_SILENT.fullmatch, each.texts()))]
        if name in self.ranked:
            return self._in_rank(name, telling) or rivals
        return telling if len(telling) == 1 else []

    def _in_rank(self, name: str, rivals: list[H]) -> list[H]:
        synonyms = self.synonyms.get(name, ())
        return [c for each in synonyms for c in rivals if is_one_of(c.heading, [each])] or rivals

    def _holding(self, name: str, named: list[H], header: Sequence[H]) -> list[H]:
        """The column with the cell that is `sought`, if there is a choice. It may be any unknown
        column, unless some are `named` for it.
        """
        possible = [*self.synonyms.get(name, ()), *self.doubtful.get(name, ())]
        rivals = named + [each for each in header if is_one_of(each.heading, possible)]
        others = [] if named else [each for each in header if not self.match(each.heading)]
        if {*rivals, *others} == set(named[:1]):
            return []
        for column in rivals + others:
            texts = (t for t in column.texts() if column in rivals or not _SMALL.fullmatch(t))
            if any(map(self.sought[name], map(name_key, texts))):
                # Codes are read beside the names, so they do not take the names' place.
                names = [each for each in named if not is_one_of(each.heading, self.codes)]
                return names if names and is_one_of(column.heading, self.codes) else [column]
        return []

    def faults(self, header: Sequence[Headed]) -> Iterator[str]:
        """Why `header` cannot be read: columns that are ambiguous, or absent."""
        claims = self.claims(header)
        for name, rivals in claims.items():
            first, *others = (each.heading for each in self._in_rank(name, rivals))
            if others and name_key(first) != name_key(others[-1]):
                yield (
                    f'has two columns that could be "{name}": "{first}" and "{others[-1]}". '
                    f"If it is the first, {self._cure(name, first)}."
                )
            elif len(rivals) > 1:
                yield f'has two columns named "{self.chosen.get(name) or name}".'
        wanted = dict.fromkeys([*self.required, *filter(self.chosen.get, self.chosen)])
        if absent := [name for name in wanted if name not in claims]:
            yield self.absence(header, *absent)
        elif not claims and self.numeric:
            cure = self._cure(self.numeric[0], "HEADING")
            listed = quoted(self.numeric)
            yield f"has none of the columns {listed}. {_shown(header)} For another heading, {cure}."

    def absence(self, header: Sequence[Headed], name: str, *more: str) -> str:
        """That `header` lacks some columns, and what to do about the first."""
        headings = [column.heading for column in header]
        listed = " or ".join(f'"{self.chosen.get(each) or each}"' for each in (name, *more))
        if chosen := self.chosen.get(name):
            return f"has no column {listed}. {suggestion(chosen, headings)}"
        hunches = (each for each in headings if is_one_of(each, self.doubtful.get(name, ())))
        guess = self._guesses(header).get(name) or next(hunches, None)
        subject = f'"{guess}" is that column' if guess else "it has another heading"
        cure = f"If {subject}, {self._cure(name, guess or 'HEADING')}. {self.advice.get(name, '')}"
        return f"has no column {listed}. {_shown(header)} {cure.rstrip()}"

    def doubts(self, header: Sequence[Headed]) -> Iterator[str]:
        """Questions about the ignored headings that may have been meant as known columns."""
        for name, heading in self._guesses(header).items():
            cure = self._cure(name, heading)
            yield f'the column "{heading}" is ignored. Did you mean "{name}"? Then {cure}.'
        for name, (read,) in self.claims(header).items():
            for heading in (each.heading for each in header if each is not read):
                if self.match(heading) == name and not is_one_of(heading, self.codes):
                    yield (
                        f'the column "{heading}" is ignored in favour of "{read.heading}". '
                        f"To read it instead, {self._cure(name, heading)}."
                    )

    def _guesses(self, header: Sequence[Headed]) -> dict[str, str]:
        """For absent columns, an unknown heading that is doubtful or looks like a misspelling."""
        claims = self.claims(header)
        absent = [name for name in self._open if name not in claims]
        doubtful = _index({name: self.doubtful.get(name, ()) for name in absent})
        usual = [name for name in absent if not self.layouts or name in self.synonyms]
        spelt = {name_key(h): name for name in usual for h in (*self.synonyms.get(name, ()), name)}
        guesses: dict[str, str] = {}
        for heading in (each.heading for each in header if not self.match(each.heading)):
            close = map(spelt.get, get_close_matches(name_key(heading), spelt, cutoff=0.8))
            if name := _lookup(doubtful, heading) or next(close, None):
                guesses.setdefault(name, heading)
        return guesses

    def _cure(self, name: str, heading: str) -> str:
        """How a user has `heading` read as the column `name`, as the end of a sentence."""
        if not self.has_option:
            return f'let it alone have the heading "{name}"'
        pair = f"{name}={heading}"
        return (
            f"give --column {pair}" if re.fullmatch(r"[\w=]+", pair) else f'give --column "{pair}"'
        )

    @cached_property
    def _open(self) -> list[str]:
        """The names that the user has said nothing about."""
        return [name for name in (*self.numeric, *self.text) if name not in self.chosen]

    @cached_property
    def _named(self) -> dict[str, str]:
        headings = {**{name: name for name in self._open}, **self.chosen}
        return _index({name: [heading] for name, heading in headings.items() if heading})

    @cached_property
    def _synonymous(self) -> dict[str, str]:
        return _index({name: self.synonyms.get(name, ()) for name in self._open})

    @cached_property
    def _in_layouts(self) -> dict[str, str]:
        return _index(*(layout.columns for layout in self.layouts))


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


def under(headings: Sequence[str], header: Sequence[H]) -> list[H]:
    """The columns with one of the `headings`, in the order of those. A bracket matters here."""
    return [c for each in headings for c in header if _joined(c.heading) == _joined(each)]


def _index(*tables: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """Names by the spellings of their headings. An exact spelling beats a joined one."""
    exact = {name_key(h): name for each in tables for name in each for h in each[name]}
    return {_joined(key): name for key, name in exact.items()} | exact


def _lookup(index: Mapping[str, str], heading: str) -> str | None:
    return next(filter(None, map(index.get, _spellings(heading))), None)


def is_one_of(heading: str, headings: Sequence[str]) -> bool:
    """Whether `heading` is one of some `headings`, but for its spelling and a unit in brackets."""
    return any(_joined(each) in _spellings(heading) for each in headings)


@lru_cache(maxsize=4096)
def _spellings(heading: str) -> list[str]:
    """The keys under which a heading is looked up: with its unit in brackets, and then without."""
    key = name_key(heading)
    bare = re.sub(r" ?[(\[].*[)\]]$", "", key) or key
    return [key, _joined(key), bare, _joined(bare)]


@lru_cache(maxsize=4096)
def _joined(heading: str) -> str:
    """Without the marks between words, but with one between numbers: overlap1_2."""
    return re.sub(r"(?<!\d)_|_(?!\d)", "", re.sub(r"[-\s_.:?*]+", "_", name_key(heading)))


def _shown(header: Sequence[Headed]) -> str:
    headings = [column.heading for column in header if column.heading]
    return f"Its header seems to be: {quoted(headings, most=12)}."


def quoted(names: Sequence[str], mark: str = '"', most: int = _SHOWN) -> str:
    """The first few of some names, for a message."""
    shown = ", ".join(f"{mark}{name:.60}{mark}" for name in names[:most])
    return f"{shown}, ..." if len(names) > most else shown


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
    """A name or a code as text. 0123 may be guarded as '0123 or ="0123", and 123 saved as 123.0."""
    return _DRESSED.sub(r"\1\2\3", cell_text(cell))


def name_key(cell: Any) -> str:
    """What two spellings of one name have in common."""
    return " ".join(unicodedata.normalize("NFKC", code_text(cell)).casefold().split())
