"""The mode, against a likelihood that is written out here and maximised by SciPy."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import upsell_mdp as um
from tests.estimation.shoppers import DISSIMILAR, EVEN, SIMILAR, UNRELATED, offer_log, shop, survey
from upsell_mdp.estimation import posterior, search
from upsell_mdp.estimation.posterior import WEAK_PRIOR
from upsell_mdp.model import market

ONE, THREE = shop(DISSIMILAR), shop(DISSIMILAR, SIMILAR, UNRELATED)


def fit(template, **arguments):
    return um.fit(template, policy_draws=0, **arguments)


def blank(truth):
    return shop(*[EVEN] * len(truth.regular))


def by_segment(product, function, prices):
    method = getattr(stats.weibull_min, function)
    return np.array([method(prices, each.shape, scale=each.scale) for each in product.segments])


def likelihood_of(problem, log=None, answers=None):
    """The log-likelihood, as a function of the promotional shares and the joint tables."""
    parts = []
    for (name, after), rows in [] if log is None else log.groupby(["product", "after"]):
        k = next((k for k, r in enumerate(problem.regular) if r.name in (name, after)), None)
        offered = problem.regular[k] if name != "promotional" else problem.promotional
        rows = rows.value_counts(["price", "bought"]).reset_index()
        sells = by_segment(offered, "sf", rows["price"])
        chances = np.where(rows["bought"], sells, 1 - sells)
        buys = after and by_segment(problem.regular[k], "sf", problem.regular[k].price)
        parts.append((k, after, buys, chances, rows["count"].to_numpy()))
    if answers is not None:
        own = by_segment(problem.promotional, "pdf", answers["promotional"])
        others = [by_segment(each, "pdf", answers[each.name]) for each in problem.regular]

    def likelihood(shares, tables):
        total = 0.0
        for k, after, buys, chances, count in parts:
            mix = shares if k is None else buys @ tables[k] if after else tables[k].sum(axis=1)
            total += count @ np.log(mix / mix.sum() @ chances)
        if answers is not None:
            total += np.log(shares @ own).sum()
            for table, other in zip(tables, others, strict=True):
                total += np.log(((table @ own) * other).sum(axis=0) / (shares @ own)).sum()
        return total

    return likelihood


def tables_of(problem):
    tables = [market.shares(each)[:, None] * each.overlap for each in problem.regular]
    return market.direct_shares(problem), tables


def scipy_mode(likelihood, products):
    def unpack(x):
        shares = np.array([x[0], 1 - x[0]])
        return shares, [np.array([top, 1 - top]) * shares for top in x[1:].reshape(-1, 2)]

    def loss(x):
        shares, tables = unpack(x)
        return -likelihood(shares, tables) - WEAK_PRIOR * np.log([*shares, *np.ravel(tables)]).sum()

    size = 1 + 2 * products
    bounds, options = [(1e-7, 1 - 1e-7)] * size, {"ftol": 1e-11, "maxiter": 500}
    return unpack(
        optimize.minimize(
            loss, np.full(size, 0.5), method="SLSQP", jac="3-point", bounds=bounds, options=options
        ).x
    )


def with_few_regular_rows(log):
    return log[(log["product"] == "promotional") | (log.index % 10 == 0)]


@pytest.mark.parametrize(
    ("truth", "log", "answers", "concave"),
    [
        (ONE, offer_log(ONE, 3000, 1), None, True),
        (THREE, offer_log(THREE, 3000, 2), None, True),
        (ONE, offer_log(shop([[0, 1], [1, 0]]), 3000, 3), None, True),
        (THREE, with_few_regular_rows(offer_log(THREE, 3000, 4)), None, False),
        (ONE, None, survey(ONE, 400, 5), True),
        (THREE, None, survey(THREE, 400, 6), False),
        (ONE, offer_log(ONE, 1000, 7, regular_rows=False), survey(ONE, 200, 8), False),
    ],
    ids=["one", "three", "corner", "selected", "survey", "survey of three", "both"],
)
@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # SLSQP, before SciPy 1.16
def test_the_mode_agrees_with_scipy(truth, log, answers, concave):
    result = fit(blank(truth), offers=log, survey=answers)
    likelihood = likelihood_of(truth, log, answers)
    shares, tables = tables_of(result.problem)
    expected_shares, expected_tables = scipy_mode(likelihood, len(tables))
    assert shares == pytest.approx(expected_shares, abs=2e-4)
    assert np.array(tables) == pytest.approx(np.array(expected_tables), abs=2e-4)
    assert result.log_likelihood == pytest.approx(likelihood(shares, tables), abs=1e-4)
    assert result.diagnostics.global_mode == concave
    for table in tables:
        assert table.sum(axis=0) == pytest.approx(shares, abs=1e-7)


@pytest.mark.parametrize("truth", [ONE, THREE])
@pytest.mark.parametrize("regular_rows", [True, False])
def test_simulate_fit_recover(truth, regular_rows):
    policy = um.solve(truth, solver="first-order")
    log = um.simulate(policy, runs=30_000, seed=0, log=True, log_regular=regular_rows).offers
    fitted = fit(blank(truth), offers=log).problem
    for found, true in zip(fitted.regular, truth.regular, strict=True):
        assert np.array(found.overlap) == pytest.approx(np.array(true.overlap), abs=0.05)
    earned = um.evaluate(um.solve(fitted, solver="first-order"), truth)
    assert earned == pytest.approx(policy.expected_revenue, rel=1e-3)


def test_regular_rows_inform_the_shares_and_without_them_they_are_kept():
    template, log = shop(EVEN, shares=(0.5, 0.5)), offer_log(ONE, 30_000, 0)
    share = lambda rows: fit(template, offers=rows).problem.regular[0].segments[0].share  # noqa: E731
    assert share(log) == pytest.approx(0.4, abs=0.02)
    assert share(log[log["product"] == "promotional"]) == 0.5


def test_counts_and_order_change_nothing():
    log = offer_log(ONE, 500, 0)
    counted = log.value_counts().reset_index()
    short, long = fit(ONE, offers=counted), fit(ONE, offers=log)
    pd.testing.assert_frame_equal(short.to_frame(), long.to_frame(), check_exact=True)
    assert short.log_likelihood == pytest.approx(long.log_likelihood, rel=1e-12)


def test_binning_moves_no_estimate_by_a_hundredth_of_its_interval(monkeypatch):
    log = offer_log(ONE, 2000, 0, prices=lambda rng, count: rng.lognormal(4, 0.7, count))
    answers = survey(ONE, 1100, 0)
    binned = [fit(ONE, offers=log), fit(ONE, survey=answers)]
    monkeypatch.setattr(posterior, "_MIN_BINS", 10**6)
    for rough, exact in zip(binned, [fit(ONE, offers=log), fit(ONE, survey=answers)], strict=True):
        frame = exact.to_frame()
        errors = abs(rough.to_frame()["estimate"] - frame["estimate"]) / (frame.high - frame.low)
        assert 0 < errors.max() < 0.01
        assert rough.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-3)


def test_a_heavy_prior_keeps_the_template():
    fitted = fit(shop(SIMILAR), offers=offer_log(ONE, 200, 0), prior_weight=1e5).problem
    assert np.array(fitted.regular[0].overlap) == pytest.approx(np.array(SIMILAR), abs=0.002)


def test_the_second_solver_takes_over(monkeypatch):
    log, solve = offer_log(ONE, 2000, 0), cp.Problem.solve
    first = fit(ONE, offers=log)

    def without_clarabel(problem, solver, **settings):
        if solver == "CLARABEL":
            raise cp.SolverError
        return solve(problem, solver=solver, **settings)

    monkeypatch.setattr(cp.Problem, "solve", without_clarabel)
    second = fit(ONE, offers=log)
    assert (first.diagnostics.solver, second.diagnostics.solver) == ("CLARABEL", "SCS")
    assert second.log_likelihood == pytest.approx(first.log_likelihood, abs=1e-3)
    monkeypatch.delitem(search.SOLVERS, "SCS")
    with pytest.raises(um.SolverError, match=r"CLARABEL ended the fit .* with an error"):
        fit(ONE, offers=log)


def test_an_outcome_that_the_distributions_rule_out_is_named():
    template = shop(promotional=[{"distribution": "uniform", "low": 0, "high": 50}])
    with pytest.raises(um.InputError, match='buys "promotional" at 60'):
        fit(template, offers=pd.DataFrame({"price": [20, 60], "bought": [0, 1]}))
