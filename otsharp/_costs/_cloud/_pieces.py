"""Run over the pieces of a cut, and hold a kernel piece by piece."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..._backends import Backend, Triplets
from ..._base.arrays import from_host
from ..._base.types import Array, DType
from .._cost import Flows, Kernel
from .._entries import kernel_of
from ._cuts import Bands, Leaves

Cut: TypeAlias = Bands | Leaves
Work: TypeAlias = Callable[[int], tuple[Array | None, Array | None]]  # for its rows and its columns


def halves(stack: Array | None) -> tuple[Array, Array]:
    """The two stacks that were joined along axis 1, or None twice."""
    if stack is None:
        return None, None
    half = stack.shape[1] // 2
    return stack[:, :half, :], stack[:, half:, :]


def index_dtype(like: Array) -> DType:
    """The integers that index arrays on this device."""
    return from_host(np.arange(1), like).dtype


def threads_for(backend: Backend, cut: Cut) -> int:
    width = backend.width()
    return width if cut.count >= 2 * width else 1  # or else the threads share each piece


def over_pieces(backend: Backend, cut: Cut, work: Work) -> tuple[Array, Array]:
    """Join what the pieces give for their rows, and add up what they give for the columns."""
    threads = threads_for(backend, cut)
    row_parts = [None] * cut.count

    def run_thread(thread: int) -> Array:
        total = None
        with np.errstate(all="ignore"):
            for k in range(thread, cut.count, threads):
                row_parts[k], column_part = work(k)
                if column_part is not None:
                    total = cut.add(total, k, column_part)
        return total

    totals = backend.run_all(run_thread, range(threads))
    columns = None if totals[0] is None else cut.finish(sum(totals[1:], start=totals[0]))
    rows = None if row_parts[0] is None else cut.join(row_parts)
    return rows, columns


class PieceKernels:
    """Stores the pieces' kernels that fit in ``room`` bytes, and builds the rest in each product.

    ``build`` makes piece k's, given the bytes that it may take.
    """

    def __init__(
        self, backend: Backend, cut: Cut, build: Callable[[int, float], Kernel], room: float
    ) -> None:
        self._backend = backend
        self._cut = cut
        self._build = build
        self._stored: dict[int, Kernel] = {}
        threads = threads_for(backend, cut)
        left = [room / threads] * threads  # each thread's own, so that no run depends on timing

        def store(k: int) -> tuple[Array, None]:
            kernel = build(k, left[k % threads])
            if kernel.nbytes <= left[k % threads]:
                self._stored[k] = kernel
                left[k % threads] -= kernel.nbytes
            return kernel.shift[:, None, :], None

        shifts, _ = over_pieces(backend, cut, store)
        self._shift = shifts[:, 0, :]
        self._has_room_for_copy = sum(left) > room / 2

    def joined(self) -> Kernel:
        """As one kernel, in the quickest form that they allow."""
        kernels = [self._stored[k] for k in sorted(self._stored)]
        all_stored = len(kernels) == self._cut.count
        self._backend.note("cost", "stored pieces" if all_stored else "recomputed pieces")
        arrays = [kernel.stored for kernel in kernels if kernel.stored is not None]
        all_arrays = arrays if len(arrays) == self._cut.count else None
        if isinstance(self._cut, Leaves):
            return self._join_leaves(self._cut, all_arrays)
        return self._join_bands(kernels, all_arrays)

    def _join_leaves(self, leaves: Leaves, arrays: list[Array] | None) -> Kernel:
        flows = functools.partial(self._flows, leaves) if self._backend.policy.leaf_groups else None
        backend_product = None if arrays is None else leaves.product_of(arrays)
        return Kernel(
            shift=self._shift,
            product=backend_product or self._product,
            flows=flows,
            sparse=self._sparse,
            skips=backend_product is not None,
        )

    def _join_bands(self, kernels: list[Kernel], arrays: list[Array] | None) -> Kernel:
        backend = self._backend
        if arrays is not None and len(arrays) == 1:
            return kernels[0]
        if arrays is not None and backend.policy.stacks_pieces and self._has_room_for_copy:
            stack = backend.stacked(arrays)
            if stack:
                backend.note("cost", "stacked pieces")
                return kernel_of(backend, stack, self._shift)
        errors = [kernel.logged[1] for kernel in kernels if kernel.logged]
        logged = (self._product, max(errors)) if len(errors) == self._cut.count else None
        return Kernel(self._shift, self._product, logged=logged, sparse=self._sparse)

    def _work(self, v: Array, w: Array, power: int | None) -> Work:
        """Each piece's `Kernel.product`, or without a power its `Kernel.logged`."""
        v_of = None if v is None else self._cut.columns(v[:, None, :])
        w_of = None if w is None else self._cut.rows(w[:, None, :])

        def work(k: int) -> tuple[Array, Array]:
            kernel = self._stored.get(k) or self._build(k, 0)
            piece_v = None if v_of is None else v_of(k)[:, 0, :]
            piece_w = None if w_of is None else w_of(k)[:, 0, :]
            if power is None:
                assert kernel.logged is not None
                logged_product, _ = kernel.logged
                rows, columns = logged_product(piece_v, piece_w)
            else:
                rows, columns = kernel.product(piece_v, piece_w, power)
            rows = None if v is None else rows[:, None, :]
            columns = None if w is None else columns[:, None, :]
            return rows, columns

        return work

    def _product(self, v: Array, w: Array, power: int | None = None) -> tuple[Array, Array]:
        rows, columns = over_pieces(self._backend, self._cut, self._work(v, w, power))
        return None if v is None else rows[:, 0, :], None if w is None else columns[:, 0, :]

    def _flows(self, leaves: Leaves, w: Array) -> Flows:
        products = self._backend.run_all(self._work(v=None, w=w, power=0), range(leaves.count))
        return leaves.flows([columns for _, columns in products])

    def _sparse(self, least: float) -> Triplets | None:
        parts = []
        for k in range(self._cut.count):
            kernel = self._stored.get(k)
            if kernel is None or kernel.sparse is None:
                return None
            entries = kernel.sparse(least)
            if entries is None:
                return None
            parts.append(self._cut.placed(k, entries))
        rows = np.concatenate([part.rows for part in parts])
        columns = np.concatenate([part.columns for part in parts])
        values = np.concatenate([part.values for part in parts])
        order = np.argsort(rows, kind="stable")
        return Triplets(rows=rows[order], columns=columns[order], values=values[order])
