"""Checks for sales that neither the forecast nor a likely revision of it explains."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from upsell_mdp.display import money
from upsell_mdp.errors import InputError, warn
from upsell_mdp.estimation.updating.evidence import Evidence
from upsell_mdp.estimation.updating.posterior import Posterior
from upsell_mdp.estimation.updating.prior import SLAB
from upsell_mdp.tables.history import sums

_SUSPECT = 4.0  # times the forecast: a wrong table, such as weeks read as days, is then likelier
_SIGNIFICANCE = 0.005  # small, because the test is made again every morning


def check_lone_row(evidence: Evidence, weekly: bool) -> None:
    """One date does not show whether it stands for a day or a week, but its sales may.

    Raises:
        InputError: If they are far too many for a day, or the forecast is from `weekly` data.
            If they are only nearer to a week's, it warns.
    """
    if len(evidence.units) != 1 or evidence.span != 1:
        return
    low, sold, expected = evidence.ratio_interval[0], evidence.units[0], evidence.forecast()[0]
    text = (
        f"The table's one row has {sold:,.0f} units, and the forecast for a day is "
        f"{expected:,.1f}. If the row is a week, give --column week=HEADING for its date. If it "
        f"is a day, give --days-left {evidence.market.season.length - evidence.day[0] - 1}."
    )
    if weekly or low > _SUSPECT:
        raise InputError(text)
    if low > np.sqrt(7):
        warn(text)


def conflicts(posterior: Posterior) -> Iterator[str]:
    """A warning if the sales are far from the forecast, and one if they contradict its curve."""
    evidence = posterior.evidence
    if not len(evidence.units):
        return
    low, high = evidence.ratio_interval
    if low > _SUSPECT or high < 1 / _SUSPECT:
        ratio = _times(evidence.units.sum() / evidence.forecast().sum())
        yield f"Sales are {ratio}. Check the table, or fit again."
    if not evidence.has_one_price:
        yield from _curve(posterior)


def _curve(posterior: Posterior) -> Iterator[str]:
    """Test the response to price, by bands of price b with sales Y_b and fitted means M_b.

    The statistic is the deviance, sum 2 (Y_b log(Y_b / M_b) - Y_b + M_b) / phi, plus the squared
    standard scores of log s and log r in their slabs: the fit may have stretched those to get near.
    It is about chi-squared, with a degree of freedom for each band.
    """
    prior, prices = posterior.prior, posterior.evidence.prices[:, 0]
    band = posterior.evidence.band
    sold, fitted = (
        sums(band, posterior.information * each) for each in (posterior.demand, posterior.fitted)
    )
    factors = (posterior.valuation, prior.valuation_error), (posterior.trend, prior.trend_error)
    statistic = 2 * special.kl_div(sold, fitted).sum() / posterior.dispersion
    statistic += sum((np.log(f.estimate) / (SLAB * error)) ** 2 for f, error in factors if error)
    if special.chdtrc(len(sold), statistic) > _SIGNIFICANCE:
        return
    ratios = sums(band, posterior.evidence.units) / sums(band, posterior.evidence.forecast())
    most, least = (
        f"{_times(ratios[b])} at {money(prices[band == b].mean())}"
        for b in (ratios.argmax(), ratios.argmin())
    )
    yield (
        f"The sales contradict the demand curve: they are {most}, and {least}. No likely change in "
        "traffic, valuations or trend explains that, so today's terms are in doubt. Check the "
        "table for promotions and stock-outs, or fit again with these sales."
    )


def _times(ratio: float) -> str:
    return f"{float(f'{ratio:.2g}'):,g} times the forecast"
