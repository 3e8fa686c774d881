"""One problem whose rows are in the chunks of a Dask array. Dask is imported only when it is used.

The caller's process runs the solver on vectors, and each pass is one call for each chunk.
"""
