"""Optimal prices and upsell discounts for limited stock (Aydin and Ziya, 2008).

>>> import upsell_mdp as um
>>> round(um.solve(um.load_example("dissimilar")).expected_revenue, 1)
197.4
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from upsell_mdp._public import *  # noqa: F403
else:
    # Names load on first use, so that the command line starts without NumPy or pandas.
    _HOMES = {
        "analysis.check": ["cross_check", "CrossCheck"],
        "analysis.comparison": ["compare"],
        "analysis.evaluation": ["evaluate"],
        "analysis.simulation": ["simulate", "Simulation"],
        "analysis.solution": ["Solution"],
        "analysis.solving": ["solve", "build_arrays"],
        "arrays.mdp": ["Arrays"],
        "errors": [
            "UpsellError",
            "InputError",
            "InfeasibleError",
            "SolverError",
            "TooLargeError",
            "UnsupportedError",
            "UpsellWarning",
        ],
        "files.problem_file": ["load_problem", "load_example", "save_problem"],
        "files.solution_file": ["load_solution"],
        "model.constraint": ["Constraint", "Limits", "Offer", "Outcome"],
        "model.formulation": ["Formulation"],
        "model.policy": ["Decision"],
        "model.problem": ["Problem", "Promotional", "Regular", "Segment"],
    }
    _HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
    __all__ = sorted(_HOME_OF)

    def __getattr__(name: str) -> Any:
        if name not in _HOME_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOME_OF[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
