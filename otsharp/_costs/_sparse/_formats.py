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


class Format(NamedTuple):
    """How the user gave a matrix, and so how results go back."""

    name: Literal["coo", "csr", "csc"]
    old_class: bool = False  # whether it is one of SciPy's `spmatrix` classes


def _from_scipy(matrix: Unchecked) -> tuple[Format, tuple[Array, Array], Array]:
    """Or from CuPy, which has the same attributes."""
    old = is_sparse(matrix) and sys.modules["scipy.sparse"].isspmatrix(matrix)
    if matrix.format == "dia" and is_sparse(matrix):  # whose own conversion drops a stored 0
        numbers = np.arange(1, matrix.data.size + 1).reshape(matrix.data.shape)
        numbered = type(matrix)((numbers, matrix.offsets), matrix.shape).tocsr()
        return (
            Format("csr", old),
            (numbered.indptr, numbered.indices),
            matrix.data.flat[numbered.data - 1],
        )
    if matrix.format == "coo":
        return Format("coo", old), (matrix.row, matrix.col), matrix.data
    matrix = matrix if matrix.format == "csc" else matrix.tocsr()
    return Format(matrix.format, old), (matrix.indptr, matrix.indices), matrix.data


def _from_torch(matrix: Unchecked) -> tuple[Format, tuple[Array, Array], Array]:
    from ._torch import values_of

    name = str(matrix.layout).removeprefix("torch.sparse_")
    if name == "csr":
        return Format("csr"), (matrix.crow_indices(), matrix.col_indices()), values_of(matrix)
    if name == "csc":
        return Format("csc"), (matrix.ccol_indices(), matrix.row_indices()), values_of(matrix)
    if name != "coo":
        raise TypeError(f"matrix has the layout {matrix.layout}. Convert it to COO, CSR or CSC.")
    # Only a coalesced tensor's values have a gradient. One that loses entries has duplicates.
    merged = matrix.coalesce()
    indices = merged.indices() if merged._nnz() == matrix._nnz() else matrix._indices()
    return Format("coo"), (indices[0], indices[-1]), values_of(merged)


def _from_jax(matrix: Unchecked) -> tuple[Format, tuple[Array, Array], Array]:
    if type(matrix).__name__ != "BCOO" or matrix.n_batch or is_traced(matrix.indices):
        raise TypeError(
            "matrix must be a BCOO with no batch axes, whose indices are not traced. Under jit, "
            "make the Sparse outside and pass it in."
        )
    indices = np.asarray(matrix.indices)
    return Format("coo"), (indices[:, 0], indices[:, -1]), matrix.data


def taken_apart(matrix: Unchecked) -> tuple[Format, Pattern, Array]:
    if not (is_sparse(matrix) or is_foreign_sparse(matrix)):
        raise TypeError(
            f"matrix must be a sparse matrix of SciPy, CuPy, PyTorch or JAX, got a "
            f"{type(matrix).__name__}. Pass a dense cost as it is, with inf to forbid a pair."
        )
    if len(shape := tuple(matrix.shape)) != 2 or not 0 < min(shape) <= max(shape) < 2**30:
        raise ValueError(
            f"matrix must have two axes, each of 1 to 2³⁰ bins, got the shape {shape}."
        )
    if compat.is_torch_array(matrix):
        form, indices, values = _from_torch(matrix)
    else:
        form, indices, values = (_from_jax if hasattr(matrix, "n_batch") else _from_scipy)(matrix)
    if values.ndim != 1 or not values.shape[0]:
        raise ValueError(
            f"matrix must store one number for each pair that is allowed, and at least one, but "
            f"its values have the shape {tuple(values.shape)}."
        )
    first, second = map(to_host, indices)
    if form.name != "coo":
        first = np.repeat(np.arange(len(first) - 1, dtype=np.int32), np.diff(first))
    ends = Pair(first, second).oriented(COLUMNS if form.name == "csc" else ROWS)
    for name, own, size in zip(("row", "column"), ends, shape):
        if not 0 <= own.min() <= own.max() < size:
            bad = own.min() if own.min() < 0 else own.max()
            raise ValueError(f"matrix has an entry in the {name} {bad}, but its shape is {shape}.")
    return form, Pattern(ends.map(lambda x: x.astype(np.int32)), Pair(*shape)), values


def put_together(form: Format, pattern: Pattern, values: Array) -> Unchecked:
    """In the library of the ``values``. Leading axes become lists."""
    if compat.is_dask_array(values):
        raise TypeError("A sparse result cannot be lazy. Call `.compute()` on a and b.")
    if values.ndim > 1:
        return [put_together(form, pattern, values[k, ...]) for k in range(values.shape[0])]
    shape = tuple(pattern.shape)
    if compat.is_jax_array(values):
        from jax.experimental.sparse import BCOO

        return BCOO((values, np.stack(pattern.ends, axis=1)), shape=shape, unique_indices=True)
    side = COLUMNS if form.name == "csc" else ROWS
    first, second = pattern.ends.oriented(side)
    if form.name != "coo":
        first = np.searchsorted(first, np.arange(pattern.shape.on(side) + 1, dtype=first.dtype))
        first = first.astype(np.int32 if pattern.count < 2**31 else np.int64)
    if compat.is_torch_array(values):
        from ._torch import sparse_tensor

        return sparse_tensor(form.name, (first, second), pattern, values)
    if compat.is_cupy_array(values):
        from cupyx.scipy import sparse
    else:
        from scipy import sparse
    xp, old = compat.array_namespace(values), form.old_class or compat.is_cupy_array(values)
    with on_device(values):
        values, first, second = (xp.asarray(x, copy=True) for x in (values, first, second))
        parts = (values, (first, second)) if form.name == "coo" else (values, second, first)
        return getattr(sparse, f"{form.name}_{'matrix' if old else 'array'}")(parts, shape=shape)
