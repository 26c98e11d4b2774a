"""Simulation, comparison and heuristics."""
