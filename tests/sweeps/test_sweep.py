"""Keys, the table, batches against single solves, and rows that fail."""

import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import upsell_mdp as um
from tests.markets import FORMULATIONS, alone, reference, weibull, wild_market
from upsell_formulations import MaxPrice
from upsell_mdp.analysis.sweeps.grid import Grid, changed, find_path
from upsell_mdp.model.problem_file import to_table
from upsell_mdp.solvers.first_order import solver as first_order

SHOP = reference("dissimilar", horizon=8)


def with_values(problem, values):
    places = [find_path(problem, key) for key in values]
    return changed(problem, places, list(values.values()))


def assert_equals_single_solves(problem, vary, formulations=FORMULATIONS, **options):
    table = um.sweep(problem, vary, formulations, purchase_info="both", workers=1, **options)
    assert table["error"].isna().all()
    grid = Grid(problem, vary)
    for row in table.to_dict("records"):
        values = dict(zip(grid.keys, grid.values_of(np.array([row["instance"]]))[0], strict=True))
        blind = not row["purchase_info"]
        single = um.solve(
            with_values(problem, values),
            row["formulation"],
            ignore_purchase_info=blind,
            **{"solver": "first-order"} | options,
        )
        # A blind policy is not optimal in truth, so its prices' last digits show in its revenue.
        close = 2e-5 if blind else 1e-7
        assert row["expected_revenue"] == pytest.approx(single.expected_revenue, rel=close), row
        assert row["price"] == pytest.approx(single.price, rel=1e-3, nan_ok=True), row
        for product, discount in single.discounts.items():
            assert row[f"discount_{product}"] == pytest.approx(discount, abs=0.05), row


IN_DAYS = um.Problem(
    days=5,
    periods_per_day=6,
    promotional=to_table(SHOP.promotional) | {"arrival": None, "visits_per_day": [1, 2, 1, 3, 2]},
    regular=[to_table(SHOP.regular[0]) | {"arrival": None, "visits_per_day": 2}],
)
BATCHES = {
    "steady": (SHOP, {"regular.shirt.price": [40, 65, 110]}),
    "limited": (SHOP, {"regular.shirt.stock": [0, 2], "regular.shirt.price": [40, 90]}),
    "costs": (SHOP, {("promotional.salvage", "promotional.holding_cost"): [(20, 0), (-5, 1)]}),
    "varying": (SHOP, {"promotional.arrival": [np.linspace(0, 0.4, 8), np.linspace(0.5, 0.1, 8)]}),
    "bounds": (
        SHOP.replace(constraints={"min_price": 44, "max_price": 48}),
        {"promotional.arrival": [0.1, 0.5]},
    ),
    "no stock": (reference("dissimilar", 8, stock=0), {"regular.shirt.price": [40, 90]}),
    "no products": (alone(weibull(2, 60)), {"promotional.arrival": [0, 0.2, 0.9]}),
    "days": (IN_DAYS, {"regular.shirt.visits_per_day": [0.5, 3]}),
    "two peaks": (reference("two-peaks", 6), {"promotional.salvage": [0, 25]}),
    "three products": (reference("three-products", 5), {"regular.2.price": [20, 70]}),
}


@pytest.mark.parametrize("name", BATCHES)
def test_a_batch_equals_single_solves(name):
    assert_equals_single_solves(*BATCHES[name])


def test_a_batch_of_large_instances_equals_single_solves():
    large = reference("dissimilar", horizon=600, stock=180)
    assert_equals_single_solves(large, {"promotional.salvage": [0, 12]}, ["dpdd"])


def test_whole_number_static_prices_equal_single_solves():
    assert_equals_single_solves(SHOP, {"regular.1.price": [30, 80]}, static_price_step=1)


def test_the_toolbox_takes_what_the_first_order_solver_refuses():
    ladder, vary = reference("ladder-markdown", 5), {"promotional.stock": [1, 3]}
    with pytest.raises(um.UnsupportedError, match="--solver toolbox"):
        um.sweep(ladder, vary, solver="first-order")
    assert um.sweep(ladder, vary).equals(um.sweep(ladder, vary, solver="toolbox"))
    assert_equals_single_solves(ladder, vary, ["dpdd"], solver="toolbox")


@pytest.mark.parametrize("seed", range(8))
def test_a_wild_batch_earns_what_its_members_do_alone(seed):
    problem, salvages = wild_market(seed, products=1), [-10, 0, 30]
    table = um.sweep(problem, {"promotional.salvage": salvages}, FORMULATIONS)
    singles = [
        um.solve(with_values(problem, {"promotional.salvage": salvage}), name, solver="first-order")
        for salvage in salvages
        for name in FORMULATIONS
    ]
    expected = [each.expected_revenue for each in singles]
    np.testing.assert_allclose(table["expected_revenue"], expected, rtol=1e-6)


def test_rows_come_in_the_order_given_whatever_the_order_of_solving():
    vary = {"regular.shirt.price": [70, 50], ("horizon", "promotional.stock"): [(4, 2), (2, 1)]}
    table = um.sweep(SHOP, vary, ["fs", "dpdd"])
    assert list(table) == [
        *("instance", "regular.shirt.price", "horizon", "promotional.stock", "formulation"),
        *("purchase_info", "expected_revenue", "price", "discount_shirt", "static_discount"),
        "error",
    ]
    assert table["instance"].tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    assert table["regular.shirt.price"].tolist() == [70] * 4 + [50] * 4
    assert table["horizon"].tolist() == [4, 4, 2, 2] * 2
    assert table["formulation"].tolist() == ["fs", "dpdd"] * 4
    third = SHOP.replace(
        horizon=4,
        promotional=SHOP.promotional.replace(stock=2),
        regular=[SHOP.regular[0].replace(price=50)],
    )
    single = um.solve(third, "fs", solver="first-order")
    assert table["expected_revenue"][4] == pytest.approx(single.expected_revenue)
    assert table["static_discount"][4] == pytest.approx(single.static_discount, abs=0.01)
    some = um.sweep(SHOP, vary, ["fs", "dpdd"], instances=[2, 1])
    pd.testing.assert_frame_equal(some, table[2:6].reset_index(drop=True), atol=0.01)


def test_keys_reach_every_part_of_a_problem():
    base = SHOP.replace(
        regular=[SHOP.regular[0].replace(name="Shirt No. 1")], constraints={"max_price": 90}
    )
    problem = with_values(
        base,
        {
            "regular.shirt no. 1.price": 3,
            "regular.1.overlap.2": [0.25, 0.75],
            "regular.1.segments.2.scale": 7,
            "promotional.segments.1": {"distribution": "exponential", "scale": 5},
            "constraints.max_price": 120,
            "constraints.markdown_only": None,
        },
    )
    shirt = problem.regular[0]
    assert (shirt.price, shirt.overlap, shirt.segments[1].scale) == (3, ((0, 1), (0.25, 0.75)), 7)
    assert [each.scale for each in problem.promotional.segments] == [5, 50]
    assert [each.limits.max_price for each in problem.constraints] == [120]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"vary": {"promotional.stok": [1]}}, 'did you mean "stock"'),
        ({"vary": {"horizn": [1]}}, 'Did you mean "horizon"'),
        ({"vary": {"regular.shrt.price": [1]}}, 'did you mean "shirt"'),
        ({"vary": {"constraints.max_prize": [1]}}, 'did you mean "max_price"'),
        ({"vary": {"promotional.segments.0.scale": [1]}}, "choose from: 1, 2"),
        ({"vary": {"horizon.1": [1]}}, "nothing within"),
        ({"vary": {3: [1]}}, "must be text"),
        ({"vary": {"horizon": 3}}, "give a list"),
        ({"vary": {"horizon": []}}, "is empty"),
        ({"vary": {("horizon", "promotional.stock"): [(1, 2), (3,)]}}, "needs 2 values"),
        ({"vary": {"regular.1.price": [1], "regular.shirt": [{}]}}, "set the same value"),
        ({"vary": [1]}, "must be a dict"),
        ({"formulations": ["fs", "fs"]}, 'named "fs"'),
        ({"formulations": []}, "no formulation"),
        ({"purchase_info": "boht"}, 'Did you mean "both"'),
        ({"instances": [2]}, "at most 1"),
        ({"workers": 0}, "workers must be at least 1"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "not both"),
        ({"out": "table.txt"}, "must end in"),
    ],
)
def test_a_bad_definition_is_refused_at_once(arguments, message):
    with pytest.raises(um.InputError, match=message):
        um.sweep(SHOP, **{"vary": {"horizon": [2, 3]}} | arguments)


def test_a_table_too_large_for_memory_is_refused():
    keys = "horizon", "promotional.stock", "promotional.salvage", "regular.1.price"
    with pytest.raises(um.TooLargeError, match="1,000,000,000,000 rows"):
        um.sweep(SHOP, dict.fromkeys(keys, range(1, 1001)))


def test_invalid_instances_become_rows():
    vary = {
        "promotional.arrival": [0.2, 0.9, "many"],
        "constraints.max_price": [None, -1],
        "constraints.markdown_only": [False, True],
    }
    with pytest.warns(um.UpsellWarning, match="11 of 12 rows"):
        table = um.sweep(SHOP, vary, solver="first-order")
    assert table["expected_revenue"].notna().tolist() == [True] + [False] * 11
    for row, cause in {1: "markdown_only", 2: "negative", 4: "more than 1", 8: "many"}.items():
        assert cause in table["error"][row]


def test_a_formulations_limits_do_not_hide_those_of_the_instances():
    class Capped(um.Formulation):
        constraints = (MaxPrice(30),)

    table = um.sweep(SHOP, {"constraints.max_price": [40, 45]}, [Capped, "dpdd"], workers=1)
    assert table["price"].tolist() == [30, 40, 30, 45]
    problems = [SHOP.replace(constraints={"max_price": cap}) for cap in (40, 45)]
    variants = [um.Task(SHOP, Capped()), um.Task(SHOP, um.Formulation())]
    batches = first_order.FirstOrder().solve_many(problems, variants)
    assert [price for each in batches for price in each.offers[:, 0]] == [30, 40, 30, 45]


def test_a_member_that_fails_in_a_batch_is_solved_alone(monkeypatch):
    vary = {"promotional.salvage": range(7)}
    clean, solve_batch = um.sweep(SHOP, vary), first_order.solve_batch

    def fragile(batch, *arguments, **options):
        if 4 in batch.salvage:
            raise FloatingPointError("no luck")
        return solve_batch(batch, *arguments, **options)

    monkeypatch.setattr(first_order, "solve_batch", fragile)
    table = um.sweep(SHOP, vary)
    assert table["expected_revenue"][4] == pytest.approx(clean["expected_revenue"][4], rel=1e-8)
    pd.testing.assert_frame_equal(table.drop(4), clean.drop(4))


@dataclass(frozen=True)
class Share(um.Constraint):
    divisor: int

    def allows(self, memory, offer):
        return offer.discount <= offer.price / self.divisor


def test_an_exception_in_a_rule_becomes_a_row():
    vary = {"constraints": [[Share(0)], [Share(10)]]}
    table = um.sweep(SHOP, vary, solver="toolbox", price_step=10, workers=1)
    assert "ZeroDivisionError" in table["error"][0]
    assert table["expected_revenue"].notna().tolist() == [False, True]
    assert table["constraints"][1] == '["Share(divisor=10)"]'


@pytest.mark.parametrize("looked_at", [32, 0])
def test_a_parameter_of_ones_own_rule_needs_no_solver_named(monkeypatch, looked_at):
    monkeypatch.setattr(sys.modules["upsell_mdp.analysis.sweeps.sweep"], "_SAMPLE", looked_at)
    rules = [[Share(50)], [Share(10)]]
    table = um.sweep(SHOP, {"constraints": rules}, workers=1)
    singles = [um.solve(SHOP.replace(constraints=each)).expected_revenue for each in rules]
    assert table["expected_revenue"].tolist() == pytest.approx(singles, rel=1e-12)
    assert singles[0] < singles[1]


def test_a_list_of_one_product_is_swept_as_that_product():
    hat = SHOP.promotional.replace(name="hat")
    expected = um.sweep(SHOP, {"promotional.stock": [1, 3]}, ["dpdd", "fs"], workers=1)
    for given in (hat, [hat]):
        for key in ("promotional.stock", "promotional.hat.stock", "promotional.1.stock"):
            problem = SHOP.replace(promotional=given)
            table = um.sweep(problem, {key: [1, 3]}, ["dpdd", "fs"], workers=1)
            assert table.rename(columns={key: "promotional.stock"}).equals(expected)


def test_a_ranges_rows_are_its_solutions():
    problem = um.load_example("two-products")
    first, second = problem.items
    vary = {f"promotional.{first.name}.stock": [1, 2, -1], "promotional.2.stock": [2]}
    with pytest.warns(um.UpsellWarning, match="1 of 3 rows"):
        table = um.sweep(problem, vary, workers=1)
    prices = [f"price_{each.name}" for each in problem.items]
    assert list(table)[5:] == ["expected_revenue", "standard_error", *prices, "error"]
    for row, stock in enumerate([1, 2]):
        items = [first.replace(stock=stock), second.replace(stock=2)]
        single = um.solve(problem.replace(promotional=items))
        assert table["expected_revenue"][row] == single.expected_revenue
        assert table["standard_error"][row] == single.standard_error
        assert table.loc[row, prices].tolist() == list(single.opening.prices.values())
    with pytest.raises(um.InputError, match=first.name):
        um.sweep(problem, {"promotional.stock": [1]})


def test_keys_reach_a_products_own_constraints_and_overlaps():
    hat = SHOP.promotional.replace(name="Hat", arrival=0.1)
    cap = hat.replace(name="cap", segments=[weibull(2, 60)])
    shirt = SHOP.regular[0].replace(overlap={"Hat": SHOP.regular[0].overlap})
    base = SHOP.replace(promotional=[hat, cap], regular=[shirt], constraints={"max_price": 90})
    keys = {"promotional.cap.constraints.max_price": 60, "regular.1.overlap.hat.2": [0.25, 0.75]}
    for setting, caps in {False: [], None: [90], 70: [70]}.items():
        problem = with_values(base, keys | {"promotional.hat.constraints.max_price": setting})
        assert [each.limits.max_price for each in problem.alone(0).constraints] == caps
        assert [each.limits.max_price for each in problem.alone(1).constraints] == [60]
        assert problem.alone(0).regular[0].overlap == ((0, 1), (0.25, 0.75))


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_the_file_holds_the_table(tmp_path, suffix):
    vary = {
        "regular.shirt.stock": [None, 2],
        "promotional.arrival": [0.1, [0.2] * 8, -1],
        "promotional.segments.1": [um.Segment(distribution=stats.beta(2, 3, scale=200))],
    }
    table = um.sweep(SHOP, vary, out=(path := tmp_path / f"table.{suffix}"))
    read = getattr(pd, f"read_{suffix}")(path)
    assert list(tmp_path.iterdir()) == [path]
    assert read["promotional.segments.1"][0] == '{"distribution": "beta(2, 3, scale=200)"}'
    assert read["error"].isna().tolist() == [True, True, False] * 2
    np.testing.assert_allclose(read["expected_revenue"], table["expected_revenue"], rtol=1e-14)
