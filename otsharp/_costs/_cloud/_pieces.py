"""Run over the pieces of a cut, and hold a kernel piece by piece."""

import math
from collections.abc import Callable
from typing import TypeAlias, cast

import numpy as np

from ..._backends import Backend, Logged, Triplets
from ..._base.types import Array
from .._cost import Flows, Kernel
from .._entries import kernel_of
from ._cuts import Bands, Leaves

Cut: TypeAlias = Bands | Leaves
Work: TypeAlias = Callable[[int], tuple[Array | None, Array | None]]  # for its rows and its columns


def threads_for(backend: Backend, cut: Cut) -> int:
    width = backend.width()
    return width if cut.count >= 2 * width else 1  # or else the threads share each piece


def over_pieces(backend: Backend, cut: Cut, work: Work) -> tuple[Array, Array]:
    """Join what the pieces give for their rows, and add up what they give for the columns."""
    rows, threads = [None] * cut.count, threads_for(backend, cut)

    def share(first: int) -> Array:
        total = None
        with np.errstate(all="ignore"):
            for k in range(first, cut.count, threads):
                rows[k], columns = work(k)
                total = total if columns is None else cut.add(total, k, columns)
        return total

    first, *others = backend.run_all(share, range(threads))
    columns = None if first is None else cut.finish(sum(others, first))
    return None if rows[0] is None else cut.join(rows), columns


class PieceKernels:
    """Stores the pieces' kernels that fit in ``room`` bytes, and builds the rest in each product.

    ``build`` makes piece k's, given the bytes that it may take.
    """

    def __init__(
        self, backend: Backend, cut: Cut, build: Callable[[int, float], Kernel], room: float
    ) -> None:
        self._backend, self._cut, self._build = backend, cut, build
        self._stored: dict[int, Kernel] = {}
        threads = threads_for(backend, cut)
        left = [room / threads] * threads  # each thread's own, so that no run depends on timing

        def store(k: int) -> tuple[Array, None]:
            kernel = build(k, left[k % threads])
            if kernel.nbytes <= left[k % threads]:
                self._stored[k] = kernel
                left[k % threads] -= kernel.nbytes
            return kernel.shift[:, None, :], None

        self._shift = over_pieces(backend, cut, store)[0][:, 0, :]
        self._has_room_for_copy = sum(left) > room / 2

    def joined(self) -> Kernel:
        """As one kernel, in the quickest form that they allow."""
        backend, count = self._backend, self._cut.count
        stored = [self._stored[k] for k in sorted(self._stored)]
        backend.note("cost", "stored pieces" if len(stored) == count else "recomputed pieces")
        forms = [kernel.stored for kernel in stored if kernel.stored is not None]
        if isinstance(self._cut, Leaves):
            flows = self._flows if backend.policy.leaf_groups else None
            own = self._cut.product_of(forms) if len(forms) == count else None
            product = own or self._product
            return Kernel(self._shift, product, flows=flows, sparse=self._sparse, skips=bool(own))
        if len(forms) == count == 1:
            return stored[0]
        stacks = backend.policy.stacks_pieces and self._has_room_for_copy and len(forms) == count
        if stacks and (one := backend.stacked(forms)):
            backend.note("cost", "stacked pieces")
            return kernel_of(backend, one, self._shift)
        errors = [kernel.logged[1] for kernel in stored if kernel.logged]
        logged = (self._product, max(errors, default=math.inf)) if len(errors) == count else None
        return Kernel(self._shift, self._product, logged=logged, sparse=self._sparse)

    def _work(self, v: Array, w: Array, power: int | None) -> Work:
        """Each piece's `Kernel.product`, or without a power its `Kernel.logged`."""
        v_of = None if v is None else self._cut.columns(v[:, None, :])
        w_of = None if w is None else self._cut.rows(w[:, None, :])

        def work(k: int) -> tuple[Array, Array]:
            kernel = self._stored.get(k) or self._build(k, 0)
            vectors = v_of and v_of(k)[:, 0, :], w_of and w_of(k)[:, 0, :]
            if power is None:
                rows, columns = cast(Logged, kernel.logged)[0](*vectors)
            else:
                rows, columns = kernel.product(*vectors, power)
            return v_of and rows[:, None, :], w_of and columns[:, None, :]

        return work

    def _product(self, v: Array, w: Array, power: int | None = None) -> tuple[Array, Array]:
        rows, columns = over_pieces(self._backend, self._cut, self._work(v, w, power))
        return None if v is None else rows[:, 0, :], None if w is None else columns[:, 0, :]

    def _flows(self, w: Array) -> Flows:
        sent = self._backend.run_all(self._work(None, w, 0), range(self._cut.count))
        return cast(Leaves, self._cut).flows([columns for _, columns in sent])

    def _sparse(self, least: float) -> Triplets | None:
        parts = []
        for k in range(self._cut.count):
            entries = self._stored[k].sparse if k in self._stored else None
            if (found := entries and entries(least)) is None:
                return None
            parts.append(self._cut.placed(k, found))
        whole = Triplets(*map(np.concatenate, zip(*parts)))
        order = np.argsort(whole.rows, kind="stable")
        return Triplets(*(x[order] for x in whole))
