from upsell_mdp.analysis.checking.recursion import enumerated_optimum  # noqa: F401
