"""Rules written outside the package, on the public interface alone."""

import itertools
import os
import subprocess
import sys
from pathlib import Path

import pytest

import upsell_formulations as uf
import upsell_mdp as um
from tests.markets import REFERENCE, reference
from upsell_mdp.testing import assert_conforms


def rule(allows, remember=None, memory=None):
    methods = {"allows": staticmethod(allows), "initial_memory": memory}
    return type(
        "MyRule",
        (um.Constraint,),
        methods | ({"remember": staticmethod(remember)} if remember else {}),
    )()


RULES = {
    "by period": rule(lambda m, o: o.discount == 0 or o.periods_left <= 2),
    "by stock": rule(lambda m, o: o.net_price >= 60 or o.stock > 1),
    "by product": rule(lambda m, o: o.product != "shirt" or o.discount == 0),
    "by regular stock": rule(lambda m, o: o.discount == 0 or o.regular_stock.get("shirt", 9) > 1),
    "forced discount": rule(lambda m, o: o.product is None or o.discount >= 15),
    "rest after a sale": rule(
        lambda m, o: not m or o.discount == 0, lambda m, o, out: out.sold, False
    ),
    "offers, not sales": rule(
        lambda m, o: m < 1 or o.discount == 0, lambda m, o, out: m + (o.discount > 0), 0
    ),
    "last product": rule(
        lambda m, o: m is None or o.product != m or o.discount == 0, lambda m, o, out: o.product
    ),
    "period counter": rule(lambda m, o: m % 2 == 0 or o.price > 50, lambda m, o, out: m + 1, 0),
    "avoidable dead end": rule(
        lambda m, o: o.price <= m and (o.periods_left > 1 or o.price >= 60),
        lambda m, o, out: o.price,
        999,
    ),
    "late look at stock": rule(
        lambda m, o: m < 2 or o.price < 70 or o.stock > 1, lambda m, o, out: min(m + 1, 2), 0
    ),
}


@pytest.mark.parametrize("name", RULES)
def test_any_kind_of_rule_is_solved_exactly(name):
    assert_conforms(RULES[name])


@pytest.mark.parametrize("names", list(itertools.combinations(list(RULES)[5:], 2)), ids=str)
def test_rules_combine(names):
    class Both(um.Formulation):
        constraints = tuple(RULES[name] for name in names)

    assert_conforms(Both)


class OneCoupon(um.Formulation):
    discount_multiples = (0, 1)


class Tiers(um.Formulation):
    static_price = True
    discount_multiples = (0, 1, 2)


@pytest.mark.parametrize(
    ("formulation", "below", "above"), [(OneCoupon, "spsd", "dpdd"), (Tiers, "spsd", "spdd")]
)
def test_a_new_formulation_falls_between_its_neighbours(formulation, below, above):
    assert_conforms(formulation)
    problem = reference("dissimilar", 8, stock=2)
    result = um.cross_check(problem, formulation)
    low, high = (um.solve(problem, each).expected_revenue for each in (below, above))
    assert result.passed, result
    assert low < result.toolbox.expected_revenue < high


def test_first_order_refuses_a_structure_by_name():
    with pytest.raises(um.UnsupportedError, match="onecoupon"):
        um.solve(reference("dissimilar"), OneCoupon, solver="first-order")


def test_a_static_price_finds_the_few_prices_a_rule_allows():
    nines = reference("dissimilar").constrained(rule(lambda m, o: o.price % 10 == 9))
    assert um.solve(nines, "spdd", price_step=1).price == 59
    fives = reference("dissimilar").constrained(rule(lambda m, o: o.price % 5 == 0))
    assert um.solve(fives, "fs", price_step=5).price == 60


def test_a_rule_can_push_prices_out_of_the_usual_range():
    dear = reference("dissimilar").constrained(rule(lambda m, o: o.price >= 200))
    assert um.solve(dear, price_step=1).price == 200


def test_conformance_catches_hidden_state():
    calls = itertools.count()
    with pytest.raises(AssertionError, match="my_rule, on problem 1"):
        assert_conforms(rule(lambda m, o: o.price > 50 or next(calls) < 30))


def test_conformance_catches_a_suboptimal_solver(monkeypatch):
    monkeypatch.setattr("upsell_mdp.mdp.rules.Rules.traits", lambda rules: [])
    monkeypatch.setattr("upsell_mdp.mdp.encodings._FEW", 0)  # or it keeps every action
    with pytest.raises(AssertionError, match="efficient encoding: the solver claims"):
        assert_conforms(RULES["by stock"])


def test_conformance_does_not_pass_by_checking_nothing():
    with pytest.raises(AssertionError, match="nothing was checked"):
        assert_conforms(uf.MinPrice(500))


@pytest.mark.parametrize("formulation", ["dpdd", "spsd"])
def test_a_dead_end_names_the_constraints_and_the_state(formulation):
    late = rule(lambda m, o: o.price < 50 if o.period == 1 else o.price > 60 or o.stock > 4)
    with pytest.raises(
        um.InfeasibleError,
        match=r"markdown_only and my_rule leave .* periods left, stock 4"
        if formulation == "dpdd"
        else "my_rule leave",
    ):
        um.solve(reference("ladder").constrained(uf.MarkdownOnly(), late), formulation)


@pytest.mark.parametrize("formulation", ["dpdd", "spsd"])
@pytest.mark.parametrize(
    "remember",
    [lambda m, o, out: (*m, o.price, out.sold), lambda m, o, out: (m, o.discount, out.sold)],
)
def test_a_growing_memory_is_refused_by_name(remember, formulation):
    with pytest.raises(um.TooLargeError, match="my_rule"):
        um.solve(
            reference("dissimilar").constrained(rule(lambda m, o: True, remember, ())), formulation
        )


@pytest.mark.parametrize(
    ("faulty", "message"),
    [
        (rule(lambda m, o: None), "returned None"),
        (rule(lambda m, o: True, lambda m, o, out: [1]), "must be hashable"),
    ],
)
def test_common_slips_are_explained(faulty, message):
    with pytest.raises(um.InputError, match=message):
        um.solve(reference("ladder").constrained(faulty))


RULES_FILE = '''
from dataclasses import dataclass
from upsell_mdp import Constraint, Formulation

@dataclass
class Floor(Constraint):
    """Nothing sells below this."""
    price: float
    def allows(self, memory, offer):
        return offer.net_price >= self.price

class Broken(Constraint):
    def allows(self, memory, offer):
        return {}["oops"]

class Plain(Formulation):
    """Never a discount."""
    discount_multiples = (0,)
'''


def test_rules_from_a_file_on_the_command_line(cli):
    Path("mine.py").write_text(RULES_FILE)
    ladder = REFERENCE / "ladder.toml"
    own = cli("solve", ladder, "--constraint", "mine.py:Floor=55", "--out", "saved.npz", "--json")
    assert own["expected_revenue"] == pytest.approx(
        cli("solve", ladder, "--constraint", "min_price=55", "--json")["expected_revenue"]
    )
    assert (
        cli("compare", ladder, "--formulation", "mine.py:Plain", "--json")["formulations"][0][
            "discount"
        ]
        == 0
    )
    assert (
        'Did you mean "Floor"?'
        in cli("solve", ladder, "--constraint", "mine.py:Flor", code=2).stderr
    )

    Path("mine.py").unlink()
    assert cli("decide", "saved.npz", "--stock", 5, "--json")["price"] == own["price"]
    with pytest.raises(um.UnsupportedError, match="not the code of the constraint floor"):
        um.solve(um.load_solution("saved.npz").problem)


def test_a_users_exception_keeps_its_traceback(cli):
    Path("mine.py").write_text(RULES_FILE)
    shown = cli("solve", REFERENCE / "ladder.toml", "--constraint", "mine.py:Broken", code=2).stderr
    assert (
        'return {}["oops"]' in shown
        and shown.endswith("KeyError: 'oops'\n")
        and "During handling" not in shown
    )


def test_rules_installed_through_entry_points(tmp_path):
    (tmp_path / "mine.py").write_text(RULES_FILE)
    (info := tmp_path / "mine-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(
        "[upsell_mdp.constraints]\nfloor = mine:Floor\n"
        "[upsell_mdp.formulations]\nplain = mine:Plain\n"
    )
    (tmp_path / "shop.toml").write_text((REFERENCE / "ladder.toml").read_text() + "floor = 85\n")

    def run(*arguments):
        command = [sys.executable, "-m", "upsell_mdp", *arguments]
        return subprocess.check_output(
            command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)}, text=True
        )

    assert all(text in run("list") for text in ("Nothing sells below this.", "Never a discount."))
    assert '"price": 89.0' in run("solve", "shop.toml", "--formulation", "plain", "--json")


def test_ample_regular_stock_is_tracked_only_for_a_rule_that_reads_it():
    problem = reference("ladder", 4)
    ample = problem.replace(regular=[problem.regular[0].replace(stock=6)])
    assert "stock_shirt" not in um.solve(ample.constrained(uf.MarkdownOnly())).to_frame()
    reading = rule(lambda m, o: o.discount == 0 or o.regular_stock["shirt"] > 5)
    assert "stock_shirt" in um.solve(ample.constrained(reading)).to_frame()
    assert_conforms(reading, problems=[ample])


@pytest.mark.parametrize("formulation", ["dpdd", "spdd"])
@pytest.mark.parametrize("allows", [lambda m, o: o.price % 5 == 0, lambda m, o: o.discount <= 4])
def test_a_rule_that_the_default_grid_cannot_serve_is_flagged(allows, formulation):
    problem = reference("dissimilar", 2).constrained(rule(allows))
    assert "my_rule allows only some" in um.solve(problem, formulation).warnings[0]
    assert not um.solve(problem, formulation, price_step=5).warnings


def test_a_rules_file_can_import_the_module_beside_it(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("rules").mkdir()
    Path("rules/shared_rules.py").write_text(RULES_FILE)
    Path("rules/mine.py").write_text("from shared_rules import Floor")
    floor = "--constraint", "rules/mine.py:Floor=85"
    assert cli("solve", REFERENCE / "ladder.toml", *floor, "--json")["price"] == 89
