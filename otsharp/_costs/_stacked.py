"""A cost whose rows are in pieces that are never held together.

Each piece is a small cost of its own, so every method sends each its part of the vectors and joins
what comes back. Transposed, a row runs through all pieces. With L_p its log-sum in piece p, and L
that of all, the piece then has the share exp(L_p - L) of it.
"""

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from .._backends import Backend, Matrix, Weighting, row_factors
from .._base.arrays import finite_or, from_host, namespace, ratio, to_host
from .._base.fetcher import fetched
from .._base.types import ROWS, Array, DType, Pair, Side, Unchecked
from ._cloud._distances import X
from ._cloud._pieces import index_dtype
from ._cost import Cost, Explicit, Kernel, Operand, Sums, oriented
from ._extent import extent_or_zero
from ._matrix import Stored

Work: TypeAlias = Callable[..., Unchecked]  # of a piece or of its kernel, and then of its arguments
Arguments: TypeAlias = Sequence[tuple[Unchecked, ...]]  # one tuple for each piece
Mapper: TypeAlias = Callable[[Work, Arguments], Iterable[Unchecked]]  # like `Pieces.map`

_MERGED_PIECES = 4  # whose candidates `cheapest` holds at once, beside the best so far


class Pieces(Protocol):
    """Where the pieces are. Their costs share one offset and one range."""

    @property
    def edges(self) -> Sequence[int]:
        """The first row of each, then the number of rows."""

    @property
    def columns(self) -> int:
        """The number of columns, all of which each piece has."""

    @property
    def stored(self) -> float:
        """The entries of one item's kernel that may be held in this process."""

    def take(self, *items: np.ndarray) -> Explicit:
        """As `Cost.take`."""

    def with_offset(self, offset: np.ndarray, cost_range: float) -> "Pieces":
        """The same matrices, with another offset and range."""

    def map(self, work: Work, each: Arguments) -> Iterable[Unchecked]:
        """``work(piece, *arguments)`` for each piece, perhaps only as the results are read."""

    def kernels(self, build: Work, each: Arguments) -> tuple[list[Array], Mapper]:
        """The shift of each piece's kernel, and a `map` over those kernels."""

    def matrix(self, work: Work, each: Arguments) -> Array:
        """The bands that ``work`` gives, one above the other."""


class Extent(NamedTuple):
    """Of each item's costs."""

    lowest: np.ndarray
    highest: np.ndarray  # of those that are finite
    forbids: np.ndarray | None  # as `Costs` has it


def overall_extent(extents: Sequence[Sequence[np.ndarray]]) -> Extent:
    """From what the backend's `extent` gave for each piece."""
    lowest, highest, top = np.stack([np.stack(x) for x in extents], axis=1).astype(float)
    forbids = top.max(axis=0) == math.inf
    lowest, highest = extent_or_zero(lowest.min(axis=0), highest.max(axis=0))
    return Extent(lowest=lowest, highest=highest, forbids=forbids if forbids.any() else None)


# The work for the pieces is done by plain functions, which can be sent to another process.


def _call(piece: Explicit, side: Side, method: str, *arguments: Unchecked) -> Unchecked:
    return getattr(oriented(piece, side), method)(*arguments)


def _product(kernel: Kernel, v: Array, w: Array, power: int) -> tuple[Array, Array]:
    return kernel.product(v, w, power)


def _entries(piece: Explicit, rows: Array, columns: Array, like: Array) -> Array:
    return piece.restricted(rows, columns).matrices(like) + 0.0 * like[:, :1, None]


def _extent_between(piece: Explicit, rows: Array, columns: Array) -> tuple[Array, ...] | None:
    """The extent of the marked rows and columns, unless the piece is one of distances."""
    if type(piece) is not Stored:
        return None
    marked = rows[:, :, None] & columns[:, None, :]
    return piece.backend.extent(namespace(rows).where(marked, piece.source.values, math.inf))


def _allowed(piece: Explicit, item: int, like: Array) -> Array:
    return piece.matrices(like)[item : item + 1, ...] < math.inf


def _best_of(columns: list[Array], costs: list[Array], g: Array, k: int) -> tuple[Array, Array]:
    """Of these stacks of candidates, each row's k least ``M_ij - g_j``. Ties go to the first."""
    xp = namespace(g)
    all_columns, all_costs = xp.concat(columns, axis=1), xp.concat(costs, axis=1)
    flat = xp.astype(xp.reshape(all_columns, (g.shape[0], -1)), index_dtype(g))
    reduced = all_costs - xp.reshape(xp.take_along_axis(g, flat, axis=1), all_costs.shape)
    best = xp.argsort(reduced, axis=1, stable=True)[:, :k, :]
    best_columns = xp.take_along_axis(all_columns, best, axis=1)
    return best_columns, xp.take_along_axis(all_costs, best, axis=1)


class Stacked(Explicit):
    """Its rows are the pieces' rows, or once it is transposed their columns."""

    offset: Array

    def __init__(self, backend: Backend, pieces: Pieces, offset: Array, cost_range: float) -> None:
        self.backend = backend
        self.offset = offset
        self.range = cost_range
        self.shape = pieces.edges[-1], pieces.columns
        self.work = float(math.prod(self.shape))
        self.footprint = int(pieces.stored)
        self._pieces = pieces
        self._side = ROWS  # the pieces' side that is this cost's rows
        self._bands = [slice(first, stop) for first, stop in itertools.pairwise(pieces.edges)]

    def transposed(self) -> Self:
        other = copy.copy(self)
        other._side = self._side.other
        other.shape = self.shape[::-1]
        return other

    def take(self, *items: np.ndarray) -> Cost:
        return oriented(self._pieces.take(*items), self._side)

    def _cut(self, vectors: Array) -> list[Array]:
        return [None if vectors is None else vectors[..., band] for band in self._bands]

    def _map(self, method: str, each: Arguments) -> Iterable[Unchecked]:
        """Call this method of each piece, which is transposed if this cost is."""
        return self._pieces.map(_call, [(self._side, method, *arguments) for arguments in each])

    def reduce(self, reg: float, g: Array, x: Array = None, w: Array = None) -> Sums:
        if self._side is ROWS:
            return self._reduce_whole_rows(reg, g, x, w)
        return self._reduce_split_rows(reg, g, x, w)

    def _reduce_whole_rows(self, reg: float, g: Array, x: Array, w: Array) -> Sums:
        """Each row is in one piece, so the rows are joined and the columns are added up."""
        xp = namespace(g)
        log_sums, rows, rows_costed = [], [], []
        columns: Array = 0
        columns_costed: Array = 0
        for part in self._map("reduce", [(reg, g, x, piece_w) for piece_w in self._cut(w)]):
            log_sums.append(part.log_sums)
            rows.append(part.rows)
            rows_costed.append(part.rows_costed)
            if w is not None:  # at once, since each piece's are as long as the whole's
                columns = columns + part.columns
                columns_costed = columns_costed + part.columns_costed
        return Sums(
            log_sums=xp.concat(log_sums, axis=-1),
            rows=None if x is None else xp.concat(rows, axis=-1),
            rows_costed=None if x is None else xp.concat(rows_costed, axis=-1),
            columns=None if w is None else columns,
            columns_costed=None if w is None else columns_costed,
        )

    def _reduce_split_rows(self, reg: float, g: Array, x: Array, w: Array) -> Sums:
        """Each row runs through all pieces. A first pass finds their shares, which w needs."""
        xp = namespace(g)
        each = [(reg, piece_g, piece_x) for piece_g, piece_x in zip(self._cut(g), self._cut(x))]
        parts: list[Sums] = list(self._map("reduce", each))
        logs = xp.stack([part.log_sums for part in parts])
        top = finite_or(xp.max(logs, axis=0), 0.0)
        weights = xp.exp(logs - top)
        total = xp.sum(weights, axis=0)
        # By division, so that they sum to 1 however few digits a large log-sum has left.
        shares = [ratio(weights[k, ...], total)[:, None, :] for k in range(len(parts))]
        rows = rows_costed = columns = columns_costed = None
        if x is not None:
            rows = sum(part.rows * share for part, share in zip(parts, shares))
            rows_costed = sum(part.rows_costed * share for part, share in zip(parts, shares))
        if w is not None:
            with_w = [
                (reg, piece_g, None, w * share) for piece_g, share in zip(self._cut(g), shares)
            ]
            parts = list(self._map("reduce", with_w))
            columns = xp.concat([part.columns for part in parts], axis=2)
            columns_costed = xp.concat([part.columns_costed for part in parts], axis=2)
        return Sums(
            log_sums=top + xp.log(total),
            rows=rows,
            rows_costed=rows_costed,
            columns=columns,
            columns_costed=columns_costed,
        )

    def cheapest(self, g: Array, k: int) -> tuple[Array, Array]:
        xp = namespace(g)
        if self._side is ROWS:
            row_columns, row_costs = zip(*self._map("cheapest", [(g, k)] * len(self._bands)))
            return xp.concat(row_columns, axis=2), xp.concat(row_costs, axis=2)
        # A row's k best are among the k best that it has in each piece.
        parts = self._map("cheapest", [(piece_g, k) for piece_g in self._cut(g)])
        columns: list[Array] = []
        costs: list[Array] = []
        for (places, piece_costs), band in zip(parts, self._bands):
            if len(columns) > _MERGED_PIECES:
                best_columns, best_costs = _best_of(columns, costs, g, k)
                columns, costs = [best_columns], [best_costs]
            columns.append(places + band.start)
            costs.append(piece_costs)
        return _best_of(columns, costs, g, k)

    def kernel(self, reg: float, g: Array, a: Array, accuracy: float, floor: float) -> Kernel:
        if self._side is ROWS:
            vectors = [(g, piece_a) for piece_a in self._cut(a)]
        else:
            vectors = [(piece_g, a) for piece_g in self._cut(g)]
        each = [
            (self._side, "kernel", reg, piece_g, piece_a, accuracy, floor)
            for piece_g, piece_a in vectors
        ]
        shifts, map_kernels = self._pieces.kernels(_call, each)
        if self._side is ROWS:
            return self._kernel_of_whole_rows(shifts, map_kernels)
        return self._kernel_of_split_rows(shifts, map_kernels)

    def _kernel_of_whole_rows(self, shifts: list[Array], map_kernels: Mapper) -> Kernel:
        xp = namespace(shifts[0])

        def product(v: Array, w: Array, power: int) -> tuple[Array, Array]:
            each = [(v, piece_w, power) for piece_w in self._cut(w)]
            rows = []
            columns: Array = 0
            for piece_rows, piece_columns in map_kernels(_product, each):
                rows.append(piece_rows)
                if w is not None:
                    columns = columns + piece_columns
            return None if v is None else xp.concat(rows, axis=1), None if w is None else columns

        return Kernel(xp.concat(shifts, axis=1), product)

    def _kernel_of_split_rows(self, shifts: list[Array], map_kernels: Mapper) -> Kernel:
        xp = namespace(shifts[0])
        shift = xp.max(xp.stack(shifts), axis=0)
        shares = [finite_or(xp.exp(piece_shift - shift), 0.0) for piece_shift in shifts]

        def product(v: Array, w: Array, power: int) -> tuple[Array, Array]:
            rows = None
            if v is not None:
                parts = map_kernels(_product, [(piece_v, None, 0) for piece_v in self._cut(v)])
                rows = sum(piece_rows * share for (piece_rows, _), share in zip(parts, shares))
            if w is None:
                return rows, None
            w = row_factors(rows, w, power)
            parts = map_kernels(_product, [(None, w * share, 0) for share in shares])
            return rows, xp.concat([columns for _, columns in parts], axis=1)

        return Kernel(shift, product)

    def _weightings(self, whole: Weighting) -> list[Weighting]:
        whole = whole if self._side is ROWS else whole.transposed()
        return [whole._replace(f=f, u=u) for f, u in zip(self._cut(whole.f), self._cut(whole.u))]

    def band_work(
        self, reg: float, weighting: Weighting, floor: float | None, dtype: DType
    ) -> tuple[Work, Arguments]:
        """The work and the arguments that give each piece's band of `weigh`."""
        return _call, [(ROWS, "weigh", reg, x, floor, dtype) for x in self._weightings(weighting)]

    def _join_bands(self, work: Work, each: Arguments) -> Array:
        matrix = self._pieces.matrix(work, each)
        return matrix if self._side is ROWS else matrix.mT

    def weigh(
        self, reg: float, weighting: Weighting, floor: float | None = None, dtype: DType = None
    ) -> Array:
        work, each = self.band_work(reg, weighting, floor, dtype)
        return self._join_bands(work, each)

    def restricted(self, rows: Array, columns: Array) -> Explicit:
        """Gathered here, as a matrix."""
        xp = namespace(rows)
        offsets = self.offset[:, None] + from_host(np.zeros((rows.shape[0], 1)), self.offset)
        rows, columns = Pair(rows, columns).oriented(self._side)  # as the pieces have them
        host_rows = to_host(rows)

        # Items choose different rows. A piece gives all places at which any item has a row in it,
        # and `index` says where each item's row is once the pieces' results are joined.
        each = []
        index = np.zeros(host_rows.shape, np.intp)
        first = 0
        for band in self._bands:
            is_inside = (host_rows >= band.start) & (host_rows < band.stop)
            places = np.flatnonzero(is_inside.any(axis=0))
            if len(places) == 0:  # every piece is called, and needs at least one row
                places = np.zeros(1, np.intp)
            local_rows = np.where(is_inside, host_rows - band.start, 0)[:, places]
            each.append((from_host(local_rows, rows), columns, offsets))
            positions = first + np.searchsorted(places, np.arange(rows.shape[1]))
            index = np.where(is_inside, positions, index)
            first += len(places)

        bands = xp.concat(list(self._pieces.map(_entries, each)), axis=1)
        values = xp.take_along_axis(bands, from_host(index, rows)[:, :, None], axis=1)
        part = Stored(self.backend, Matrix(values, offsets[:, 0]), self.range)
        return part if self._side is ROWS else part.transposed()

    def band(self, rows: slice) -> Explicit:
        n, m = self.shape
        items = self.offset.shape[0]
        return self.restricted(
            rows=from_host(np.tile(np.arange(n)[rows], (items, 1)), self.offset),
            columns=from_host(np.tile(np.arange(m), (items, 1)), self.offset),
        )

    def _gradient(self, operand: Operand, method: str, each: Arguments) -> Array:
        """In the points, for a cost that is not transposed."""
        parts = self._map(method, [(operand, *arguments) for arguments in each])
        if operand != X:
            return sum(parts)
        bands = list(parts)
        return namespace(bands[0]).concat(bands, axis=1)

    def vjp_matrix(self, operand: Operand, weights: Array) -> Array:
        return self._gradient(operand, "vjp_matrix", [(weights[:, x, :],) for x in self._bands])

    def vjp(self, operand: Operand, reg: float, weighting: Weighting) -> Array:
        return self._gradient(operand, "vjp", [(reg, x) for x in self._weightings(weighting)])

    def matrices(self, like: Array) -> Array:
        return self._join_bands(_call, [(ROWS, "matrices", like[:, :1])] * len(self._bands))

    def allowed(self, item: int, like: Array) -> Array:
        return to_host(self._join_bands(_allowed, [(item, like[:, :1])] * len(self._bands)))[0]

    def on_supports(self, has_mass: Pair[Array]) -> "Stacked":
        marks = [(rows, has_mass.columns) for rows in self._cut(has_mass.rows)]
        extents = list(self._pieces.map(_extent_between, marks))
        if extents[0] is None:
            return self
        lowest, highest, _ = overall_extent([fetched(extent) for extent in extents])
        cost_range = float((highest - lowest).max())
        pieces = self._pieces.with_offset(lowest, cost_range)
        return type(self)(self.backend, pieces, from_host(lowest, self.offset), cost_range)
