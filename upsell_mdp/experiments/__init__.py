"""Sweeps, and the paper's study on top of them."""
