"""The log-likelihood of the data as they were given, with no binning and no prior."""

import numpy as np

from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InputError
from upsell_mdp.estimation.posterior import Posterior
from upsell_mdp.estimation.segments import can_be_fitted
from upsell_mdp.estimation.terms import Seen, Terms, every_term
from upsell_mdp.model.problem import Problem
from upsell_mdp.tables.observations import Observations


def exact_log_likelihood(
    template: Problem, posterior: Posterior, point: Floats, data: Observations
) -> float:
    """The log-likelihood at `point`. A row that the distributions rule out is an error."""
    total = 0.0
    for product, (table, _) in enumerate(posterior.tables(point[None])):
        for terms in every_term(template, data, product):
            logs = posterior.log_chances(point[None], product, table, terms)[0]
            if len(ruled_out := np.flatnonzero(np.isneginf(logs))):
                event = _event(template, product, terms, ruled_out[0])
                remedy = "use wider distributions (a logistic one allows anything)"
                if not posterior.fits_distributions and can_be_fitted(
                    template.promotional.segments
                ):
                    remedy += ", or try --fit-distributions"
                raise InputError(
                    f"In the data {event}, and the distributions leave no chance of that.\n"
                    f"Check the prices and their units, or {remedy}."
                )
            total += float(logs @ terms.weight)
    return total


def _event(template: Problem, product: int, terms: Terms, place: int) -> str:
    verbs = {Seen.ABOVE: "buys", Seen.BELOW: "refuses", Seen.EQUAL: "values"}
    return "somebody " + " and ".join(
        f'{verbs[each.seen[place]]} "{template.products[number].name}" at {each.price[place]:g}'
        for number, each in ((product, terms.own), (0, terms.promotional))
        if each.seen[place] != Seen.NOTHING
    )
