"""Monte Carlo simulation of seasons. It keeps its own arithmetic, as a check on the solvers."""
