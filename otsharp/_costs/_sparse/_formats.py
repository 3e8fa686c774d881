"""Between the sparse matrices of SciPy, CuPy, PyTorch and JAX, and a pattern with its values."""

import sys
from typing import Literal, NamedTuple

import array_api_compat as compat
import numpy as np

from ..._base.arrays import to_host
from ..._base.libraries import is_traced, on_device
from ..._base.reading import is_foreign_sparse, is_sparse
from ..._base.types import COLUMNS, ROWS, Array, Pair, Unchecked
from ._pattern import Pattern

_MOST_BINS = 2**30  # along an axis, so that its indices fit in int32


class Format(NamedTuple):
    """How the user gave a matrix, and so how results go back."""

    name: Literal["coo", "csr", "csc"]
    old_class: bool = False  # whether it is one of SciPy's `spmatrix` classes


class _Parts(NamedTuple):
    """A matrix's arrays, in its own library."""

    form: Format
    major: Array  # COO: each entry's row. CSR and CSC: where each row or column starts
    minor: Array  # each entry's column, or for CSC its row
    values: Array


def _from_scipy(matrix: Unchecked) -> _Parts:
    """Or from CuPy, which has the same attributes."""
    old_class = is_sparse(matrix) and sys.modules["scipy.sparse"].isspmatrix(matrix)
    if matrix.format == "dia" and is_sparse(matrix):  # whose own conversion drops a stored 0
        numbers = np.arange(1, matrix.data.size + 1).reshape(matrix.data.shape)
        numbered = type(matrix)((numbers, matrix.offsets), matrix.shape).tocsr()
        values = matrix.data.flat[numbered.data - 1]
        return _Parts(Format("csr", old_class), numbered.indptr, numbered.indices, values)
    if matrix.format == "coo":
        return _Parts(Format("coo", old_class), matrix.row, matrix.col, matrix.data)
    if matrix.format != "csc":
        matrix = matrix.tocsr()
    return _Parts(Format(matrix.format, old_class), matrix.indptr, matrix.indices, matrix.data)


def _from_torch(matrix: Unchecked) -> _Parts:
    from ._torch import values_of

    name = str(matrix.layout).removeprefix("torch.sparse_")
    if name == "csr":
        return _Parts(Format("csr"), matrix.crow_indices(), matrix.col_indices(), values_of(matrix))
    if name == "csc":
        return _Parts(Format("csc"), matrix.ccol_indices(), matrix.row_indices(), values_of(matrix))
    if name != "coo":
        raise TypeError(f"matrix has the layout {matrix.layout}. Convert it to COO, CSR or CSC.")
    # Only a coalesced tensor's values have a gradient. One that loses entries has duplicates.
    merged = matrix.coalesce()
    indices = merged.indices() if merged._nnz() == matrix._nnz() else matrix._indices()
    return _Parts(Format("coo"), indices[0], indices[-1], values_of(merged))


def _from_jax(matrix: Unchecked) -> _Parts:
    if type(matrix).__name__ != "BCOO" or matrix.n_batch or is_traced(matrix.indices):
        raise TypeError(
            "matrix must be a BCOO with no batch axes, whose indices are not traced. Under jit, "
            "make the Sparse outside and pass it in."
        )
    indices = np.asarray(matrix.indices)
    return _Parts(Format("coo"), indices[:, 0], indices[:, -1], matrix.data)


def _pattern_of(parts: _Parts, shape: Pair[int]) -> Pattern:
    major, minor = to_host(parts.major), to_host(parts.minor)
    if parts.form.name != "coo":
        major = np.repeat(np.arange(len(major) - 1, dtype=np.int32), np.diff(major))
    ends = Pair(major, minor).oriented(COLUMNS if parts.form.name == "csc" else ROWS)
    for name, bins, size in zip(("row", "column"), ends, shape):
        if not 0 <= bins.min() <= bins.max() < size:
            bad = bins.min() if bins.min() < 0 else bins.max()
            raise ValueError(
                f"matrix has an entry in the {name} {bad}, but its shape is {tuple(shape)}."
            )
    return Pattern(ends.map(lambda bins: bins.astype(np.int32)), shape)


def split_matrix(matrix: Unchecked) -> tuple[Format, Pattern, Array]:
    """Check a user's matrix, and give its format, its pattern and its values."""
    if not (is_sparse(matrix) or is_foreign_sparse(matrix)):
        raise TypeError(
            f"matrix must be a sparse matrix of SciPy, CuPy, PyTorch or JAX, got a "
            f"{type(matrix).__name__}. Pass a dense cost as it is, with inf to forbid a pair."
        )
    shape = tuple(matrix.shape)
    if len(shape) != 2 or not 0 < min(shape) <= max(shape) < _MOST_BINS:
        raise ValueError(
            f"matrix must have two axes, each of 1 to 2³⁰ bins, got the shape {shape}."
        )
    if compat.is_torch_array(matrix):
        parts = _from_torch(matrix)
    elif hasattr(matrix, "n_batch"):
        parts = _from_jax(matrix)
    else:
        parts = _from_scipy(matrix)
    if parts.values.ndim != 1 or not parts.values.shape[0]:
        raise ValueError(
            f"matrix must store one number for each pair that is allowed, and at least one, but "
            f"its values have the shape {tuple(parts.values.shape)}."
        )
    return parts.form, _pattern_of(parts, Pair(*shape)), parts.values


def build_matrix(form: Format, pattern: Pattern, values: Array) -> Unchecked:
    """The reverse of `split_matrix`, in the library of ``values``. Leading axes become lists."""
    if compat.is_dask_array(values):
        raise TypeError("A sparse result cannot be lazy. Call `.compute()` on a and b.")
    if values.ndim > 1:
        return [build_matrix(form, pattern, values[k, ...]) for k in range(values.shape[0])]
    shape = tuple(pattern.shape)
    if compat.is_jax_array(values):
        from jax.experimental.sparse import BCOO

        return BCOO((values, np.stack(pattern.ends, axis=1)), shape=shape, unique_indices=True)
    side = COLUMNS if form.name == "csc" else ROWS
    major, minor = pattern.ends.oriented(side)
    if form.name != "coo":
        major = np.searchsorted(major, np.arange(pattern.shape.on(side) + 1, dtype=major.dtype))
        major = major.astype(np.int32 if pattern.count < 2**31 else np.int64)
    if compat.is_torch_array(values):
        from ._torch import sparse_tensor

        return sparse_tensor(form.name, (major, minor), pattern, values)
    if compat.is_cupy_array(values):
        from cupyx.scipy import sparse
    else:
        from scipy import sparse
    xp = compat.array_namespace(values)
    suffix = "matrix" if form.old_class or compat.is_cupy_array(values) else "array"
    constructor = getattr(sparse, f"{form.name}_{suffix}")
    with on_device(values):
        values, major, minor = (xp.asarray(x, copy=True) for x in (values, major, minor))
        parts = (values, (major, minor)) if form.name == "coo" else (values, minor, major)
        return constructor(parts, shape=shape)
