"""Both solvers against their peers, and how they scale. Array building is always included."""

import tracemalloc

import numpy as np

import upsell_mdp as um
from tests.benchmarks import workloads
from tests.benchmarks.measure import Figure, best_time, in_fresh_process
from tests.markets import reference


def _revenue(problem, solver="toolbox", price_step=None):
    return um.solve(problem, solver=solver, price_step=price_step).expected_revenue


def _first_order_time(problem, repeats=3):
    return best_time(lambda: um.solve(problem, solver="first-order").to_dict(), repeats)


def medium():
    from tests.benchmarks.peers import plain_toolbox_value, quantecon_value

    problem = workloads.medium()
    grid_value = quantecon_value(problem)

    def turn():  # about as long for each, since the machine's speed drifts
        return (
            best_time(lambda: quantecon_value(problem), 1),
            best_time(lambda: _revenue(problem, price_step=1)),
            best_time(lambda: _revenue(problem, "quantecon", 1), 20),
            _first_order_time(problem, 200),
        )

    quantecon, toolbox, ours, first_order = np.min([turn() for _ in range(4)], axis=0)
    plain_values = []
    plain = best_time(lambda: plain_values.append(plain_toolbox_value(problem)), 1)
    value = _revenue(problem, price_step=1)
    fine, finer = (_revenue(problem, price_step=step) for step in (0.04, 0.02))
    limit = finer + (finer - fine) / 3  # the grid's error falls with the square of its step
    return [
        Figure("QuantEcon, full grid", quantecon, "s"),
        Figure("plain pymdptoolbox, full grid", plain, "s"),
        Figure("toolbox route", toolbox, "s"),
        Figure("quantecon solver", ours, "s"),
        Figure("first-order solver", first_order, "s"),
        Figure("QuantEcon / quantecon solver", quantecon / ours, "x", at_least=20),
        Figure("QuantEcon / toolbox route", quantecon / toolbox, "x", at_least=2),
        Figure("plain pymdptoolbox / toolbox route", plain / toolbox, "x", at_least=40),
        Figure("QuantEcon / first-order", quantecon / first_order, "x", at_least=300),
        Figure(
            "toolbox route's value against the peers'",
            max(abs(value / each - 1) for each in (grid_value, *plain_values)),
            at_most=1e-12,
        ),
        Figure(
            "first-order value against the limit of fine grids",
            abs(_revenue(problem, "first-order") / limit - 1),
            at_most=1e-8,
        ),
    ]


def memory():
    limited = workloads.sized(100, 20)
    limited = limited.replace(regular=[limited.regular[0].replace(stock=20)])
    figures = []
    for name, problem, most in (
        ("20 products", workloads.medium(20), 1),
        ("limited regular stock", limited, 2),
    ):
        _, seconds, peak = in_fresh_process(_revenue, problem, "toolbox", 1)
        figures += [
            Figure(name, seconds, "s"),
            Figure(f"{name}, peak", peak / 1e9, "GB", at_most=most),
        ]
    return figures


def markdown():
    from tests.benchmarks.peers import quantecon_markdown_value

    ladder, free = np.linspace(30, 175, 30), workloads.sized(100, 20, 3)
    problem = free.replace(constraints={"price_ladder": ladder, "markdown_only": True})
    value, _, peak = in_fresh_process(_revenue, problem)
    quantecon_markdown_value(free, ladder[:3])
    peer_values = []
    peer = best_time(lambda: peer_values.append(quantecon_markdown_value(free, ladder)), 1)
    ours = best_time(lambda: _revenue(problem))
    return [
        Figure("QuantEcon, joint arrays, all 30 rungs", peer, "s"),
        Figure("toolbox route", ours, "s"),
        Figure("QuantEcon / toolbox route", peer / ours, "x", at_least=1),
        Figure("difference in value", abs(value / peer_values[0] - 1), at_most=1e-12),
        Figure("peak", peak / 1e9, "GB", at_most=1),
    ]


def _floor(periods, stock):
    """A bare recursion: one diff, one interp and one add per period."""
    knots = np.linspace(0, 250, 1000)
    gains, values = 10 * np.exp(-knots / 40), np.zeros(stock + 1)
    for _ in range(periods):
        values[1:] += np.interp(np.diff(values), knots, gains)


def large():
    floor, ours = best_time(lambda: _floor(20_000, 2_000)), _first_order_time(workloads.large())
    figures = [
        Figure("floor", floor, "s"),
        Figure("first-order solver", ours, "s"),
        Figure("first-order / floor", ours / floor, "x", at_most=3),
    ]
    for name, problem in (
        ("season", workloads.season()),
        ("season with a weekly pattern", workloads.season(weekly=True)),
    ):
        peak = in_fresh_process(_revenue, problem, "first-order")[2]
        figures += [
            Figure(f"{name} / large", _first_order_time(problem, 2) / ours, "x", at_most=20),
            Figure(f"{name}, peak", peak / 1e9, "GB", at_most=2),
        ]
    return figures


def _allocated(problem):
    tracemalloc.start()
    _revenue(problem, "first-order")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def scaling():
    base = workloads.sized(2_000, 200, 10)
    grown = {
        "periods": workloads.sized(20_000, 200, 10),
        "stock": workloads.sized(2_000, 2_000, 10),
        "products": workloads.sized(2_000, 200, 100),
    }
    costs = {"time": _first_order_time, "memory": _allocated}
    return [
        Figure(f"ten times the {name}: {cost}", measure(problem) / measure(base), "x", at_most=12)
        for name, problem in grown.items()
        for cost, measure in costs.items()
    ]


def comparison():
    problem = reference("three-products")
    one, everything = (
        best_time(lambda: um.solve(problem), 5),
        best_time(lambda: um.compare(problem), 2),
    )
    return [
        Figure("compare", everything, "s"),
        Figure("compare / one DPDD solve", everything / one, "x", at_most=100),
    ]
