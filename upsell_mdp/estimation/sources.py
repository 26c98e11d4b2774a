"""Reading the tables that a fit of offers and answers learns from."""

from collections.abc import Mapping, Sequence
from typing import Any

from upsell_mdp.estimation.observations import Observations
from upsell_mdp.estimation.offer_log import LOG_COLUMNS, read_offers
from upsell_mdp.estimation.survey import read_survey
from upsell_mdp.files.headers import choices
from upsell_mdp.files.reading import Reading
from upsell_mdp.files.tables import Source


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
