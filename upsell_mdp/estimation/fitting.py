"""Fitting a problem's segments to an offer log or a survey."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import pandas as pd

from upsell_mdp.errors import InputError, UpsellWarning
from upsell_mdp.estimation import cautions
from upsell_mdp.estimation.acceptance import Acceptance
from upsell_mdp.estimation.binning import condensed
from upsell_mdp.estimation.draws import posterior_draws
from upsell_mdp.estimation.intervals import estimates
from upsell_mdp.estimation.likelihood import exact_log_likelihood
from upsell_mdp.estimation.markets import Markets, segment_orders
from upsell_mdp.estimation.mode import find_mode
from upsell_mdp.estimation.observations import Observations
from upsell_mdp.estimation.policy import recommend
from upsell_mdp.estimation.posterior import Posterior, template_tables
from upsell_mdp.estimation.result import Diagnostics, Fit
from upsell_mdp.estimation.sources import read_observations
from upsell_mdp.files.tables import Source
from upsell_mdp.model import checks
from upsell_mdp.model.caveats import extrapolation_warnings
from upsell_mdp.model.distributions import Floats
from upsell_mdp.model.fitted import Fitted
from upsell_mdp.model.problem import Problem, require_problem

__all__ = ["Fit", "fit"]


def fit(
    template: Problem,
    *,
    offers: "Source | None" = None,
    survey: "Source | None" = None,
    fit_distributions: bool = False,
    columns: Mapping[str, str | None] | None = None,
    prior_weight: float = 0.0,
    level: float = 0.9,
    policy_draws: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    seed: int | np.random.Generator = 0,
) -> Fit:
    """Estimate the segment shares and overlaps of `template`, and say how sure they are.

    >>> import upsell_mdp as um
    >>> log = pd.DataFrame({"price": [60, 60], "bought": [True, False], "count": [520, 480]})
    >>> fitted = fit(um.load_example("dissimilar"), offers=log).problem
    >>> round(fitted.promotional.segments[0].share, 2)
    0.7

    Args:
        template: The products, season, stock and distributions.
        offers: A DataFrame or file with `price` and `bought`, and optionally `after`, `count` and
            `product`.
        survey: A DataFrame or file with a row a person and a column of prices a product.
        fit_distributions: Fit the distributions' parameters too.
        columns: Other names for columns, as in `{"price": "Paid"}`. None leaves one unread.
        prior_weight: How many shoppers' worth of belief to put in the template's numbers.
        level: The chance that each interval holds.
        policy_draws: How many drawn markets to solve, for the intervals on revenue and price. By
            default 100, or fewer for a large problem.
        encoding, decimal: A file's text encoding and decimal mark, if an error asks for them.
        seed: Fixes the starts and the draws.
    """
    require_problem(template)
    prior_weight = checks.number(prior_weight, 0, 1e12, "prior_weight")
    level = checks.number(level, 0.5, 0.999, "level")
    if policy_draws is not None:
        policy_draws = checks.whole(policy_draws, name="policy_draws")
    rng = np.random.default_rng(checks.seed(seed))
    fit_distributions = checks.flag(fit_distributions, "fit_distributions")
    template = template.replace(fitted=None)
    with _kept_warnings() as kept:
        with _kept_warnings() as about_tables:
            options = {"encoding": encoding, "decimal": decimal}
            if offers is None and survey is None:
                raise InputError(
                    "There is nothing to fit to. Give an offer log, a survey, or both."
                )
            names = [product.name for product in template.products]
            data, readings = read_observations(names, offers, survey, columns or {}, **options)
        result = _fit(template, data, fit_distributions, prior_weight, level, policy_draws, rng)
        prices = data.prices(0)
        fitted = Fitted(
            prices=(prices.min(), prices.max()) if len(prices) else None,
            cautions=(*about_tables, *result.warnings),
        )
        problem = result.problem.replace(fitted=fitted)
        if advice := result.recommendation:
            net = [advice.price - each for each in advice.discounts.values() if each is not None]
            for text in extrapolation_warnings(problem, advice.price, net):
                warnings.warn(text, UpsellWarning, stacklevel=2)
    return dataclasses.replace(result, problem=problem, warnings=tuple(kept), readings=readings)


def _fit(
    template: Problem,
    data: Observations,
    fit_distributions: bool,
    prior_weight: float,
    level: float,
    policy_draws: int | None,
    rng: np.random.Generator,
) -> Fit:
    """The fit, whose `warnings` are the cautions that hold whatever season is solved."""
    brief = condensed(data)
    posterior = Posterior(template, brief, fit_distributions, prior_weight)
    mode = find_mode(posterior, template_tables(template), rng)
    step = mode.step
    point = step.point if prior_weight else _without_unseen_links(posterior, step.point, data)
    log_likelihood = exact_log_likelihood(template, posterior, point, data)
    orders = segment_orders(posterior, point)
    draws = posterior_draws(posterior, mode, orders, rng)
    best, drawn = (Markets(template, posterior, x, orders) for x in (point[None], draws.points))
    problem, numbers = best.problem(0), tuple(estimates(best, drawn, level))
    acceptance = Acceptance(problem)
    logged = acceptance.of_offers(brief)
    recommendation = recommend(problem, drawn, level, policy_draws)
    lasting = (
        *cautions.about_unknowns(posterior, fit_distributions),
        *cautions.about_gaps(problem, brief),
        *cautions.about_segments(problem, brief),
        *(cautions.about_distributions(problem, posterior, step) if fit_distributions else ()),
        *cautions.about_precision(numbers, draws, step),
        *cautions.about_misfit(logged, fit_distributions),
    )
    for text in lasting:
        warnings.warn(text, UpsellWarning, stacklevel=2)
    return Fit(
        problem,
        log_likelihood,
        {each.name: drawn.probability_dissimilar(k) for k, each in enumerate(problem.regular, 1)},
        recommendation,
        level,
        Diagnostics(
            step.solver, step.status, mode.is_global, drawn.count, draws.effective, draws.r_hat
        ),
        warnings=lasting,
        _estimates=numbers,
        _acceptance=pd.concat([*logged, *acceptance.of_survey(data)], ignore_index=True),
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


@contextmanager
def _kept_warnings() -> Iterator[list[str]]:
    """Yield a list that has, after the block, the texts of the package's warnings in it."""
    kept: list[str] = []
    try:
        with warnings.catch_warnings(record=True, action="always", category=UpsellWarning) as seen:
            yield kept
    finally:
        kept += dict.fromkeys(str(w.message) for w in seen if w.category is UpsellWarning)
        for each in seen:
            warnings.warn(each.message, stacklevel=4)
