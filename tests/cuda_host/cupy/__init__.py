"""A stand-in for CuPy that runs otsharp's CUDA source on the host, for tests.

It is strict where CuPy is, and where CuPy would go wrong in silence: host arrays do not mix with
device arrays, devices do not mix, fresh memory is NaN, and a kernel's arguments are checked.
"""

import numpy as np

from . import cuda, fft, linalg
from ._array import asarray, empty, lifted, ndarray
from ._module import RawModule
from .cuda import counts, get_default_memory_pool

__version__ = "14.0.0+host"

TYPES = """bool_ complex64 complex128 complexfloating dtype floating float16 float32 float64
    int8 int16 int32 int64 integer signedinteger unsignedinteger
    intp uint8 uint16 uint32 uint64 nan inf finfo iinfo isdtype issubdtype result_type"""
FUNCTIONS = """abs all any arange arccos arccosh arcsin arcsinh arctan arctan2 arctanh argmax
    argmin argsort array_equal ascontiguousarray broadcast_arrays broadcast_to concatenate conj
    cumsum diag_indices exp expm1 eye full invert isfinite isinf isnan left_shift log log1p max
    maximum mean min minimum moveaxis ones power reshape right_shift round sign sqrt stack std
    sum take take_along_axis transpose where zeros"""

globals().update({name: getattr(np, name) for name in TYPES.split()})
globals().update({name: lifted(getattr(np, name)) for name in FUNCTIONS.split()})


def array(values, dtype=None, copy=True):
    return asarray(values, dtype).copy() if copy else asarray(values, dtype)


__all__ = ["RawModule", "array", "asarray", "counts", "cuda", "empty", "fft", "linalg", "ndarray"]
__all__ += ["get_default_memory_pool", *TYPES.split(), *FUNCTIONS.split()]
