import json
import math

import joblib
import numpy as np
import pytest

import upsell_formulations as uf
import upsell_mdp as um
from tests.assortment import enumeration
from tests.assortment.ranges import changed, random_range, reference, scaled, with_a_stranger
from tests.markets import REFERENCE
from upsell_mdp.solvers.assortment.joint import discretised
from upsell_mdp.solvers.assortment.relaxation import upper_bound

pytestmark = pytest.mark.filterwarnings("ignore::upsell_mdp.UpsellWarning")
EXPECTED = json.loads((REFERENCE / "range" / "expected.json").read_text())


def agrees(simulation, solution):
    error = math.hypot(simulation.standard_error, solution.standard_error)
    return abs(simulation.mean - solution.expected_revenue) < 4 * error


@pytest.mark.parametrize("name", EXPECTED)
def test_the_reference_answers(name):
    solution, expected = um.solve(reference(name)), EXPECTED[name]["expected_revenue"]
    assert solution.method == "exact" and "solved exactly" in str(solution)
    assert solution.expected_revenue == pytest.approx(expected, rel=1e-9)
    assert solution.breakdown.total == pytest.approx(expected, rel=1e-9)
    assert agrees(um.simulate(solution), solution)


def test_any_array_solver_takes_the_joint_arrays():
    found = um.solve(reference("two-products-weekly"), solver="lp").expected_revenue
    assert found == pytest.approx(EXPECTED["two-products-weekly"]["expected_revenue"], rel=1e-7)


@pytest.mark.parametrize("name", ["dissimilar", "ladder-markdown"])
def test_a_range_of_one_is_the_single_product(name):
    single = um.load_example(name)
    whole, alone = um.solve(single.replace(promotional=[single.promotional])), um.solve(single)
    assert whole.expected_revenue == alone.expected_revenue
    assert list(whole.decide(7, 2).prices.values()) == [alone.decide(7, 2).price]


@pytest.mark.parametrize("name", ["two-products", "two-products-weekly"])
@pytest.mark.parametrize(
    "rule", [uf.MarkdownOnly(), uf.MaxDiscountedProducts(1), uf.ReferencePrice(0.5)]
)
def test_products_that_share_no_buyers_add_up(name, rule):
    problem = reference(name).constrained(rule).replace(discount_factor=0.98)
    shirt, boots = problem.regular
    shirt = shirt.replace(overlap={"hat": shirt.overlap["hat"]})
    boots = boots.replace(overlap={"coat": boots.overlap["coat"]})
    apart = problem.replace(regular=[shirt, boots])
    total = sum(um.solve(apart.alone(j)).expected_revenue for j in (0, 1))
    assert um.solve(apart).expected_revenue == pytest.approx(total, rel=1e-12)
    # A shared audience that never comes changes nothing, but takes the joint MDP.
    nobody = {"visits_per_day" if problem.days else "arrival": 0}
    shared = problem.regular[0].replace(name="belt", **nobody)
    joint = um.solve(apart.replace(regular=[shirt, boots, shared]), method="exact")
    assert joint.details["states"] and joint.expected_revenue == pytest.approx(total, rel=1e-9)
    assert agrees(um.simulate(joint, runs=4000), joint)


@pytest.mark.parametrize("seed", range(6))
def test_the_decomposition_lies_on_either_side_of_the_optimum(seed):
    problem = random_range(seed)
    exact, relaxed = (um.solve(problem, method=each) for each in ("exact", "decomposition"))
    best = exact.expected_revenue
    assert 0.97 * best < relaxed.expected_revenue <= best + 4 * relaxed.standard_error
    assert best <= relaxed.upper_bound < 1.15 * best
    assert exact.breakdown.total == pytest.approx(best, rel=1e-9)
    assert all(agrees(um.simulate(each, runs=3000), each) for each in (exact, relaxed))


@pytest.mark.parametrize("seed", range(1, 12, 2))
def test_without_fees_a_products_bound_is_just_above_its_optimum(seed):
    alone = random_range(seed).alone(1)
    task = um.Task(alone, uf.DPDD())
    bound = upper_bound(discretised(task, [False] * 2), task.market, np.zeros((3, 2)))
    assert 1 <= bound / um.solve(alone).expected_revenue < 1.04


def test_a_larger_range_is_decomposed_and_beats_one_fixed_assignment():
    problem = scaled(um.load_example("clearance-20"), 0.1)
    items = problem.items[:4]
    regular = [
        each.replace(overlap={x.name: each.overlap_with(x) for x in items if each.may_offer(x)})
        for each in problem.regular[:10]
    ]
    problem = problem.replace(promotional=items, regular=regular)
    with joblib.parallel_config(backend="threading", n_jobs=2):
        solution = um.solve(problem)
    assert solution.method == "decomposition" and "by decomposition" in str(solution)
    assert 0.98 < solution.expected_revenue / solution.upper_bound < 1
    assert um.compare(problem, [solution]).rows[0].gain > 0


def test_a_fixed_assignment_is_kept_where_it_earns_more(tmp_path):
    problem = scaled(reference("two-products-weekly"), 3)
    coat, hat = problem.items
    problem = problem.replace(promotional=[coat.replace(stock=12), hat.replace(stock=25)])
    um.solve(problem, method="decomposition").save(tmp_path / "range.npz")
    solution = um.load_solution(tmp_path / "range.npz")
    assert solution.details["policy"] == "fixed assignment" and solution.standard_error == 0
    assert solution.opening.offers == {"shirt": "hat", "boots": "coat"}
    assert um.compare(problem, [solution]).rows[0].gain == pytest.approx(0, abs=1e-6)
    assert agrees(um.simulate(solution, runs=3000), solution)


def test_a_regular_margin_goes_on_after_a_sell_out():
    problem = reference("regular-price")
    shirt = problem.regular[0]

    def margin(price):
        buying = np.mean([math.exp(-((price / scale) ** 2)) for scale in (100, 50)])
        return 10 * 0.35 * buying * (price - 25)

    solution = um.solve(problem)
    assert solution.value(stock=0) == pytest.approx(max(map(margin, shirt.price_ladder)))
    assert solution.decide(stock=0).regular_prices == {"shirt": max(shirt.price_ladder, key=margin)}
    assert "Margin on shirt" in str(solution.breakdown)
    plain = problem.replace(regular=[shirt.replace(price_ladder=None, unit_cost=0)])
    assert type(plain) is um.Problem
    (held,) = um.compare(problem).rows
    assert held.expected_revenue == pytest.approx(um.solve(plain).expected_revenue + margin(65))
    assert held.gain == pytest.approx(solution.expected_revenue - held.expected_revenue)


def test_a_sold_out_product_is_offered_to_nobody():
    solution = um.solve(reference("two-products-weekly"))
    decision = solution.decide(days_left=7, stock={"Coat": 4, "hat": 0})
    assert math.isnan(decision.prices["hat"])
    assert decision.offers == {"shirt": "coat", "boots": "coat"}
    row = solution.to_frame().query("periods_left == 1 and stock_coat == 4 and stock_hat == 0")
    assert row[["price_coat", "offer_shirt", "discount_shirt", "value"]].to_numpy().tolist() == [
        [decision.prices["coat"], "coat", decision.discounts["shirt"], decision.value]
    ]


@pytest.mark.parametrize("method", ["exact", "decomposition"])
def test_listed_discounts_are_kept(method):
    problem = reference("two-products-weekly").constrained(uf.DiscountFractions([0, 0.15]))
    solution = um.solve(problem, method=method)
    decision = solution.decide(1, {"coat": 6, "hat": 5})
    shares = {decision.discounts[k] / decision.prices[x] for k, x in decision.offers.items()}
    assert {round(each, 9) for each in shares} in ({0.15}, {0, 0.15})


@pytest.mark.parametrize("method", ["exact", "decomposition", "apart"])
def test_a_saved_solution_decides_and_simulates_alike(method, tmp_path):
    problem = random_range(1).constrained(uf.MarkdownOnly())
    if method == "apart":
        problem, method = problem.replace(regular=[]), "auto"
    solution = um.solve(problem, method=method)
    solution.save(tmp_path / "range.npz")
    loaded = um.load_solution(tmp_path / "range.npz")
    assert loaded.problem == problem and str(loaded) == str(solution)
    assert loaded.breakdown.total == pytest.approx(solution.expected_revenue)
    state = {"days_left": 3, "stock": {"coat": 1, "hat": 1}, "price": {"coat": 56, "hat": 27}}
    assert loaded.decide(**state).terms() == solution.decide(**state).terms()
    assert loaded.decide(**state).prices["hat"] == 27
    assert um.simulate(loaded, runs=50).mean == um.simulate(solution, runs=50).mean


def test_the_check_fails_a_wrong_solver():
    class Boastful(um.ArraySolver):
        def backward_induction(self, transitions, rewards, steps, terminal):
            values, policy = [terminal], []
            for _ in range(steps):
                q = 1.1 * rewards + np.column_stack([p @ values[0] for p in transitions])
                values, policy = [q.max(axis=1), *values], [q.argmax(axis=1), *policy]
            return np.column_stack(values), np.column_stack(policy)

    check = um.cross_check(reference("two-products-weekly"), solvers=[Boastful(), "toolbox"])
    assert not check and len(check.failures) == 4


@pytest.mark.parametrize("method", ["exact", "decomposition"])
def test_a_coupled_solution_is_valued_exactly(method):
    solution = um.solve(random_range(1), method=method)
    error = 4 * solution.standard_error
    assert um.evaluate(solution) == pytest.approx(solution.expected_revenue, rel=1e-9, abs=error)


@pytest.mark.parametrize("method", ["exact", "decomposition"])
def test_coupled_products_take_a_stock_grid(method, tmp_path):
    problem = reference("regular-price")
    item, (shirt,) = problem.items[0], problem.regular
    problem = problem.replace(
        horizon=None,
        days=21,
        review_days=7,
        promotional=item.replace(arrival=None, visits_per_day=6, stock=90),
        regular=[shirt.replace(arrival=None, visits_per_day=9)],
    )
    full = um.solve(problem, method="exact")
    um.solve(problem, method=method, stock_levels=30).save(tmp_path / "range.npz")
    solution = um.load_solution(tmp_path / "range.npz")
    assert len(solution.policy.states[0].levels) < 35
    assert solution.expected_revenue == pytest.approx(full.expected_revenue, rel=5e-3)
    assert solution.decide(1, 47).stock == {item.name: 47}
    if method == "exact":
        assert solution.value(1, 47) == pytest.approx(full.value(1, 47), rel=2e-3)
    else:
        assert solution.upper_bound >= full.expected_revenue


SMALL = changed(changed(reference("two-products-weekly"), 0, stock=3), 1, stock=2)


@pytest.mark.parametrize(
    "problem",
    [
        changed(SMALL, 1, stock=1, deliveries=[{"day": 15, "units": 2}]),
        changed(SMALL, 0, stock=0, deliveries=[{"day": 8, "units": 2}]),
        SMALL.replace(demand_noise=0.6),
        changed(reference("two-products"), 1, stock=1, deliveries=[{"period": 6, "units": 1}]),
    ],
    ids=["delivery", "no opening stock", "noise", "one shopper"],
)
def test_coupled_products_take_deliveries_and_noise(problem):
    ladders = {"coat": [55, 75], "hat": [39, 55]}
    items = [x.replace(constraints={"price_ladder": ladders[x.name]}) for x in problem.items]
    problem = problem.replace(promotional=items)
    every = list(enumeration.all_terms(problem, ladders))
    best, exact = enumeration.value(problem, lambda *_: every), um.solve(problem)
    assert exact.expected_revenue == pytest.approx(best, rel=1e-8)
    assert agrees(um.simulate(exact, runs=3000), exact)
    if problem.days:
        relaxed = um.solve(problem, method="decomposition")
        assert 0.97 * best < um.evaluate(relaxed) <= best + 1e-6 <= relaxed.upper_bound < 1.3 * best
        assert agrees(um.simulate(relaxed, runs=3000), relaxed)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_either_bound_holds_with_a_delivery(seed, noise):
    """With noise the bound is by lines. Here the stock is large enough for that to be tight."""
    alone = random_range(seed).alone(0)
    delivery = [{"day": 7, "units": 30}] if seed % 2 else []
    visits = np.multiply(alone.promotional.visits_per_day, 40).tolist()
    item = alone.promotional.replace(stock=50, visits_per_day=visits, deliveries=delivery)
    task = um.Task(alone.replace(promotional=item, demand_noise=noise), uf.DPDD())
    fees = np.zeros((3, len(alone.regular)))
    bound = upper_bound(discretised(task), task.market, fees)
    assert 1 <= bound / um.solve(task.problem).expected_revenue < 1.08


def test_coupled_products_take_a_large_stock_by_both_methods():
    problem = scaled(reference("two-products-weekly"), 15_000)
    problem = changed(problem, 1, stock=50_000, deliveries=[{"day": 8, "units": 25_000}])
    exact, relaxed = (um.solve(problem, method=each) for each in ("exact", "decomposition"))
    assert any("levels of its stock" in each for each in exact.warnings)
    for each in exact, relaxed:
        assert each.expected_revenue == pytest.approx(exact.expected_revenue, rel=5e-3)
        assert exact.expected_revenue < each.upper_bound < 1.04 * exact.expected_revenue
        assert um.simulate(each, runs=4).mean == pytest.approx(each.expected_revenue, rel=5e-3)


def test_a_small_range_without_ladders_gets_a_grid_that_it_can_afford():
    ladders = reference("two-products").replace(horizon=15)
    ladders = changed(ladders, 0, stock=3)
    solution = um.solve(ladders.replace(constraints=[]))
    assert solution.method == "exact" and solution.details["states"] == 16
    assert any("multiples of" in each and "would lose 0." in each for each in solution.warnings)
    assert solution.expected_revenue > um.solve(ladders).expected_revenue


@pytest.mark.parametrize("method", ["exact", "decomposition"])
def test_a_product_that_shares_no_buyers_is_solved_apart(method, tmp_path):
    pair = reference("two-products-weekly")
    problem = with_a_stranger(pair, forecast_error=0.3 * (method != "exact"))
    um.solve(problem, method=method).save(tmp_path / "range.npz")
    solution = um.load_solution(tmp_path / "range.npz")
    both, scarf = um.solve(pair, method=method), um.solve(problem.alone(1))
    total = both.expected_revenue + scarf.expected_revenue
    assert (solution.expected_revenue, solution.breakdown.total) == pytest.approx((total, total))
    assert um.evaluate(solution) == pytest.approx(um.evaluate(both) + scarf.expected_revenue)
    assert agrees(um.simulate(solution, runs=3000), solution)
    assert solution.audit().status == "holds"
    decision = solution.decide(1, {"coat": 1, "scarf": 2, "hat": 4})
    assert decision.prices == both.decide(1, {"coat": 1, "hat": 4}).prices | {
        "scarf": scarf.decide(1, 2).price
    }
    if method == "exact":
        state = "periods_left == 1 and stock_coat == 1 and stock_scarf == 2 and stock_hat == 4"
        assert solution.to_frame().query(state)["value"].item() == pytest.approx(decision.value)
