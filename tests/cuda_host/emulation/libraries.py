"""cuBLAS, cuSOLVER and Thrust, by NumPy. Each call counts as the fewest launches it can take."""

import ctypes
import functools
import sys
import types

import numpy as np

from .driver import counts, launched

_DTYPES = {0: np.float32, 1: np.float64}  # as CUDA numbers them
_CONSTANTS = {"OP_T": 1, "OP_C": 2, "COMPUTE_32F": 68, "COMPUTE_64F": 70}


def _view(address, dtype, shape, steps=None):
    dtype = np.dtype(dtype)
    strides = steps and [dtype.itemsize * step for step in steps]
    interface = {"data": (address, False), "typestr": dtype.str, "shape": tuple(shape)}
    interface |= {"strides": strides and tuple(strides), "version": 3}
    return np.asarray(types.SimpleNamespace(__array_interface__=interface))


def peek(array):
    """A view in NumPy, which counts as no wait."""
    steps = [stride // array.itemsize for stride in array.strides]
    return _view(array.data.ptr, array.dtype, array.shape, steps) if array.size else array.get()


def _product(dtype, flips, sizes, alpha, beta, count, *matrices):
    """Each matrix is an address, a column's step and an item's."""
    m, n, k = sizes
    a, b, c = (
        _view(address, dtype, (count, *shape), (item, *(lead, 1)[:: 1 if flip else -1]))
        for (address, lead, item), shape, flip in zip(
            matrices, ((m, k), (k, n), (m, n)), (*flips, 0)
        )
    )
    alpha, beta = (_view(x, dtype, ()) for x in (alpha, beta))
    with np.errstate(all="ignore"):
        c[...] = alpha * (a @ b) + (beta * c if beta else 0)
    counts[f"{np.dtype(dtype)} products"] += count * m * n * k
    launched("cuBLAS")


def _gemm(_, ta, tb, m, n, k, alpha, a, kind, lda, b, _b, ldb, beta, c, _c, ldc, *rest):
    matrices = (a, lda, 0), (b, ldb, 0), (c, ldc, 0)
    _product(_DTYPES[kind], (ta, tb), (m, n, k), alpha, beta, 1, *matrices)


def _batched(_, ta, tb, m, n, k, alpha, a, kind, lda, sa, b, _b, ldb, sb, beta, c, _c, *rest):
    matrices = (a, lda, sa), (b, ldb, sb), (c, *rest[:2])
    _product(_DTYPES[kind], (ta, tb), (m, n, k), alpha, beta, rest[2], *matrices)


def _listed(dtype, _, ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc, count):
    """A batch as lists of addresses, which is one launch too."""
    for addresses in zip(*(_view(x, np.intp, [count]).tolist() for x in (a, b, c))):
        matrices = zip(addresses, (lda, ldb, ldc), (0, 0, 0))
        _product(dtype, (ta, tb), (m, n, k), alpha, beta, 1, *matrices)
    counts.subtract({"launches": count - 1, "cuBLAS": count - 1})


def install_blas():
    import cupy_backends.cuda.libs as libs

    class Blas(types.ModuleType):
        def __getattr__(self, name):
            if name.startswith("CUBLAS_"):
                return _CONSTANTS.get(name.removeprefix("CUBLAS_"), 0)
            raise AttributeError(f"The emulation has no cublas.{name}")

    libs.cublas = sys.modules["cupy_backends.cuda.libs.cublas"] = blas = Blas("cublas")
    blas.create = blas.destroy = blas.setStream = blas.getMathMode = blas.setMathMode = lambda *_: 0
    blas.sgemmBatched, blas.dgemmBatched = (functools.partial(_listed, x) for x in _DTYPES.values())
    blas.gemmEx, blas.gemmStridedBatchedEx = _gemm, _batched


def install(cupy):
    # CuPy's sparse matrices make a descriptor for cuSPARSE, which otsharp never calls.
    import cupyx

    cupyx.cusparse = sys.modules["cupyx.cusparse"] = types.ModuleType("cupyx.cusparse")
    cupyx.cusparse.MatDescriptor = types.SimpleNamespace(create=object)

    def solve(matrices, right):
        assert matrices.shape[:-2] == right.shape[:-2], "CuPy's solve does not broadcast"
        out = cupy.empty(right.shape, cupy.result_type(matrices, right))
        for index in np.ndindex(matrices.shape[:-2]):
            try:
                peek(out)[index] = np.linalg.solve(peek(matrices)[index], peek(right)[index])
            except np.linalg.LinAlgError:  # where cuSOLVER says nothing
                peek(out)[index] = np.nan
        for _ in "copy", "copy", "factor", "substitute":
            launched("cuSOLVER")
        return out

    def sort(dtype, data, keys, shape):
        _view(data, dtype, shape).sort()
        launched("Thrust")

    def argsort(dtype, order, data, keys, shape):
        _view(order, ctypes.c_int64, shape)[...] = _view(data, dtype, shape).argsort(kind="stable")
        launched("Thrust")

    def cumsum(array, axis=None, dtype=None):
        """CuPy's kernel for it takes dynamic shared memory."""
        return cupy.asarray(np.cumsum(peek(array), axis, dtype))

    cupy.linalg.solve, cupy.cumsum = solve, cumsum
    cupy.cuda.thrust.sort, cupy.cuda.thrust.argsort = sort, argsort
