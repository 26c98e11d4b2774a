"""Rules and inputs that once gave a plausible wrong answer, with no error."""

import copy
import dataclasses
import functools
import math
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest
from scipy import stats

import upsell_mdp as um
from upsell_mdp.testing import assert_conforms

PAPER = um.load_example("dissimilar")
PRICES = [30, 45, 60, 80]
SMALL = PAPER.replace(
    horizon=6,
    promotional=PAPER.promotional.replace(stock=3),
    constraints={"price_ladder": PRICES},
)
SHORT = PAPER.replace(horizon=2, constraints={"max_price": 60})  # on the default grid


def rule(allows=None, base=um.Constraint, **members):
    members |= {"allows": lambda self, memory, offer: allows(offer)} if allows else {}
    return type("Mine", (base,), members)()


def solved(problem, *formulation, **options):
    """The solution, and all its warnings as one text."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solution = um.solve(problem, *formulation, **options)
    return solution, " ".join(solution.warnings)


def swallowing(offer):
    try:
        return offer.discount
    except:  # noqa: E722
        return 0


def matching(offer):
    match offer:
        case um.Offer(_, 0):
            return 0
        case um.Offer(discount=discount):
            return discount


def in_a_thread(offer):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(lambda: offer.discount).result()


def returning_at_last(offer):
    discount = 0
    try:
        discount = offer.discount
    finally:
        return discount  # noqa: B012


READERS = {
    "bare except": swallowing,
    "finally": returning_at_last,
    "vars": lambda offer: vars(offer)["discount"],
    "asdict": lambda offer: dataclasses.asdict(offer)["discount"],
    "astuple": lambda offer: dataclasses.astuple(offer)[1],
    "copy": lambda offer: copy.copy(offer).discount,
    "deepcopy": lambda offer: copy.deepcopy(offer).discount,
    "pickle": lambda offer: pickle.loads(pickle.dumps(offer)).discount,
    "replace": lambda offer: dataclasses.replace(offer, stock=1).discount,
    "equality": lambda offer: offer != dataclasses.replace(offer, discount=0.0),
    "getattr": lambda offer: getattr(offer, "discount", 0),
    "repr": lambda offer: "discount=0.0," not in repr(offer),
    "lru_cache": functools.lru_cache(None)(lambda offer: offer.discount),
    "thread": in_a_thread,
    "match": matching,
}


@pytest.mark.parametrize("reader", READERS)
def test_no_way_of_reading_an_offer_hides_a_rule(reader):
    capped = SMALL.replace(constraints={"price_ladder": PRICES, "max_discount": 0})
    right, free = um.solve(capped).expected_revenue, um.solve(SMALL)
    assert right < free.expected_revenue - 0.01
    problem = SMALL.constrained(rule(lambda offer: not READERS[reader](offer)))
    for _ in range(2):  # a cache is full the second time
        assert um.solve(problem).expected_revenue == pytest.approx(right, rel=1e-12)
    with pytest.warns(um.UpsellWarning, match="mine"):
        assert um.Solution.from_policy(lambda: (60, 15), problem).audit().status == "fails"


WEEKS = um.Problem(
    days=14,
    review_days=7,
    promotional={"stock": 6, "visits_per_day": 1, "segments": PAPER.promotional.segments[:1]},
    constraints={"price_ladder": PRICES},
)


@pytest.mark.parametrize(
    "units",
    [
        lambda outcome: vars(outcome)["units"],
        lambda outcome: dataclasses.asdict(outcome)["units"],
        lambda outcome: dataclasses.replace(outcome).units,
        lambda outcome: copy.copy(outcome).units,
        lambda outcome: copy.deepcopy(outcome).units,
        lambda outcome: pickle.loads(pickle.dumps(outcome)).units,
        functools.cache(lambda outcome: outcome.units),
    ],
)
def test_no_way_of_reading_the_units_hides_them(units):
    def revenue(read):
        own = rule(reward=lambda self, memory, offer, outcome: -(read(outcome) ** 2))
        return um.solve(WEEKS.constrained(own)).expected_revenue

    right = revenue(lambda outcome: outcome.units)
    assert right < revenue(lambda outcome: outcome.sold) - 1
    assert [revenue(units), revenue(units)] == pytest.approx([right, right])


def test_a_table_by_outcome_pays_for_each_sale():
    fees = {um.Outcome(True): -10, um.Outcome(False): 0}
    paying = WEEKS.constrained(rule(reward=lambda self, memory, offer, outcome: fees[outcome]))
    costing = WEEKS.replace(promotional=WEEKS.promotional.replace(unit_cost=10))
    assert um.solve(paying).expected_revenue == pytest.approx(um.solve(costing).expected_revenue)


def test_the_audit_shows_a_rule_plain_offers():
    seen = set()
    solution = um.solve(SMALL.constrained(rule(lambda offer: not seen.add(type(offer)))))
    seen.clear()
    assert solution.audit().status == "holds" and seen == {um.Offer}


def test_the_audit_of_many_offers_notices_hidden_state(monkeypatch):
    moody = rule(lambda offer: type(offer) is not um.Offer or offer.period == 1)
    solution = um.solve(SMALL.constrained(moody))
    monkeypatch.setattr("upsell_mdp.solution.audit._PLAIN_OFFERS", 0)
    with pytest.raises(um.InputError, match="mine: `allows` gives different answers"):
        solution.audit()


@pytest.mark.parametrize("problem", [SMALL, WEEKS], ids=["per shopper", "reviews"])
@pytest.mark.parametrize(
    "lifts",
    [
        lambda offer: offer.discount >= 20,
        lambda offer: offer.product == "shirt",
        lambda offer: offer.period > 1 and offer.discount > 0,
        lambda offer: vars(offer)["discount"] > 0,
    ],
)
def test_a_demand_that_looks_for_the_upsell_offer_is_told_what_it_sees(lifts, problem):
    own = rule(demand=lambda self, memory, offer: um.Demand(1.1 if lifts(offer) else 1))
    for use in um.solve, functools.partial(um.evaluate, lambda: 60):
        with pytest.raises(um.InputError, match=r"mine: `demand` .* discount of 0 .*product None"):
            use(problem.constrained(own))


def test_a_demand_may_copy_the_offer():
    def revenue(price):
        own = rule(demand=lambda self, memory, offer: um.Demand(45 / max(price(offer), 45)))
        return um.solve(SMALL.constrained(own)).expected_revenue

    assert revenue(lambda offer: copy.copy(offer).price) == revenue(lambda offer: offer.price)


def test_a_rule_may_begin_to_count_units_under_a_later_memory():
    late = rule(
        initial_memory=0,
        reward=lambda self, memory, offer, outcome: -(outcome.units**2) if memory else 0,
        remember=lambda self, memory, offer, outcome: 1 + min(outcome.units, 1) if memory else 1,
    )
    assert_conforms(late, problems=[WEEKS.replace(days=21)])


def upsells(test):
    return lambda offer: offer.product is None or test(offer)


OFF_THE_GRID = {
    "10 off or nothing": lambda o: o.discount in (0, 10),
    "always 15% off": upsells(lambda o: math.isclose(o.discount, 0.15 * o.price)),
    "a third off, late": lambda o: (
        o.periods_left > 1 or not o.discount or math.isclose(3 * o.discount, o.price)
    ),
    "upsells at 39.99": lambda o: not o.discount or o.net_price == 39.99,
}


@pytest.mark.parametrize("name", OFF_THE_GRID)
def test_a_discount_that_the_grid_lacks_is_named(name):
    problem = SHORT.constrained(rule(OFF_THE_GRID[name]))
    assert "the grid, and not the rule, decides" in solved(problem)[1]


@pytest.mark.parametrize("share", [0.15, 0.1234])
def test_the_cross_check_fails_where_the_grid_leaves_only_a_price_of_0(share):
    always = rule(upsells(lambda o: math.isclose(o.discount, share * o.price)))
    with pytest.warns(um.UpsellWarning, match="grid"):
        check = um.cross_check(SHORT.constrained(always))
    assert not check.passed


def test_an_odd_discount_that_no_search_finds_is_still_flagged():
    odd = rule(lambda o: o.discount in (0, 10.37))
    assert "allows none of the default grid's discounts" in solved(SHORT.constrained(odd))[1]


@pytest.mark.parametrize(
    ("allows", "options", "text"),
    [
        (upsells(lambda o: o.discount == 10), {}, "grid lacks one of them: 10 off"),
        (upsells(lambda o: o.discount == 10), {"price_step": 3}, "grid lacks one of them: 10 off"),
        (lambda o: o.price == 59.99, {"price_step": 5}, "grid lacks one of them: the price 59.99"),
        (upsells(lambda o: o.discount == 10.37), {}, "the grid may lack them"),
    ],
)
def test_no_policy_because_of_the_grid_says_so(allows, options, text):
    with pytest.raises(um.InfeasibleError, match=text):
        um.solve(SHORT.constrained(rule(allows)), **options)


def test_a_grid_that_has_the_discount_gives_the_optimum_quietly():
    problem = PAPER.constrained(rule(OFF_THE_GRID["10 off or nothing"]))
    solution, said = solved(problem, price_step=1)
    assert solution.expected_revenue == pytest.approx(197.38, abs=0.02) and not said
    late = rule(lambda o: o.discount == 0 or o.periods_left > 1)
    assert not solved(SHORT.constrained(late))[1]


@pytest.mark.parametrize(
    ("name", "limits", "least"),
    [
        ("10 off or nothing", um.Limits(discounts=[0, 10]), 197.38),
        ("always 15% off", um.Limits(discount_fractions=[0.15]), 196.35),
    ],
)
def test_the_cure_that_the_warning_names_works(name, limits, least):
    solution, said = solved(PAPER.constrained(rule(OFF_THE_GRID[name], limits=limits)))
    assert round(solution.expected_revenue, 2) >= least and not said


def test_a_rules_payments_do_not_vanish_on_loading(tmp_path):
    fee = rule(reward=lambda self, memory, offer, outcome: -10 * outcome.sold)
    solution = um.solve(PAPER.constrained(fee), price_step=5)
    quieter = PAPER.promotional.replace(arrival=0.19)
    there = um.evaluate(solution, solution.problem.replace(promotional=quieter))
    assert there == pytest.approx(159.18, abs=0.01)
    solution.save(tmp_path / "fee.npz")
    loaded = um.load_solution(tmp_path / "fee.npz")
    assert um.evaluate(loaded) == pytest.approx(solution.expected_revenue)
    for use in um.evaluate, um.simulate:
        with pytest.raises(um.UpsellError, match="mine"):
            use(loaded, problem=loaded.problem.replace(promotional=quieter))


def test_a_measure_may_take_the_memory():
    least = {"base": um.ExpectationConstraint, "least": lambda self, stock: 0.45 * stock}
    released = rule(measure=lambda self, offer, outcome: outcome.sold, **least)
    longer = rule(measure=lambda self, m, offer, outcome: m * outcome.sold, **least)
    type(longer).initial_memory = 1
    first, second = (um.solve(SMALL.constrained(each)) for each in (released, longer))
    assert first.expected_revenue == pytest.approx(second.expected_revenue)
    assert first.expected_revenue < um.solve(SMALL).expected_revenue - 0.01


def misspelling(own):
    own.static_prize = True


@pytest.mark.parametrize(
    ("base", "members", "cure"),
    [
        (um.Formulation, {"static_discount": True}, "discount_multiples"),
        (um.Formulation, {"allows": lambda offer: False}, "belongs on a Constraint"),
        (um.Formulation, {"limits": um.Limits(max_price=50)}, "belongs on a Constraint"),
        (um.Formulation, {"__init__": lambda self: setattr(self, "static", 1)}, None),
        (um.Formulation, {"constraints": [rule(allow=lambda *_: False)]}, "mean `allows`"),
        (um.Constraint, {"static_price": True}, "belongs on a Formulation"),
        (um.Constraint, {"max_discount": 5}, r"Limits\(max_discount"),
        (um.Formulation, {"__init__": misspelling}, "mean `static_price`"),
        (um.Constraint, {"forbids": lambda *_: True}, None),
    ],
)
def test_what_nothing_reads_is_named(base, members, cure):
    own = rule(base=base, **members)
    given = (SMALL, own) if base is um.Formulation else (SMALL.constrained(own),)
    with pytest.warns(um.UpsellWarning, match=cure or "neither the package nor"):
        um.solve(*given)
    named = pytest.raises(AssertionError, match=cure) if cure else pytest.warns(match="neither")
    with named:
        assert_conforms(own, problems=[SMALL.replace(horizon=2)])


def floor_of(own):
    return own.floor


def test_what_a_rule_reads_itself_is_not_named():
    @dataclasses.dataclass(frozen=True)
    class Careful(um.Constraint):
        TOP = 80
        limits = um.Limits(max_price=TOP)
        floor: float = 45
        last: int = 2
        step: float = 15
        spare: int = 0

        @functools.cached_property
        def late(self):
            return getattr(self, "last", 0)

        @functools.cache  # noqa: B019
        def deepest(self):
            return self.step

        def allows(self, memory, offer):
            most = self.deepest() * (offer.periods_left > self.late)
            return offer.price >= floor_of(self) and offer.discount <= most

    (warning,) = solved(SMALL.constrained(Careful()))[0].warnings
    assert "`spare`" in warning


@pytest.mark.parametrize(
    ("salvage", "constraints"),
    [(-1e9, {}), (0, {"price_change_cost": 1e12}), (0, {"price_change_cost": 1e18})],
)
def test_a_huge_cost_does_not_hide_revenue_from_the_lp_solver(salvage, constraints):
    busy = PAPER.promotional.replace(stock=1, arrival=0.5, salvage=salvage)
    ladder = {"price_ladder": [0, *PRICES]}
    problem = PAPER.replace(horizon=50, promotional=busy, constraints=ladder | constraints)
    toolbox, lp = (um.solve(problem, solver=name).expected_revenue for name in ("toolbox", "lp"))
    assert lp == pytest.approx(toolbox, rel=1e-7) and toolbox > 10


def test_the_lp_solver_refuses_a_target_that_it_cannot_meet_accurately():
    def revenue(cost, solver):
        rules = {"price_ladder": PRICES, "price_change_cost": cost, "min_sell_through": 0.8}
        return um.solve(PAPER.replace(constraints=rules), solver=solver).expected_revenue

    with pytest.raises(um.UnsupportedError, match="differ too much in size"):
        revenue(1e15, "lp")
    with suppress(um.UnsupportedError):  # some releases of HiGHS manage this one
        assert revenue(1e12, "lp") == pytest.approx(revenue(1e12, "toolbox"), rel=1e-7)


@pytest.mark.parametrize("loc", [0.99, 0.1, -12.3])
@pytest.mark.parametrize(
    ("family", "shapes"),
    [(stats.randint, (10, 40)), (stats.poisson, (30,)), (stats.binom, (50, 0.6))],
)
def test_a_discrete_distribution_may_be_shifted(family, shapes, loc):
    whole = np.arange(15, 45)
    for source in family(*shapes, loc=loc), family(*shapes, loc):
        accepted = um.Segment(distribution=source).curve.survival(whole + loc)
        assert accepted == pytest.approx(family(*shapes).sf(whole - 1), abs=1e-12)


def test_prices_that_end_in_99_cents():
    segments = [{"distribution": stats.randint(10, 40, loc=0.99)}]
    problem = um.Problem(horizon=10, promotional={"stock": 2, "arrival": 0.5, "segments": segments})
    assert um.solve(problem).expected_revenue == pytest.approx(45.66361, abs=1e-5)


@pytest.mark.parametrize("use", [um.solve, um.compare, um.cross_check, um.update])
@pytest.mark.parametrize(
    ("days", "reviews"), [(400_000, 1), (4_000_000, 1_000_000), (100_000, range(1, 1000))]
)
def test_an_endless_season_of_reviews_is_refused(use, days, reviews):
    mug = {"stock": 50, "visits_per_day": 0.1, "segments": SMALL.promotional.segments[:1]}
    with pytest.raises(um.TooLargeError, match=r"review"):
        use(um.Problem(days=days, review_days=reviews, promotional=mug))
