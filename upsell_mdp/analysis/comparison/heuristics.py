"""Moved to `analysis.heuristics`."""

from upsell_mdp.analysis.heuristics import HEURISTICS, heuristic

__all__ = ["HEURISTICS", "heuristic"]
