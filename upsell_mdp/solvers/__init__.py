"""The toolbox route and the first-order solver. They share the market model and nothing else."""
