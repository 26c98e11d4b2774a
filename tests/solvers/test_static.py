"""The fluid bound, and the search over arrays that it serves."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pytest

import upsell_mdp as um
from upsell_mdp.mdp.traits import FastPath, Trait
from upsell_mdp.model.formulation import StaticDecision, find_formulation
from upsell_mdp.solvers.solver import Task, find_solver
from upsell_mdp.solvers.static import search
from upsell_mdp.solvers.static.fluid import FAST_PATH, Fluid, StaticBound, fluid_bound
from upsell_mdp.solving import run_solver

pytestmark = pytest.mark.filterwarnings("ignore::upsell_mdp.UpsellWarning")
LADDER = [20, 30, 40, 55, 70, 90]


def weibull(scale):
    return {"distribution": "weibull", "shape": 2, "scale": scale}


def table(prices, accept):
    return {"distribution": "table", "prices": prices, "accept": accept}


def shop(stock=6, visits=2.0, segments=None, promotional=(), regular=(), **top):
    rate = "visits_per_day" if "days" in top else "arrival"
    shirt = {
        "name": "shirt",
        "price": 60,
        rate: visits,
        "overlap": [[0.1, 0.9], [0.9, 0.1]],
        "segments": [{"share": 0.5, **weibull(100)}, {"share": 0.5, **weibull(40)}],
    }
    own = {"stock": stock, rate: visits / 2, "segments": segments or [weibull(90), weibull(45)]}
    return um.Problem(promotional=own | dict(promotional), regular=[shirt | dict(regular)], **top)


def drawn(seed, stock):
    """A random mix of the model's features."""
    rng = np.random.default_rng(seed)

    def some(**choices):
        return {key: value for key, value in choices.items() if rng.random() < 0.5}

    season = [{"days": 6, "review_days": 2}, {"horizon": 6}, {"horizon": 70}][seed % 3]
    fading = rng.uniform(0.6, 1.3, season.get("days") or season["horizon"]).round(1).tolist()
    promotional = some(unit_cost=12, salvage=rng.choice([-5, 15]), holding_cost=0.2)
    promotional |= some(valuation_factor=fading) if len(fading) < 10 else {}
    return shop(
        stock,
        2.0 if "days" in season else 0.4,
        [table([30, 50, 80], [0.9, 0.6, 0.2]), weibull(45)] if rng.random() < 0.3 else None,
        promotional,
        some(offer_cost=3) | ({} if "days" in season else some(stock=2)),
        constraints=some(price_ladder=LADDER, max_discount=16),
        **season,
        **some(discount_factor=0.97),
    )


def fluid(problem):
    task = Task(problem, find_formulation("dpdd"))
    return Fluid(task.market, task.states, task.limits)


def committed(problem, formulation, price, discount=None):
    task = Task(problem, find_formulation(formulation), commitment=StaticDecision(price, discount))
    return run_solver(task, find_solver("toolbox")).revenue


@pytest.mark.parametrize("seed", range(9))
def test_no_policy_beats_the_bound_for_its_price(seed):
    problem = drawn(seed, stock=3)
    assert um.solve(problem, price_step=5).expected_revenue <= fluid(problem).bound
    for shadow in (0, 20, 70):
        bounds = StaticBound(fluid(problem), shadow)
        assert committed(problem, "spsd", 55, 15) <= bounds.at(55, np.array([55, 40]))
        assert committed(problem, "fs", 70, 15) <= bounds.at(70, np.array([55]))
    assert committed(problem, "spdd", 55) <= bounds.at(55, None)


@pytest.mark.parametrize("seed", [1, 4, 7, 10, 16, 2])
def test_the_bound_is_the_optimum_when_nothing_can_run_out(seed):
    problem = drawn(seed, stock=70 if seed % 3 == 2 else 6)
    problem = problem.replace(regular=[each.replace(stock=None) for each in problem.regular])
    best, bound = um.solve(problem).expected_revenue, fluid(problem).bound
    limits = Task(problem, find_formulation("dpdd")).limits
    slack = 1e-9 if limits.ladder and problem.periods < 64 else 2e-3
    assert best - 1e-9 * abs(best) <= bound <= best + slack * (abs(best) + 100)


def test_the_bound_has_gallego_and_van_ryzins_closed_form():
    segments = [{"distribution": "exponential", "scale": 40}]
    problem = um.Problem(horizon=60, promotional={"stock": 5, "arrival": 0.5, "segments": segments})
    assert 0 <= fluid(problem).bound / (5 * 40 * math.log(6)) - 1 < 1e-4


def test_the_dual_spares_solves_on_a_season_of_real_size(monkeypatch):
    rungs = {"price_ladder": list(range(60, 160, 10))}
    problem = shop(200, 90.0, days=14, review_days=7, constraints=rungs)
    informed = um.solve(problem, "spsd")
    monkeypatch.setattr(search, "shadow_price", lambda *_: 0.0)
    blind = um.solve(problem, "spsd")
    assert informed.expected_revenue == blind.expected_revenue
    assert informed.details["evaluations"] < blind.details["evaluations"]
    assert informed.details["evaluations"] + informed.details["ruled_out"] == 55


@dataclass(frozen=True)
class Bonus(um.Constraint):
    amount: float

    def reward(self, memory, offer, outcome):
        return self.amount * (offer.price == 20)


def test_a_rule_that_pays_leaves_no_bound():
    problem = shop(visits=0.4, horizon=6, constraints={"price_ladder": LADDER})
    paid = um.solve(problem.constrained(Bonus(500)), "fs")
    assert paid.price == 20 and paid.details["ruled_out"] == 0
    assert "upper_bound" not in paid.details and "Static search" in str(paid)
    assert um.solve(problem.constrained(Bonus(-500)), "fs").details["ruled_out"] > 0


@pytest.mark.parametrize(
    "constraints", [{"price_ladder": LADDER}, {}], ids=["ladder", "continuous"]
)
def test_a_trait_that_the_fluid_bound_declines_leaves_the_same_answer(constraints, monkeypatch):
    problem = shop(visits=0.4, horizon=6, constraints=constraints).replace(discount_factor=0.99)
    bounded = um.solve(problem, "spdd")
    narrower = FastPath(FAST_PATH.name, set(FAST_PATH.handles) - {Trait.COSTS})
    for module in ("fluid", "search"):
        monkeypatch.setattr(f"upsell_mdp.solvers.static.{module}.FAST_PATH", narrower)
        monkeypatch.delattr(f"upsell_mdp.solvers.static.{module}.Fluid")
    declined = um.solve(problem, "spdd")
    assert fluid_bound(Task(problem, find_formulation("spdd"))) is None
    assert bounded.details.keys() - declined.details.keys() == {"upper_bound", "shadow_price"}
    assert declined.details["ruled_out"] == 0 and "Static search" in str(declined)
    assert declined.expected_revenue == pytest.approx(bounded.expected_revenue, rel=1e-9)


@pytest.mark.parametrize("formulation", ["spsd", "fs"])
@pytest.mark.parametrize("cap", [{}, {"max_discount": 9}])
def test_the_best_static_terms_for_discrete_demand_are_exact(formulation, cap):
    segments = [table([41, 67, 73], [0.9, 0.8, 0.3]), table([33, 47, 62], [0.9, 0.7, 0.1])]
    problem = shop(3, 0.5, segments, horizon=8, constraints=cap)
    prices = sorted({p + d for p in (33, 41, 47, 62, 67, 73) for d in (0, 9)})
    pairs = itertools.combinations_with_replacement(prices, 2)
    best = max(
        committed(problem, formulation, price, price - net)
        for net, price in pairs
        if price - net <= cap.get("max_discount", math.inf)
    )
    assert um.solve(problem, formulation).expected_revenue == pytest.approx(best, rel=1e-13)


def test_a_long_sample_of_stated_prices_has_an_exact_answer_too():
    stated = np.random.default_rng(3).uniform(20, 100, (2, 12)).round(2) * [[1], [0.5]]
    segments = [{"distribution": "sample", "prices": each.tolist()} for each in stated]
    problem = shop(3, 0.5, segments, horizon=8)
    on_rungs = um.solve(problem.replace(constraints={"price_ladder": stated.ravel()}), "fs")
    found = um.solve(problem, "fs")
    assert found.expected_revenue == pytest.approx(on_rungs.expected_revenue, rel=1e-13)


@pytest.mark.parametrize("formulation", ["spdd", "fs"])
def test_terms_that_a_shop_holds_are_whole_cents(formulation):
    solution = um.solve(shop(days=4, review_days=2), formulation)
    for amount in solution.price, solution.static_discount or 0:
        assert amount == round(amount, 2)


def test_a_search_that_reaches_its_limit_says_so(monkeypatch):
    problem = shop(visits=0.4, horizon=6, constraints={"price_ladder": LADDER})
    full = um.solve(problem.constrained(Bonus(1)), "spsd")
    assert full.details["evaluations"] == 21 and not full.warnings
    monkeypatch.setattr(search, "MAX_EVALUATIONS", 5)
    cut = um.solve(problem.constrained(Bonus(1)), "spsd")
    assert (cut.details["evaluations"], cut.details["ruled_out"]) == (5, 0)
    assert "stopped after 5. The best found is not proven" in cut.warnings[0]
    assert um.solve(shop(visits=0.4, horizon=6), "spdd", static_price_step=7).price % 7 == 0


@pytest.mark.parametrize(("formulation", "step"), [("spdd", 7), ("spsd", 10), ("fs", 8)])
def test_a_static_price_step_gives_the_best_of_its_multiples(formulation, step):
    problem = shop(2, 0.5, horizon=8, constraints={"min_price": 40, "max_price": 90})
    prices = [price for price in range(0, 91, step) if price >= 40]
    pairs = itertools.combinations_with_replacement(prices, 2)
    terms = {(price, None if formulation == "spdd" else price - net) for net, price in pairs}
    found = um.solve(problem, formulation, static_price_step=step)
    best = max(terms, key=lambda each: committed(problem, formulation, *each))
    assert (found.price, found.static_discount) == best


def test_a_step_without_a_multiple_in_the_limits_is_refused():
    problem = shop(2, 0.5, horizon=3, constraints={"min_price": 41, "max_price": 49})
    with pytest.raises(um.InfeasibleError, match="no multiple of the static price step 10"):
        um.solve(problem, "spdd", static_price_step=10)


def test_the_bound_holds_between_the_levels_and_is_tight_under_a_price_cap():
    problem = shop(6, 0.4, horizon=6, constraints={"max_price": 66.6})
    best = um.solve(problem, solver="first-order").expected_revenue
    assert best <= fluid(problem).bound <= best * (1 + 1e-4)
