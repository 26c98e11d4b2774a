from upsell_mdp.analysis.checking.check import CrossCheck  # noqa: F401
