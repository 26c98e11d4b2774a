"""The old names of a range's simulator, until their last caller has moved to `simulated`."""

from typing import Any

from upsell_mdp.analysis.simulation import Simulation, affordable_runs, simulated

RangeSimulation = Simulation


def run_seconds(problem: Any) -> float:
    return 4 / affordable_runs(problem, 20_000)


def simulate_range(solution: Any, runs: int, seed: int, visited: Any = None) -> Simulation:
    watch = None if visited is None else lambda left, state: visited.append((left, state[:20]))
    return simulated(solution.policy, runs, seed, watch=watch)
