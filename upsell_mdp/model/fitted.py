"""What a fitted problem remembers of its data."""

from typing import Annotated, Any

from pydantic import PlainValidator

from upsell_mdp.errors import InputError
from upsell_mdp.model import checks
from upsell_mdp.model.schema import Part


def _price_range(value: Any) -> tuple[float, ...] | None:
    if value is None:
        return None
    if len(ends := checks.numbers(value, 0)) != 2 or ends[0] > ends[1]:
        raise InputError(f"must be the lowest price and then the highest, not {list(ends)}.")
    return ends


def _sentences(value: Any) -> tuple[str, ...]:
    if checks.is_list(value) and all(isinstance(each, str) for each in value):
        return tuple(map(str, value))
    raise InputError(f"must be a list of sentences in quotes, not {checks.shown(value)}.")


class Fitted(Part):
    """The `[fitted]` table of a problem file: the limits of the data behind its numbers.

    It changes no result. Whatever advises a price repeats it as warnings.

    Attributes:
        prices: The lowest and the highest price of the promotional product in the data.
        cautions: What the fit warned of.
    """

    prices: Annotated[tuple[float, float] | None, PlainValidator(_price_range)] = None
    cautions: Annotated[tuple[str, ...], PlainValidator(_sentences)] = ()
