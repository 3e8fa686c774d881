"""One problem whose rows are in the chunks of a Dask array. Dask is imported only when it is used.

The caller's process runs the solver on vectors, and each pass is one call for each chunk.

Start at `on_workers` in _kinds.py, which swaps a kind for one that loads on the workers. Its cost
is a `Spread` (_spread.py): a `Stacked` cost whose pieces are a `Remote` (_workers.py).
"""
