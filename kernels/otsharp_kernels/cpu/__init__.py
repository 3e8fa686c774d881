"""Numba kernels. `primitives` and `clouds` launch them on the threads of `threads`."""
