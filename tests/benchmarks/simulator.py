"""The simulator against plain Python loops over runs and periods."""

import functools
import random

import upsell_mdp as um
from tests.benchmarks.measure import Figure, best_time
from tests.markets import reference


def _loop(problem, decide, runs):
    rng, total = random.Random(0), 0.0
    promotional, (shirt,) = problem.promotional, problem.regular
    shares = [segment.share for segment in shirt.segments]
    for _ in range(runs):
        stock = promotional.stock
        for periods_left in range(problem.horizon, 0, -1):
            luck = rng.random()
            if not stock or luck >= promotional.arrival + shirt.arrival:
                continue
            own, row = rng.choices(list(zip(shirt.segments, shirt.overlap, strict=True)), shares)[0]
            direct = luck < promotional.arrival
            if direct or rng.weibullvariate(own.scale, own.shape) >= shirt.price:
                decision = decide(periods_left, stock)
                price = decision.price - (0 if direct else decision.discounts["shirt"])
                segment = rng.choices(promotional.segments, row)[0]
                if rng.weibullvariate(segment.scale, segment.shape) >= price:
                    total, stock = total + price, stock - 1
    return total / runs


def simulator():
    problem, runs = reference("dissimilar"), 20_000
    solution = um.solve(problem)
    ours = best_time(lambda: um.simulate(solution, runs=runs), 5)
    plain = best_time(lambda: _loop(problem, solution.decide, runs), 1)
    cached = best_time(lambda: _loop(problem, functools.cache(solution.decide), runs))
    return [
        Figure("simulate, 20,000 seasons", ours, "s"),
        Figure("plain loop that calls `decide` / simulate", plain / ours, "x", at_least=30),
        Figure("the same loop with decisions cached / simulate", cached / ours, "x"),
    ]


def plain_policy(problem):
    """For any range: prices fall by rungs while stock is behind, and the most stock is offered."""
    opening = {each.name: each.stock for each in problem.items}
    ladders = {each.name: each.constraints[0].limits.ladder for each in problem.items}
    rivals = {x.name: [y.name for y in problem.items if x.may_offer(y)] for x in problem.regular}

    def policy(periods_left, stock):
        share = periods_left / problem.periods
        prices = {x: ladders[x][2 if stock[x] > share * opening[x] else 4] for x in stock}
        offers = {name: max(each, key=stock.get) for name, each in rivals.items()}
        return {"prices": prices, "offers": offers}

    return policy


def range_simulator():
    problem = um.load_example("clearance-20")
    solving = best_time(lambda: um.solve(problem), 1)
    simulating = best_time(lambda: um.simulate(plain_policy(problem), problem, runs=2000), 1)
    return [
        Figure("clearance-20, 2,000 seasons under a Python function", simulating, "s"),
        Figure("solving it / that", solving / simulating, "x", at_least=1),
    ]
