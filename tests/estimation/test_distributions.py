"""Fitting the distributions too, on simulated data and on the public data."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import upsell_mdp as um
from tests.estimation.shoppers import DISSIMILAR, EVEN, shop, survey, weibulls
from tests.outside import DATA, needs_data
from upsell_mdp.estimation.segments import FITTED_FAMILIES
from upsell_mdp.model.distributions import FAMILIES

SEGMENTS = {
    "weibull": {"shape": 3, "scale": 70},
    "gamma": {"shape": 4, "scale": 15},
    "lognormal": {"shape": 0.5, "scale": 60},
    "exponential": {"scale": 50},
    "uniform": {"low": 20, "high": 90},
    "logistic": {"location": 120, "scale": 8},
    "normal": {"location": 50, "scale": 30},
}


def fit(template, **data):
    return um.fit(template, fit_distributions=True, policy_draws=0, **data)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_is_the_models_own(name):
    family, prices = FITTED_FAMILIES[name], np.linspace(1, 200, 30)
    summary = family.summary(**SEGMENTS[name])
    parameters = family.parameters(np.full((2, 1), summary[0]), np.full((2, 1), summary[-1]))
    expected = FAMILIES[name](**SEGMENTS[name]).curves(prices)
    assert np.array(family.curve(**parameters).curves(prices))[:, 1] == pytest.approx(
        np.array(expected)
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_is_recovered_from_a_start_in_the_wrong_units(name):
    true = SEGMENTS[name]
    start = {key: value if key == "shape" else value / 100 for key, value in true.items()}
    answers = survey(shop(promotional=[{"distribution": name, **true}]), 2000, 0)
    result = fit(shop(promotional=[{"distribution": name, **start}]), survey=answers)
    found = result.to_dict()["promotional_segments"][0]
    assert {key: found[key] for key in true} == pytest.approx(true, rel=0.08)


def test_segments_come_out_dearest_first_whatever_the_start():
    answers = survey(shop(DISSIMILAR, promotional=weibulls([100, 40], shape=4)), 300, 0)
    fits = [
        fit(shop(EVEN, promotional=weibulls(scales)), survey=answers[["promotional"]], seed=seed)
        for seed, scales in enumerate([[90, 50], [30, 120]])
    ]
    scales = [[each.scale for each in one.problem.promotional.segments] for one in fits]
    assert scales[0] == pytest.approx([100, 40], rel=0.08)
    assert scales[1] == pytest.approx(scales[0], rel=1e-3)


def test_no_segment_collapses_onto_a_repeated_answer():
    prices = [*np.random.default_rng(0).weibull(2, 60) * 50, *[50.0] * 20, 0.0, 0.0]
    template = shop(promotional=weibulls([50, 40], [0.5, 0.5]))
    result = fit(template, survey=pd.DataFrame({"promotional": prices}))
    assert max(each.shape for each in result.problem.promotional.segments) < 40
    assert any("as narrow" in text for text in result.warnings)


def test_a_scipy_distribution_is_kept():
    template = shop(promotional=[{"distribution": stats.rayleigh(scale=40)}])
    result = fit(template, survey=pd.DataFrame({"promotional": [20, 50, 60]}))
    assert result.log_likelihood == pytest.approx(stats.rayleigh.logpdf([20, 50, 60], 0, 40).sum())
    assert any("kept from the template" in text for text in result.warnings)


@needs_data
@pytest.mark.parametrize(
    ("name", "expected", "log_likelihood"),
    [
        ("logistic", {"location": 34.985, "scale": 63.60}, -212.3968),
        ("weibull", {"shape": 0.2700, "scale": 116.34}, -211.8790),
    ],
)
def test_the_natural_park_fits(name, expected, log_likelihood):
    """Nunes (2000), through the R package Ecdat. DCchoice prints the same logistic fit."""
    template = shop(promotional=[{"distribution": name, **SEGMENTS[name]}])
    result = fit(template, offers=DATA / "naturalpark_offers.csv").to_dict()
    found = result["promotional_segments"][0]
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=2e-4)
    assert result["log_likelihood"] == pytest.approx(log_likelihood, abs=1e-4)
    assert any("outside the prices in the data" in text for text in result["warnings"])


@needs_data
@pytest.mark.parametrize(
    ("promotional", "regular", "low", "high"),
    [("Snickers", "Twix", 0, 0.05), ("Cheetos", "Tortit", 0.1, 0.9)],
)
def test_the_snack_bids(promotional, regular, low, high):
    """Botvinik-Nezer, Bakkour, Salomon, Shohamy and Schonberg, doi:10.1101/lm.053411.121."""
    segments = weibulls([6, 3], [0.5, 0.5])
    template = um.Problem(
        horizon=10,
        promotional={"name": promotional, "stock": 3, "arrival": 0.2, "segments": segments},
        regular=[dict(name=regular, price=4, arrival=0.5, overlap=EVEN, segments=segments)],  # noqa: C408
    )
    result = fit(template, survey=DATA / "snack_bids.csv")
    assert low <= result.probability_dissimilar[regular] < high
