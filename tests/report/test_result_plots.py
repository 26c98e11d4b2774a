import numpy as np
import pytest

import upsell_mdp as um
from tests.markets import reference
from tests.report.problems import DISSIMILAR, NAMES, catalogue, changed, in_days

plots = um.plots


def test_comparison_has_a_bar_for_each_row(ax):
    comparison = um.compare(DISSIMILAR, solver="first-order")
    informed, blind = plots.comparison(comparison, ax).containers
    gains = comparison.formulations["gain_percent"].tolist()
    assert [bar.get_width() for bar in (*informed, *blind)] == gains[::2] + gains[1::2]
    assert [each.get_text() for each in ax.get_yticklabels()] == ["DPDD", "SPDD", "SPSD", "FS"]


def test_comparison_marks_a_row_that_was_not_solved(ax):
    class Coupon(um.Formulation):
        discount_multiples = (0, 1)

    plots.comparison(um.compare(DISSIMILAR, ["dpdd", Coupon, "fs"], solver="first-order"), ax)
    assert [each.get_text() for each in ax.texts].count("not solved") == 2


def test_convergence_is_of_second_order(ax):
    solution = um.solve(DISSIMILAR, solver="first-order")
    steps, losses = plots.convergence(solution, ax).lines[0].get_data()
    on_grid = um.solve(DISSIMILAR, price_step=steps[2]).expected_revenue
    assert losses[2] == pytest.approx(solution.expected_revenue - on_grid)
    assert np.polyfit(np.log(steps), np.log(losses), 1)[0] == pytest.approx(2, abs=0.2)


def test_convergence_without_a_continuous_answer_is_against_the_best_grid(ax):
    solution = um.solve(DISSIMILAR.replace(constraints={"max_discount": 5}), price_step=5)
    plots.convergence(solution, ax, price_steps=[10, 5])
    coarse = um.solve(solution.problem, price_step=10).expected_revenue
    assert ax.lines[0].get_ydata() == pytest.approx([0, solution.expected_revenue - coarse])
    assert "best of these grids" in ax.texts[0].get_text()


def test_convergence_says_that_a_ladder_has_no_step(ax):
    assert "ladder" in plots.convergence(um.solve(reference("ladder")), ax).texts[0].get_text()


@pytest.mark.parametrize(("problem", "runs"), [(DISSIMILAR, 900), (changed(stock=0), 1)])
def test_revenue_histogram_holds_every_run(problem, runs, ax):
    simulation = um.simulate(um.solve(problem, solver="first-order"), runs=runs)
    heights = [bar.get_height() for bar in plots.revenue(simulation, ax).containers[0]]
    assert heights == pytest.approx(np.histogram(simulation.revenue, len(heights))[0] * 100 / runs)
    assert ax.lines[0].get_xdata()[0] == simulation.mean


def test_stock_paths_run_from_the_opening_stock_to_what_is_left(ax):
    simulation = um.simulate(um.solve(in_days(3, 40), solver="first-order"), runs=50)
    days, mean = plots.stock_paths(simulation, ax).lines[-1].get_data()
    assert (days[0], days[-1], mean[0]) == (3, 0, 40)
    assert mean[-1] == pytest.approx(40 * (1 - simulation.sell_through))


@pytest.mark.filterwarnings("ignore:Glyph")
def test_acceptance_draws_the_fits_table(ax):
    problem = catalogue(NAMES[:5])
    log = um.simulate(um.solve(problem, solver="first-order"), runs=300, log=True).offers
    fit = um.fit(problem, offers=log, policy_draws=0)
    assert "4 of 6 audiences" in plots.acceptance(fit, ax).texts[0].get_text()

    ax.clear()
    plots.acceptance(fit, ax, after=["_hidden", NAMES[0]]).figure.draw_without_rendering()
    rows = fit.acceptance().query("after == '_hidden'").sort_values("price")
    fitted, observed = ax.lines[-2:]
    assert fitted.get_xydata() == pytest.approx(rows[["price", "fitted"]].to_numpy() * [1, 100])
    assert observed.get_xydata()[:, 1] == pytest.approx(100 * rows["observed"].to_numpy())
    labels = [each.get_text() for each in ax.get_legend().get_texts()]
    assert labels == [f"After “{NAMES[0]}”", "After “_hidden”"]
    with pytest.raises(um.InputError, match='no after "hat"'):
        plots.acceptance(fit, ax, after="hat")


@pytest.mark.parametrize("against", ["time", "stock"])
def test_figure_2_visibly_rises_and_falls(against, ax):
    discounts = plots.figure_2(ax, against=against).lines[0].get_ydata()
    height = np.ptp(ax.get_ylim())
    assert discounts.max() - max(discounts[0], discounts[-1]) > 0.1 * height


def has_island(rows):
    """Whether some row has a discount between two levels without."""
    return any(row.any() and not row[0] and not row[-1] for row in rows)


def test_figure_3_is_not_monotone_in_either_stock(ax):
    region = plots.figure_3(ax).collections[0].get_array()
    assert has_island(region) and has_island(region.T)


def test_figure_3_as_captioned_breaks_a3_and_discounts_everywhere(ax):
    with pytest.warns(um.UpsellWarning, match="A3"):
        assert plots.figure_3(ax, scales=(90, 150)).collections[0].get_array().all()


def test_figure_4_is_a_switching_curve(ax):
    region = plots.figure_4(ax).collections[0].get_array()
    assert (np.diff(region, axis=0) >= 0).all() and (np.diff(region, axis=1) <= 0).all()
    assert len(set(region.sum(axis=0))) > 2
