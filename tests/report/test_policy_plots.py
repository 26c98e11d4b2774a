import io

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import upsell_mdp as um
from tests.markets import reference
from tests.report.problems import DISSIMILAR, NAMES, catalogue, changed, in_days, scaled

plots = um.plots
PLOTS = [
    plots.price_course,
    plots.price,
    plots.discount,
    plots.marginal_value,
    plots.discount_region,
]


def exact(problem, formulation="dpdd"):
    return um.solve(problem, formulation, solver="first-order")


def texts(ax):
    return " ".join(each.get_text().replace("\n", " ") for each in ax.texts)


def cells(ax):
    return np.ma.filled(ax.collections[0].get_array(), np.nan)


@pytest.mark.parametrize(
    "solve",
    [
        lambda: um.solve(DISSIMILAR, price_step=2),
        lambda: um.solve(reference("ladder-markdown")),
        lambda: um.solve(reference("ladder-coupons")),
        lambda: exact(changed(shirt={"stock": 3})),
        lambda: exact(DISSIMILAR.replace(horizon=1)),
        lambda: exact(DISSIMILAR, "spsd"),
        lambda: exact(scaled(1e-3)),
        lambda: exact(scaled(1e5)),
    ],
    ids=["toolbox", "markdown", "coupons", "limited", "one period", "spsd", "cents", "millions"],
)
def test_lines_are_the_solutions_own_numbers(solve, ax):
    solution = solve()
    for plot, truth in (
        (plots.price, lambda t, y: solution.decide(t, y).price),
        (plots.discount, lambda t, y: solution.decide(t, y).discounts["shirt"]),
        (plots.marginal_value, solution.marginal_value),
    ):
        ax.clear()
        assert plot(solution, ax) is ax
        assert [line.get_label() for line in ax.lines] == list("12345")
        for stock, line in enumerate(ax.lines, 1):
            assert list(line.get_xdata()) == list(range(1, solution.problem.periods + 1))
            expected = [truth(t, stock) for t in line.get_xdata()]
            assert line.get_ydata() == pytest.approx(expected)


@pytest.mark.parametrize(("formulation", "key"), [("dpdd", list("12345")), ("fs", ["1 to 5"])])
def test_the_legend_has_the_lines_that_can_be_seen(formulation, key, ax):
    plots.price(exact(DISSIMILAR, formulation), ax)
    assert [each.get_text() for each in ax.get_legend().get_texts()] == key


def test_a_long_season_is_sampled_and_drawn_in_days(ax):
    solution = exact(in_days())
    plots.price(solution, ax)
    days, prices = ax.lines[-1].get_data()
    assert ax.get_xlabel() == "Days left" and ax.xaxis_inverted()
    assert len(ax.lines) == 6 and len(days) < 200 and days.max() == 60
    assert prices == pytest.approx([solution.decide(days_left=d).price for d in days])


def test_region_marks_the_states_with_a_discount(ax):
    solution = exact(DISSIMILAR, "spdd")
    table = solution.to_frame().pivot(
        index="stock", columns="periods_left", values="discount_shirt"
    )
    assert np.array_equal(cells(plots.discount_region(solution, ax)), table > 0)
    assert 0 < cells(ax).mean() < 1


def test_similar_products_have_no_region(ax):
    assert not cells(plots.discount_region(exact(reference("similar")), ax)).any()


def test_of_many_products_the_region_counts_and_the_discount_picks_the_deepest(ax):
    solution = exact(catalogue([f"item {k}" for k in range(200)]), "spdd")
    counted = sum(amount > 0 for amount in solution.decide(20, 3).discounts.values())
    assert cells(plots.discount_region(solution, ax))[2, 19] == counted and 0 < counted < 200
    assert "“item 199”" in plots.discount(solution, ax).get_title("left")
    line = plots.discount(solution, ax, product="item 7", stock=5).lines[-1]
    assert line.get_ydata()[-1] == pytest.approx(solution.discounts["item 7"])


def test_the_slice_can_be_chosen_and_is_named(ax):
    limited = exact(changed(shirt={"stock": 3}))
    plots.price(limited, ax, stock=[2], regular_stock={"shirt": 1})
    assert ax.lines[0].get_ydata()[9] == pytest.approx(limited.decide(10, 2, {"shirt": 1}).price)
    assert texts(ax) == "Only with “shirt” stock at 1"

    rules = {"price_ladder": [49, 69, 99], "markdown_only": True}
    markdown = um.solve(DISSIMILAR.replace(constraints=rules))
    ax.clear()
    assert "markdown_only as at the start" in texts(plots.price(markdown, ax))
    ax.clear()
    plots.price(markdown, ax, memory={"markdown_only": 69})
    assert max(line.get_ydata().max() for line in ax.lines) == 69
    assert texts(ax) == "Only with markdown_only memory at 69"


def test_with_a_belief_the_lines_are_what_decide_gives_for_the_stock_alone(ax):
    rules = {"price_ladder": [39, 49, 59, 69, 79]}
    solution = um.solve(
        in_days(21, 40, 3).replace(review_days=7, constraints=rules, forecast_error=0.4)
    )
    (line,) = plots.price(solution, ax, stock=25).lines
    with pytest.warns(um.UpsellWarning, match="likeliest"):
        assert list(line.get_ydata()[1:3]) == [solution.decide(t, 25).price for t in (1, 2)]
    assert np.isnan(line.get_ydata()[3])  # the season opens with 40
    assert "no one value" in texts(plots.marginal_value(solution, ax))


def test_states_where_the_constraints_cannot_be_kept_are_left_empty(ax):
    class NoLastUnitEarly(um.Constraint):
        def allows(self, memory, offer):
            return offer.stock > 1 or offer.periods_left < 3

    problem = changed(stock=3).replace(horizon=3, constraints={"price_ladder": [49, 69]})
    solution = um.solve(problem.constrained(NoLastUnitEarly()))
    assert np.argwhere(np.isnan(cells(plots.discount_region(solution, ax)))).tolist() == [[0, 2]]


@pytest.mark.parametrize("plot", PLOTS)
def test_without_stock_a_plot_says_so(plot, ax):
    assert texts(plot(exact(changed(stock=0)), ax)) == "There is no stock."


@pytest.mark.parametrize("plot", [plots.discount, plots.discount_region])
def test_without_a_regular_product_a_plot_says_so(plot, ax):
    assert "no regular product" in texts(plot(exact(reference("no-upsell")), ax))


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("name", NAMES)
def test_names_stay_text_and_fit_the_figure(name, ax):
    plots.discount(exact(changed(shirt={"name": name, "stock": 2})), ax)
    ax.figure.set_size_inches(4.3, 3.5)  # as in the report
    ax.figure.savefig(io.BytesIO(), format="raw")
    assert ax.figure.get_tightbbox().x1 <= ax.figure.get_figwidth()
    shown = name.replace("\x07", " ")[:14]
    assert shown in ax.get_title("left").replace("\n", " ") and shown in texts(ax)


def test_plots_make_a_figure_only_if_needed_and_change_no_setting(ax):
    solution, before = exact(DISSIMILAR), pyplot.get_fignums()
    settings = matplotlib.rcParams.copy()
    for plot in PLOTS:
        plot(solution, ax)
    assert pyplot.get_fignums() == before
    made = plots.price(solution)
    assert pyplot.get_fignums() == [*before, made.figure.number]
    pyplot.close(made.figure)
    assert matplotlib.rcParams == settings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"product": "shrit"}, 'Did you mean "shirt"'),
        ({"stock": [6]}, "stock must be at most 5"),
        ({"stock": []}, "stock is empty"),
        ({"ax": "left"}, "ax must be one matplotlib Axes"),
        ({"solution": DISSIMILAR}, "draws a Solution"),
    ],
)
def test_bad_arguments_are_named(options, message, ax):
    with pytest.raises(um.InputError, match=message):
        plots.discount(**{"solution": exact(DISSIMILAR), "ax": ax} | options)
