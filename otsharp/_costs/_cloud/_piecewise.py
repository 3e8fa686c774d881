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
from ._pieces import Cut, PieceKernels, over_pieces
from ._points import Cloud, Clouds
from ._tile import Tile

_DROPPED = 1e-3  # the share of tol that leaving out far pairs may use up
_SLACK = 1.0  # lists go so far under their floor, and still serve when g has barely moved
_MARGIN = 2.0**-16  # of the range: far over the rounding of a float32 cost
_LEAST_ROOM = 1 << 28  # bytes, under which a GPU stores no pieces of a far larger kernel


def cost_of(clouds: Clouds) -> Explicit:
    """The quickest form of these clouds' cost."""
    backend, entries = clouds.backend, clouds.items * clouds.x.size * clouds.y.size
    kernel = entries * backend.entry_bytes(clouds.use.tol / 2, 0.0)
    room = clouds.room(kernel + 8 * entries)
    # The primitives know only Euclidean norms, and a product needs float64.
    products = None if clouds.metric.euclidean and clouds.double else not clouds.metric.euclidean
    sizes = entries, clouds.dimension, kernel, room
    form = backend.policy.cloud_form(*sizes, clouds.sorts, clouds.memory is None, products)
    if form == "differences":
        backend.note("cost", "differences")
        return clouds.differences(clouds.range, room)
    return Tile(clouds) if form == "matrix" else Piecewise(clouds)


class _Recent(NamedTuple):
    """The last lists that were made, and what for."""

    reg: float
    floor: float
    g: Array
    leaves: Leaves | None


class Piecewise(Explicit):
    """The distances between two clouds, of which it holds none."""

    can_gather = True

    def __init__(self, clouds: Clouds, cost_range: float | None = None) -> None:
        self._clouds, self.backend = clouds, clouds.backend
        self.shape = n, m = clouds.x.size, clouds.y.size
        self.range = self._bound() if cost_range is None else cost_range
        self._room = clouds.room(8 * clouds.items * n * m)
        self.work = n * m * (1 if 4 * n * m <= self._room else 4)
        stored = max(self._room / 8, self.backend.policy.piece_entries)
        self.footprint = int(min(n * m, stored)) + clouds.dimension * (n + m)
        self.dropped = _DROPPED * clouds.use.tol * clouds.sorts
        self._recent: _Recent | None = None

    def _bound(self) -> float:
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
        x, y, least = _coarse.merged(clouds, a, b)
        reg = max(reg, least)
        cost = cost_of(clouds.between(x.cloud, y.cloud))
        bridge = cost_of(clouds.between(clouds.y, x.cloud))  # fine columns to coarse rows
        problem = cost, x.masses, y.masses, reg
        return Coarse(
            "merged points", *problem, lambda f: bridge.reduce(reg, f).log_sums, y.lightest
        )

    @cached_property
    def _floor(self) -> float:
        """Under exp of this, entries add up to under `dropped` of any row or column with mass."""
        xp, use = self._clouds.x.xp, self._clouds.use
        lightest = (
            use.lightest(side) or float(xp.min(xp.where(x > 0, x, 1.0), axis=tuple(range(x.ndim))))
            for side, x in zip(SIDES, use.masses)
        )
        return math.log(self.dropped * max(min(*lightest, 1 / max(self.shape)), 1e-20))

    def _cut(self, reg: float, g: Array, floor: float | None = None, whole: bool = True) -> Cut:
        """With all entries over ``exp(floor)`` of their row's top. ``whole`` prefers one piece."""
        leaves = None
        if self._clouds.sorts and g.shape[0] == 1:
            leaves = self._leaves(reg, g, self._floor if floor is None else floor)
        self.backend.note("cost", "lists of near points" if leaves else "bands of rows")
        return leaves or Bands(self._clouds, self.range, whole)

    def _leaves(self, reg: float, g: Array, floor: float) -> Leaves | None:
        if self.range < -floor * reg:  # no pair is far enough to leave out
            return None
        if (recent := self._recent) is not None and recent.reg == reg:
            xp = namespace(g)
            move = xp.where(g == recent.g, 0.0, g - recent.g)
            oscillation = to_host(xp.max(move, axis=(0, 1)) - xp.min(move, axis=(0, 1)))
            if oscillation <= floor - recent.floor:
                return recent.leaves
        leaves = Leaves.within(self._clouds, self.range, reg, g, floor - _SLACK)
        self._recent = _Recent(reg, floor - _SLACK, g, leaves)
        return leaves

    def reduce(self, reg: float, g: Array, x: Array = None, w: Array = None) -> Sums:
        xp, cut = namespace(g), self._cut(reg, g)
        g_of = cut.columns(g[:, None, :], -math.inf)
        x_of = None if x is None else cut.columns(x)
        w_of = None if w is None else cut.rows(w)

        def work(k: int) -> tuple[Array, Array]:
            """All that is on one side travels as one stack."""
            sums = cut.entries(k).reduce(reg, g_of(k)[:, 0, :], x_of and x_of(k), w_of and w_of(k))
            rows = sums.log_sums[:, None, :]
            rows = xp.concat([rows, sums.rows, sums.rows_costed], axis=1) if x_of else rows
            return rows, xp.concat([sums.columns, sums.columns_costed], axis=1) if w_of else None

        def halves(stack: Array) -> tuple[Array, Array]:
            return stack[:, : stack.shape[1] // 2, :], stack[:, stack.shape[1] // 2 :, :]

        rows, columns = over_pieces(self.backend, cut, work)
        on_rows = halves(rows[:, 1:, :]) if x_of else (None, None)
        return Sums(rows[:, 0, :], *on_rows, *(halves(columns) if w_of else (None, None)))

    def cheapest(self, g: Array, k: int) -> tuple[Array, Array]:
        # The lists for a tiny reg have each row's best column, and those of the rows near it.
        xp, reg = namespace(g), _MARGIN * self.range or 1.0
        cut = self._cut(reg, g / reg, floor=-1.0)
        numbers = from_host(np.arange(float(self.shape[1])), g) + full(g.shape, 0.0, g)
        of = cut.columns(xp.stack([g, numbers], axis=1), -math.inf)

        def work(piece: int) -> Array:
            own = of(piece)
            places, costs = cut.entries(piece).cheapest(own[:, 0, :], k)
            flat = xp.astype(
                xp.reshape(places, (own.shape[0], -1)), from_host(np.arange(1), g).dtype
            )
            columns = xp.reshape(xp.take_along_axis(own[:, 1, :], flat, axis=1), places.shape)
            return xp.concat([xp.maximum(columns, 0.0), costs], axis=1)

        both = self._by_rows(cut, work)
        return both[:, :k, :], both[:, k:, :]

    def _by_rows(self, cut: Cut, work: Callable[[int], Array]) -> Array:
        return over_pieces(self.backend, cut, lambda k: (work(k), None))[0]

    def apply(self, reg: float, g: Array, x: Array) -> Array:
        cut = self._cut(reg, g)
        g_of, x_of = cut.columns(g[:, None, :], -math.inf), cut.columns(x)
        return self._by_rows(cut, lambda k: cut.entries(k).apply(reg, g_of(k)[:, 0, :], x_of(k)))

    def kernel(self, reg: float, g: Array, a: Array, accuracy: float, floor: float) -> Kernel:
        size = g.shape[0] * math.prod(self.shape) * self.backend.entry_bytes(accuracy, floor)
        # The floor allows for all m columns lying just under it. Among near points some e⁵ do.
        lifted = floor + max(math.log(self.shape[1]) - 5, 0)
        # Where next to nothing can be stored, pieces would only multiply a GPU's launches.
        streams = self.backend.policy.waits and self._room < min(size / 16, _LEAST_ROOM)
        cut = self._cut(reg, g, lifted, whole=streams or size <= self._room)
        g_of, a_of = cut.columns(g[:, None, :], -math.inf), cut.rows(a[:, None, :])

        def build(k: int, room: float) -> Kernel:
            piece = cut.entries(k, room)
            return piece.kernel(reg, g_of(k)[:, 0, :], a_of(k)[:, 0, :], accuracy, floor)

        return PieceKernels(self.backend, cut, build, self._room).joined()

    @staticmethod
    def _weightings(cut: Cut, whole: Weighting) -> Callable[[int], Weighting]:
        f_of, u_of = cut.rows(whole.f[:, None, :], -math.inf), cut.rows(whole.u[:, None, :])
        g_of, v_of = cut.columns(whole.g[:, None, :], -math.inf), cut.columns(whole.v[:, None, :])

        def of(k: int) -> Weighting:
            f, g, u, v = (part(k)[:, 0, :] for part in (f_of, g_of, u_of, v_of))
            return Weighting(f, g, u, v, namespace(f).broadcast_to(whole.slope, f.shape[:1]) + 0.0)

        return of

    def weigh(
        self, reg: float, weighting: Weighting, floor: float | None = None, dtype: DType = None
    ) -> Array:
        cut = Bands(self._clouds, self.range, whole=True)
        of = self._weightings(cut, weighting)
        bands = (cut.entries(k).weigh(reg, of(k), floor, dtype) for k in range(cut.count))
        return assemble(bands, self.shape[0])

    def vjp(self, operand: Operand, reg: float, weighting: Weighting) -> Array:
        if operand == Y:
            return self._transposed.vjp(X, reg, weighting.transposed())
        cut = self._cut(reg, weighting.g)
        of = self._weightings(cut, weighting)
        return self._by_rows(cut, lambda k: cut.entries(k).vjp(X, reg, of(k)).mT).mT

    def vjp_matrix(self, operand: Operand, weights: Array) -> Array:
        if operand == Y:
            return self._transposed.vjp_matrix(X, weights.mT)
        cut = Bands(self._clouds, self.range, whole=False)
        of = cut.rows(weights.mT)
        return self._by_rows(cut, lambda k: cut.entries(k).vjp_matrix(X, of(k).mT).mT).mT
