"""Far tails in a fit, advice that applies, and what a fitted problem remembers."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import upsell_mdp as um
from tests.files.test_containers import SAMPLES
from tests.files.test_headings import CLEAN, SCARF
from tests.markets import alone, weibull
from upsell_mdp.estimation.segments import Seen, log_chances
from upsell_mdp.model.cautions import fit_warnings


def fit(template, **arguments):
    return um.fit(template, policy_draws=0, **arguments)


def test_an_outlier_counts_and_is_named():
    result = fit(um.load_problem(SAMPLES / "outlier.toml"), survey=SAMPLES / "outlier.csv")
    assert result.problem.promotional.segments[0].share == pytest.approx(0.543, abs=5e-4)
    assert result.log_likelihood == pytest.approx(-1264.554, abs=5e-4)
    assert any("at 9999, an outlier" in text for text in result.warnings)


def test_late_booleans_in_a_survey_are_no_prices():
    with pytest.raises(um.InputError, match=r'(?i)row 152, column "shirt": "TRUE" is not a number'):
        fit(um.load_example("dissimilar"), survey=SAMPLES / "survey-late-booleans.csv")


def test_unlikely_purchases_and_refusals_are_not_impossible():
    log = pd.DataFrame({"price": [5, 2000], "bought": [False, True]})
    result = fit(alone({"distribution": "logistic", "location": 70, "scale": 1}), offers=log)
    assert result.log_likelihood == pytest.approx(-65 - 1930)
    assert any("an outlier" in text for text in result.warnings)


def test_fitted_distributions_answer_to_an_outlier():
    answers = np.append(np.tile([9.0, 10, 11], 300), 1e6)
    template = alone({"distribution": "exponential", "scale": 10})
    result = fit(template, survey=pd.DataFrame({"promotional": answers}), fit_distributions=True)
    assert result.problem.promotional.segments[0].scale == pytest.approx(answers.mean(), rel=1e-3)


@pytest.mark.parametrize(
    ("segment", "peer"),
    [
        (weibull(6, 50), stats.weibull_min(6, scale=50)),
        ({"distribution": "gamma", "shape": 400, "scale": 0.125}, stats.gamma(400, scale=0.125)),
        ({"distribution": "lognormal", "shape": 0.05, "scale": 50}, stats.lognorm(0.05, scale=50)),
        ({"distribution": "exponential", "scale": 0.1}, stats.expon(scale=0.1)),
        ({"distribution": "logistic", "location": 50, "scale": 0.1}, stats.logistic(50, 0.1)),
        ({"distribution": "normal", "location": 50, "scale": 1}, stats.truncnorm(-50, 999, 50)),
        ({"distribution": stats.norm(50, 1)}, stats.norm(50, 1)),
    ],
    ids=range(7),
)
def test_log_chances_in_far_tails(segment, peer):
    def log_integral(start, stop):
        prices = start + (stop - start) * np.linspace(0, 1, 5001) ** 4
        logs = peer.logpdf(prices)
        return logs.max() + np.log(abs(integrate.trapezoid(np.exp(logs - logs.max()), prices)))

    seen = np.array([Seen.EQUAL, Seen.ABOVE, Seen.BELOW])
    found = log_chances(um.Segment(**segment).curve, seen, np.array([250.0, 250, 2]))
    expected = [peer.logpdf(250), log_integral(250, 300), log_integral(2, 0)]
    assert found == pytest.approx(expected, abs=1e-4)


def test_purchases_alone_fit_no_distribution():
    with pytest.raises(um.InputError, match=r"no refusals.*--sales.*--orders"):
        fit(SCARF, offers=SAMPLES / "log-no-refusals.csv", fit_distributions=True)


def test_advice_applies():
    log = pd.DataFrame({"price": [10, 20, 30], "offers": 500, "bought": [100, 400, 50]})
    template = alone({"distribution": "exponential", "scale": 20})
    kept, free = (fit(template, offers=log, fit_distributions=each) for each in (False, True))
    assert "Fitted" not in str(kept) and "nothing to fit" in kept.warnings[0]
    assert any("at odds" in text for text in free.warnings)
    assert not any("--fit-distributions" in text for text in free.warnings)


def test_a_table_of_prices_is_kept_when_distributions_are_fitted():
    template = alone({"distribution": "table", "prices": [20, 40], "accept": [0.7, 0.3]}, stock=0)
    result = fit(template, offers=CLEAN, fit_distributions=True)
    assert result.problem.promotional.segments[0].accept == (0.7, 0.3)
    assert any("kept from the template" in text for text in result.warnings)


def test_the_limits_of_the_data_last_through_files(tmp_path):
    problem = fit(SCARF, offers=CLEAN.assign(count=[7, 3, 3, 7])).problem
    assert problem.fitted.prices == (20, 40) and "say little" in problem.fitted.cautions[0]
    um.save_problem(problem, tmp_path / "fitted.toml")
    um.solve(problem).save(tmp_path / "solved.npz")
    assert um.load_problem(tmp_path / "fitted.toml") == problem
    assert um.load_solution(tmp_path / "solved.npz").problem == problem
    refitted = fit(problem, offers=CLEAN)
    assert refitted.problem.fitted.cautions == refitted.warnings == ()


@pytest.mark.parametrize(
    ("announced", "net", "outside"),
    [
        (40, [20, None, np.nan], None),
        (np.inf, [], None),
        ([30, 55, 41], [], "price, 55.00"),
        (30, [25, 12.5], "upsell price, 12.50"),
    ],
)
def test_advice_outside_the_data_is_pointed_out(announced, net, outside):
    problem = SCARF.replace(fitted={"prices": [20, 40], "cautions": ["Few rows."]})
    caution, *others = fit_warnings(problem, announced, net)
    assert caution == "From the fit: Few rows." and len(others) == bool(outside)
    assert all(f"{outside}, lies outside the prices in the data" in text for text in others)
    assert fit_warnings(SCARF, announced, net) == []


def test_faults_of_the_fitted_table():
    with pytest.raises(um.InputError, match=r'(?s)lowest price and then.*Did you mean "cautions"'):
        SCARF.replace(fitted={"prices": [40, 20], "caution": []})
