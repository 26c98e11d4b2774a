"""Reading the tables that a fit of offers and answers learns from."""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from upsell_mdp.display import count
from upsell_mdp.errors import InputError, suggestion, warn
from upsell_mdp.estimation.template import Keys
from upsell_mdp.tables.headers import Columns, cell_text, choices, name_key
from upsell_mdp.tables.numerals import read_numeral
from upsell_mdp.tables.observations import Observations
from upsell_mdp.tables.offer_log import LOG_COLUMNS, read_offers
from upsell_mdp.tables.reading import Reading, listening
from upsell_mdp.tables.survey import read_survey
from upsell_mdp.tables.tables import Source, read_table

_LABEL = re.compile(
    r"(^|[ _])id$|^(unnamed|column \d)|^(respondent|person|subject|participant|row|index|no|age)$"
)


def read_observations(
    names: Sequence[str],
    offers: "Source | None",
    survey: "Source | None",
    columns: Mapping[str, str | None],
    **options: Any,
) -> tuple[Observations, tuple[Reading, ...]]:
    """Read a log, a survey or both.

    Args:
        names: The products that the tables speak of, the promotional one first.
        offers, survey: Files or DataFrames.
        columns: By column, the table's own heading, or None for a column not to be read.
        options: As for `read_table`.

    Returns:
        The data, and the account of each table.

    Raises:
        InputError: If a table has faults.
    """
    known = {name_key(name) for name in (*LOG_COLUMNS, *names)}
    if survey is not None and isinstance(columns, Mapping):  # any heading may be left unread
        columns = {n: h for n, h in columns.items() if h or name_key(n) in known}
    in_log, in_survey = choices(
        columns, LOG_COLUMNS if offers is not None else (), names if survey is not None else ()
    )
    data, readings = Observations({}, {}), []
    if offers is not None:
        logged, reading = read_offers(offers, names, in_log, **options)
        data.offers.update(logged)
        readings.append(reading)
    if survey is not None:
        answers, reading = read_survey(survey, names, in_survey, **options)
        data.answers.update(answers)
        readings.append(reading)
    return data, tuple(readings)


def product_names(
    keys: Keys, survey: "Source | None", columns: Mapping[str, str | None], **options: Any
) -> list[str]:
    """The template's products or, if it has no segments or regular products, the survey's too.

    Those are its columns of numbers, less a row number and any that `columns` leaves unread. They
    are added to `keys`.

    Raises:
        InputError: If it is unclear which column is the promotional product.
    """
    promotional = keys["promotional"]
    if survey is not None and not keys["regular"] and "segments" not in promotional:
        chosen = {name_key(each) for pair in columns.items() for each in pair}
        found = [h for h in _price_headings(survey, options) if name_key(h) not in chosen]
        found += [name for name, heading in columns.items() if heading and name not in LOG_COLUMNS]
        if "name" not in promotional and len(found) != 1:
            listed = ", ".join(f'"{name}"' for name in found[:8]) or "it has no column of prices"
            raise InputError(f"Name the survey's product to price with --promotional: {listed}.")
        name = promotional.setdefault("name", found[0] if found else "")
        others = [each for each in found if not Columns([name]).match(each)]
        if len(others) == len(found):
            raise InputError(f'The survey has no prices for "{name}". {suggestion(name, found)}')
        keys["regular"] = [{"name": each} for each in others]
        if others:
            text = (
                f'{count(len(others), "other column")} of the survey, such as "{others[0]}", count '
                "as regular products, priced at the median answer. --column NAME= leaves one out."
            )
            warn(text)
    names = [promotional.get("name", "promotional"), *(each["name"] for each in keys["regular"])]
    return list(map(cell_text, names))


def _price_headings(survey: Source, options: Mapping[str, Any]) -> list[str]:
    with listening(lambda reading: None), warnings.catch_warnings(action="ignore"):
        headings = read_table(survey, Columns(()), label="survey", **options).finish().ignored
        wanted = [each for each in headings if not _LABEL.search(name_key(each))]
        table = read_table(survey, Columns(wanted), label="survey", **options)
    cells = {name: map(cell_text, table.distinct(name)) for name in table}
    numeric = {name: [bool(read_numeral(c).values) for c in each] for name, each in cells.items()}
    return [name for name, flags in numeric.items() if 2 * sum(flags) > len(flags)]
