"""Optimal prices and upsell discounts for limited stock (Aydin and Ziya, 2008).

>>> import upsell_mdp as um
>>> round(um.solve(um.load_example("dissimilar")).expected_revenue, 1)
197.4
"""

# ruff: noqa: F401

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from upsell_mdp.arrays.mdp import Arrays
    from upsell_mdp.assortment.decision import RangeDecision
    from upsell_mdp.assortment.solution import RangeSolution
    from upsell_mdp.checking.check import cross_check
    from upsell_mdp.checking.result import CrossCheck
    from upsell_mdp.comparison.compare import compare
    from upsell_mdp.comparison.heuristics import heuristic
    from upsell_mdp.comparison.result import Comparison
    from upsell_mdp.environment.make_env import make_env
    from upsell_mdp.errors import (
        InfeasibleError,
        InputError,
        SolverError,
        TooLargeError,
        UnsupportedError,
        UpsellError,
        UpsellWarning,
    )
    from upsell_mdp.estimation.fitting import fit
    from upsell_mdp.estimation.result import Fit
    from upsell_mdp.estimation.updating.result import Update
    from upsell_mdp.estimation.updating.today import update
    from upsell_mdp.experiments.replication.result import Replication
    from upsell_mdp.experiments.replication.study import replicate
    from upsell_mdp.experiments.sweeps.sweeping import sweep
    from upsell_mdp.files.problem_file import load_example, load_problem, save_problem
    from upsell_mdp.loading import load_solution
    from upsell_mdp.model.capacity import Cost
    from upsell_mdp.model.constraint import (
        Constraint,
        Demand,
        ExpectationConstraint,
        Limits,
        Offer,
        Outcome,
    )
    from upsell_mdp.model.decision import Decision
    from upsell_mdp.model.formulation import Formulation
    from upsell_mdp.model.market import Market
    from upsell_mdp.model.parameters import Range
    from upsell_mdp.model.problem import Problem, Promotional, Regular, Segment
    from upsell_mdp.report.page import write_report
    from upsell_mdp.report.result import Report
    from upsell_mdp.simulation.simulate import Simulation, simulate
    from upsell_mdp.solution.breakdown import Breakdown
    from upsell_mdp.solution.evaluation import evaluate
    from upsell_mdp.solution.solution import Solution
    from upsell_mdp.solvers.array_solver import ArraySolver
    from upsell_mdp.solvers.solver import Solver
    from upsell_mdp.solvers.task import Task
    from upsell_mdp.solving import build_arrays, solve
else:
    # Names load on first use, so that the command line starts without NumPy or pandas.
    _NAMES = {
        "checking.check": ["cross_check"],
        "checking.result": ["CrossCheck"],
        "comparison.compare": ["compare"],
        "comparison.result": ["Comparison"],
        "comparison.heuristics": ["heuristic"],
        "solution.evaluation": ["evaluate"],
        "environment.make_env": ["make_env"],
        "simulation.simulate": ["Simulation", "simulate"],
        "solution.solution": ["Solution"],
        "loading": ["load_solution"],
        "assortment.solution": ["RangeSolution"],
        "assortment.decision": ["RangeDecision"],
        "solution.breakdown": ["Breakdown"],
        "solvers.array_solver": ["ArraySolver"],
        "solvers.solver": ["Solver"],
        "solvers.task": ["Task"],
        "model.capacity": ["Cost"],
        "solving": ["build_arrays", "solve"],
        "experiments.replication.result": ["Replication"],
        "experiments.replication.study": ["replicate"],
        "experiments.sweeps.sweeping": ["sweep"],
        "arrays.mdp": ["Arrays"],
        "errors": [
            "InfeasibleError",
            "InputError",
            "SolverError",
            "TooLargeError",
            "UnsupportedError",
            "UpsellError",
            "UpsellWarning",
        ],
        "estimation.fitting": ["fit"],
        "estimation.result": ["Fit"],
        "estimation.updating.result": ["Update"],
        "estimation.updating.today": ["update"],
        "files.problem_file": ["load_example", "load_problem", "save_problem"],
        "model.constraint": [
            "Constraint",
            "Demand",
            "ExpectationConstraint",
            "Limits",
            "Offer",
            "Outcome",
        ],
        "model.formulation": ["Formulation"],
        "model.decision": ["Decision"],
        "model.market": ["Market"],
        "model.parameters": ["Range"],
        "model.assortment": ["Problem", "Promotional", "Regular", "Segment"],
        "report.result": ["Report"],
        "report.page": ["write_report"],
    }
    _HOMES = {name: home for home, names in _NAMES.items() for name in names}
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> Any:
        if name in ("plots", "testing"):
            return import_module(f"{__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
