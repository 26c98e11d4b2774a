"""Grids of instances, solved in batches on all cores or on Dask.

An *instance* is the problem with one combination of values, and a *variant* a formulation with or
without purchase information. A *chunk* is the instances that one worker solves at a time.

    entry point     sweeping
    what to solve   definition, grid, keys
    solving         chunk, workers; pickling and user_code send a chunk to a worker
    results         table; fingerprint says whether a journal may be resumed
"""
