"""A stored kernel, and how the blocks of sweep.cu share a product with it."""

from collections.abc import Callable
from functools import cached_property

import cupy

from .._types import Array
from ._tiles import WARP, contiguous, over
from .device import has_fast_doubles, launch, processors

# These repeat the constants of the .cu files.
_NARROW = 8  # columns that a thread owns
_MOST_THREADS = 512
# The variant of each kernel whose threads own more columns, and how many.
_WIDE = {
    "sweep_float32": ("sweep_float32_wide", 24),
    "sweep_mixed": ("sweep_mixed_wide", 24),
    "sweep_float64": ("sweep_float64_wide", 16),
}

_MOST_BLOCKS = 16  # on one multiprocessor
_LEAST_SLAB = 16  # rows; each slab of a sweep writes a row of partial sums
_SINGLE_ERROR = 2.0**-23  # of `rough_exp`


def resident_blocks(threads: int) -> int:
    """On one multiprocessor, whose registers hold at least one of the largest blocks."""
    return min(_MOST_THREADS // threads, _MOST_BLOCKS)


def summed(parts: Array) -> Array:
    return parts[:, 0] if parts.shape[1] == 1 else parts.sum(axis=1)


def stacked(kernels: list["Stored"]) -> "Stored":
    return Stored(cupy.concatenate([kernel.matrix for kernel in kernels], axis=1))


class Stored:
    """For one stream at a time."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.nbytes = matrix.nbytes

    @cached_property
    def _tickets(self) -> Array:
        return cupy.zeros(processors() * _MOST_BLOCKS, cupy.int32)

    def product(self, v: Array, w: Array, power: int) -> tuple[Array, Array]:
        name = "sweep_float64"
        m = self.matrix.shape[2]
        if self.matrix.dtype == cupy.float32:
            name = "sweep_mixed" if has_fast_doubles() else "sweep_float32"
        if not power or v is None or w is None or m <= _NARROW * _MOST_THREADS:
            return self._sweep(name, _NARROW, v, w, power)
        # Both halves share one read only if a block holds whole rows.
        wide_name, owned = _WIDE[name]
        if m <= owned * _MOST_THREADS:
            return self._sweep(wide_name, owned, v, w, power)
        rows, _ = self._sweep(name, _NARROW, v, None, 0)
        _, columns = self._sweep(name, _NARROW, None, w, power, row_sums=rows)
        return rows, columns

    def logged(self) -> tuple[Callable[[Array, Array], tuple[Array, Array]], float] | None:
        # A logarithm in float64 would take longer than reading the cost again.
        if self.matrix.dtype != cupy.float32:
            return None
        return lambda v, w: self._sweep("sweep_logged", _NARROW, v, w, 0), _SINGLE_ERROR

    def _sweep(
        self,
        name: str,
        owned: int,
        v: Array,
        w: Array,
        power: int,
        row_sums: Array = None,
    ) -> tuple[Array, Array]:
        """A block takes a slab of ``span`` rows, and a panel of ``owned`` columns for each thread.

        ``row_sums`` stands for the rows' products where there is no ``v``.
        """
        items, n, m = self.matrix.shape
        threads = WARP * over(m, over(m, owned * _MOST_THREADS) * owned * WARP)
        panels = over(m, owned * threads)
        resident = processors() * resident_blocks(threads)
        span = max(over(n, max(resident // (items * panels), 1)), _LEAST_SLAB)
        slabs = over(n, span)
        rows = None if v is None else cupy.empty((items, panels, n))
        columns = None if w is None else cupy.empty((slabs, items, m))
        launch(
            name,
            items * slabs * panels,
            threads,
            self.matrix,
            n,
            m,
            panels,
            slabs,
            span,
            contiguous(v),
            contiguous(w),
            contiguous(row_sums),
            power,
            rows,
            columns,
            self._tickets if slabs > 1 else None,
            shared=8 * _NARROW * threads if owned == _NARROW else 0,
        )
        if rows is not None:
            rows = summed(rows)
        if columns is not None:
            columns = columns[0]  # into which the kernel has summed the slabs
        return rows, columns
