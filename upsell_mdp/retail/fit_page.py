"""A fit as one HTML page that needs no network and runs no scripts."""

from collections.abc import Iterator
from dataclasses import replace

from upsell_mdp.estimation.result import Fit, summary
from upsell_mdp.files import PathLike, replacing
from upsell_mdp.retail import fit_effect_plots, fit_plots
from upsell_mdp.retail.canvas import Picture, svg_url
from upsell_mdp.retail.page import render


def write_fit_report(fit: Fit, path: PathLike) -> None:
    """Write the estimates of `fit`, its cautions, pictures and what it read to `path`."""
    prices = fit.problem.fitted and fit.problem.fitted.prices
    page = render(
        "fit.html",
        fit=fit,
        summary=summary(fit),
        ends=fit.demand(sorted(set(prices))).to_dict("records") if prices else [],
        pictures=list(_pictures(fit)),
        readings=[(replace(each, notes=()), each.notes) for each in fit.readings],
    )
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def _pictures(fit: Fit) -> Iterator[Picture]:
    yield Picture(
        svg_url(fit_plots.demand, fit),
        "The fitted units by price, with their interval and the sales. The table has some values.",
        "The band is for average demand. Single days scatter more widely.",
    )
    if len(fit.sales()):
        yield from _of_history(fit)
        yield Picture(
            svg_url(fit_plots.history, fit),
            "The price over time, and how far sales were above or below the fit.",
            "Sales that stay on one side of 0 show something that the fit misses.",
        )
    if fit.problem.regular or fit.sales().empty:
        yield Picture(
            svg_url(fit_plots.acceptance, fit),
            "The fitted and the observed share of offers accepted, by price and audience.",
            "An audience whose line falls faster is the one to gain from a discount.",
        )


def _of_history(fit: Fit) -> Iterator[Picture]:
    yield Picture(
        svg_url(fit_effect_plots.course, fit),
        "The level of demand over the data, and as it is carried into the season ahead.",
        "The line is flat unless the data support a trend. Prices are set for the orange part.",
    )
    if test := fit.backtest:
        yield Picture(
            svg_url(fit_effect_plots.backtest, fit),
            f"The last weeks sold {test.sold:,.0f} units, and {test.forecast:,.0f} were forecast.",
            f"In all, sales were {abs(test.error):.0%} {'below' if test.error < 0 else 'above'} a "
            "forecast that knew their prices, and nothing of their sales.",
        )
    kinds = set(fit.effects()["kind"])
    if kinds - {"store"}:
        yield Picture(
            svg_url(fit_effect_plots.effects, fit),
            "The factor by which the trend, each control and each weekday multiplies sales.",
            "A control counts against 0, and a weekday against an average day.",
        )
    if "store" in kinds:
        yield Picture(
            svg_url(fit_effect_plots.stores, fit),
            "Each store's sales at a common price, as a share of the fitted demand.",
            "All stores respond to the price alike. Only their levels differ.",
        )
