"""All pairs of a cost, in memory that is linear in the bins. ``_terms.py`` has their values."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._backends import Backend, assemble
from .._base.arrays import finite_or, full, namespace, precision
from .._base.types import COLUMNS, ROWS, Array, Pair, Side
from ._node import Node, joined, lazy, linear, power, total
from ._spaces import Space
from ._terms import (
    Bands,
    Costs,
    Expansion,
    Gibbs,
    Outer,
    Stored,
    Term,
    TooWide,
    khatri_rao,
    on_rows,
    signs_on,
)

_BAND = 1 << 16  # entries, so that an expression's temporaries stay in a CPU's cache
_ACCELERATOR_BAND = 1 << 22
_LEAST_ROWS = 16  # of a band, which has a fixed price too
_ROUNDING = 1e-4  # the relative error that writing powers of M by its factors may cause


class Source(NamedTuple):
    """What is needed of a batch of costs."""

    backend: Backend
    range: float
    offset: Array  # (items,)
    separable: bool  # whether a pass takes far less time than reading all pairs
    tile: Callable[[slice], Array]  # M - offset on these rows
    reduce: Callable[[Side, float, Array, Array], Sequence[Array]]  # with that side as its rows


class AllPairs(Space):
    def __init__(self, source: Source, items: int, bins: Pair[int], like: Array) -> None:
        super().__init__(items, bins, like)
        self._source, self._xp, self._shape = source, namespace(like), (items, *bins)
        self._costs = Costs()
        self._factors: Pair[Node] | None = None  # of M, if it has low rank
        self.offset = lazy((items, 1, 1), lambda: source.offset[:, None, None])

    def outer(self, rows: Node, columns: Node, signs: Pair[Array] | None = None) -> Node:
        def backward(_: Node, c: Node) -> list[Node]:
            return [self.product(c, columns, ROWS, signs), self.product(c, rows, COLUMNS, signs)]

        return Node(self._shape, lambda *x: Outer(Pair(*x), signs), [rows, columns], backward)

    def product(
        self, pairs: Node, values: Node, side: Side = ROWS, signs: Pair[Array] | None = None
    ) -> Node:
        def compute(term: Term, array: Array) -> Array:
            found = None if signs else self._by_primitives(term, array, side)
            return self._by_bands(term, array, side, signs) if found is None else found

        def backward(_: Node, c: Node) -> list[Node]:
            factors = Pair(c, values).oriented(side)
            return [self.outer(*factors, signs), self.product(pairs, c, side.other, signs)]

        shape = self.items, self.bins.on(side), values.shape[2]
        return Node(shape, compute, [pairs, values], backward)

    def lifted(self, matrix: Node) -> Node:
        return linear(matrix, self._shape, Stored, self._matrix_of)

    def dense(self, pairs: Node) -> Node:
        return linear(pairs, self._shape, self._matrix_of, Stored)

    def kernel(self, logs: Pair[Array], reg: float) -> Gibbs:
        return Gibbs(logs, reg)

    def _cost(self, formula: Node, slope: Callable[[Node], Node] | None = None) -> Node:
        """M as the primitives read it, with the derivatives of a function of ``formula``."""

        def backward(node: Node, c: Node) -> list[Node]:
            return [c * slope(node) if slope else c]

        costs = self._costs
        return Node(self._shape, lambda: costs, (), backward, [formula])

    def fixed(self) -> Node:
        return self._cost(self.one)

    def matrix(self, values: Node) -> Node:
        return self._cost(self.lifted(values))

    def bilinear(self, rows: Node, columns: Node) -> Node:
        return self._cost(self.outer(rows, columns))

    def distances(self, points: Pair[Node], euclidean: bool, exponent: int) -> Node:
        # Around one cloud's mean, so that clouds far from the origin lose nothing.
        mean = total(points.rows, 1) * (1 / self.bins.rows)
        origin = Node(mean.shape, lambda value: value, [mean], parents=())
        x, y = points.map(lambda z: z - origin)
        if not euclidean:
            ones = lazy((1, 1, x.shape[2]), lambda: full((1, 1, x.shape[2]), 1.0, self.like))
            signs = points.map(lambda z: z.value)
            return self._cost(self.outer(x, ones, signs) - self.outer(ones, y, signs))
        lengths = Pair(x, y).map(lambda z: total(z * z, 2))
        squares = self.spread(lengths.rows) + self.spread(lengths.columns, COLUMNS)
        squares += self.outer(x * -2.0, y)
        if exponent == 1:
            return self._cost(squares, lambda cost: power(cost, -1) * 0.5)
        units = lengths.map(lambda z: z * 0.0 + 1.0)
        self._factors = Pair(
            joined(joined(lengths.rows, units.rows, 2), x * -2.0, 2),
            joined(joined(units.columns, lengths.columns, 2), y, 2),
        )
        return self._cost(squares)

    def _bands(self) -> list[slice]:
        n, m = self.bins
        entries = _ACCELERATOR_BAND if self._source.backend.policy.waits else _BAND
        height = max(entries // (self.items * m), _LEAST_ROWS)
        return [slice(first, min(first + height, n)) for first in range(0, n, height)]

    def _entries(self, term: Bands, rows: slice) -> Array:
        found = term.entries(rows, functools.partial(self._source.tile, rows))
        return self._xp.broadcast_to(found, (self.items, rows.stop - rows.start, self.bins.columns))

    def _matrix_of(self, term: Term) -> Array:
        banded = Bands(term)
        return assemble((self._entries(banded, rows) for rows in self._bands()), self.bins.rows)

    def _by_bands(self, term: Term, values: Array, side: Side, signs: Pair[Array] | None) -> Array:
        xp, bands, backend = self._xp, self._bands(), self._source.backend
        size, k, banded = self.bins.on(side.other), values.shape[2], Bands(term)
        values = xp.broadcast_to(values, (values.shape[0], size, k))

        def times(rows: slice) -> Array:
            def by(entries: Array, given: Array) -> Array:
                return entries @ given if side is ROWS else entries.mT @ on_rows(given, rows)

            entries = self._entries(banded, rows)
            if not signs:
                return by(entries, values)
            each = (entries * signs_on(signs, rows, axis) for axis in range(k))
            return xp.concat([by(x, values[:, :, q : q + 1]) for q, x in enumerate(each)], axis=2)

        def share(some: list[slice]) -> Array:
            with np.errstate(all="ignore"):  # which a thread does not inherit
                return join(map(times, some))

        def join(parts: Iterable[Array]) -> Array:
            return xp.concat([*parts], axis=1) if side is ROWS else sum(parts)

        step = -(-len(bands) // backend.width())
        shares = [bands[first : first + step] for first in range(0, len(bands), step)]
        return join(backend.run_all(share, shares))

    def _by_primitives(self, term: Term, values: Array, side: Side) -> Array | None:
        """None if the expression has no short expansion, or that would lose too many digits."""
        xp, source = self._xp, self._source
        widest = source.backend.policy.expanded_up_to(math.prod(self._shape), source.separable)
        factors = self._factors and self._factors.map(lambda x: x.value)
        expansion = Expansion(side, self.one.value, factors, 4 * widest)
        try:
            terms = expansion.expanded(term) if widest else {}
        except TooWide:
            return None
        kernels = [x for x in dict.fromkeys(key.kernel for key in terms) if x]
        widths = {(key.kernel, key.others): own.shape[2] for key, own in terms.items()}
        count = values.shape[2]
        if not 0 < count * sum(widths.values()) <= widest or any(not x.kernel for x in terms):
            return None
        depth = max(source.range / kernels[0].reg, 1.0)
        if precision(self.like).eps * depth ** (1 + expansion.expanded_powers) > _ROUNDING:
            return None

        whole = self.items, self.bins.on(side.other)
        result = 0.0
        for kernel in kernels:
            groups = [others for own, others in widths if own is kernel]
            stacks = (
                functools.reduce(khatri_rao, [*(expansion.others[k] for k in others), values])
                for others in groups
            )
            stack = xp.concat([xp.broadcast_to(x, (*whole, x.shape[2])) for x in stacks], axis=2)
            sums, first = self._sums(kernel, stack, side), 0
            for others in groups:
                stop = first + count * widths[kernel, others]
                for exponent, found in enumerate(sums):
                    if (own := terms.get((kernel, exponent, others))) is not None:  # type: ignore[call-overload]
                        cube = xp.reshape(found[:, :, first:stop], (*found.shape[:2], -1, count))
                        result = result + xp.sum(own[:, :, :, None] * cube, axis=2)
                first = stop
        return result

    def _sums(self, kernel: Gibbs, stack: Array, side: Side) -> list[Array]:
        """``K @ stack`` and ``(K ⊙ M) @ stack``."""
        xp = self._xp
        own, other = kernel.logs.oriented(side)
        # The vectors' size goes into the exponent, so each sum is scaled by its own largest term.
        sizes = xp.sum(xp.abs(stack), axis=2, keepdims=True)
        g = (other + xp.log(sizes))[:, :, 0]
        if not xp.any(g > -math.inf):
            return [full((self.items, self.bins.on(side), stack.shape[2]), 0.0, stack)] * 2
        units = finite_or(stack / sizes, 0.0).mT
        log_sums, *sums = self._source.reduce(side, kernel.reg, g, units)[:3]
        exponent = own + log_sums[:, :, None]
        scale = xp.exp(xp.minimum(exponent, -precision(g).lowest / 2))
        return [scale * x.mT for x in sums]
