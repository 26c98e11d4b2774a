"""What a refusal of `solve` advises can be done, and then the problem is solved."""

import math
import re
from contextlib import suppress

import pytest

import upsell_mdp as um
from tests.benchmarks import workloads
from tests.markets import reference, weibull
from upsell_formulations import MinSellThrough, PriceLadder
from upsell_mdp.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::upsell_mdp.UpsellWarning")
RUNGS = PriceLadder([40, 55, 70])
PLAIN = reference("dissimilar", 6)


def weekly(stock, **top):
    own = {"stock": stock, "visits_per_day": stock / 8, "segments": [weibull(2, 75)]}
    return um.Problem(days=14, review_days=7, promotional=own, **top)


def with_regular_stock(stock):
    problem = workloads.sized(100, 20, 3)
    return problem.replace(regular=[each.replace(stock=stock) for each in problem.regular])


class Markdown(um.Formulation):
    def __init__(self, choices):
        self.choices = choices

    def parameters(self, problem):
        return {"cap": self.choices}

    def fix(self, problem, cap):
        return problem.replace(constraints={"price_ladder": [40, 41 + cap]})


# The arguments of `solve`, some words of its advice, and the arguments that following it changes.
CASES = [
    ({"problem": PLAIN, "price_step": 1e-9}, "larger --price-step", {"price_step": 5}),
    ({"problem": PLAIN, "encoding": "reviews"}, 'use "auto"', {"encoding": "auto"}),
    (
        {"problem": workloads.sized(4, 2, 5), "encoding": "joint"},
        "--price-step",
        {"price_step": 90},
    ),
    (
        {"problem": workloads.sized(4, 2, 5), "encoding": "joint"},
        "--solver first-order",
        {"solver": "first-order"},
    ),
    (
        {"problem": reference("ladder-markdown", 4), "solver": "first-order"},
        "--solver toolbox",
        {"solver": "toolbox"},
    ),
    (
        {"problem": PLAIN.replace(risk_aversion=0.01), "solver": "lp"},
        "--solver toolbox",
        {"solver": "toolbox"},
    ),
    (
        {"problem": workloads.sized(200, 50), "solver": "lp"},
        "another solver",
        {"solver": "toolbox"},
    ),
    (
        {"problem": with_regular_stock(30), "solver": "toolbox"},
        "leave out the stock",
        {"problem": with_regular_stock(None)},
    ),
    (
        {"problem": weekly(40, risk_aversion=0.01).constrained(RUNGS), "stock_levels": 9},
        "Leave out stock_levels",
        {"stock_levels": None},
    ),
    (
        {"problem": PLAIN.constrained(MinSellThrough(0.2)), "formulation": "fs"},
        "needs a price_ladder",
        {"problem": PLAIN.constrained(MinSellThrough(0.2), RUNGS)},
    ),
    (
        {"problem": PLAIN, "formulation": Markdown(range(10**6))},
        "shorter list, or a Range",
        {"formulation": Markdown(um.Range(0, 100, step=50))},
    ),
]


def flags(text):
    return re.findall(r"--[a-z-]+", text)


@pytest.fixture
def solve_help(capsys):
    with suppress(SystemExit):
        main(["solve", "--help"])
    return capsys.readouterr().out


@pytest.mark.parametrize(("given", "advice", "changed"), CASES)
def test_the_advice_can_be_followed(given, advice, changed, solve_help):
    with pytest.raises((um.TooLargeError, um.UnsupportedError), match=advice) as refusal:
        um.solve(**given)
    assert math.isfinite(um.solve(**given | changed).expected_revenue)
    assert set(flags(str(refusal.value))) <= set(flags(solve_help))


def test_no_solver_is_advised_that_would_refuse_too():
    huge = workloads.sized(5 * 10**6, 10**6)
    with pytest.raises(um.TooLargeError) as refusal:
        um.solve(huge, solver="toolbox")
    assert "--solver" not in str(refusal.value)
    with pytest.raises(um.UnsupportedError) as refusal:
        um.solve(huge.replace(risk_aversion=0.01), solver="first-order")
    assert "--solver" not in str(refusal.value)


def test_stock_levels_is_not_blamed_where_leaving_it_out_would_not_help():
    with pytest.raises(um.UnsupportedError, match="demand_noise") as refusal:
        um.solve(weekly(40, risk_aversion=0.01, demand_noise=0.2), stock_levels=9)
    assert "stock_levels" not in str(refusal.value)


def test_risk_aversion_takes_a_large_stock_without_being_told_how():
    problem = weekly(2100).constrained(PriceLadder([55]))
    averse = um.solve(problem.replace(risk_aversion=1e-5))
    assert "stock_levels" not in averse.details
    mean = um.solve(problem, stock_levels=2101).expected_revenue
    assert averse.expected_revenue == pytest.approx(mean, rel=1e-9)
    assert averse.details["certainty_equivalent"] < mean
