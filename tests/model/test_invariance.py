"""What should not matter: types, the order of products, round trips, and splitting a product."""

import copy
import itertools
import json
import pickle
from collections import deque
from decimal import Decimal
from fractions import Fraction
from types import MappingProxyType

import numpy as np
import pandas as pd
import pydantic
import pytest
from scipy import stats

import upsell_mdp as um
from tests.markets import SOLVERS, alone, reference, weibull, wild_market
from upsell_formulations import MaxPrice
from upsell_mdp import checks
from upsell_mdp.analysis.sweeps.workers import pack, unpack
from upsell_mdp.model.cautions import broken_assumptions
from upsell_mdp.model.problem_file import to_table

SCALARS = [np.array, lambda x: np.array(x)[()], lambda x: Decimal(repr(x)), Fraction]
CONTAINERS = [tuple, iter, deque, lambda items: (each for each in items)]
ARRAYS = [np.array, lambda items: pd.Series(items, index=range(len(items) + 99, 99, -1))]
CONSTRAINTS = {
    "price_ladder": [19.99, 40, 60.5, 90],
    "min_price": 5,
    "max_price": 60.5,
    "max_discount": 30.25,
    "max_discount_fraction": 0.5,
    "markdown_only": True,
    "max_price_changes": 1,
    "max_discounted_sales": 2,
    "review_periods": [2, 3],
}


def disguised(node, rng):
    """The same data, with each container and number of a random other type."""
    if isinstance(node, dict):
        return rng.choice([dict, MappingProxyType])({k: disguised(v, rng) for k, v in node.items()})
    if isinstance(node, list):
        if all(isinstance(each, int | float) for each in node) and rng.random() < 0.5:
            return rng.choice(ARRAYS)(node)
        return rng.choice(CONTAINERS)([disguised(each, rng) for each in node])
    if isinstance(node, bool | str):
        return np.array(node)[()]
    return rng.choice(SCALARS)(node)


def revenue(problem, solver):
    options = {"price_step": 5} if solver == "toolbox" else {}
    return um.solve(problem, solver=solver, **options).expected_revenue


@pytest.mark.parametrize("seed", range(30))
def test_container_and_scalar_types(seed):
    table = to_table(wild_market(seed))
    given = table | {"constraints": CONSTRAINTS}
    problem = um.Problem(**disguised(given, np.random.default_rng(seed)))
    assert problem == um.Problem(**given)
    assert json.dumps(to_table(problem.replace(constraints=()))) == json.dumps(table)


@pytest.mark.parametrize("seed", range(6))
def test_the_types_of_a_constraints_setting(seed, tmp_path):
    rng, base = np.random.default_rng(seed), reference("dissimilar", horizon=4)
    plain = base.replace(constraints=CONSTRAINTS)
    made = (
        type(rule)(*[] if setting is True else [disguised(setting, rng)])
        for rule, setting in zip(plain.constraints, CONSTRAINTS.values(), strict=True)
    )
    solution = um.solve(problem := base.replace(constraints=made))
    assert solution.expected_revenue == um.solve(plain).expected_revenue
    um.save_problem(problem, tmp_path / "problem.toml")
    solution.save(tmp_path / "solution.npz")
    assert um.load_problem(tmp_path / "problem.toml") == plain
    assert um.load_solution(tmp_path / "solution.npz").problem == plain


def test_a_formulation_made_of_iterators_lasts():
    class Capped(um.Formulation):
        static_price = np.True_
        discount_multiples = iter([Decimal(0)])
        constraints = (each for each in [MaxPrice(40)])

    problem = reference("dissimilar", horizon=4)
    expected = um.solve(problem.constrained(MaxPrice(40)), "fs").expected_revenue
    assert [um.solve(problem, Capped).expected_revenue for _ in range(2)] == [expected] * 2


def test_tables_and_short_floats():
    shirt = reference("dissimilar").regular[0]
    assert shirt.replace(overlap=pd.DataFrame(shirt.overlap, columns=["a", "b"])) == shirt
    assert shirt.replace(price=np.float32(19.99)).price == 19.99


@pytest.mark.parametrize(
    "value",
    [np.True_, pd.NA, Decimal("NaN"), np.ma.masked, np.timedelta64(3, "D"), np.array([1, 2]), 1j],
    ids=repr,
)
def test_what_is_no_number(value):
    with pytest.raises(um.InputError, match=r"stock must be a (finite )?number"):
        alone(weibull(2, 50), stock=value)


def test_an_endless_iterator_is_refused():
    with pytest.raises(um.InputError, match="never ends"):
        alone(weibull(2, 50), arrival=itertools.repeat(0.3))


def test_flags_and_seeds():
    assert [checks.flag(each) for each in (np.True_, np.array(False), 1)] == [True, False, True]
    with pytest.raises(um.InputError, match="true or false"):
        checks.flag("no")
    assert checks.seed(np.uint64(2**63 + 1)) == 2**63 + 1
    first, second = np.random.default_rng(1), np.random.default_rng(1)
    assert checks.seed(first) == checks.seed(second) != checks.seed(first)


@pytest.mark.parametrize(
    "make",
    [
        um.Problem.model_validate,
        lambda table: um.Problem.model_validate_json(json.dumps(table)),
        lambda table: um.Problem.model_construct(**table),
        lambda table: reference("similar").model_copy(update=table),
        lambda table: reference("similar").copy(update=table),
        lambda table: pydantic.TypeAdapter(list[um.Problem]).validate_python([table])[0],
    ],
    ids=range(6),
)
def test_no_constructor_skips_the_checks(make):
    table = to_table(problem := reference("dissimilar"))
    assert make(table) == problem
    table["promotional"]["arrival"] = table["regular"][0]["arrival"] = 0.9
    with pytest.raises(ValueError, match=r"arrival adds up to 1\.8"):
        make(table)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", range(6))
def test_the_order_of_products(seed, solver):
    problem = wild_market(seed, products=3, horizon=4)
    shuffled = problem.replace(regular=[problem.regular[k] for k in (2, 0, 1)])
    assert revenue(shuffled, solver) == pytest.approx(revenue(problem, solver), rel=1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("seed", "parts"), [(0, 2), (1, 7), (2, 50), (3, 130)])
def test_splitting_a_product_into_equal_ones(seed, parts, solver):
    problem = wild_market(seed, products=1, horizon=4)
    whole = problem.regular[0].replace(stock=None)
    arrival = np.divide(whole.arrival, parts)
    split = (whole.replace(name=f"part {k}", arrival=arrival) for k in range(parts))
    expected = revenue(problem.replace(regular=[whole]), solver)
    assert revenue(problem.replace(regular=split), solver) == pytest.approx(expected, rel=1e-8)


ROUND_TRIPS = {
    "pickle": lambda problem: pickle.loads(pickle.dumps(problem)),
    "copy": copy.deepcopy,
    "worker": lambda problem: unpack(pack(problem)),
}


@pytest.mark.parametrize("seed", range(12))
def test_round_trips(seed, tmp_path):
    problem = wild_market(seed).replace(constraints=CONSTRAINTS)
    um.save_problem(problem, tmp_path / "problem.toml")
    assert um.load_problem(tmp_path / "problem.toml") == problem
    for trip in ROUND_TRIPS.values():
        assert trip(problem) == problem


@pytest.mark.parametrize("trip", ROUND_TRIPS)
def test_round_trips_of_scipy_distributions(trip):
    normal = stats.Normal(mu=50, sigma=10)
    mixture = stats.Mixture([normal, stats.Normal(mu=20, sigma=3)])
    for source in (normal, 2 * normal + 5, mixture, stats.beta(2, 5, scale=100), stats.poisson(40)):
        problem = alone({"distribution": source})
        before, after = (p.promotional.segments[0] for p in (problem, ROUND_TRIPS[trip](problem)))
        assert after.curve.survival(45.0) == before.curve.survival(45.0) > 0.01


@pytest.mark.parametrize("shape", [1.5, 3, 10])
def test_noise_in_a_far_tail_breaks_no_assumption(shape):
    segments = [{"distribution": stats.fisk(shape, scale=s), "share": 0.5} for s in (30, 20)]
    assert broken_assumptions(alone(*segments)) == {}
    assert broken_assumptions(alone(*segments[::-1])).keys() == {"A3"}


def test_a_failure_rate_that_falls_in_the_tail_is_still_found():
    peaks = [stats.Normal(mu=20, sigma=2), stats.Normal(mu=60, sigma=2)]
    mixture = stats.Mixture(peaks, weights=[1 - 1e-6, 1e-6])
    assert "A2" in broken_assumptions(alone({"distribution": mixture}))
