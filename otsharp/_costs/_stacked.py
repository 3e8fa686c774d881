"""A cost whose rows are in pieces that are never held together.

Each piece is a small cost of its own, so every method sends each its part of the vectors and joins
what comes back. Transposed, a row runs through all pieces. With L_p its log-sum in piece p, and L
that of all, the piece then has the share exp(L_p - L) of it.
"""

import copy
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Protocol, Self, TypeAlias

import numpy as np

from .._backends import Backend, Matrix, Weighting, row_factors
from .._base.arrays import finite_or, from_host, namespace, ratio, to_host
from .._base.fetcher import fetched
from .._base.types import ROWS, Array, DType, Pair, Side, Unchecked
from ._cloud._distances import X
from ._cost import Cost, Explicit, Kernel, Operand, Sums, oriented
from ._extent import extent_or_zero
from ._matrix import Stored

Work: TypeAlias = Callable[..., Unchecked]  # of a piece or of its kernel, and then of its arguments
Each: TypeAlias = Sequence[tuple[Unchecked, ...]]  # the arguments for each piece


class Pieces(Protocol):
    """Where the pieces are. Their costs share one offset and one range."""

    @property
    def edges(self) -> Sequence[int]:
        """The first row of each, then the number of rows."""

    @property
    def columns(self) -> int: ...

    @property
    def stored(self) -> float:
        """The entries of one item's kernel that may be held in this process."""

    def take(self, *items: np.ndarray) -> Explicit: ...

    def less(self, offset: np.ndarray, cost_range: float) -> "Pieces":
        """The same matrices, with another offset and range."""

    def map(self, work: Work, each: Each) -> list[Unchecked]: ...

    def kernels(
        self, build: Work, each: Each
    ) -> tuple[list[Array], Callable[[Work, Each], list[Unchecked]]]:
        """The shift of each piece's kernel, and a `map` over those kernels."""

    def matrix(self, work: Work, each: Each) -> Array:
        """The bands that ``work`` gives, one above the other."""


def overall(
    extents: Sequence[Sequence[np.ndarray]],
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """From the pieces' `extent`: each item's least and greatest cost, and `Costs.forbids`."""
    lowest, highest, top = np.stack([np.stack(x) for x in extents], axis=1).astype(float)
    forbids = top.max(axis=0) == math.inf
    lowest, highest = extent_or_zero(lowest.min(axis=0), highest.max(axis=0))
    return lowest, highest, forbids if forbids.any() else None


def _call(piece: Explicit, side: Side, method: str, *arguments: Unchecked) -> Unchecked:
    return getattr(oriented(piece, side), method)(*arguments)


def _product(kernel: Kernel, v: Array, w: Array, power: int) -> tuple[Array, Array]:
    return kernel.product(v, w, power)


def _entries(piece: Explicit, rows: Array, columns: Array, like: Array) -> Array:
    return piece.restricted(rows, columns).matrices(like) + 0.0 * like[:, :1, None]


class Stacked(Explicit):
    """Its rows are the pieces' rows, or once it is transposed their columns."""

    offset: Array

    def __init__(self, backend: Backend, pieces: Pieces, offset: Array, cost_range: float) -> None:
        self.backend, self._pieces, self._side = backend, pieces, ROWS
        self.offset, self.range = offset, cost_range
        self.shape = n, m = pieces.edges[-1], pieces.columns
        self.work = float(n * m)
        self.footprint = int(pieces.stored)
        self._bands = [slice(*ends) for ends in itertools.pairwise(pieces.edges)]

    def transposed(self) -> Self:
        other = copy.copy(self)
        other._side, other.shape = self._side.other, self.shape[::-1]
        return other

    def take(self, *items: np.ndarray) -> Cost:
        return oriented(self._pieces.take(*items), self._side)

    def _cut(self, vectors: Array) -> list[Array]:
        return [None if vectors is None else vectors[..., band] for band in self._bands]

    def _map(self, method: str, each: Each) -> list[Unchecked]:
        return self._pieces.map(_call, [(self._side, method, *own) for own in each])

    def reduce(self, reg: float, g: Array, x: Array = None, w: Array = None) -> Sums:
        xp = namespace(g)
        if self._side is ROWS:
            parts = [*zip(*self._map("reduce", [(reg, g, x, own) for own in self._cut(w)]))]
            count = 1 if x is None else 3
            rows = [
                xp.concat(part, axis=-1) if k < count else None for k, part in enumerate(parts[:3])
            ]
            return Sums._make([*rows, *(None if w is None else sum(part) for part in parts[3:])])
        found = self._map("reduce", [(reg, *own) for own in zip(self._cut(g), self._cut(x))])
        logs = xp.stack([own[0] for own in found])
        top = finite_or(xp.max(logs, axis=0), 0.0)
        weights = xp.exp(logs - top)
        total = xp.sum(weights, axis=0)
        log_sums = top + xp.log(total)
        # By division, so that they sum to 1 however few digits a large log-sum has left.
        shares = [ratio(weights[k, ...], total)[:, None, :] for k in range(len(found))]
        rows, columns = [None, None], [None, None]
        if x is not None:
            rows = [sum(own[k] * share for own, share in zip(found, shares)) for k in (1, 2)]
        if w is not None:
            found = self._map(
                "reduce", [(reg, own, None, w * y) for own, y in zip(self._cut(g), shares)]
            )
            columns = [xp.concat([own[k] for own in found], axis=2) for k in (3, 4)]
        return Sums(log_sums, *rows, *columns)

    def cheapest(self, g: Array, k: int) -> tuple[Array, Array]:
        xp = namespace(g)
        if self._side is ROWS:
            columns, costs = zip(*self._map("cheapest", [(g, k)] * len(self._bands)))
            return xp.concat(columns, axis=2), xp.concat(costs, axis=2)
        found = self._map("cheapest", [(own, k) for own in self._cut(g)])
        columns = xp.concat([own[0] + band.start for own, band in zip(found, self._bands)], axis=1)
        costs = xp.concat([own[1] for own in found], axis=1)
        flat = xp.astype(xp.reshape(columns, (g.shape[0], -1)), from_host(np.arange(1), g).dtype)
        reduced = costs - xp.reshape(xp.take_along_axis(g, flat, axis=1), costs.shape)
        best = xp.argsort(reduced, axis=1, stable=True)[:, :k, :]
        return xp.take_along_axis(columns, best, axis=1), xp.take_along_axis(costs, best, axis=1)

    def kernel(self, reg: float, g: Array, a: Array, accuracy: float, floor: float) -> Kernel:
        xp, count = namespace(g), len(self._bands)
        vectors = ([g] * count, self._cut(a)) if self._side is ROWS else (self._cut(g), [a] * count)
        each = [(self._side, "kernel", reg, *own, accuracy, floor) for own in zip(*vectors)]
        shifts, over = self._pieces.kernels(_call, each)

        def by_rows(v: Array, w: Array, power: int) -> tuple[Array, Array]:
            rows, columns = zip(*over(_product, [(v, own, power) for own in self._cut(w)]))
            joined = None if v is None else xp.concat(rows, axis=1)
            return joined, None if w is None else sum(columns)

        if self._side is ROWS:
            return Kernel(xp.concat(shifts, axis=1), by_rows)
        shift = xp.max(xp.stack(shifts), axis=0)
        shares = [finite_or(xp.exp(own - shift), 0.0) for own in shifts]

        def by_columns(v: Array, w: Array, power: int) -> tuple[Array, Array]:
            rows = None
            if v is not None:
                found = over(_product, [(own, None, 0) for own in self._cut(v)])
                rows = sum(own[0] * share for own, share in zip(found, shares))
            if w is None:
                return rows, None
            w = row_factors(rows, w, power)
            found = over(_product, [(None, w * share, 0) for share in shares])
            return rows, xp.concat([own[1] for own in found], axis=1)

        return Kernel(shift, by_columns)

    def _weightings(self, whole: Weighting) -> list[Weighting]:
        whole = whole if self._side is ROWS else whole.transposed()
        return [whole._replace(f=f, u=u) for f, u in zip(self._cut(whole.f), self._cut(whole.u))]

    def weighing(
        self, reg: float, weighting: Weighting, floor: float | None, dtype: DType
    ) -> tuple[Work, Each]:
        """What gives each piece's band of `weigh`."""
        return _call, [(ROWS, "weigh", reg, x, floor, dtype) for x in self._weightings(weighting)]

    def joined(self, work: Work, each: Each) -> Array:
        found = self._pieces.matrix(work, each)
        return found if self._side is ROWS else found.mT

    def weigh(
        self, reg: float, weighting: Weighting, floor: float | None = None, dtype: DType = None
    ) -> Array:
        return self.joined(*self.weighing(reg, weighting, floor, dtype))

    def restricted(self, rows: Array, columns: Array) -> Explicit:
        """Gathered here, as a matrix."""
        xp, like = (
            namespace(rows),
            self.offset[:, None] + from_host(np.zeros((rows.shape[0], 1)), self.offset),
        )
        own, other = Pair(rows, columns).oriented(self._side)
        hosted = to_host(own)
        inside = [(hosted >= band.start) & (hosted < band.stop) for band in self._bands]
        # Each piece gives the places where any item has a row in it.
        places = [np.flatnonzero(mask.any(axis=0)) for mask in inside]
        each = [
            (
                from_host(np.where(mask, hosted - band.start, 0)[:, at if len(at) else [0]], own),
                other,
                like,
            )
            for mask, at, band in zip(inside, places, self._bands)
        ]
        found = self._pieces.map(_entries, each)
        firsts = np.cumsum([0, *(x.shape[1] for x in found)])
        index: Array = sum(
            mask * (first + np.searchsorted(at, np.arange(own.shape[1])))
            for mask, at, first in zip(inside, places, firsts)
        )
        values = xp.take_along_axis(
            xp.concat(found, axis=1), from_host(index, own)[:, :, None], axis=1
        )
        gathered = Stored(self.backend, Matrix(values, like[:, 0]), self.range)
        return gathered if self._side is ROWS else gathered.transposed()

    def band(self, rows: slice) -> Explicit:
        count, (n, m) = self.offset.shape[0], self.shape
        places = (np.tile(x, (count, 1)) for x in (np.arange(n)[rows], np.arange(m)))
        return self.restricted(*(from_host(x, self.offset) for x in places))

    def _gradient(self, operand: Operand, method: str, each: Each) -> Array:
        """In the points, for a cost that is not transposed."""
        found = self._map(method, [(operand, *own) for own in each])
        return namespace(found[0]).concat(found, axis=1) if operand == X else sum(found)

    def vjp_matrix(self, operand: Operand, weights: Array) -> Array:
        return self._gradient(operand, "vjp_matrix", [(weights[:, x, :],) for x in self._bands])

    def vjp(self, operand: Operand, reg: float, weighting: Weighting) -> Array:
        return self._gradient(operand, "vjp", [(reg, x) for x in self._weightings(weighting)])

    def matrices(self, like: Array) -> Array:
        return self.joined(_call, [(ROWS, "matrices", like[:, :1])] * len(self._bands))

    def allowed(self, item: int, like: Array) -> Array:
        return to_host(self.joined(_allowed, [(item, like[:, :1])] * len(self._bands)))[0]

    def on_supports(self, has_mass: Pair[Array]) -> "Stacked":
        marks = [(rows, has_mass.columns) for rows in self._cut(has_mass.rows)]
        extents = self._pieces.map(_extent_between, marks)
        if extents[0] is None:
            return self
        lowest, highest, _ = overall([fetched(extent) for extent in extents])
        cost_range = float((highest - lowest).max())
        pieces = self._pieces.less(lowest, cost_range)
        return type(self)(self.backend, pieces, from_host(lowest, self.offset), cost_range)


def _extent_between(piece: Explicit, rows: Array, columns: Array) -> tuple[Array, ...] | None:
    """That of the marked rows and columns, unless the piece is one of distances."""
    if type(piece) is not Stored:
        return None
    marked = rows[:, :, None] & columns[:, None, :]
    return piece.backend.extent(namespace(rows).where(marked, piece.source.values, math.inf))


def _allowed(piece: Explicit, item: int, like: Array) -> Array:
    return piece.matrices(like)[item : item + 1, ...] < math.inf
