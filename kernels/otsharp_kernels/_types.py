"""What the kernels pass around. Numba and CuPy have no static types for these."""

from typing import Any, TypeAlias

Array: TypeAlias = Any  # or None, for a vector that is left out
Cost: TypeAlias = tuple[Array, ...]  # (values, offset) or (x, y, squared)
Weighting: TypeAlias = tuple[Array, ...]  # (f, g, u, v, slope)
DType: TypeAlias = Any
Value: TypeAlias = Any  # of compiled code: lanes, a pointer, a tuple, or a piece of LLVM's IR
