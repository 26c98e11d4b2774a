"""Reading a solution, and keeping it."""

import json
import pickle
import zipfile

import numpy as np
import pytest
from scipy import stats

import upsell_mdp as um
from tests.markets import SOLVERS, alone, reference


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_table_and_the_methods_agree(solver):
    solution = um.solve(reference("limited-regular-static"), solver=solver)
    table = solution.to_frame()
    assert len(table) == 12 * 3 * 3
    for row in table.itertuples():
        left, stock, regular = row.periods_left, row.stock, {"shirt": row.stock_shirt}
        decision = solution.decide(left, stock, regular)
        assert (decision.price, decision.discounts["shirt"]) == pytest.approx(
            (row.price, row.discount_shirt)
        )
        assert solution.value(left, stock, regular) == row.value
        kept, sold = (solution.value(left - 1, units, regular) for units in (stock, stock - 1))
        assert solution.marginal_value(left, stock, regular) == row.marginal_value == kept - sold


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ({"stock": 6}, "stock must be at most 5"),
        ({"stock": -1}, "negative"),
        ({"periods_left": 0}, "at least 1"),
        ({"periods_left": 21}, "at most 20"),
        ({"days_left": 3}, "stated in periods"),
        ({"regular_stock": {"shrit": 1}}, '"shirt"'),
        ({"memory": {"markdown_only": 1}}, "No constraint with a memory"),
    ],
)
def test_a_state_outside_the_problem_is_refused(state, message):
    with pytest.raises(um.InputError, match=message):
        um.solve(reference("ladder")).decide(**state)


def test_the_price_sheet_is_compact_and_right():
    problem = um.load_example("season")
    solution = um.solve(
        problem.replace(promotional=problem.promotional.replace(stock=200)), solver="first-order"
    )
    sheet = solution.price_sheet().set_index(["item", "days_left"])
    assert sheet.shape == (2 * 14, 58)
    decision = solution.decide(days_left=9, stock=40)
    assert sheet.loc[("price", 9), "at_stock_40"] == pytest.approx(decision.price, abs=0.005)
    assert sheet.loc[("discount_socks", 9), "at_stock_40"] == pytest.approx(
        decision.discounts["socks"], abs=0.005
    )


def test_names_stay_text_in_jupyter():
    problem = reference("ladder")
    solution = um.solve(problem.replace(regular=[problem.regular[0].replace(name="<script>")]))
    assert "&lt;script&gt;" in solution._repr_html_() and "<script>" not in solution._repr_html_()


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (reference("ladder-markdown"), {}),
        (reference("ladder-coupons"), {"formulation": "spsd", "ignore_purchase_info": True}),
        (reference("limited-regular-static"), {"solver": "first-order", "formulation": "fs"}),
        (
            reference("salvage-seasonal").replace(constraints={"max_price": 70}),
            {"solver": "first-order"},
        ),
        (reference("dissimilar", 90), {"solver": "first-order", "ignore_purchase_info": True}),
        (reference("dissimilar", stock=0), {}),
        (alone({"distribution": stats.beta(2, 5, scale=100)}), {"solver": "first-order"}),
    ],
)
def test_a_saved_solution_comes_back_whole(problem, options, tmp_path, monkeypatch):
    full = um.solve(problem, **options)
    monkeypatch.setattr("upsell_mdp.solvers.solver._KEPT_VALUES", 40)  # as if the season were long
    um.solve(problem, **options).save(tmp_path / "saved.npz")
    loaded = um.load_solution(tmp_path / "saved.npz")
    assert loaded.to_frame().equals(full.to_frame())
    assert json.dumps(loaded.to_dict()) == json.dumps(full.to_dict())
    assert str(loaded) == str(full)
    assert um.evaluate(loaded) == pytest.approx(full.expected_revenue, rel=1e-8)


@pytest.fixture
def saved(tmp_path):
    um.solve(reference("ladder-markdown")).save(path := tmp_path / "saved.npz")
    return path


def test_every_truncation_and_damage_is_a_clear_error(saved):
    whole = saved.read_bytes()
    with zipfile.ZipFile(saved) as archive:
        inside = [each.header_offset + 100 for each in archive.infolist()]
    damaged = [whole[:at] + bytes([whole[at] ^ 255]) + whole[at + 1 :] for at in inside]
    for content in (
        *(whole[:length] for length in range(0, len(whole), 499)),
        *damaged,
        b"horizon = 3",
    ):
        saved.write_bytes(content)
        with pytest.raises(
            um.InputError, match=r"saved.npz: is truncated, damaged, or not a saved solution"
        ):
            um.load_solution(saved)


def test_a_newer_format_asks_for_an_upgrade(saved):
    arrays = dict(np.load(saved))
    header = json.loads(arrays["header"].tobytes()) | {"format_version": 4}
    np.savez(saved, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(um.InputError, match=r"format version 4.*Upgrade"):
        um.load_solution(saved)


def test_a_pickle_is_never_loaded(saved):
    np.savez(saved, **dict(np.load(saved)) | {"values": np.array([{}], dtype=object)})
    with pytest.raises(um.InputError, match="allow_pickle=False"):
        um.load_solution(saved)


def test_an_interrupted_save_keeps_the_old_file(saved, monkeypatch):
    before, solution = saved.read_bytes(), um.load_solution(saved)

    def interrupt(file, **arrays):
        file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "savez_compressed", interrupt)
    with pytest.raises(KeyboardInterrupt):
        solution.save(saved)
    assert [path.read_bytes() for path in saved.parent.iterdir()] == [before]


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solution_can_be_sent_to_another_process(solver):
    solution = um.solve(reference("dissimilar"), solver=solver, ignore_purchase_info=True)
    assert pickle.loads(pickle.dumps(solution)).to_frame().equals(solution.to_frame())


@pytest.mark.parametrize("added_by", ["fix", "constraints"])
def test_a_given_problem_pays_only_what_it_states(added_by):
    class Toll(um.Constraint):
        def reward(self, memory, offer, outcome):
            return -1

    class Searched(um.Formulation):
        def parameters(self, problem):
            return {"toll": [1]}

        def fix(self, problem, toll):
            return problem.constrained(Toll())

    class Declared(um.Formulation):
        constraints = (Toll(),)

    problem = um.load_example("dissimilar").replace(
        constraints={"price_ladder": [40, 50, 60, 70, 80]}
    )
    solution = um.solve(problem, Searched if added_by == "fix" else Declared)
    plain = um.evaluate(lambda periods_left, stock: solution.decide(periods_left, stock), problem)
    assert plain > solution.expected_revenue + 5
    assert um.evaluate(solution) == pytest.approx(solution.expected_revenue)
    assert um.evaluate(solution, problem) == pytest.approx(plain)
    assert um.evaluate(solution, solution.problem) == pytest.approx(plain)
    tolled = um.evaluate(solution, problem.constrained(Toll()))
    assert tolled == pytest.approx(solution.expected_revenue)
    simulation = um.simulate(solution, problem, runs=4000)
    assert abs(simulation.mean - plain) < 4 * simulation.standard_error


@pytest.mark.parametrize("as_list", [False, True])
def test_under_a_budget_another_opening_stock_is_not_taken_for_an_optimum(as_list, recwarn):
    problem = um.load_example("dissimilar").replace(
        constraints={"price_ladder": [40, 50, 60, 70, 80], "discount_budget": 5}
    )
    solution = um.solve(problem.replace(promotional=[problem.promotional]) if as_list else problem)
    recwarn.clear()
    solution.value()
    solution.value(3, 2)
    assert not [each for each in recwarn if "optimum" in str(each.message)]
    with pytest.warns(um.UpsellWarning, match="not the optimum.*discount_budget.*Solve again"):
        solution.value(stock=2)
