"""Solving, exact evaluation, simulation, cross-checks, comparisons and sweeps."""
