"""What a log or a survey cannot tell, and where the fit is at odds with it, in plain words."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special

from upsell_mdp.estimation.posterior import Posterior
from upsell_mdp.estimation.result import Estimate, listed
from upsell_mdp.estimation.search import Draws, Step
from upsell_mdp.model.problem import Problem
from upsell_mdp.tables.observations import SALES_ALONE, Audience, Observations

_ALIKE = 0.05  # a gap in acceptance that no ordinary log can resolve
_VAGUE = 0.5  # the width of an interval on a chance
_MISFIT_CHANCE, _MISFIT_GAP = 1e-4, 0.02  # a misfit must be both beyond doubt and large
_OUTLYING = 1e-6  # the chance that anybody in the data would be so far out
_DISAGREEING = 1.1  # R-hat


def about_unknowns(posterior: Posterior, fit_distributions: bool) -> Iterator[str]:
    """A template that leaves the fit no number to change."""
    if not len(posterior.limits):
        advice = "" if fit_distributions else " Give --fit-distributions, or add a segment."
        yield f"The template has nothing to fit, so its numbers are returned unchanged.{advice}"


def about_gaps(problem: Problem, data: Observations) -> Iterator[str]:
    """What the data leave out."""
    sizes = {k: len(product.segments) for k, product in enumerate(problem.regular, 1)}
    regular = {k: problem.regular[k - 1].name for k in sizes if sizes[k] > 1}
    prices, promotional = np.unique(data.prices(0)), problem.promotional
    if len(prices) == 0:
        yield f'The data have nothing on "{promotional.name}", so its segments are a guess.'
    if len(prices) == 1:
        yield (
            f'The data have only one price for "{promotional.name}" ({prices[0]:g}), so they '
            "cannot identify how demand changes with price. That is assumed, not fitted."
        )
    for outcome, lacking in ((True, "refusals"), (False, "purchases")):
        if names := [
            p.name for k, p in enumerate(problem.products) if data.outcomes(k) == {outcome}
        ]:
            yield (
                f"The log has no {lacking} of {listed(names)}. Unless there truly were none, the "
                f"fit is misled: a log needs every offer, taken or not. {SALES_ALONE * outcome}"
            ).rstrip()
    if len(promotional.segments) == 1:
        return
    if len(prices) and Audience(0, 0) not in data.offers and 0 not in data.answers:
        yield (
            "The log has no direct shoppers (rows with an empty after), so it can hardly identify "
            "the promotional shares or tell whether buyers differ from them."
        )
    if unlinked := [name for k, name in regular.items() if not data.links(k)]:
        yield (
            f"There are no upsell rows or joint survey answers for {listed(unlinked)}, so the "
            "data cannot identify the overlap. It comes from the prior."
        )
    if held := [name for k, name in regular.items() if not len(data.prices(k))]:
        yield (
            f"The shares of {listed(held)} are kept from the template, and the intervals take "
            "them as exact. Rows with that name in the product column would inform them."
        )
    only_logged = [k for k in regular if data.links(k) and not data.surveyed_with(k)]
    if many := [regular[k] for k in only_logged if sizes[k] > 2]:
        yield (
            f"With more than two segments for {listed(many)}, a log identifies the buyers' mix, "
            "which is what prices depend on, but not each row of the overlap."
        )


def about_segments(problem: Problem, data: Observations) -> Iterator[str]:
    """Segments that behave alike at every price at which they were seen, and outliers."""
    yield from _about_outliers(problem, data)
    alike: dict[tuple[int, int], list[str]] = {}
    for number, product in enumerate(problem.products):
        prices = data.prices(number)
        if number and Audience(0, number) in data.offers:
            prices = np.append(prices, problem.regular[number - 1].price)
        chances = enumerate((segment.curve.survival(prices) for segment in product.segments), 1)
        for (i, one), (j, other) in combinations(chances, 2):
            if len(prices) and np.abs(one - other).max() < _ALIKE:
                alike.setdefault((i, j), []).append(product.name)
    for (i, j), names in alike.items():
        yield (
            f"Segments {i} and {j} of {listed(names)} look alike at the prices in the data, which "
            "therefore cannot identify their shares or overlap. One segment may do for both."
        )


def _about_outliers(problem: Problem, data: Observations) -> Iterator[str]:
    """Answers and outcomes that no segment would give, even among so many people."""
    for number, product in enumerate(problem.products):
        answers = data.answers.get(number, np.empty(0))
        seen = [("values", answers[answers > 0], side) for side in (True, False)]
        for audience, offers in data.offers.items():
            if audience.product == number:
                seen.append(("buys", offers.price[offers.bought], True))
                seen.append(("refuses", offers.price[~offers.bought], False))
        rarest = _OUTLYING / max(data.weights(number).sum(), 1)
        for verb, prices, is_high in (each for each in seen if len(each[1])):
            price = prices.max() if is_high else prices.min()
            accepting = np.array([each.curve.survival(price) for each in product.segments])
            if (accepting if is_high else 1 - accepting).max() < rarest:
                yield (
                    f'Somebody {verb} "{product.name}" at {price:g}, an outlier for every segment. '
                    "It counts in the fit, and may sway it: check that row and its units."
                )
                break


def about_distributions(problem: Problem, posterior: Posterior, step: Step) -> Iterator[str]:
    """Distributions that could not be fitted, or only in part."""
    kept, limited, few = [], [], []
    for product, block in zip(problem.products, posterior.blocks, strict=True):
        limits, x = block.segments.limits, step.point[block.segment_span]
        if not len(limits):
            kept.append(product.name)
        elif ((np.abs(limits - x[:, None]) < 1e-3) & (limits != 0)).any():
            limited.append(product.name)
        if not block.segments.is_informed:
            few.append(product.name)
    if kept:
        yield (
            f"The distributions of {listed(kept)} are kept from the template: fitting them needs "
            "data at several prices, and continuous distributions of the file format."
        )
    if few:
        yield f"Too few distinct prices: the data cannot identify the curves of {listed(few)}."
    if limited:
        yield (
            f"A segment of {listed(limited)} is as narrow, wide, cheap or dear as the fit allows, "
            "so the data do not identify it. Try fewer segments or another distribution."
        )


def about_precision(estimates: Iterable[Estimate], draws: Draws, step: Step) -> Iterator[str]:
    """Numbers that are vague, and computations that fell short."""
    chances = (each for each in estimates if each.is_chance)
    if vague := list(dict.fromkeys(e.product for e in chances if e.high - e.low > _VAGUE)):
        yield (
            f"The data say little about the shares or overlap of {listed(vague)}: an interval "
            f"is more than {_VAGUE} wide."
        )
    if draws.r_hat > _DISAGREEING:
        yield (
            f"The posterior draws have not settled (R-hat {draws.r_hat:.2f}), so the intervals "
            "are rough and may be too narrow. The unknowns may be too many for the data."
        )
    if step.status != "optimal":
        yield f"The solver {step.solver} ended as {step.status}, so the mode may be slightly off."


def about_misfit(tables: Sequence[pd.DataFrame], fitted_distributions: bool) -> Iterator[str]:
    """The worst of the audiences in a log that fail Pearson's test by a margin that matters."""
    misfits = []
    for table in tables:
        gap, count, fitted = table["observed"] - table["fitted"], table["count"], table["fitted"]
        terms = count * gap**2 / (fitted * (1 - fitted) + 1 / count)
        chance = special.chdtrc(len(table), terms.sum()) * len(tables)
        if chance < _MISFIT_CHANCE and gap.abs().max() > _MISFIT_GAP:
            misfits.append((terms.max(), table.loc[terms.idxmax()]))
    if misfits:
        row = max(misfits, key=lambda misfit: misfit[0])[1]
        after = f' after "{row["after"]}"' if row["after"] else ""
        yield (
            f'The fit is at odds with the log: {row["observed"]:.0%} bought "{row["product"]}"'
            f"{after} at about {row['price']:.4g}, and the fit says {row['fitted']:.0%}. Do not "
            f"trust the intervals. {_remedy(fitted_distributions)}"
        )


def _remedy(fitted_distributions: bool) -> str:
    if fitted_distributions:
        return "Try more segments or another distribution, and check the data at that price."
    return "Check the template's distributions, or try --fit-distributions."
