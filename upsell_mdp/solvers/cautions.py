"""Moved to `solver`."""

from upsell_mdp.solvers.solver import NOBODY, cautions, misspelt, needless_options, unused_options

__all__ = ["NOBODY", "cautions", "misspelt", "needless_options", "unused_options"]
