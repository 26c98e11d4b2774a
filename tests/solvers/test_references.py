"""Every solver against independent answers, closed forms and the paper's examples."""

import json
from functools import partial

import numpy as np
import pytest

import upsell_mdp as um
from tests.markets import EXPECTED, REFERENCE, SOLVERS, alone, reference, weibull

ALL_SOLVERS = (*SOLVERS, "quantecon", "lp")
ANSWERS = {(name, key): each for name, keys in EXPECTED.items() for key, each in keys.items()} | {
    (f"{folder}/{name}", "dpdd"): answer
    for folder in ("seasons", "wider")
    for name, answer in json.loads((REFERENCE / folder / "expected.json").read_text()).items()
}
REFUSED = {
    "first-order": ("markdown", "coupons", "seasons/", "change-", "one-", "sell-", "clearance"),
    "lp": ("limited-regular dpdd", "limited-regular-static dpdd", "shop-60"),
}


@pytest.mark.parametrize("solver", ALL_SOLVERS)
@pytest.mark.parametrize(("name", "key"), ANSWERS)
def test_reference_answers(name, key, solver):
    """Every reference problem on every solver. What a solver refuses is listed, and checked."""
    formulation, _, blind = key.partition("-")
    problem, expected = um.load_problem(REFERENCE / f"{name}.toml"), ANSWERS[name, key]
    solving = partial(
        um.solve, problem, formulation, solver=solver, ignore_purchase_info=bool(blind)
    )
    if any(word in f"{name} {key}" for word in REFUSED.get(solver, ())):
        with pytest.raises((um.UnsupportedError, um.TooLargeError), match=solver):
            solving()
        return
    solution = solving()
    if "at_least" in expected:
        assert solution.expected_revenue == pytest.approx(expected["at_least"], rel=1e-4)
        bound = solution.details["thinning_loss_bound"]
        assert expected["at_least"] <= solution.expected_revenue + bound
        return
    exact = solver == "first-order"
    accuracy = (1e-7 if key == "dpdd" else 1e-6) if exact else (1e-3 if blind else 1e-4)
    if any(each.limits.ladder for each in problem.constraints):
        accuracy = 1e-9
    assert solution.expected_revenue == pytest.approx(expected["expected_revenue"], rel=accuracy)
    if "price" in expected:
        within = expected["price"] * ((2e-6 if key == "dpdd" else 1e-4) if exact else 5e-3)
        assert solution.price == pytest.approx(expected["price"], abs=within)
        if "discounts" in expected:
            assert solution.discounts == pytest.approx(expected["discounts"], abs=within)
    if formulation in ("spsd", "fs"):
        assert solution.static_discount == pytest.approx(
            expected.get("static_discount", 0), abs=0.01
        )


@pytest.mark.parametrize("encoding", ["joint", "stages"])
@pytest.mark.parametrize("name", ["ladder", "ladder-markdown", "ladder-coupons"])
def test_ladder_answers(name, encoding):
    revenue = um.solve(reference(name), encoding=encoding).expected_revenue
    assert revenue == pytest.approx(EXPECTED[name]["dpdd"]["expected_revenue"], rel=1e-9)


@pytest.mark.parametrize("horizon", [10, 300])
@pytest.mark.parametrize(
    ("segment", "best_price"),
    [
        ({"distribution": "exponential", "scale": 40}, lambda m: m + 40),
        (
            {"distribution": "uniform", "low": 70, "high": 100},
            lambda m: np.maximum((100 + m) / 2, 70),
        ),
        (weibull(2, 90), lambda m: (m + np.sqrt(m**2 + 2 * 90**2)) / 2),
    ],
)
def test_prices_match_closed_forms_in_every_state(segment, best_price, horizon):
    table = um.solve(alone(segment, horizon=horizon, stock=4), solver="first-order").to_frame()
    assert table["price"].to_numpy() == pytest.approx(
        best_price(table["marginal_value"].to_numpy()), rel=1e-8
    )


def rises_and_falls(values):
    steps = np.diff(values)
    return steps.max() > 1e-3 and steps.min() < -1e-3


def test_figure_2_discounts_are_not_monotone():
    solution = um.solve(reference("dissimilar", stock=10), solver="first-order")
    discounts = solution.to_frame().pivot(
        index="periods_left", columns="stock", values="discount_shirt"
    )
    assert rises_and_falls(discounts.loc[20])
    assert rises_and_falls(discounts[1])


def test_figure_3_discounts_come_and_go_with_stock():
    problem = reference("limited-regular", 20, stock=10, segments=[weibull(3, 90), weibull(3, 150)])
    shirt = problem.regular[0].replace(arrival=0.5, stock=10, overlap=[[0.3, 0.7], [0, 1]])
    problem = problem.replace(
        regular=[shirt],
        promotional=problem.promotional.replace(
            segments=reference("limited-regular").promotional.segments
        ),
    )
    table = um.solve(problem, solver="first-order").to_frame(periods_left=[20])
    offered = table.pivot(index="stock_shirt", columns="stock", values="discount_shirt").loc[1:] > 0
    patterns = [
        "".join("x" if cell else "." for cell in line)
        for line in (*offered.to_numpy(), *offered.to_numpy().T)
    ]
    assert any(line.startswith(".") and line.endswith(".") and "x" in line for line in patterns)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("formulation", ["spdd", "spsd"])
def test_figure_4_has_a_switching_curve(formulation, solver):
    table = um.solve(reference("dissimilar"), formulation, solver=solver).to_frame()
    offered = table.pivot(index="periods_left", columns="stock", values="discount_shirt") > 0
    last_period_with_discount = offered.sum()
    assert (
        offered == (offered.index.to_numpy()[:, None] <= last_period_with_discount.to_numpy())
    ).all(axis=None)
    assert last_period_with_discount.is_monotonic_increasing
    assert 0 < last_period_with_discount[1] < last_period_with_discount[5]
