"""Optimal prices and upsell discounts for limited stock (Aydin and Ziya, 2008).

>>> import upsell_mdp as um
>>> round(um.solve(um.load_example("dissimilar")).expected_revenue, 1)
197.4
"""

# ruff: noqa: F401

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from upsell_mdp.analysis.checking.check import CrossCheck, cross_check
    from upsell_mdp.analysis.comparing import compare
    from upsell_mdp.analysis.environment import make_env
    from upsell_mdp.analysis.heuristics import heuristic
    from upsell_mdp.analysis.outcomes import Comparison
    from upsell_mdp.analysis.simulation import Simulation, simulate
    from upsell_mdp.analysis.study import Replication, replicate
    from upsell_mdp.analysis.sweeps.sweep import sweep
    from upsell_mdp.checks import Cost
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
    from upsell_mdp.estimation.today import Update, update
    from upsell_mdp.mdp.arrays import Arrays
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
    from upsell_mdp.model.problem_file import load_example, load_problem, save_problem
    from upsell_mdp.retail.page import write_page, write_report
    from upsell_mdp.retail.plan import Plan, plan
    from upsell_mdp.retail.report import Report
    from upsell_mdp.solution.decision import RangeDecision
    from upsell_mdp.solution.evaluation import evaluate
    from upsell_mdp.solution.solution import RangeSolution, Solution, load_solution
    from upsell_mdp.solution.summary import Breakdown
    from upsell_mdp.solvers.array_solver import ArraySolver
    from upsell_mdp.solvers.solver import Solver, Task
    from upsell_mdp.solving import build_arrays, solve
else:
    # Names load on first use, so that the command line starts without NumPy or pandas.
    _NAMES = {
        "analysis.checking.check": ["CrossCheck", "cross_check"],
        "analysis.comparing": ["compare"],
        "analysis.environment": ["make_env"],
        "analysis.heuristics": ["heuristic"],
        "analysis.outcomes": ["Comparison"],
        "analysis.simulation": ["Simulation", "simulate"],
        "analysis.study": ["Replication", "replicate"],
        "analysis.sweeps.sweep": ["sweep"],
        "checks": ["Cost"],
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
        "estimation.today": ["Update", "update"],
        "mdp.arrays": ["Arrays"],
        "model.constraint": [
            "Constraint",
            "Demand",
            "ExpectationConstraint",
            "Limits",
            "Offer",
            "Outcome",
        ],
        "model.decision": ["Decision"],
        "model.formulation": ["Formulation"],
        "model.market": ["Market"],
        "model.parameters": ["Range"],
        "model.problem": ["Problem", "Promotional", "Regular", "Segment"],
        "model.problem_file": ["load_example", "load_problem", "save_problem"],
        "retail.page": ["write_page", "write_report"],
        "retail.plan": ["Plan", "plan"],
        "retail.report": ["Report"],
        "solution.decision": ["RangeDecision"],
        "solution.evaluation": ["evaluate"],
        "solution.solution": ["RangeSolution", "Solution", "load_solution"],
        "solution.summary": ["Breakdown"],
        "solvers.array_solver": ["ArraySolver"],
        "solvers.solver": ["Solver", "Task"],
        "solving": ["build_arrays", "solve"],
    }
    _HOMES = {name: home for home, names in _NAMES.items() for name in names}
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> Any:
        if name in ("plots", "testing"):
            return import_module(f"{__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
