"""`assert_conforms` on solvers, and on the hooks that pay or see a whole decision."""

import itertools

import numpy as np
import pytest

import upsell_mdp as um
from upsell_mdp.analysis.checking.tiny import tiny_problems
from upsell_mdp.testing import assert_conforms


class Plain(um.ArraySolver):
    def backward_induction(self, transitions, rewards, steps, terminal):
        values, policy = [terminal], []
        for _ in range(steps):
            q = rewards + np.column_stack([p @ values[0] for p in transitions])
            values, policy = [q.max(axis=1), *values], [q.argmax(axis=1), *policy]
        return np.column_stack(values), np.column_stack(policy)


def changed(change):
    class Faulty(Plain):
        def backward_induction(self, *arrays):
            return super().backward_induction(*change(*arrays))

    return Faulty


def test_a_right_solver_conforms():
    assert_conforms(Plain, problems=tiny_problems()[3:])
    assert_conforms("lp", problems=tiny_problems()[-1:], prices=[45, 60])
    assert_conforms("fs", solver=Plain(), problems=tiny_problems()[:1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p, r, n, end: (p, r * 1.000001, n, end), "problem 1 with dpdd: the solver claims"),
        (lambda p, r, n, end: (p, np.nan_to_num(r, neginf=0), n, end), "rise_at_the_end"),
        (lambda p, r, n, end: (p, r, n, np.maximum(end, 0)), "problem 6 with dpdd"),
    ],
    ids=["slightly off", "takes forbidden actions", "has no negative values"],
)
def test_a_wrong_solver_does_not(change, message):
    with pytest.raises(AssertionError, match=message):
        assert_conforms(changed(change))


def test_what_a_solver_refuses_is_skipped_but_not_everything():
    class Choosy(Plain):
        def refusal(self, task):
            return None if task.problem.horizon and not task.rules else "It is too much for me."

    assert_conforms(Choosy, problems=tiny_problems()[:1])
    with pytest.raises(AssertionError, match=r"none of the problems \(It is too much.*nothing was"):
        assert_conforms(Choosy, problems=tiny_problems()[-1:])


def test_a_solver_without_ladders_is_held_against_the_toolbox():
    class OnePrice(um.Solver):
        def refusal(self, task):
            return "No ladders." if task.limits.ladder else None

        def solve(self, task):
            return lambda stock: 60

    with pytest.raises(AssertionError, match="against the toolbox"):
        assert_conforms(OnePrice)


def test_a_misspelt_method_fails():
    class Typo(um.Constraint):
        def allow(self, memory, offer):
            return offer.discount == 0

    with pytest.raises(AssertionError, match="Did you mean `allows`"):
        assert_conforms(Typo)


@pytest.mark.parametrize(
    ("hook", "answer"),
    [("reward", lambda calls: -0.01 * calls), ("allows_decision", lambda calls: calls < 12)],
)
def test_hidden_state_in_the_other_hooks_is_caught(hook, answer):
    calls = itertools.count()
    rule = type("Moody", (um.Constraint,), {hook: lambda *asked: answer(next(calls))})
    with pytest.raises(AssertionError, match="moody, on problem 1"):
        assert_conforms(rule)


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [(3, {}, "not a Constraint"), ("lp", {"solver": "toolbox"}, "is a solver itself")],
)
def test_bad_arguments(given, options, message):
    with pytest.raises(um.InputError, match=message):
        assert_conforms(given, **options)


def test_with_too_many_actions_it_tries_a_sample_and_says_so(monkeypatch):
    monkeypatch.setattr("upsell_mdp.analysis.checking.recursion.MOST_ACTIONS", 3)
    given = {"rule": "dpdd", "problems": tiny_problems()[2:3]}
    with pytest.warns(um.UpsellWarning, match="a sample of others .* over 3 actions"):
        assert_conforms(solver=Plain(), **given)
        with pytest.raises(AssertionError, match='"Direct recursion agrees" fails'):
            assert_conforms(solver=changed(lambda p, r, n, end: (p, r * 1.001, n, end))(), **given)
