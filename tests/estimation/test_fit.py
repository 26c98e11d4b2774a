"""`fit` as its users meet it: input, warnings, the result and the command."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import upsell_mdp as um
from tests.estimation.shoppers import DISSIMILAR, EVEN, offer_log, shop, survey, weibulls
from upsell_mdp.cli.main import main

TRUTH = shop(DISSIMILAR)
LOG = offer_log(TRUTH, 3000, 0)
ANSWERS = survey(TRUTH, 200, 0)
PROMOTIONAL = LOG[LOG["product"] == "promotional"]
DIRECT = PROMOTIONAL[PROMOTIONAL["after"] == ""]
LONE = [{"distribution": "exponential", "scale": 60}]


def fit(template=TRUTH, **arguments):
    return um.fit(template, **{"policy_draws": 0} | arguments)


def test_good_data_raise_no_warning():
    with warnings.catch_warnings(action="error"):
        assert um.fit(shop(EVEN), offers=LOG).warnings == ()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"offers": LOG[LOG["price"] == 65]}, "only one price"),
        ({"offers": DIRECT}, 'no upsell rows .* "a"'),
        ({"offers": LOG[LOG["after"] == "a"]}, "no direct shoppers"),
        ({"offers": PROMOTIONAL}, 'shares of "a" are kept'),
        ({"offers": LOG[LOG["product"] == "a"]}, 'nothing on "promotional"'),
        ({"offers": LOG[LOG["price"] < 40]}, "outside the prices in the data"),
        ({"offers": LOG[::200]}, "say little"),
        ({"offers": LOG, "template": shop(EVEN, promotional=weibulls([70, 68]))}, "look alike"),
        ({"offers": LOG, "template": shop(EVEN, promotional=weibulls([200, 9]))}, "at odds"),
        ({"offers": LOG, "template": shop(EVEN, horizon=9000), "policy_draws": None}, "too large"),
        ({"survey": ANSWERS[["promotional"]]}, 'no column for "a"'),
        ({"survey": ANSWERS.mask(ANSWERS > 60).assign(who="x")}, "no price at all"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_limits_are_said_plainly_and_kept(arguments, message):
    with pytest.warns(um.UpsellWarning) as raised:
        result = fit(**arguments)
    assert pd.Series(result.warnings).str.contains(message).any()
    assert set(result.warnings) == {str(each.message) for each in raised}


def test_without_upsell_rows_no_discount_is_suggested():
    result = fit(offers=DIRECT)
    first, second = result.problem.regular[0].overlap
    assert first == pytest.approx(second, abs=1e-7)
    assert result.recommendation.discounts["a"] == pytest.approx(0, abs=1e-4)
    assert 0.25 < result.probability_dissimilar["a"] < 0.75


def test_a_market_without_a_best_price_is_still_fitted():
    template = shop(promotional=[{"distribution": stats.pareto(0.5)}])
    result = fit(template, offers=DIRECT)
    assert result.recommendation is None and result.to_dict()["price"] is None
    assert any("cannot be solved" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "nothing to fit"),
        ({"offers": [1, 2]}, "must be a DataFrame or a path"),
        ({"offers": LOG.assign(after="hat")}, 'row 1, column "after": "hat" is not a regular.*"a"'),
        ({"offers": LOG.assign(after="a")}, 'must be empty, because "a" is not upsold'),
        ({"offers": LOG.assign(price=-1)}, "cannot be negative"),
        ({"offers": LOG.assign(count=0.5)}, "must be 0, 1, 2"),
        ({"offers": LOG.assign(count=0)}, "every count is 0"),
        ({"offers": LOG, "columns": {"prise": "x"}}, 'Did you mean "price"'),
        ({"offers": LOG, "columns": {"count": "n"}}, 'no column "n"'),
        ({"offers": LOG, "level": 90}, "level must be at most"),
        ({"survey": LOG}, 'none of the columns "promotional", "a"'),
        ({"survey": pd.concat([ANSWERS, ANSWERS.sum().to_frame().T])}, "row 201: is the sum"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(um.InputError, match=message):
        fit(**arguments)


def test_other_names_and_spellings_change_nothing():
    log = LOG.assign(after=LOG["after"].str.upper().replace("", None))
    log = log.rename(columns={"price": "Cost", "bought": "Sale"})
    columns = {"price": "cost", "bought": "sale", "a": "Q2"}
    renamed = fit(offers=log, survey=ANSWERS.rename(columns={"a": "q2"}), columns=columns)
    assert renamed.to_dict() == fit(offers=LOG, survey=ANSWERS).to_dict()


def test_a_blank_answer_leaves_the_rest_of_its_row_in_use():
    answers = ANSWERS.assign(a=ANSWERS["a"].where(ANSWERS.index < 50))
    answers.loc[:9, "promotional"] = np.nan
    result = fit(survey=answers)
    own, other = (
        np.array([s.curve.curves(answers[p.name].to_numpy())[1] for s in p.segments]).T
        for p in (TRUTH.regular[0], TRUTH.promotional)
    )
    fitted = result.problem.regular[0]
    table = np.array([[each.share] for each in fitted.segments]) * fitted.overlap
    densities = np.einsum(
        "ni,ij,nj->n", np.nan_to_num(own, nan=1), table, np.nan_to_num(other, nan=1)
    )
    assert result.log_likelihood == pytest.approx(np.log(densities).sum())


def test_acceptance_sets_the_data_beside_the_fit():
    table = fit(offers=LOG).acceptance().set_index(["product", "after", "price"])
    observed = LOG.groupby(["product", "after", "price"])["bought"]
    assert table["count"].to_dict() == observed.size().to_dict()
    assert table["observed"].to_dict() == pytest.approx(observed.mean().to_dict())
    assert (table["fitted"] - table["observed"]).abs().max() < 0.1


def test_acceptance_groups_many_prices_and_covers_surveys():
    log = offer_log(TRUTH, 3000, 0, prices=lambda rng, count: rng.uniform(10, 150, count))
    for result in (fit(offers=log), fit(survey=survey(TRUTH, 2000, 0))):
        table = result.acceptance()
        assert table.groupby(["product", "after"]).size()["promotional"].tolist() == [10, 10]
        assert (table["fitted"] - table["observed"]).abs().max() < 0.1


def test_names_are_escaped_in_html():
    template = TRUTH.replace(regular=[TRUTH.regular[0].replace(name="<script>")])
    page = fit(template, offers=DIRECT)._repr_html_()
    assert "<script>" not in page and "&lt;script&gt;" in page
    assert "Warning" not in page  # a notebook has shown them as they were raised


def in_days(problem):
    promotional, regular = (
        each.replace(arrival=None, visits_per_day=2)
        for each in (problem.promotional, problem.regular[0])
    )
    return problem.replace(
        horizon=None, days=3, periods_per_day=8, promotional=promotional, regular=[regular]
    )


TEMPLATES = {
    "no regular product": shop(promotional=weibulls([100, 40], [0.5, 0.5])),
    "one segment": shop(None, promotional=LONE),
    "three segments": shop([[0.5, 0.25, 0.25]] * 2, promotional=weibulls([120, 70, 30])),
    "three products": shop(EVEN, EVEN, EVEN),
    "an empty segment": shop(EVEN, shares=(1, 0)),
    "days": in_days(TRUTH),
    "constraints": shop(EVEN, constraints={"price_ladder": [40, 60, 80], "markdown_only": True}),
    "no stock": TRUTH.replace(promotional=TRUTH.promotional.replace(stock=0)),
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    um.save_problem(TRUTH, "shop.toml")
    PROMOTIONAL.to_csv("log.csv", index=False)
    return lambda line: CliRunner().invoke(main, line.split())


@pytest.mark.parametrize("name", TEMPLATES)
def test_the_fitted_file_goes_straight_into_solve(run, name):
    um.save_problem(template := TEMPLATES[name], "shop.toml")
    (PROMOTIONAL if template.regular else DIRECT).to_csv("log.csv", index=False)
    fitted = run("fit shop.toml --offers log.csv --out fitted.toml --policy-draws 5 --json")
    solved = run("solve fitted.toml --json")
    assert (fitted.exit_code, solved.exit_code) == (0, 0), fitted.stderr + solved.stderr
    summary, problem = json.loads(fitted.stdout), um.load_problem("fitted.toml")
    revenue = json.loads(solved.stdout)["expected_revenue"]
    assert revenue == pytest.approx(summary["expected_revenue"] or 0, rel=1e-3)
    assert "disagree" not in solved.stderr and "impl" not in solved.stderr
    assert problem.constraints == template.constraints
    assert [um.Segment(**each) for each in summary["promotional_segments"]] == list(
        problem.promotional.segments
    )
    assert summary["overlap"].keys() == summary["probability_dissimilar"].keys()


def test_the_command_prints_a_summary_and_warns_on_stderr(run):
    result = run("fit shop.toml --offers log.csv")
    assert "a: overlap row 1, column 1" in result.stdout and "Warning" not in result.stdout
    assert 'Warning: The shares of "a"' in result.stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit shop.toml", "--offers"),
        ("fit shop.toml --offers absent.csv --out new.toml", "no such file"),
        ("fit shop.toml --offers log.csv --out log.csv", "already uses"),
        ("fit shop.toml --offers log.csv --column price", "NAME=HEADING"),
    ],
)
def test_the_command_refuses_and_writes_nothing(run, tmp_path, line, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = run(line)
    assert result.exit_code == 2 and message in result.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
