"""The cost between clouds of any size, piece by piece, and the choice of a route."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self, TypeAlias, cast

import numpy as np

from ..._backends import Logged, Sparse, Weighting, assemble
from ..._base import COLUMNS, SIDES, Array, DType, Pair, from_host, full, namespace, to_host
from .._cost import Coarse, Explicit, Flows, Kernel, Operand, Sums
from .._entries import kernel_of
from ._cuts import Bands, Leaves, needs_tile
from ._distances import X, Y
from ._points import Cloud, Clouds
from ._tile import Tile

_LARGE = 1 << 21  # pairs from which it pays to sort the points
_LOW = 6  # the dimension up to which near points can be found
_KEPT_FROM = 4  # the dimension beyond which distances are better kept than computed again
_DEAR = 64  # and beyond which they get as much room as the kernel, by default
_SMALL = 1 << 18  # coordinates' differences, under which setting a product up costs more
_DROPPED = 1e-3  # the share of tol that leaving out far pairs may use up
_SLACK = 1.0  # lists reach this much further, so that they still serve when g has barely moved
_BLUR = 4.0  # the reg of merged points, over the cost of merging them
_SAMPLED_FROM = 2048  # points on each side
_SMOOTH = 1024  # the range over reg, up to which a sample's potentials hold for other points
_LEAST_ROOM = 1 << 28  # bytes
_FEWEST = 256  # points that are worth merging

Work: TypeAlias = Callable[[int], tuple[Array | None, Array | None]]


def routed(clouds: Clouds) -> Explicit:
    """The quickest form of these clouds' cost."""
    pairs, backend = clouds.x.size * clouds.y.size, clouds.backend
    entries = clouds.items * pairs
    kernel = entries * backend.entry_bytes(clouds.use.tol / 2, 0.0)
    room, sortable = clouds.room(kernel + 8 * entries), _sortable(clouds)
    small = entries * clouds.dimension < _SMALL and clouds.metric != "cityblock"
    if needs_tile(clouds, _LOW if sortable else _KEPT_FROM) and not small:
        dear = clouds.memory is None and clouds.dimension > _DEAR
        if (8 * entries if dear else 8 * entries + kernel) <= room:
            return Tile(clouds)
    elif kernel <= room and not sortable:
        return clouds.differences(clouds.spread, room)
    return Piecewise(clouds)


def _sortable(clouds: Clouds) -> bool:
    low = clouds.dimension <= _LOW and clouds.metric != "cityblock"
    return low and clouds.items == 1 and clouds.x.size * clouds.y.size >= _LARGE


def _stacked(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else namespace(parts[0]).concat(parts, axis=1)


class Piecewise:
    """An `Explicit` cost. It stores the pieces of a kernel that fit, and redoes the rest."""

    offset = 0.0

    def __init__(self, clouds: Clouds, spread: float | None = None) -> None:
        self._clouds, self.backend, self._sortable = clouds, clouds.backend, _sortable(clouds)
        self.shape = n, m = clouds.x.size, clouds.y.size
        self.spread = self._bound() if spread is None else spread
        self._room = clouds.room(8 * clouds.items * n * m)
        self.work = n * m * (1 if 4 * n * m <= self._room else 4)
        self.footprint = int(min(n * m, max(self._room / 8, 1 << 22))) + clouds.dimension * (n + m)
        self.dropped = _DROPPED * clouds.use.tol * self._sortable
        self._recent: tuple[float, float, Array, Leaves | None] | None = None

    def _bound(self) -> float:
        clouds, spread = self._clouds, self._clouds.spread
        if clouds.items > 1 or clouds.metric == "cityblock" or clouds.dimension <= _LOW:
            return spread
        # In many dimensions a box is far larger than the ball around its points.
        norms = (side.norms for side in clouds.centred(clouds.use.masses.rows.dtype))
        reach = sum(float(to_host(clouds.x.xp.max(x, axis=(0, 1)))) ** 0.5 for x in norms)
        return min(spread, reach if clouds.metric == "euclidean" else reach**2)

    @cached_property
    def _transposed(self) -> "Piecewise":
        return Piecewise(self._clouds._replace(x=self._clouds.y, y=self._clouds.x), self.spread)

    def transposed(self) -> "Piecewise":
        return self._transposed

    def take(self, *items: np.ndarray) -> Explicit:
        clouds = self._clouds
        if clouds.items == 1:
            return self
        return routed(clouds.between(clouds.x.take(items[0]), clouds.y.take(items[-1])))

    def gains_from(self, n: int, m: int) -> bool:
        return n * m <= 0.9 * math.prod(self.shape)

    def restricted(self, rows: Array, columns: Array) -> Explicit:
        return routed(self._clouds.between(self._clouds.x.at(rows), self._clouds.y.at(columns)))

    def explicit(self) -> Self:
        return self

    def whole(self, items: int) -> None:
        return None

    def coarser(self, a: Array, b: Array, reg: float) -> Coarse | None:
        if a.shape[0] > 1 or math.prod(self.shape) < _LARGE:
            return None
        if not self._sortable:
            return self._sampled(a, b, reg)
        clouds, found, blur = self._clouds, [], 0.0
        for cloud, masses in (clouds.x, a), (clouds.y, b):
            if cloud.size > _FEWEST:
                points, totals, moved = cloud.tree.merged(masses)
                cloud, masses, blur = (
                    Cloud(points[None, ...], ordered=True),
                    totals[None, :],
                    blur + moved,
                )
            found.append((cloud, masses))
        (x, a), (y, b) = found
        reg = max(reg, _BLUR * (blur if clouds.metric == "sqeuclidean" else blur**0.5 / 4))
        bridge = routed(clouds.between(clouds.y, x))
        return Coarse(
            routed(clouds.between(x, y)), a, b, reg, lambda f: bridge.reduce(reg, f).log_sums
        )

    def _sampled(self, a: Array, b: Array, reg: float) -> Coarse | None:
        """In many dimensions no points are near, so a sample does as well as merging them."""
        if min(self.shape) < _SAMPLED_FROM:
            return None
        clouds, found = self._clouds, []
        for cloud, masses in (clouds.x, a), (clouds.y, b):
            # Evenly along the cumulated mass, so that the sample has equal masses.
            ends, count = np.cumsum(to_host(masses)[0]), cloud.size // 8
            bins = from_host(
                np.searchsorted(ends, (np.arange(count) + 0.5) / count * ends[-1])[None], a
            )
            found.append((cloud.at(bins), full((1, count), 1 / count, a)))
        (x, a), (y, b) = found
        bridge = Piecewise(clouds._replace(x=clouds.y, y=x), self.spread)
        reg = max(reg, self.spread / _SMOOTH)
        return Coarse(
            routed(clouds.between(x, y)), a, b, reg, lambda f: bridge.reduce(reg, f).log_sums
        )

    @cached_property
    def _floor(self) -> float:
        """Under this, entries add up to less than `dropped` of any row or column with mass."""
        xp, use = self._clouds.x.xp, self._clouds.use
        least = (
            use.lightest(side) or float(xp.min(xp.where(x > 0, x, 1.0), axis=tuple(range(x.ndim))))
            for side, x in zip(SIDES, use.masses)
        )
        rarest = max(min(*least, 1 / max(self.shape)), 1e-20)
        return math.log(self.dropped * rarest)

    def _cut(
        self, reg: float, g: Array, floor: float | None = None, whole: bool = True
    ) -> Bands | Leaves:
        leaves = None
        if self._sortable and g.shape[0] == 1:
            leaves = self._leaves(reg, g, self._floor if floor is None else floor)
        return leaves or Bands(self._clouds, self.spread, whole)

    def _leaves(self, reg: float, g: Array, floor: float) -> Leaves | None:
        if self.spread < -floor * reg:
            return None
        if (recent := self._recent) is not None and recent[0] == reg:
            xp, (_, reached, old, leaves) = namespace(g), recent
            move = xp.where(g == old, 0.0, g - old)
            if to_host(xp.max(move, axis=(0, 1)) - xp.min(move, axis=(0, 1))) <= floor - reached:
                return leaves
        leaves = Leaves.within(self._clouds, self.spread, reg, g, floor - _SLACK)
        self._recent = reg, floor - _SLACK, g, leaves
        return leaves

    def _run(self, cut: Bands | Leaves, work: Work) -> tuple[Array, Array]:
        """Join what the pieces give for their rows, and add up what they give for the columns."""
        rows, width = [None] * cut.count, self._width(cut)

        def share(first: int) -> Array:
            total = None
            with np.errstate(all="ignore"):
                for k in range(first, cut.count, width):
                    rows[k], columns = work(k)
                    total = total if columns is None else cut.add(total, k, columns)
            return total

        first, *others = self.backend.run_all(share, range(width))
        return None if rows[0] is None else cut.join(rows), None if first is None else cut.finish(
            sum(others, first)
        )

    def _width(self, cut: Bands | Leaves) -> int:
        width = self.backend.width()
        return width if cut.count >= 2 * width else 1  # or else the threads share each piece

    def reduce(self, reg: float, g: Array, x: Array = None, w: Array = None) -> Sums:
        cut = self._cut(reg, g)
        g_of = cut.columns(g[:, None, :], -math.inf)
        x_of, w_of = None if x is None else cut.columns(x), None if w is None else cut.rows(w)

        def work(k: int) -> tuple[Array, Array]:
            sums = cut.entries(k).reduce(reg, g_of(k)[:, 0, :], x_of and x_of(k), w_of and w_of(k))
            rows = _stacked([sums.log_sums[:, None, :], *(sums[1:3] if x_of else ())])
            return rows, _stacked(sums[3:]) if w_of else None

        def halves(stack: Array, first: int) -> tuple[Array, Array]:
            middle = (stack.shape[1] + first) // 2
            return stack[:, first:middle, :], stack[:, middle:, :]

        (rows, columns), nothing = self._run(cut, work), (None, None)
        return Sums(
            rows[:, 0, :],
            *(halves(rows, 1) if x_of else nothing),
            *(halves(columns, 0) if w_of else nothing),
        )

    def apply(self, reg: float, g: Array, x: Array) -> Array:
        cut = self._cut(reg, g)
        g_of, x_of = cut.columns(g[:, None, :], -math.inf), cut.columns(x)
        return self._run(
            cut, lambda k: (cut.entries(k).apply(reg, g_of(k)[:, 0, :], x_of(k)), None)
        )[0]

    def kernel(self, reg: float, g: Array, a: Array, accuracy: float, floor: float) -> Kernel:
        size = g.shape[0] * math.prod(self.shape) * self.backend.entry_bytes(accuracy, floor)
        # The floor allows for all the columns lying just under it. Near points fall off quickly.
        lifted = floor + max(math.log(self.shape[1]) - 5, 0)
        # Where next to nothing can be stored, pieces would only multiply a GPU's launches.
        bare = self.backend.waits and self._room < min(size / 16, _LEAST_ROOM)
        cut = self._cut(reg, g, lifted, whole=bare or size <= self._room)
        g_of, a_of, width = (
            cut.columns(g[:, None, :], -math.inf),
            cut.rows(a[:, None, :]),
            self._width(cut),
        )
        rooms, stored = [self._room / width] * width, {}

        def build(k: int, room: float) -> Kernel:
            return cut.entries(k, room).kernel(
                reg, g_of(k)[:, 0, :], a_of(k)[:, 0, :], accuracy, floor
            )

        def store(k: int) -> tuple[Array, None]:
            kernel = build(k, rooms[k % width])
            if kernel.nbytes <= rooms[k % width]:
                stored[k], rooms[k % width] = kernel, rooms[k % width] - kernel.nbytes
            return kernel.shift[:, None, :], None

        def pieces(v: Array, w: Array, power: int | None) -> Work:
            """Without a power, for `Kernel.logged`."""
            v_of = None if v is None else cut.columns(v[:, None, :])
            w_of = None if w is None else cut.rows(w[:, None, :])

            def work(k: int) -> tuple[Array, Array]:
                kernel, vectors = (
                    stored.get(k) or build(k, 0),
                    (v_of and v_of(k)[:, 0, :], w_of and w_of(k)[:, 0, :]),
                )
                if power is None:
                    rows, columns = cast(Logged, kernel.logged)[0](*vectors)
                else:
                    rows, columns = kernel.product(*vectors, power)
                return v_of and rows[:, None, :], w_of and columns[:, None, :]

            return work

        def product(v: Array, w: Array, power: int | None = None) -> tuple[Array, Array]:
            rows, columns = self._run(cut, pieces(v, w, power))
            return None if v is None else rows[:, 0, :], None if w is None else columns[:, 0, :]

        def flows(w: Array) -> Flows:
            sent = self.backend.run_all(pieces(None, w, 0), range(cut.count))
            return cast(Leaves, cut).flows([columns for _, columns in sent])

        def sparse(least: float) -> Sparse | None:
            parts = []
            for k in range(cut.count):
                own = stored[k].sparse if k in stored else None
                if (found := own and own(least)) is None:
                    return None
                parts.append(cut.placed(k, found))
            whole = Sparse(*map(np.concatenate, zip(*parts)))
            order = np.argsort(whole.rows, kind="stable")
            return Sparse(*(x[order] for x in whole))

        shift = self._run(cut, store)[0][:, 0, :]
        if isinstance(cut, Leaves):
            return Kernel(shift, product, flows=flows, sparse=sparse)
        forms = [stored[k].stored for k in sorted(stored) if stored[k].stored is not None]
        if len(forms) == cut.count == 1:
            return stored[0]
        spare = sum(rooms) > self._room / 2  # for the copy
        if spare and len(forms) == cut.count > 1 and (one := self.backend.stacked(forms)):
            return kernel_of(self.backend, one, shift)
        errors = [kernel.logged[1] for kernel in stored.values() if kernel.logged]
        logged = (product, max(errors)) if len(errors) == cut.count else None
        return Kernel(shift, product, logged=logged, sparse=sparse)

    @staticmethod
    def _weightings(cut: Bands | Leaves, weighting: Weighting) -> Callable[[int], Weighting]:
        xp, (f, g, u, v, slope) = namespace(weighting.g), weighting
        f_of, u_of = cut.rows(f[:, None, :], -math.inf), cut.rows(u[:, None, :])
        g_of, v_of = cut.columns(g[:, None, :], -math.inf), cut.columns(v[:, None, :])

        def of(k: int) -> Weighting:
            f, g, u, v = (part(k)[:, 0, :] for part in (f_of, g_of, u_of, v_of))
            return Weighting(f, g, u, v, xp.broadcast_to(slope, f.shape[:1]) + 0.0)

        return of

    def weigh(
        self, reg: float, weighting: Weighting, floor: float | None = None, dtype: DType = None
    ) -> Array:
        cut = Bands(self._clouds, self.spread, whole=True)
        of = self._weightings(cut, weighting)
        bands = (cut.entries(k).weigh(reg, of(k), floor, dtype) for k in range(cut.count))
        return assemble(bands, self.shape[0])

    def pull(self, operand: Operand, reg: float, weighting: Weighting) -> Array:
        if operand == Y:
            return self._transposed.pull(X, reg, weighting.transposed())
        cut = self._cut(reg, weighting.g)
        of = self._weightings(cut, weighting)
        return self._run(cut, lambda k: (cut.entries(k).pull(X, reg, of(k)).mT, None))[0].mT

    def pull_product(
        self, operand: Operand, reg: float, weighting: Weighting, factors: Pair[Array]
    ) -> Array:
        if operand == Y:
            return self._transposed.pull_product(
                X, reg, weighting.transposed(), factors.facing(COLUMNS)
            )
        cut = self._cut(reg, weighting.g, whole=False)
        of, rows, columns = (
            self._weightings(cut, weighting),
            cut.rows(factors.rows),
            cut.columns(factors.columns),
        )

        def work(k: int) -> tuple[Array, None]:
            return cut.entries(k).pull_product(X, reg, of(k), Pair(rows(k), columns(k))).mT, None

        return self._run(cut, work)[0].mT

    def pull_matrix(self, operand: Operand, weights: Array) -> Array:
        if operand == Y:
            return self._transposed.pull_matrix(X, weights.mT)
        cut = Bands(self._clouds, self.spread, whole=False)
        of = cut.rows(weights.mT)
        return self._run(cut, lambda k: (cut.entries(k).pull_matrix(X, of(k).mT).mT, None))[0].mT
