"""The cost between clouds of any size, piece by piece.

A piece is a run of rows against all columns (`Bands`), or, for sorted clouds at a small reg, cells
of near rows against the columns that matter to them (`Leaves`). Each is a small `Entries` cost, so
every method here cuts its vectors, calls the same method of each piece, and joins the results.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._backends import Weighting, assemble
from ..._base.arrays import from_host, full, namespace, to_host
from ..._base.caching import cached_property
from ..._base.types import SIDES, Array, DType
from .._cost import Coarse, Explicit, Kernel, Operand, Sums
from . import _coarse
from ._cuts import Bands, Leaves
from ._distances import CHEAPER_SHARE, X, Y
from ._pieces import Cut, PieceKernels, halves, index_dtype, over_pieces
from ._points import Cloud, Clouds
from ._tile import Tile

_DROPPED_SHARE = 1e-3  # the share of tol that leaving out far pairs may use up
_SLACK = 1.0  # lists go so far under their floor, and still serve when g has barely moved
_CHEAPEST_REG = 2.0**-16  # of the range, for `cheapest`: far over the rounding of a float32 cost
_STREAM_RATIO = 16  # a kernel's bytes over the room, from which it counts as far larger
_RECOMPUTED_WORK = 4  # of an entry that each product computes again, over that of a stored one
_LIGHTEST_MASS = 1e-20  # lighter bins lower the floor no further
_LOG_NEAR_FLOOR = 5  # the log of the number of a row's entries taken to lie just under the floor
_LEAST_ROOM = 1 << 28  # bytes, under which a GPU stores no pieces of a far larger kernel


def cost_of(clouds: Clouds) -> Explicit:
    """The quickest form of these clouds' cost."""
    backend = clouds.backend
    entries = clouds.items * clouds.x.size * clouds.y.size
    kernel_bytes = entries * backend.entry_bytes(clouds.use.tol / 2, 0.0)
    room = clouds.room(kernel_bytes + 8 * entries)
    if not clouds.metric.euclidean:
        as_matrix = True  # the primitives know only Euclidean norms
    elif not clouds.double:
        as_matrix = False  # a matrix product needs float64
    else:
        as_matrix = None
    form = backend.policy.cloud_form(
        entries=entries,
        dimension=clouds.dimension,
        kernel_bytes=kernel_bytes,
        room=room,
        sorts=clouds.sorts,
        by_default=clouds.memory is None,
        as_matrix=as_matrix,
    )
    if form == "differences":
        backend.note("cost", "differences")
        return clouds.differences(clouds.range, room)
    return Tile(clouds) if form == "matrix" else Piecewise(clouds)


class _LastLists(NamedTuple):
    """The last lists that were made, and what for."""

    reg: float
    floor: float
    g: Array
    leaves: Leaves | None


class Piecewise(Explicit):
    """The distances between two clouds, of which it holds none."""

    can_gather = True

    def __init__(self, clouds: Clouds, cost_range: float | None = None) -> None:
        n, m = clouds.x.size, clouds.y.size
        self._clouds = clouds
        self.backend = clouds.backend
        self.shape = n, m
        self.range = self._bound_on_range() if cost_range is None else cost_range
        self._room = clouds.room(8 * clouds.items * n * m)
        fits_in_float32 = 4 * n * m <= self._room
        self.work = n * m if fits_in_float32 else _RECOMPUTED_WORK * n * m
        stored = max(self._room / 8, self.backend.policy.piece_entries)
        self.footprint = int(min(n * m, stored)) + clouds.dimension * (n + m)
        self.dropped = _DROPPED_SHARE * clouds.use.tol if clouds.sorts else 0.0
        self._last_lists: _LastLists | None = None

    def _bound_on_range(self) -> float:
        clouds = self._clouds
        few = clouds.dimension <= self.backend.policy.sort_dimensions
        if clouds.items > 1 or few or not clouds.metric.euclidean:
            return clouds.range
        # In many dimensions a box is far larger than the ball around its points.
        norms = (side.norms for side in clouds.centred(clouds.use.masses.rows.dtype))
        radii = sum(float(to_host(clouds.x.xp.max(x, axis=(0, 1)))) ** 0.5 for x in norms)
        return min(clouds.range, radii**clouds.metric.power)

    @cached_property
    def _transposed(self) -> "Piecewise":
        return Piecewise(self._clouds._replace(x=self._clouds.y, y=self._clouds.x), self.range)

    def transposed(self) -> "Piecewise":
        return self._transposed

    def take(self, *items: np.ndarray) -> Explicit:
        clouds = self._clouds
        if clouds.items == 1:
            return self
        return cost_of(clouds.between(clouds.x.take(items[0]), clouds.y.take(items[-1])))

    def is_cheaper_on(self, n: int, m: int) -> bool:
        return n * m <= CHEAPER_SHARE * math.prod(self.shape)

    def restricted(self, rows: Array, columns: Array) -> Explicit:
        return cost_of(self._clouds.between(self._clouds.x.at(rows), self._clouds.y.at(columns)))

    def band(self, rows: slice) -> Explicit:
        clouds = self._clouds._replace(x=Cloud(self._clouds.x.points[:, rows, :]))
        return Tile(clouds, self.range) if clouds.in_tiles else clouds.differences(self.range, 0)

    def coarser(self, a: Array, b: Array, reg: float) -> Coarse | None:
        clouds, policy = self._clouds, self.backend.policy
        if a.shape[0] > 1 or not clouds.sorts or max(self.shape) <= policy.merge_from:
            return None
        x, y, least_reg = _coarse.merged(clouds, a, b)
        reg = max(reg, least_reg)
        cost = cost_of(clouds.between(x.cloud, y.cloud))
        bridge = cost_of(clouds.between(clouds.y, x.cloud))  # fine columns to coarse rows
        return Coarse(
            name="merged points",
            cost=cost,
            a=x.masses,
            b=y.masses,
            reg=reg,
            lift=lambda f: bridge.reduce(reg, f).log_sums,
            lightest=y.lightest,
        )

    @cached_property
    def _floor(self) -> float:
        """Under exp of this, entries add up to under `dropped` of any row or column with mass."""
        xp, use = self._clouds.x.xp, self._clouds.use
        lightest = 1 / max(self.shape)
        for side, masses in zip(SIDES, use.masses):
            bound = use.lightest(side)
            if not bound:
                positive = xp.where(masses > 0, masses, 1.0)
                bound = float(xp.min(positive, axis=tuple(range(masses.ndim))))
            lightest = min(lightest, bound)
        return math.log(self.dropped * max(lightest, _LIGHTEST_MASS))

    def _cut(self, reg: float, g: Array, floor: float | None = None, whole: bool = True) -> Cut:
        """With all entries over ``exp(floor)`` of their row's top. ``whole`` prefers one piece."""
        leaves = None
        if self._clouds.sorts and g.shape[0] == 1:
            leaves = self._leaves(reg, g, self._floor if floor is None else floor)
        self.backend.note("cost", "lists of near points" if leaves else "bands of rows")
        return leaves or Bands(self._clouds, self.range, whole)

    def _leaves(self, reg: float, g: Array, floor: float) -> Leaves | None:
        """The lists of near pairs, which are made again only once g has moved too far."""
        if self.range < -floor * reg:  # no pair is far enough to leave out
            return None
        last = self._last_lists
        if last is not None and last.reg == reg:
            xp = namespace(g)
            move = xp.where(g == last.g, 0.0, g - last.g)
            oscillation = to_host(xp.max(move, axis=(0, 1)) - xp.min(move, axis=(0, 1)))
            if oscillation <= floor - last.floor:
                return last.leaves
        leaves = Leaves.within(self._clouds, self.range, reg, g, floor - _SLACK)
        self._last_lists = _LastLists(reg=reg, floor=floor - _SLACK, g=g, leaves=leaves)
        return leaves

    def reduce(self, reg: float, g: Array, x: Array = None, w: Array = None) -> Sums:
        xp = namespace(g)
        cut = self._cut(reg, g)
        g_of = cut.columns(g[:, None, :], fill=-math.inf)
        x_of = None if x is None else cut.columns(x)
        w_of = None if w is None else cut.rows(w)

        def work(k: int) -> tuple[Array, Array]:
            """All that is on one side travels as one stack, so that it is joined only once."""
            piece_x = None if x_of is None else x_of(k)
            piece_w = None if w_of is None else w_of(k)
            sums = cut.entries(k).reduce(reg, g_of(k)[:, 0, :], piece_x, piece_w)
            on_rows = sums.log_sums[:, None, :]
            if x is not None:
                on_rows = xp.concat([on_rows, sums.rows, sums.rows_costed], axis=1)
            if w is None:
                return on_rows, None
            return on_rows, xp.concat([sums.columns, sums.columns_costed], axis=1)

        on_rows, on_columns = over_pieces(self.backend, cut, work)
        rows, rows_costed = halves(None if x is None else on_rows[:, 1:, :])
        columns, columns_costed = halves(on_columns)
        return Sums(
            log_sums=on_rows[:, 0, :],
            rows=rows,
            rows_costed=rows_costed,
            columns=columns,
            columns_costed=columns_costed,
        )

    def cheapest(self, g: Array, k: int) -> tuple[Array, Array]:
        xp = namespace(g)
        # The lists for a tiny reg have each row's best column, and those of the rows near it.
        reg = _CHEAPEST_REG * self.range or 1.0
        cut = self._cut(reg, g / reg, floor=-1.0)
        # The columns' numbers are cut along with g, so that a piece can name its columns.
        numbers = from_host(np.arange(float(self.shape[1])), g) + full(g.shape, 0.0, g)
        stack_of = cut.columns(xp.stack([g, numbers], axis=1), fill=-math.inf)

        def work(piece: int) -> Array:
            stack = stack_of(piece)
            piece_g, piece_numbers = stack[:, 0, :], stack[:, 1, :]
            places, costs = cut.entries(piece).cheapest(piece_g, k)
            flat = xp.astype(xp.reshape(places, (stack.shape[0], -1)), index_dtype(g))
            columns = xp.reshape(xp.take_along_axis(piece_numbers, flat, axis=1), places.shape)
            return xp.concat([xp.maximum(columns, 0.0), costs], axis=1)

        both = self._by_rows(cut, work)
        return both[:, :k, :], both[:, k:, :]

    def _by_rows(self, cut: Cut, work: Callable[[int], Array]) -> Array:
        """`over_pieces`, for work that gives nothing for the columns."""
        rows, _ = over_pieces(self.backend, cut, lambda k: (work(k), None))
        return rows

    def apply(self, reg: float, g: Array, x: Array) -> Array:
        cut = self._cut(reg, g)
        g_of, x_of = cut.columns(g[:, None, :], -math.inf), cut.columns(x)
        return self._by_rows(cut, lambda k: cut.entries(k).apply(reg, g_of(k)[:, 0, :], x_of(k)))

    def kernel(self, reg: float, g: Array, a: Array, accuracy: float, floor: float) -> Kernel:
        size = g.shape[0] * math.prod(self.shape) * self.backend.entry_bytes(accuracy, floor)
        # The floor allows for all m columns lying just under it. Among near points far fewer do.
        higher_floor = floor + max(math.log(self.shape[1]) - _LOG_NEAR_FLOOR, 0)
        # Where next to nothing can be stored, pieces would only multiply a GPU's launches.
        streams = self.backend.policy.waits and self._room < min(size / _STREAM_RATIO, _LEAST_ROOM)
        cut = self._cut(reg, g, higher_floor, whole=streams or size <= self._room)
        g_of, a_of = cut.columns(g[:, None, :], -math.inf), cut.rows(a[:, None, :])

        def build(k: int, room: float) -> Kernel:
            piece = cut.entries(k, room)
            return piece.kernel(reg, g_of(k)[:, 0, :], a_of(k)[:, 0, :], accuracy, floor)

        return PieceKernels(self.backend, cut, build, self._room).joined()

    @staticmethod
    def _weightings(cut: Cut, whole: Weighting) -> Callable[[int], Weighting]:
        """A function that gives piece k's part of the weighting."""
        f_of = cut.rows(whole.f[:, None, :], fill=-math.inf)
        g_of = cut.columns(whole.g[:, None, :], fill=-math.inf)
        u_of = cut.rows(whole.u[:, None, :])
        v_of = cut.columns(whole.v[:, None, :])

        def weighting_of(k: int) -> Weighting:
            f = f_of(k)[:, 0, :]
            return Weighting(
                f=f,
                g=g_of(k)[:, 0, :],
                u=u_of(k)[:, 0, :],
                v=v_of(k)[:, 0, :],
                slope=namespace(f).broadcast_to(whole.slope, f.shape[:1]) + 0.0,  # as a copy
            )

        return weighting_of

    def weigh(
        self, reg: float, weighting: Weighting, floor: float | None = None, dtype: DType = None
    ) -> Array:
        cut = Bands(self._clouds, self.range, whole=True)
        weighting_of = self._weightings(cut, weighting)
        bands = (cut.entries(k).weigh(reg, weighting_of(k), floor, dtype) for k in range(cut.count))
        return assemble(bands, self.shape[0])

    def vjp(self, operand: Operand, reg: float, weighting: Weighting) -> Array:
        if operand == Y:
            return self._transposed.vjp(X, reg, weighting.transposed())
        cut = self._cut(reg, weighting.g)
        weighting_of = self._weightings(cut, weighting)
        return self._by_rows(cut, lambda k: cut.entries(k).vjp(X, reg, weighting_of(k)).mT).mT

    def vjp_matrix(self, operand: Operand, weights: Array) -> Array:
        if operand == Y:
            return self._transposed.vjp_matrix(X, weights.mT)
        cut = Bands(self._clouds, self.range, whole=False)
        weights_of = cut.rows(weights.mT)
        return self._by_rows(cut, lambda k: cut.entries(k).vjp_matrix(X, weights_of(k).mT).mT).mT
