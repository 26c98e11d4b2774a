from upsell_mdp.analysis.checking.check import CrossCheck as RangeCheck  # noqa: F401
from upsell_mdp.analysis.checking.check import check_of


def checked_range(solutions, solver, price_step, seed):
    return check_of(solutions[0], solver, price_step, seed)
