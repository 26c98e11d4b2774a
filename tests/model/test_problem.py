import math

import numpy as np
import pytest

import upsell_mdp as um
from tests.markets import alone, reference, weibull
from upsell_mdp.model.cautions import broken_assumptions
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem_file import to_table


def edited(changes, name="dissimilar"):
    """A reference problem with values set at dotted paths; None removes the key."""
    table = to_table(reference(name))
    for path, value in changes.items():
        *parents, last = (int(key) if key.isdigit() else key for key in path.split("."))
        node = table
        for key in parents:
            node = node[key]
        if value is None:
            del node[last]
        else:
            node[last] = value
    return um.Problem(**table)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("horizon", 0, "horizon must be at least 1"),
        ("horizon", 2.5, "horizon must be a whole number"),
        ("horizon", True, "horizon must be a number"),
        ("horizon", 10**400, "horizon must be at most 5,000,000"),
        ("horizon", None, "horizon and days are both missing"),
        ("days", 5, "horizon and days are both given"),
        ("horizn", 5, 'horizn is not a known key. Did you mean "horizon"?'),
        ("promotional", None, "promotional is missing"),
        ("promotional", 3, "promotional must be a table"),
        ("promotional.stock", -1, "promotional: stock cannot be negative"),
        ("promotional.stock", "5", 'stock must be a number, not the text "5"'),
        ("promotional.arrival", math.nan, "promotional: arrival must be a finite number"),
        ("promotional.arrival", 0.6, "arrival adds up to 1.1 over all products"),
        ("promotional.arrival", [0.1, 0.2], "arrival has 2 entries, but horizon is 20"),
        ("promotional.arrival", [0.1] * 19 + [-1], "arrival entry 20 cannot be negative"),
        ("promotional.visits_per_day", 4, "visits_per_day does not go with horizon"),
        ("promotional.segments", [], "promotional: segments is empty"),
        ("promotional.segments", "weibull", "segments must be a list"),
        ("promotional.segments.0.share", 0.5, "share is missing from segment 2"),
        ("promotional.segments.1.scale", 0, "promotional: segment 2: scale must be above 0"),
        ("promotional.segments.1.shape", None, "segment 2: shape is missing"),
        ("promotional.segments.1.low", 3, "low does not belong here"),
        ("promotional.segments.0.distribution", "weibul", 'Did you mean "weibull"?'),
        ("regular", {"name": "shirt"}, "Write [[regular]]"),
        ("regular.0.prise", 3, 'regular "shirt": prise is not a known key. Did you mean "price"?'),
        ("regular.0.name", "promotional", 'name "promotional" is used by 2 products'),
        (
            "regular.0.overlap",
            [[0, 1], [0.6, 0.5]],
            'regular "shirt": overlap row 2 adds up to 1.1',
        ),
        ("regular.0.overlap", [[0, 1]], "overlap must be 2 by 2"),
        ("regular.0.overlap", None, "overlap is missing"),
        ("regular.0.segments.0.share", 0.4, "share adds up to 1.1"),
        ("constraints", {"max_prize": 3}, 'Did you mean "max_price"?'),
        ("constraints", {"min_price": math.nan}, "min_price must be a finite number"),
        ("constraints", {"min_price": math.inf}, "min_price must be a finite number"),
        ("constraints", {"max_price": True}, "max_price needs its price"),
        ("constraints", {"price_ladder": []}, "price_ladder needs at least one price"),
        ("constraints", {"price_ladder": 5}, "price_ladder must be a list of numbers"),
        ("constraints", {"max_discount_fraction": 25}, "must be at most 1"),
        ("constraints", {"max_price_changes": 1.5}, "needs a whole number"),
        ("constraints", {"markdown_only": "yes"}, "needs true or false"),
        ("constraints", {"rules.py:Mine": True}, "is not a known constraint"),
    ],
)
def test_a_fault_names_its_key_and_cause(path, value, message):
    with pytest.raises(um.InputError) as caught:
        edited({path: value})
    assert message in str(caught.value)


def test_all_faults_come_at_once():
    changes = {
        "promotional.stock": -1,
        "promotional.arrival": 0.9,
        "regular.0.prise": 3,
        "regular.0.segments.0.share": 0.5,
    }
    with pytest.raises(um.InputError) as caught:
        edited(changes)
    assert len(caught.value.faults) == 4


def test_bayes_update_is_equation_3():
    buyers = 0.3 * math.exp(-(0.65**2)), 0.7 * math.exp(-(1.3**2))
    market = Market.of(reference("dissimilar"))
    assert market.segment_probabilities == pytest.approx(
        np.array([[0.7, 0.3], np.array(buyers[::-1]) / sum(buyers)])
    )
    assert market.rates[0] == pytest.approx([0.2, 0.5 * sum(buyers)])


def test_products_that_disagree_need_explicit_shares():
    clash = {"regular.0.overlap": [[0.3, 0.7], [0.9, 0.1]]}
    with pytest.raises(um.InputError, match="explicit share"):
        edited(clash, "three-products")
    shares = {"promotional.segments.0.share": 0.5, "promotional.segments.1.share": 0.5}
    with pytest.warns(um.UpsellWarning, match='Equation 1.*"jeans" implies'):
        um.solve(edited(clash | shares, "three-products"), solver="first-order")


@pytest.mark.parametrize(
    ("segments", "broken"),
    [
        ([weibull(2, 90), weibull(2, 50)], set()),
        ([weibull(3, 90), weibull(3, 150)], {"A3"}),
        ([weibull(5, 90), weibull(2, 50)], {"A3"}),
        (
            [
                {"distribution": "uniform", "low": 20, "high": 90},
                {"distribution": "uniform", "low": 0, "high": 50},
            ],
            {"A1"},
        ),
    ],
)
def test_broken_assumptions_are_found(segments, broken):
    assert set(broken_assumptions(reference("dissimilar", segments=segments))) == broken


def test_a_constant_generalized_failure_rate_breaks_a2():
    from scipy import stats

    assert set(broken_assumptions(alone({"distribution": stats.pareto(3)}))) == {"A2"}


def test_the_warning_names_the_theorems_lost():
    problem = reference("dissimilar", segments=[weibull(3, 90), weibull(3, 150)])
    with pytest.warns(um.UpsellWarning, match="A3.*Theorems 1 to 3"):
        solution = um.solve(problem, solver="first-order")
    assert len(solution.warnings) == 1


def test_numpy_values_and_objects_make_the_same_problem():
    segment = um.Segment(distribution="Exponential", scale=np.float32(40))
    promotional = um.Promotional(
        stock=np.int64(5), arrival=0.3, segments=[segment.replace(share=1)]
    )
    assert um.Problem(horizon=100.0, promotional=promotional) == reference("no-upsell")


def test_every_shape_of_problem_is_the_one_class():
    several, one = um.load_example("two-products"), um.load_example("dissimilar")
    listed = one.replace(promotional=[one.promotional])
    assert type(several) is type(listed) is type(one) is um.Problem
    assert [(x.is_range, x.is_coupled) for x in (one, listed, several)] == [
        (False, False), (True, False), (True, True)
    ]  # fmt: skip
    assert listed.promotional == listed.items == one.items == (one.promotional,)
    assert listed.alone(0) == one and hash(listed.alone(0)) == hash(one)
    assert not several.replace(regular=[several.regular[0].replace(overlap={})]).contested()[0]


def test_a_product_s_own_errors_stand_over_the_problem_s():
    problem = um.load_example("two-products").replace(forecast_error=0.2, demand_noise=0.1)
    coat, hat = problem.promotional
    problem = problem.replace(promotional=[coat.replace(forecast_error=0.5, demand_noise=0), hat])
    own = [(x.forecast_error, x.demand_noise) for x in map(problem.alone, (0, 1))]
    assert own == [(0.5, 0.0), (0.2, 0.1)]
    with pytest.raises(um.InputError, match='"coat": forecast_error goes with review_days'):
        problem.replace(review_days=None)
