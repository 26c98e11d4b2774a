"""Grids of instances, solved in batches on all cores or on Dask."""
