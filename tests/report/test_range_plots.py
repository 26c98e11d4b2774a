"""Every plot on a range, coupled or not, against `decide`, `value` and simulated seasons."""

import numpy as np
import pandas as pd
import pytest

import upsell_mdp as um
from tests.markets import REFERENCE
from tests.report.problems import DISSIMILAR, small_shop

plots = um.plots
TWO = um.load_problem(REFERENCE / "range" / "two-products.toml")
BY_STOCK = plots.price, plots.discount, plots.marginal_value, plots.discount_region


def separate(**keys):
    """Two products, of which the second has the most stock and the only regular product."""
    product, shirt = DISSIMILAR.promotional, DISSIMILAR.regular[0]
    segments = [each.replace(share=0.5) for each in product.segments]
    scarf = product.replace(name="scarf", stock=2, arrival=0.1, segments=segments)
    regular = [shirt.replace(overlap={"tie": shirt.overlap})]
    items = [scarf, product.replace(name="tie")]
    return DISSIMILAR.replace(horizon=8, promotional=items, regular=regular, **keys)


@pytest.fixture(scope="module")
def coupled():
    return um.solve(TWO.replace(discount_factor=0.97))


def note(ax):
    return " ".join(each.get_text().replace("\n", " ") for each in ax.texts)


@pytest.mark.parametrize("name", ["coat", "hat"])
def test_a_coupled_products_lines_hold_the_others_at_their_opening_stock(coupled, name, ax):
    def stock(units):
        return coupled.opening.stock | {name: units}

    def discount(t, units):
        decision = coupled.decide(t, stock(units))
        return decision.discounts["shirt"] if decision.offers["shirt"] == name else np.nan

    def worth(t, units):
        return 0.97 * (coupled.value(t - 1, stock(units)) - coupled.value(t - 1, stock(units - 1)))

    for plot, truth, options in (
        (plots.price, lambda t, units: coupled.decide(t, stock(units)).prices[name], {}),
        (plots.discount, discount, {"after": "shirt"}),
        (plots.marginal_value, worth, {}),
    ):
        ax.clear()
        plot(coupled, ax, product=name, **options)
        assert note(ax) == f"For “{name}”. Only with the others as at the start"
        assert len(ax.lines) == coupled.opening.stock[name]
        for units, line in enumerate(ax.lines, 1):
            expected = [truth(int(t), units) for t in line.get_xdata()]
            assert line.get_ydata() == pytest.approx(expected, nan_ok=True)


def test_a_coupled_products_course_is_that_of_logged_seasons(ax):
    coupled = um.solve(um.load_example("two-products"))
    median, upsell = plots.price_course(coupled, ax, product="coat").lines
    log = um.simulate(coupled, runs=1000, seed=5, log=True).offers.query("product == 'coat'")
    for line, after in (median, ""), (upsell, "shirt"):
        prices = log[log["after"].fillna("") == after].groupby("periods_left")["price"]
        assert list(line.get_ydata()[1:3]) == list(prices.median()[[2, 1]])
    band = ax.collections[0].get_paths()[0].vertices
    assert set(band[band[:, 0] == 21, 1]) == {75} and set(band[band[:, 0] == 0, 1]) == {55, 75}


def test_the_decomposition_and_a_regular_price_that_moves_are_drawn(ax):
    decomposed = um.solve(um.load_example("two-products"), method="decomposition")
    line = plots.price(decomposed, ax, product="hat", stock=1).lines[0]
    stock = decomposed.opening.stock | {"hat": 1}
    assert line.get_ydata()[2] == decomposed.decide(2, stock).prices["hat"]
    assert "only the opening state" in note(plots.marginal_value(decomposed, ax))
    moving = um.solve(um.load_problem(REFERENCE / "range" / "regular-price.toml"))
    for plot in *BY_STOCK, plots.price_course:
        ax.clear()
        assert plot(moving, ax).has_data() and not note(ax).startswith("For")


@pytest.mark.parametrize("plot", [plots.price, plots.marginal_value, plots.price_course])
def test_a_product_that_is_not_coupled_is_drawn_as_it_is_alone(plot, ax):
    solution = um.solve(separate(), solver="first-order")
    for product, part in (None, 1), ("scarf", 0):
        ax.clear()
        drawn = plot(solution, ax, product=product).lines[0].get_ydata()
        assert note(ax).startswith(f"For “{product or 'tie'}”.")
        ax.clear()
        assert list(drawn) == list(plot(solution.parts[part], ax).lines[0].get_ydata())


def test_a_regular_products_name_finds_the_product_that_its_buyers_are_offered(ax):
    solution = um.solve(separate(), solver="first-order")
    line = plots.discount(solution, ax, product="shirt").lines[-1]
    assert line.get_ydata()[-1] == pytest.approx(solution.opening.discounts["shirt"])
    with pytest.raises(um.InputError, match='"scarf" is offered after no regular product "shirt"'):
        plots.discount_region(solution, ax, product="scarf", after="shirt")
    with pytest.raises(um.InputError, match='Did you mean "scarf"'):
        plots.price(solution, ax, product="scraf")


def test_stock_is_drawn_for_the_whole_range_or_for_one_product(coupled, ax):
    simulation, stock = um.simulate(coupled, runs=40), coupled.opening.stock
    assert plots.stock_paths(simulation, ax).lines[-1].get_ydata()[0] == sum(stock.values())
    mean = plots.stock_paths(simulation, ax, product="hat").lines[-1].get_ydata()
    left = stock["hat"] - simulation.sales["hat"].mean()
    assert (mean[0], mean[-1]) == pytest.approx((stock["hat"], left))
    assert plots.revenue(simulation, ax).containers


def test_coupled_products_are_compared_with_narrower_policies(ax):
    comparison = um.compare(TWO)
    (bars,) = plots.comparison(comparison, ax).containers
    narrower, *heuristics = [bar.get_width() for bar in bars]
    assert [narrower] == comparison.table["gain_percent"].tolist()
    earned = comparison.policies.set_index("policy")["expected_revenue"][["myopic", "depletion"]]
    assert heuristics == pytest.approx(
        list(100 * (comparison.solution.expected_revenue / earned - 1))
    )


def test_the_plots_that_solve_again_take_a_range(coupled, ax):
    problem = separate()
    solution = um.solve(problem, solver="first-order")
    losses = plots.convergence(solution, ax, product="scarf", price_steps=[20]).lines[0].get_ydata()
    coarse = um.solve(problem.alone(0), price_step=20).expected_revenue
    assert losses == pytest.approx([solution.parts[0].expected_revenue - coarse])
    for product, drawn in (None, problem), ("scarf", problem.alone(0)):
        plots.risk(problem, ax, product=product, aversions=[0.05], price_step=10, runs=20)
        averse = um.solve(drawn.replace(risk_aversion=0.05), price_step=10)
        assert ax.lines[-1].get_ydata() == pytest.approx([averse.expected_revenue])
    assert "ladder" in note(plots.convergence(coupled, ax))


@pytest.mark.filterwarnings("ignore::upsell_mdp.UpsellWarning")
def test_a_fit_of_many_products_draws_the_one_that_is_named(ax):
    sales, stock = small_shop(["a", "b"])
    unsold = pd.DataFrame({"product": ["new"], "stock": [1], "list_price": [20]})
    fit = um.fit(sales=sales, products=pd.concat([stock, unsold]), days=14)
    curve = plots.demand(fit, ax, product="a").lines[0]
    expected = fit.fits["a"].demand(curve.get_xdata())["units_per_day"]
    assert curve.get_ydata() == pytest.approx(expected)
    for plot in plots.demand, plots.history, plots.acceptance:
        ax.clear()
        assert plot(fit, ax).has_data() and "“b”" in ax.get_title("left") + note(ax)
        plot(fit, ax, product="new")
