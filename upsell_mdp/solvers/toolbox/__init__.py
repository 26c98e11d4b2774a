"""The toolbox route: explicit arrays solved by pymdptoolbox, and a static search by cvxpy."""
