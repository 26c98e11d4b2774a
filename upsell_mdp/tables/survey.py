"""Reading a survey: a row for each person, and a column of reservation prices for each product."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InputError
from upsell_mdp.tables.headers import Columns
from upsell_mdp.tables.reading import Reading
from upsell_mdp.tables.tables import Source, read_table

_WEIGHTS = ("count", "weight", "weights", "respondents", "people", "frequency", "qty", "n")


def read_survey(
    source: Source, names: Sequence[str], chosen: Mapping[str, str | None], **options: Any
) -> tuple[dict[int, Floats], Reading]:
    """Each person's answers by product number, with NaN for none, and the account of the table.

    Args:
        source: A file or DataFrame.
        names: The products' names, the promotional one first.
        chosen: The user's own headings, by product.
        options: As for `read_table`.

    Raises:
        InputError: If the table has faults, or no price above 0.
    """
    table = read_table(source, Columns(names, chosen=chosen), label="survey", **options)
    answers = {k: table.prices(name, blanks=True) for k, name in enumerate(names) if name in table}
    table.check()
    prices = np.column_stack(list(answers.values()))
    if len(prices) > 5 and np.nanmax(prices[-1], initial=0) > 0:  # an unlabelled row of totals?
        sums = np.nansum(prices[:-1], axis=0)
        if np.allclose(np.nan_to_num(prices[-1]), sums, rtol=1e-4):
            table.fault(len(prices) - 1, None, "is the sum of the rows above. Remove it.")
            table.check()
    if absent := [f'"{name}"' for name in names if name not in table and name not in chosen]:
        table.warn(f"has no column for {', '.join(absent[:5])}{', ...' * (len(absent) > 5)}.")
    for k in [k for k, column in answers.items() if not (column > 0).any()]:
        table.warn(f'the column "{table.heading(names[k])}" has no price above 0, and is not used.')
        table.ignore(names[k])
        del answers[k]
    if not answers:
        raise InputError(f"{table.source}: has no price above 0.")
    if len(blank := np.flatnonzero(np.isnan(prices).all(axis=1))):
        row = table.row_number(blank[0])
        table.warn(f"{len(blank):,} of its rows have no price at all. The first is row {row}.")
    reading = table.finish()
    for heading in reading.ignored:
        if heading.casefold() in _WEIGHTS:
            table.warn(f'the column "{heading}" is ignored: every row counts as one person.')
    return answers, reading
