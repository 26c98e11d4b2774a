"""Files of every released format version must keep opening. The fixtures are never regenerated."""

from pathlib import Path

import pandas as pd
import pytest

import upsell_mdp as um
from tests import brute_force
from tests.markets import EXPECTED, reference
from upsell_mdp.model.formulation import constraint_setting

FIXTURES = Path(__file__).parent / "fixtures"


def test_a_version_1_problem_file():
    problem = um.load_problem(FIXTURES / "problem-v1.toml")
    rules = dict(map(constraint_setting, problem.constraints))
    assert len(rules) == 9
    assert um.solve(problem).expected_revenue == pytest.approx(
        brute_force.constrained(problem, "dpdd", rules), rel=1e-10
    )


@pytest.mark.parametrize(
    "name", ["v1-toolbox", "v1-first-order", "v2-reviewed", "v3-learning", "v3-deliveries"]
)
def test_a_saved_solution_of_each_version(name):
    solution = um.load_solution(FIXTURES / f"solution-{name}.npz")
    recorded = pd.read_csv(FIXTURES / f"solution-{name}.csv")
    table = solution.to_frame(recorded["periods_left"].unique())
    numbers = recorded.select_dtypes("number").columns.difference(
        table.filter(like="memory").columns
    )
    pd.testing.assert_frame_equal(table[numbers], recorded[numbers], rtol=1e-7, check_dtype=False)
    assert um.evaluate(solution) == pytest.approx(solution.expected_revenue, rel=1e-8)


@pytest.mark.parametrize(
    ("saved", "file"),
    [
        ("v1-toolbox", "v1"),
        ("v2-reviewed", "v1-reviewed"),
        ("v3-learning", "v1-learning"),
        ("v3-deliveries", "v1-deliveries"),
    ],
)
def test_a_saved_solution_keeps_its_problem(saved, file, tmp_path):
    problem = um.load_problem(FIXTURES / f"problem-{file}.toml")
    solution = um.load_solution(FIXTURES / f"solution-{saved}.npz")
    assert solution.problem == problem
    assert solution.expected_revenue == pytest.approx(um.solve(problem).expected_revenue, rel=1e-9)
    um.save_problem(problem, tmp_path / "copy.toml")
    assert um.load_problem(tmp_path / "copy.toml") == problem


@pytest.mark.parametrize(
    ("method", "revenue"), [("exact", 561.483902), ("decomposition", 561.285949)]
)
def test_a_saved_range(method, revenue):
    solution = um.load_solution(FIXTURES / f"range-v1-{method}.npz")
    assert solution.problem == um.load_problem(FIXTURES / "problem-v1-range.toml")
    assert solution.expected_revenue == pytest.approx(revenue, rel=1e-8)
    decision = solution.decide()
    assert decision.prices == {"coat": 75, "hat": 45}
    assert decision.offers == {"shirt": "hat", "boots": "coat"}


def test_a_saved_range_with_deliveries_and_groups():
    solution = um.load_solution(FIXTURES / "range-v2-groups.npz")
    assert len(solution.groups) == 2 and solution.problem.items[0].deliveries
    assert um.evaluate(solution) == pytest.approx(solution.expected_revenue, rel=1e-9)
    assert um.solve(solution.problem).opening.terms() == solution.opening.terms()


@pytest.mark.parametrize("name", EXPECTED)
def test_problem_files_round_trip(name, tmp_path):
    um.save_problem(reference(name), tmp_path / "copy.toml", comment="Two\nlines")
    assert um.load_problem(tmp_path / "copy.toml") == reference(name)


def test_keys_and_distributions_may_be_in_any_case(tmp_path):
    text = (FIXTURES / "problem-v1.toml").read_text()
    (tmp_path / "loud.toml").write_text(
        text.replace("[promotional]", "[Promotional]")
        .replace("stock", "STOCK")
        .replace("gamma", "Gamma")
    )
    assert um.load_problem(tmp_path / "loud.toml") == um.load_problem(FIXTURES / "problem-v1.toml")


@pytest.mark.parametrize(
    ("line", "culprit"),
    [("horizon =\xa020", "no-break space"), ("name = \u201cx\u201d", "left double quotation mark")],
)
def test_a_lookalike_character_is_named(tmp_path, line, culprit):
    (tmp_path / "pasted.toml").write_text(f"# pasted\n{line}\n", encoding="utf-8")
    with pytest.raises(um.InputError, match=f"line 2(?s:.*){line}\nIt has a {culprit}"):
        um.load_problem(tmp_path / "pasted.toml")


def test_a_problem_file_cannot_hold_a_users_rule(tmp_path):
    class Mine(um.Constraint):
        pass

    with pytest.raises(um.InputError, match="cannot hold the constraint mine"):
        um.save_problem(reference("similar").constrained(Mine()), tmp_path / "copy.toml")
    assert not list(tmp_path.iterdir())
