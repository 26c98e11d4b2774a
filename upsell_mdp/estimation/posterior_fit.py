"""Fitting the segments of a template, or those chosen for a survey, by their posterior."""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from upsell_mdp.dtypes import Floats
from upsell_mdp.estimation import cautions
from upsell_mdp.estimation import template as templates
from upsell_mdp.estimation.acceptance import Acceptance
from upsell_mdp.estimation.binning import condensed
from upsell_mdp.estimation.demand_curve import PosteriorDemand
from upsell_mdp.estimation.draws import posterior_draws
from upsell_mdp.estimation.intervals import estimates
from upsell_mdp.estimation.likelihood import exact_log_likelihood
from upsell_mdp.estimation.markets import Markets, segment_orders
from upsell_mdp.estimation.mode import Mode, find_mode
from upsell_mdp.estimation.policy import recommend
from upsell_mdp.estimation.posterior import Posterior, template_tables
from upsell_mdp.estimation.result import Diagnostics, Fit
from upsell_mdp.estimation.settings import Settings
from upsell_mdp.estimation.template import Keys
from upsell_mdp.model.fitted import Fitted
from upsell_mdp.model.problem import Problem
from upsell_mdp.tables.observations import Observations


def fit_observations(keys: Keys, data: Observations, settings: Settings) -> Fit:
    """The fit, whose `warnings` are the cautions that hold whatever season is solved."""
    binned, level = condensed(data), settings.level
    assumed = list(_with_traffic(keys, data))
    template, posterior, mode = min(_candidates(keys, binned, settings), key=_information_criterion)
    step = mode.step
    point = (
        step.point if settings.prior_weight else _without_unseen_links(posterior, step.point, data)
    )
    orders = segment_orders(posterior, point)
    draws = posterior_draws(posterior, mode, orders, settings.rng)
    prices = data.prices(0)
    span = (prices.min(), prices.max()) if len(prices) else None
    policy_draws = settings.policy_draws
    if span and "segments" not in keys["promotional"]:
        template = templates.bounded(template, *span).replace(fitted=Fitted())
        policy_draws = policy_draws or 0
    best, drawn = (Markets(template, posterior, x, orders) for x in (point[None], draws.points))
    problem, numbers = best.problem(0), tuple(estimates(best, drawn, level))
    acceptance = Acceptance(problem)
    logged, searched = acceptance.of_offers(binned), bool(_free(keys, settings))
    warnings = (
        *assumed,
        *cautions.about_unknowns(posterior, searched),
        *cautions.about_gaps(problem, binned),
        *cautions.about_segments(problem, binned),
        *(cautions.about_distributions(problem, posterior, step) if searched else ()),
        *cautions.about_precision(numbers, draws, step),
        *cautions.about_misfit(logged, searched),
    )
    return Fit(
        problem.replace(fitted=Fitted(prices=span)),
        exact_log_likelihood(template, posterior, point, data),
        {each.name: drawn.probability_dissimilar(k) for k, each in enumerate(problem.regular, 1)},
        recommend(problem, drawn, level, policy_draws),
        level,
        Diagnostics(
            step.solver, step.status, mode.is_global, drawn.count, draws.effective, draws.r_hat
        ),
        warnings=warnings,
        _estimates=numbers,
        _acceptance=pd.concat([*logged, *acceptance.of_survey(data)], ignore_index=True),
        _demand=PosteriorDemand(problem, drawn),
    )


def _with_traffic(keys: Keys, data: Observations) -> Iterator[str]:
    """Put visits in `keys` for each product that has none, and say what was assumed."""
    products = templates.products(keys)
    lacking = [each for each in products if not {"visits_per_day", "arrival"} & each.keys()]
    if not lacking or "days" not in keys or not len(prices := data.prices(0)):
        return
    if "visits_per_day" not in products[0]:  # about half accept the median price
        audiences = 1 + len(keys["regular"]) / 2
        visits = float(f"{2 * max(products[0]['stock'], 1) / keys['days'] / audiences:.3g}")
        products[0]["visits_per_day"] = visits
        yield templates.assumed_traffic(visits, float(np.median(prices)))
    if regular := [each for each in lacking if each is not products[0]]:
        yield (
            "Each regular product without visits_per_day is assumed to have as many shoppers as "
            "the promotional one. Edit those lines."
        )
    for each in regular:
        each["visits_per_day"] = products[0]["visits_per_day"]


def _free(keys: Keys, settings: Settings) -> Collection[int]:
    """The products whose distributions are to be fitted."""
    return [
        number
        for number, product in enumerate(templates.products(keys))
        if settings.fit_distributions or templates.lacks_parameters(product)
    ]


def _candidates(
    keys: Keys, data: Observations, settings: Settings
) -> Iterator[tuple[Problem, Posterior, Mode]]:
    """The modes with one segment and with two for the products that state none."""
    products = templates.products(keys)
    prices = [data.prices(number) for number in range(len(products))]
    for count in (2,) if any("segments" in each for each in products) else (1, 2):
        template = Problem(**templates.completed(keys, prices, count))
        posterior = Posterior(template, data, _free(keys, settings), settings.prior_weight)
        yield template, posterior, find_mode(posterior, template_tables(template), settings.rng)


def _information_criterion(candidate: tuple[Problem, Posterior, Mode]) -> float:
    """Schwarz's: lower is better."""
    _, posterior, mode = candidate
    log_density = posterior.log_density(mode.step.point[None]).sum()
    return (
        len(posterior.limits) * np.log(posterior.sample_size / len(posterior.blocks))
        - 2 * log_density
    )


def _without_unseen_links(posterior: Posterior, point: Floats, data: Observations) -> Floats:
    """Make a product independent of the promotion where no data say otherwise.

    The likelihood is the same for any overlap there, and this one suggests no discount.
    """
    tables = [table[0] for table, _ in posterior.tables(point[None])]
    for product in range(1, len(tables)):
        if not data.links(product):
            tables[product] = np.outer(tables[product].sum(axis=1), tables[0])
    return posterior.with_tables(point, tables)
