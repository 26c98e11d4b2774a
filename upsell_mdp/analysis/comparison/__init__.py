"""Formulations, heuristics and learning, side by side."""
