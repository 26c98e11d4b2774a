"""The explicit arrays, as other software sees them."""

import numpy as np
import pytest
from mdptoolbox.mdp import FiniteHorizon
from scipy import sparse

import upsell_mdp as um
from tests import brute_force
from tests.markets import REFERENCE, reference, wild_market


@pytest.mark.parametrize("seed", range(12))
def test_all_encodings_give_the_values_of_the_full_grid(seed):
    problem = wild_market(seed, products=1 + seed % 2, horizon=6)
    encodings = ["joint", "stages"] + ["efficient"] * (problem.regular[0].stock is None)
    solutions = [um.solve(problem, price_step=25, encoding=each) for each in encodings]
    assert [each.details["encoding"] for each in solutions] == encodings
    assert solutions[0].expected_revenue == pytest.approx(
        brute_force.scan(problem, "dpdd", 25.0 * np.arange(200)), rel=1e-11
    )
    for other in solutions[1:]:
        assert other.to_frame()["value"].to_numpy() == pytest.approx(
            solutions[0].to_frame()["value"].to_numpy(), rel=1e-11
        )


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("three-products", "efficient"), ("limited-regular", "stages"), ("ladder-coupons", "joint")],
)
def test_the_smallest_encoding_is_chosen(name, encoding):
    assert um.build_arrays(reference(name)).encoding == encoding


@pytest.mark.parametrize("name", ["limited-regular", "ladder-markdown"])
def test_an_inexact_reduction_is_refused(name):
    with pytest.raises(um.UnsupportedError, match="would not be exact"):
        um.build_arrays(reference(name), encoding="efficient")


def test_labels_describe_the_arrays():
    arrays = um.build_arrays(reference("dissimilar"), price_step=10, encoding="joint")
    (action,) = arrays.actions.query("price == 60 and discount_shirt == 10").index
    (state,) = arrays.states.query("stock == 3").index
    direct, upsell = brute_force.demand(reference("dissimilar"), np.array([60.0, 50.0]))[1]
    sales = 0.2 * direct[0], 0.5 * upsell[1]
    assert arrays.transitions[action][state, state - 1] == pytest.approx(sum(sales))
    assert arrays.rewards[state, action] == pytest.approx(60 * sales[0] + 50 * sales[1])
    assert arrays.states["stock"][arrays.start] == 5


def by_pymdptoolbox(tall, rewards, steps, values):
    states, actions = rewards.shape
    solver = FiniteHorizon(
        [tall[a * states : (a + 1) * states] for a in range(actions)], rewards, 1, steps, values
    )
    solver.run()
    return solver.V[:, 0]


def by_quantecon(tall, rewards, steps, values):
    from quantecon.markov import DiscreteDP, backward_induction

    action, state = np.nonzero(np.isfinite(rewards.T))
    model = DiscreteDP(
        rewards[state, action], tall[action * len(rewards) + state], 1, state, action
    )
    return backward_induction(model, steps, values)[0][0]


@pytest.mark.filterwarnings(
    "ignore:infinite horizon", "ignore::scipy.sparse.SparseEfficiencyWarning"
)
@pytest.mark.parametrize("induce", [by_pymdptoolbox, by_quantecon])
@pytest.mark.parametrize(
    ("name", "formulation"),
    [
        ("dissimilar", "dpdd"),
        ("dissimilar", "spsd"),
        ("salvage-seasonal", "dpdd"),
        ("ladder-markdown", "dpdd"),
    ],
)
def test_exported_arrays_solve_elsewhere(cli, name, formulation, induce):
    cli(
        "export",
        REFERENCE / f"{name}.toml",
        "--formulation",
        formulation,
        "--price-step",
        10,
        "--out",
        "mdp.npz",
    )
    saved = np.load("mdp.npz", allow_pickle=False)
    values = saved["terminal"]
    assert len(saved["states"]) == len(values)
    for phase in saved["schedule"][::-1]:
        rewards = saved[f"rewards_{phase}"]
        parts = tuple(saved[f"{key}_{phase}"] for key in ("data", "indices", "indptr"))
        assert len(saved[f"actions_{phase}"]) == rewards.shape[1]
        values = induce(
            sparse.csr_matrix(parts, shape=(rewards.size, len(values))),
            rewards,
            int(saved["steps_per_period"]),
            values,
        )
    assert values[saved["start"]] == pytest.approx(
        um.solve(reference(name), formulation, price_step=10).expected_revenue, rel=1e-12
    )


def test_long_runs_are_chained_without_a_seam(monkeypatch):
    whole = um.solve(reference("ladder-markdown")).to_frame()
    monkeypatch.setattr("upsell_mdp.solvers.array_solver._RUN_CELLS", 4000)
    assert um.solve(reference("ladder-markdown")).to_frame().equals(whole)
