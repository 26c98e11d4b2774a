"""Fitting the segments of a template, or those chosen for a survey, by their posterior.

`fit_observations` finds the mode and draws about it (search.py), turns those points back into
markets, and sets the observed acceptance beside the fitted. Last come its cautions: what a log or
a survey cannot tell, and where the fit is at odds with it.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.estimation import template as templates
from upsell_mdp.estimation.posterior import (
    Posterior,
    condensed,
    exact_log_likelihood,
    template_tables,
)
from upsell_mdp.estimation.result import (
    ACCEPTANCE,
    Advice,
    Diagnostics,
    Estimate,
    Fit,
    acceptance_by,
    centred,
    equal_tailed,
    listed,
)
from upsell_mdp.estimation.search import Draws, Mode, Step, find_mode, posterior_draws
from upsell_mdp.estimation.template import Keys, Settings
from upsell_mdp.model.constraint import combined_limits
from upsell_mdp.model.fitted import Fitted
from upsell_mdp.model.market import Market, shares
from upsell_mdp.model.problem import Problem, Segment
from upsell_mdp.tables.observations import SALES_ALONE, Audience, Observations, Offers

_CURVE_DRAWS = 200  # enough for the ends of a 90% band
_SHARE_DIGITS = 8
_GROUPS = 10  # of prices in a table of acceptance: few enough that each has a visible share


def fit_observations(keys: Keys, data: Observations, settings: Settings) -> Fit:
    """The fit, whose `warnings` are the cautions that hold whatever season is solved."""
    binned, level, policy_draws = condensed(data), settings.level, settings.policy_draws
    assumed = list(_with_traffic(keys, data))
    free = [  # the products whose distributions are to be fitted
        number
        for number, product in enumerate(templates.products(keys))
        if settings.fit_distributions or templates.lacks_parameters(product)
    ]
    template, posterior, mode = _best_mode(keys, binned, free, settings)
    step, point = mode.step, mode.step.point
    if not settings.prior_weight:
        point = _without_unseen_links(posterior, point, data)
    orders = _segment_orders(posterior, point)
    draws = posterior_draws(posterior, mode, orders, settings.rng)

    prices = data.prices(0)
    span = (prices.min(), prices.max()) if len(prices) else None
    if span and "segments" not in keys["promotional"]:  # a chosen curve holds only within the data
        bounds = templates.bounds(combined_limits(template.constraints), *span)
        template = template.constrained(*bounds).replace(fitted=Fitted())
        policy_draws = policy_draws or 0
    markets = Markets(template, posterior, np.vstack([point, draws.points]), orders, level)
    problem, estimates = markets.problem(0), tuple(markets.estimates())
    acceptance = Acceptance(problem)
    logged = [acceptance.of_offers(*each) for each in sorted(binned.offers.items())]
    warnings = (
        *assumed,
        *_about_unknowns(posterior, bool(free)),
        *_about_gaps(problem, binned),
        *_about_outliers(problem, binned),
        *_about_segments(problem, binned),
        *(_about_distributions(problem, posterior, step) if free else ()),
        *_about_precision(estimates, draws, step),
        *_about_misfit(logged, bool(free)),
    )
    count = len(draws.points)
    return Fit(
        problem.replace(fitted=Fitted(prices=span)),
        exact_log_likelihood(template, posterior, point, data),
        {each.name: markets.probability_dissimilar(k) for k, each in enumerate(problem.regular, 1)},
        Advice(problem, markets.drawn, level, policy_draws),
        level,
        Diagnostics(step.solver, step.status, mode.is_global, count, draws.effective, draws.r_hat),
        warnings=warnings,
        _estimates=estimates,
        _acceptance=pd.concat([*logged, *acceptance.of_survey(data)], ignore_index=True),
        _curve=markets.curve,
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


def _best_mode(
    keys: Keys, data: Observations, free: Collection[int], settings: Settings
) -> tuple[Problem, Posterior, Mode]:
    """The mode. If no product states its segments, Schwarz's criterion gives each one or two."""
    products, found = templates.products(keys), {}
    prices = [data.prices(number) for number in range(len(products))]
    for count in (2,) if any("segments" in each for each in products) else (1, 2):
        template = Problem(**templates.completed(keys, prices, count))
        posterior = Posterior(template, data, free, settings.prior_weight)
        mode = find_mode(posterior, template_tables(template), settings.rng)
        penalty = len(posterior.limits) * np.log(posterior.sample_size / len(products))
        found[penalty - 2 * posterior.height(mode.step.point)] = template, posterior, mode
    return found[min(found)]


def _without_unseen_links(posterior: Posterior, point: Floats, data: Observations) -> Floats:
    """Make a product independent of the promotion where no data say otherwise.

    The likelihood is the same for any overlap there, and this one suggests no discount.
    """
    tables = [table[0] for table, _ in posterior.tables(point[None])]
    for product in range(1, len(tables)):
        if not data.links(product):
            tables[product] = np.outer(tables[product].sum(axis=1), tables[0])
    return posterior.with_tables(point, tables)


class Product(NamedTuple):
    """One product in each of many markets. Every array has the market as its first axis.

    Attributes:
        template: Its segments as they were stated.
        segments: The keys of each that were fitted.
        table: The joint shares of its segments and the promotional product's.
        overlap: The same, with rows that add up to 1.
        centres: About what each segment would pay on average.
    """

    template: list[Segment]
    segments: list[dict[str, Floats]]
    table: Floats
    overlap: Floats
    centres: Floats

    def segments_in(self, market: int) -> list[Segment]:
        return [
            stated.replace(**{key: _tidy(values[market], key) for key, values in fitted.items()})
            for stated, fitted in zip(self.template, self.segments, strict=True)
        ]


class Markets:
    """The markets at some points: first the mode, and then the draws.

    Each product's segments are put in the given `orders`. Intervals hold with the chance `level`.
    """

    def __init__(
        self,
        template: Problem,
        posterior: Posterior,
        points: Floats,
        orders: Sequence[Ints],
        level: float,
    ) -> None:
        self._template, self._draws, self._level = template, len(points) - 1, level
        self._products: list[Product] = []
        for stated, block, order, (table, _) in zip(
            template.products, posterior.blocks, orders, posterior.tables(points), strict=True
        ):
            x, totals = points[:, block.segment_span], table.sum(axis=2)
            fitted = block.segments.parameters(x)
            if block.shares.held is None:
                fitted = [{"share": w} | each for w, each in zip(totals.T, fitted, strict=True)]
            table = table[:, order][:, :, orders[0] if self._products else [0]]
            product = Product(
                [stated.segments[i] for i in order],
                [fitted[i] for i in order],
                table,
                table / totals[:, order, None],
                block.segments.centres(x)[:, order],
            )
            self._products.append(product)

    def problem(self, market: int) -> Problem:
        """The template with one market's numbers."""
        (promotional, *regular), template = self._products, self._template
        return template.replace(
            promotional=template.promotional.replace(segments=promotional.segments_in(market)),
            regular=[
                stated.replace(
                    segments=fitted.segments_in(market),
                    overlap=fitted.overlap[market].round(_SHARE_DIGITS).tolist(),
                )
                for stated, fitted in zip(template.regular, regular, strict=True)
            ],
        )

    def drawn(self, count: int) -> list[Problem]:
        """At most so many of the drawn markets, evenly spaced."""
        places = np.linspace(1, self._draws, min(count, self._draws), dtype=int)
        return list(map(self.problem, places))

    @cached_property
    def _for_curve(self) -> list[Market]:
        return list(map(Market.of, [self.problem(0), *self.drawn(_CURVE_DRAWS)]))

    def curve(self, prices: Floats) -> pd.DataFrame:
        """What `Fit.demand` gives."""
        sold = [each.acceptance(prices[:, None]) @ each.expected_offers for each in self._for_curve]
        units = np.divide(sold, self._template.season.length)
        low, high = equal_tailed(units[1:], units[0], self._level)
        return pd.DataFrame({"price": prices, "units_per_day": units[0], "low": low, "high": high})

    def estimates(self) -> Iterator[Estimate]:
        """Every number that was fitted, with its interval."""
        for stated, product in zip(self._template.products, self._products, strict=True):
            numbers: list[Any] = [
                (i, key, None, values)
                for i, segment in enumerate(product.segments, 1)
                for key, values in segment.items()
            ]
            if stated is not self._template.promotional:
                cells = np.ndindex(product.overlap.shape[1:])
                numbers += [(i + 1, "overlap", j + 1, product.overlap[:, i, j]) for i, j in cells]
            for segment, key, column, values in numbers:
                interval: Any = centred if key in ("share", "overlap") else equal_tailed
                mode = float(values[0])
                ends = interval(values[1:], mode, self._level)
                yield Estimate(stated.name, segment, key, column, mode, *ends)

    def probability_dissimilar(self, product: int) -> float:
        """The share of draws in which the two reservation prices are negatively correlated.

        With two segments a side this is the paper's Definition 1, by its Proposition 1.
        """
        own, promotional = self._products[product], self._products[0]
        table = own.table
        if min(table.shape[1:]) == 1:
            return 0.0
        excess = table - table.sum(axis=2, keepdims=True) * table.sum(axis=1, keepdims=True)
        worths = _untied(own.centres), _untied(promotional.centres)
        return float(np.mean(np.einsum("mij,mi,mj->m", excess, *worths)[1:] < 0))


def _segment_orders(posterior: Posterior, point: Floats) -> list[Ints]:
    """Each product's segments, from dearest to cheapest if fitted, and else as they stand."""
    return [
        np.argsort(-block.segments.centres(point[None, block.segment_span])[0], kind="stable")
        if block.segments.is_free
        else np.arange(len(block.prior))
        for block in posterior.blocks
    ]


def _untied(centres: Floats) -> Floats:
    """Centres from 0, where of two equal segments the first counts as the dearer."""
    return centres - centres[:, :1] - 1e-9 * np.arange(centres.shape[1])


def _tidy(value: Any, key: str) -> float:
    """A fitted number without the digits that mean nothing."""
    return round(float(value), _SHARE_DIGITS) if key == "share" else float(f"{value:.9g}")


class Acceptance:
    """Tables of observed and fitted acceptance, with a row for each audience and price."""

    def __init__(self, problem: Problem) -> None:
        self._products: Any = problem.products
        self._mixes = Market.of(problem).segment_probabilities

    def of_offers(self, audience: Audience, offers: Offers) -> pd.DataFrame:
        """The table for one audience's condensed `offers`, with neighbouring prices together."""
        price, bought, count, bins = offers
        bins = np.unique(np.asarray(bins), return_inverse=True)[1]
        if bins.max() >= _GROUPS:
            sizes = np.bincount(bins, count)
            bins = np.floor(_GROUPS * (sizes.cumsum() - sizes / 2) / sizes.sum())[bins]
        return self._table(audience, bins, price=price, count=count, observed=bought)

    def of_survey(self, data: Observations) -> Iterator[pd.DataFrame]:
        """The acceptance in a survey, as if each person had been offered each of some prices."""
        for product, own in data.answers.items():
            asked = {Audience(product, 0): own}
            if product and data.surveyed_with(product):
                asked[Audience(0, product)] = data.answers[0][own >= self._products[product].price]
            for audience, answers in asked.items():
                given = answers[~np.isnan(answers)]
                if len(given):
                    prices = np.unique(np.quantile(given, (np.arange(_GROUPS) + 0.5) / _GROUPS))
                    cells = {
                        "count": len(given),
                        "observed": (given >= prices[:, None]).mean(axis=1),
                    }
                    yield self._table(audience, prices, price=prices, **cells)

    def _table(self, audience: Audience, groups: Any, **cells: Any) -> pd.DataFrame:
        """One audience's table, from `cells` of price, count and observed share."""
        product, after = self._products[audience.product], self._products[audience.after]
        mix = self._mixes[audience.after]
        if audience.product:
            mix = shares(product)
        cells["fitted"] = mix @ [each.curve.survival(cells["price"]) for each in product.segments]
        names = {"product": product.name, "after": after.name if audience.after else ""}
        return acceptance_by(groups, cells).assign(**names)[ACCEPTANCE]


_ALIKE = 0.05  # a gap in acceptance that no ordinary log can resolve
_VAGUE = 0.5  # the width of an interval on a chance
_MISFIT_CHANCE, _MISFIT_GAP = 1e-4, 0.02  # a misfit must be both beyond doubt and large
_OUTLYING = 1e-6  # the chance that anybody in the data would be so far out
_DISAGREEING = 1.1  # R-hat


def _about_unknowns(posterior: Posterior, fit_distributions: bool) -> Iterator[str]:
    """A template that leaves the fit no number to change."""
    if not len(posterior.limits):
        advice = "" if fit_distributions else " Give --fit-distributions, or add a segment."
        yield f"The template has nothing to fit, so its numbers are returned unchanged.{advice}"


def _about_gaps(problem: Problem, data: Observations) -> Iterator[str]:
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
    for outcome, lacking, hint in (True, "refusals", f" {SALES_ALONE}"), (False, "purchases", ""):
        names = [p.name for k, p in enumerate(problem.products) if data.outcomes(k) == {outcome}]
        if names:
            yield (
                f"The log has no {lacking} of {listed(names)}. Unless there truly were none, the "
                f"fit is misled: a log needs every offer, taken or not.{hint}"
            )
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


def _about_segments(problem: Problem, data: Observations) -> Iterator[str]:
    """Segments that behave alike at every price at which they were seen."""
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


def _about_distributions(problem: Problem, posterior: Posterior, step: Step) -> Iterator[str]:
    """Distributions that could not be fitted, or only in part."""
    kept, limited, few = [], [], []
    for product, block in zip(problem.products, posterior.blocks, strict=True):
        limits, x = block.segments.limits, step.point[block.segment_span]
        if not block.segments.is_free:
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


def _about_precision(estimates: Iterable[Estimate], draws: Draws, step: Step) -> Iterator[str]:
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


def _about_misfit(tables: Sequence[pd.DataFrame], fitted_distributions: bool) -> Iterator[str]:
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
        remedy = "Check the template's distributions, or try --fit-distributions."
        if fitted_distributions:
            remedy = "Try more segments or another distribution, and check the data at that price."
        yield (
            f'The fit is at odds with the log: {row["observed"]:.0%} bought "{row["product"]}"'
            f"{after} at about {row['price']:.4g}, and the fit says {row['fitted']:.0%}. Do not "
            f"trust the intervals. {remedy}"
        )
