"""A user's solver gets everything that the built-in ones do, and is held to the same checks."""

import tracemalloc

import numpy as np
import pytest

import upsell_formulations as uf
import upsell_mdp as um
from tests.benchmarks import workloads
from tests.markets import EXPECTED, REFERENCE, alone, reference, weibull
from upsell_mdp.solvers import quantecon

SOURCE = """
import numpy as np
import upsell_mdp as um

class Plain(um.ArraySolver):
    def backward_induction(self, transitions, rewards, steps, terminal):
        values, policy = [terminal], []
        for _ in range(steps):
            worth = rewards + np.column_stack([each @ values[0] for each in transitions])
            values, policy = [worth.max(axis=1), *values], [worth.argmax(axis=1), *policy]
        return np.column_stack(values), np.column_stack(policy)
"""
exec(SOURCE, defined := {})
Plain = defined["Plain"]
MARKDOWN = reference("ladder-markdown", 6)


class Generous(Plain):
    def backward_induction(self, transitions, rewards, steps, terminal):
        rewards *= 1.001
        return super().backward_induction(transitions, rewards, steps, terminal)


def spoilt(change):
    class Spoilt(Plain):
        def backward_induction(self, transitions, rewards, steps, terminal):
            return change(*super().backward_induction(transitions, rewards, steps, terminal))

    return Spoilt()


class OnePrice(um.Solver):
    """Not optimal, and says by how much."""

    accuracy = 0.2

    def refusal(self, task):
        return "It takes no constraints." if task.constraints else None

    def solve(self, task):
        prices = np.linspace(1, 200, 200)
        price = prices[(prices * task.market.acceptance(prices, 0)).argmax()]
        return lambda periods_left, stock: price


@pytest.mark.parametrize(
    ("name", "formulation"),
    [("dissimilar", "fs"), ("ladder-markdown", "dpdd"), ("seasons/weekly-markdown", "spsd")],
)
def test_one_method_is_enough(name, formulation, tmp_path):
    problem = um.load_problem(REFERENCE / f"{name}.toml")
    own, built_in = (um.solve(problem, formulation, solver=each) for each in (Plain, "toolbox"))
    assert own.expected_revenue == pytest.approx(built_in.expected_revenue, rel=1e-9)
    own.save(tmp_path / "own.npz")
    loaded = um.load_solution(tmp_path / "own.npz")
    assert loaded.solver == "plain" and loaded.to_frame().equals(own.to_frame())


def test_every_command_takes_a_solver_from_a_file(cli, tmp_path):
    (tmp_path / "mine.py").write_text(SOURCE)
    given = REFERENCE / "ladder.toml", "--solver", "mine.py:Plain", "--json"
    best = pytest.approx(EXPECTED["ladder"]["dpdd"]["expected_revenue"], rel=1e-9)
    assert cli("solve", *given)["expected_revenue"] == best
    assert cli("compare", *given)["formulations"][0]["expected_revenue"] == best
    cli("sweep", *given, "--vary", "promotional.stock=4,5", "--workers", 1, "--out", "table.csv")
    assert float((tmp_path / "table.csv").read_text().splitlines()[2].split(",")[4]) == best
    report = cli("report", *given)
    assert (report["solver"], report["check"]) == ("plain", "passed")
    rows = cli("check", *given, "--solver", "lp", "--solver", "toolbox")["solvers"]
    assert [each["solver"] for each in rows] == ["plain", "lp", "toolbox"]
    assert all(each["expected_revenue"] == best and each["gap"] < 1e-9 for each in rows)
    assert set(cli("list", "--json")["solvers"]) == {"toolbox", "first-order", "quantecon", "lp"}


@pytest.mark.parametrize("problem", [reference("dissimilar", 6), MARKDOWN])
@pytest.mark.parametrize("other", [["toolbox"], []])
def test_rewards_that_are_slightly_off_fail_the_check(problem, other):
    assert um.cross_check(problem, solvers=[Plain(), *other])
    result = um.cross_check(problem, solvers=[Generous(), *other])
    failed = {each.name for each in result.checks if each.status == "fails"}
    assert "Generous policy earns its claim" in failed and len(failed) > 1


def test_a_constrained_problem_gets_a_second_solver():
    result = um.cross_check(MARKDOWN)
    assert result.table["solver"].tolist() == ["toolbox", "lp"] and result.first_order is None
    assert result.checks[0].name == "Solvers agree" and result.checks[0].status == "holds"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda v, p: (v.T, p), r"values of shape \(13, \d+\), where"),
        (lambda v, p: (v, p[:, 1:]), "a policy of shape"),
        (lambda v, p: (v * np.nan, p), "values that are NaN"),
        (lambda v, p: (v, p + 0.5), "a policy whose actions are not all whole"),
        (lambda v, p: (v, p + 99), "a policy whose actions .* from 0 to 7"),
        (lambda v, p: (v, 0 * p + 7), r"the forbidden action 7 in state \d+ at step 0"),
        (lambda v, p: None, "something other than two arrays"),
    ],
)
def test_a_faulty_answer_names_the_solver(change, message):
    with pytest.raises(um.SolverError, match=f"The solver spoilt returned {message}"):
        um.solve(MARKDOWN, solver=spoilt(change), encoding="stages")


def test_a_general_solver_returns_a_function_and_declares_the_rest():
    problem = reference("dissimilar", 6)
    solution = um.solve(problem, solver=OnePrice)
    assert solution.expected_revenue == pytest.approx(
        um.evaluate(lambda t, y: solution.price, problem)
    )
    with pytest.raises(um.UnsupportedError, match=r"takes no constraints.\nUse --solver toolbox"):
        um.solve(MARKDOWN, solver=OnePrice)

    def agrees(solver):
        return um.cross_check(problem, solvers=["first-order", solver]).checks[0].status

    assert agrees(OnePrice) == "holds"
    assert agrees(type("Boastful", (OnePrice,), {"accuracy": 1e-6})) == "fails"


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        ("toolbx", 'Did you mean "toolbox"'),
        (3, "3 is not a Solver"),
        (type("Typo", (um.ArraySolver,), {}), "Typo must define `backward_induction`"),
    ],
)
def test_what_is_no_solver_is_refused(solver, message):
    with pytest.raises(um.InputError, match=message):
        um.solve(MARKDOWN, solver=solver)


def test_a_missing_extra_gives_its_install_command(monkeypatch):
    monkeypatch.setattr(quantecon, "find_spec", lambda name: None)
    with pytest.raises(um.UnsupportedError, match="pip install quantecon"):
        um.solve(MARKDOWN, solver="quantecon")


def test_lp_refuses_a_large_problem_before_building_it():
    tracemalloc.start()
    try:
        with pytest.raises(um.TooLargeError, match="lp solver is for small problems"):
            um.solve(workloads.sized(2000, 500), solver="lp")
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("solver", ["lp", "quantecon"])
def test_dead_ends_are_avoided_and_explained(solver):
    class EndsLow(um.Constraint):
        def allows(self, memory, offer):
            return offer.price >= 60 if offer.periods_left == 1 else True

    problem = MARKDOWN.constrained(EndsLow())
    assert um.cross_check(problem, solvers=[solver, "toolbox"])
    with pytest.raises(um.InfeasibleError, match="ends_low"):
        um.solve(problem.constrained(uf.MaxPrice(50)), solver=solver)


def test_an_option_that_a_solver_lacks_is_named():
    with pytest.warns(um.UpsellWarning) as caught:
        um.solve(reference("similar"), solver="first-order", price_step=1, encoding="joint")
    assert [str(each.message).split()[0] for each in caught] == ["price_step", "encoding"]


@pytest.mark.parametrize(
    ("name", "formulation", "option"),
    [
        ("ladder", "dpdd", "price_step"),
        ("similar", "fs", "price_step"),
        ("ladder", "dpdd", "static_price_step"),
    ],
)
def test_a_step_that_has_nothing_to_do_is_named(name, formulation, option):
    (warning,) = um.solve(reference(name, 3), formulation, **{option: 5}).warnings
    assert warning.startswith(f"{option} is not used")


def test_the_first_order_solver_stands_in_when_the_toolbox_cannot_hold_a_problem(monkeypatch):
    monkeypatch.setenv("UPSELL_MDP_MEMORY_GB", "0.0001")
    with pytest.warns(um.UpsellWarning, match=r"too large for the toolbox.*first-order one was"):
        assert um.solve(reference("dissimilar")).solver == "first-order"
    with pytest.raises(um.TooLargeError):
        um.solve(reference("dissimilar"), price_step=0.1)


@pytest.mark.parametrize("solver", ["toolbox", "quantecon", "lp", "first-order"])
@pytest.mark.parametrize("arrival", [0.1, 0.3, 0.7, 0.9])
def test_ties_go_to_the_lowest_price(solver, arrival):
    uniform = {"distribution": "uniform", "low": 0, "high": 100}
    for low in (40, 30, 45, 13):
        ladder = {"price_ladder": [low, 100 - low]}
        problem = alone(uniform, horizon=1, stock=1, arrival=arrival, constraints=ladder)
        for encoding in ("auto",) if solver == "first-order" else ("efficient", "joint", "stages"):
            assert um.solve(problem, solver=solver, encoding=encoding).price == low


def test_thinning_stays_within_its_bound(monkeypatch):
    problem = workloads.sized(300, 12, 4)
    thinned = um.solve(problem)
    monkeypatch.setattr("upsell_mdp.mdp.encodings.ACCURACY", 0.0)
    full = um.solve(problem, solver="quantecon")
    loss = full.expected_revenue - thinned.expected_revenue
    assert 0 < loss <= thinned.details["thinning_loss_bound"] < 1e-3 * full.expected_revenue
    exact = um.solve(problem, solver="first-order").expected_revenue
    assert thinned.expected_revenue == pytest.approx(exact, rel=1e-4)


def test_the_market_is_read_only_and_follows_bayes_rule():
    market = um.Market.of(reference("dissimilar"))
    buyers = np.array([0.3 * np.exp(-((65 / 100) ** 2)), 0.7 * np.exp(-((65 / 50) ** 2))])
    assert market.offer_rates() == pytest.approx([0.2, 0.5 * buyers.sum()])
    assert market.segment_probabilities[1] == pytest.approx(buyers[::-1] / buyers.sum())
    survival = np.exp(-((60 / np.array([90, 50])) ** 2))
    assert market.acceptance(60) == pytest.approx(market.segment_probabilities @ survival)
    with pytest.raises(ValueError, match="read-only"):
        market.rates[0, 0] = 1
    assert um.Market.of(alone(weibull(2, 90))).products == ()


def test_the_arrays_give_memories_as_values_beside_their_labels():
    arrays = um.build_arrays(MARKDOWN.constrained(uf.MaxPriceChanges(1)))
    values, labels = arrays.memories, arrays.states
    assert values["max_price_changes"].map(str).tolist() == list(labels["memory_max_price_changes"])
    assert values["max_price_changes"][0] is None and (59.0, 1) in set(values["max_price_changes"])


def test_an_export_with_many_long_names_loads_with_numpys_defaults(cli):
    problem = workloads.sized(3, 2, 200)
    named = [each.replace(name=each.name.rjust(40, "x")) for each in problem.regular]
    um.save_problem(problem.replace(regular=named), "many.toml")
    cli("export", "many.toml", "--price-step", 20, "--mdp-encoding", "efficient", "--out", "a.npz")
    saved = dict(np.load("a.npz"))
    assert saved["actions_0"].shape == (saved["rewards_0"].shape[1], 201)
    assert saved["actions_columns_0"][1] == f"discount_{named[0].name}"


class Given(um.Solver):
    def __init__(self, policy):
        self.policy = policy

    def solve(self, task):
        return self.policy


@pytest.mark.parametrize(
    ("formulation", "policy", "fault"),
    [
        ("spdd", lambda stock: 90 if stock < 3 else 55, "price changes"),
        ("spsd", lambda stock: (60, stock), "not those of one coupon"),
        ("fs", lambda stock: (60, 10 * (stock > 2)), "not those of one coupon"),
    ],
)
def test_a_general_solver_is_held_to_the_formulation(formulation, policy, fault):
    with pytest.raises(um.SolverError, match=f"given returned a faulty policy.*{fault}"):
        um.solve(reference("dissimilar"), formulation, solver=Given(policy))


def test_a_general_solvers_static_discount_is_found():
    solver = Given(lambda stock: (60, 10 * (stock > 2)))
    assert um.solve(reference("dissimilar"), "spsd", solver=solver).static_discount == 10
