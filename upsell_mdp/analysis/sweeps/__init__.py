"""Solving a grid of variations on one problem."""
