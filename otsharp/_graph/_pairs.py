"""All pairs of a cost, in memory that is linear in the bins. ``_terms.py`` has their values."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._backends import Backend, assemble
from .._base.arrays import finite_or, full, namespace, precision
from .._base.types import COLUMNS, ROWS, Array, Pair, Side
from ._expansion import Expansion, Monomial, Others, Polynomial, TooWide, khatri_rao
from ._node import Node, joined, lazy, linear, power, total
from ._spaces import Space
from ._terms import Bands, Costs, Dense, Gibbs, Outer, Term, on_rows, signs_on

_BAND = 1 << 16  # entries, so that an expression's temporaries stay in a CPU's cache
_ACCELERATOR_BAND = 1 << 22
_LEAST_ROWS = 16  # of a band, which has a fixed price too
_ROUNDING = 1e-4  # the relative error that writing powers of M by its factors may cause
_HUGE_RANGE = 1e9  # of a cost, from which its fourth power may be beyond float32
_WIDER_ON_THE_WAY = 4  # how much wider than the result a product may be, before like terms add up


class Source(NamedTuple):
    """What is needed of a batch of costs."""

    backend: Backend
    range: float
    offset: Array  # (items,)
    separable: bool  # whether a pass takes far less time than reading all pairs
    tile: Callable[[slice], Array]  # M - offset on these rows
    # A cost's `reduce` of reg, g and x, with that side as its rows.
    reduce: Callable[[Side, float, Array, Array], Sequence[Array]]


class AllPairs(Space):
    """Every row with every column. The value of a function of them is a `Term`."""

    def __init__(self, source: Source, items: int, bins: Pair[int], like: Array) -> None:
        super().__init__(items, bins, like)
        self._source = source
        self._xp = namespace(like)
        self._shape = items, bins.rows, bins.columns
        self._costs = Costs()
        self._factors: Pair[Node] | None = None  # of M, if it has low rank
        self.offset = lazy((items, 1, 1), lambda: source.offset[:, None, None])

    def outer(self, rows: Node, columns: Node, signs: Pair[Array] | None = None) -> Node:
        """``signs`` are as `Outer` has them."""

        def compute(row_values: Array, column_values: Array) -> Outer:
            return Outer(factors=Pair(row_values, column_values), signs=signs)

        def backward(_: Node, c: Node) -> list[Node]:
            return [self.product(c, columns, ROWS, signs), self.product(c, rows, COLUMNS, signs)]

        return Node(self._shape, compute, [rows, columns], backward)

    def product(
        self,
        pairs: Node,
        values: Node,
        side: Side = ROWS,
        signs: Pair[Array] | None = None,
    ) -> Node:
        def compute(term: Term, array: Array) -> Array:
            if signs is None:
                sums = self._by_primitives(term, array, side)
                if sums is not None:
                    return sums
            return self._by_bands(term, array, side, signs)

        def backward(_: Node, c: Node) -> list[Node]:
            rows, columns = Pair(c, values).oriented(side)
            return [self.outer(rows, columns, signs), self.product(pairs, c, side.other, signs)]

        shape = self.items, self.bins.on(side), values.shape[2]
        return Node(shape, compute, [pairs, values], backward)

    def lifted(self, matrix: Node) -> Node:
        return linear(matrix, self._shape, Dense, self._matrix_of)

    def dense(self, pairs: Node) -> Node:
        return linear(pairs, self._shape, self._matrix_of, Dense)

    def kernel(self, logs: Pair[Array], reg: float) -> Gibbs:
        return Gibbs(logs, reg)

    def _cost(self, formula: Node, slope: Callable[[Node], Node] | None = None) -> Node:
        """M as the primitives read it, with the derivatives of ``formula``.

        If M is a function of the formula, ``slope`` gives that function's derivative from M.
        """

        def backward(node: Node, c: Node) -> list[Node]:
            return [c * slope(node) if slope else c]

        costs = self._costs
        return Node(self._shape, lambda: costs, backward=backward, parents=[formula])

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
        x = points.rows - origin
        y = points.columns - origin
        if not euclidean:
            # |x - y| = sign(x - y) x - sign(x - y) y, along each axis.
            ones = lazy((1, 1, x.shape[2]), lambda: full((1, 1, x.shape[2]), 1.0, self.like))
            signs = points.map(lambda z: z.value)
            return self._cost(self.outer(x, ones, signs) - self.outer(ones, y, signs))

        # ‖x - y‖² = ‖x‖² + ‖y‖² - 2 <x, y>
        norms = Pair(x, y).map(lambda z: total(z * z, 2))
        squares = self.spread(norms.rows) + self.spread(norms.columns, COLUMNS)
        squares += self.outer(x * -2.0, y)
        if exponent == 1:
            return self._cost(squares, slope=lambda cost: power(cost, -1) * 0.5)
        units = norms.map(lambda z: z * 0.0 + 1.0)
        self._factors = Pair(
            rows=joined(joined(norms.rows, units.rows, 2), x * -2.0, 2),
            columns=joined(joined(units.columns, norms.columns, 2), y, 2),
        )
        return self._cost(squares)

    def _bands(self) -> list[slice]:
        n, m = self.bins
        entries = _ACCELERATOR_BAND if self._source.backend.policy.waits else _BAND
        height = max(entries // (self.items * m), _LEAST_ROWS)
        return [slice(first, min(first + height, n)) for first in range(0, n, height)]

    def _entries(self, term: Bands, rows: slice) -> Array:
        entries = term.entries(rows, functools.partial(self._source.tile, rows))
        shape = self.items, rows.stop - rows.start, self.bins.columns
        return self._xp.broadcast_to(entries, shape)

    def _matrix_of(self, term: Term) -> Array:
        banded = Bands(term, may_overflow=self._source.range > _HUGE_RANGE)
        return assemble((self._entries(banded, rows) for rows in self._bands()), self.bins.rows)

    def _by_bands(self, term: Term, values: Array, side: Side, signs: Pair[Array] | None) -> Array:
        """`product`, from the entries on a band of rows at a time. Threads share the bands."""
        xp = self._xp
        backend = self._source.backend
        banded = Bands(term, may_overflow=self._source.range > _HUGE_RANGE)
        width = values.shape[2]
        values = xp.broadcast_to(values, (values.shape[0], self.bins.on(side.other), width))

        def multiply(entries: Array, vectors: Array, rows: slice) -> Array:
            return entries @ vectors if side is ROWS else entries.mT @ on_rows(vectors, rows)

        def on_band(rows: slice) -> Array:
            entries = self._entries(banded, rows)
            if signs is None:
                return multiply(entries, values, rows)
            by_axis = [
                multiply(entries * signs_on(signs, rows, k), values[:, :, k : k + 1], rows)
                for k in range(width)
            ]
            return xp.concat(by_axis, axis=2)

        def join(parts: Iterable[Array]) -> Array:
            return xp.concat(list(parts), axis=1) if side is ROWS else sum(parts)

        def on_thread(bands: list[slice]) -> Array:
            with np.errstate(all="ignore"):  # which a thread does not inherit
                return join(map(on_band, bands))

        bands = self._bands()
        step = math.ceil(len(bands) / backend.width())
        tasks = [bands[first : first + step] for first in range(0, len(bands), step)]
        return join(backend.run_all(on_thread, tasks))

    def _by_primitives(self, term: Term, values: Array, side: Side) -> Array | None:
        """`product`, by one pass of the cost's primitives for each kernel in the expression.

        None if the expression has no short expansion, or that would lose too many digits.
        """
        source = self._source
        widest = source.backend.policy.expanded_up_to(math.prod(self._shape), source.separable)
        if widest == 0:
            return None
        expansion = Expansion(
            side=side,
            one=self.one.value,
            factors=None if self._factors is None else self._factors.map(lambda x: x.value),
            widest=_WIDER_ON_THE_WAY * widest,
        )
        try:
            polynomial = expansion.expanded(term)
        except TooWide:
            return None

        # For each kernel, the products of factors that it is multiplied by, and their widths.
        widths: dict[Gibbs, dict[Others, int]] = {}
        for monomial, coefficient in polynomial.items():
            if monomial.kernel is None:
                return None  # the primitives sum nothing but kernels
            widths.setdefault(monomial.kernel, {})[monomial.others] = coefficient.shape[2]
        vectors = values.shape[2] * sum(sum(group.values()) for group in widths.values())
        if not 0 < vectors <= widest:
            return None
        # Each power of M that is written by its factors loses as many digits as the depth has.
        first_kernel = next(iter(widths))
        depth = max(source.range / first_kernel.reg, 1.0)
        if precision(self.like).eps * depth ** (1 + expansion.expanded_powers) > _ROUNDING:
            return None

        result = 0.0
        for kernel, group in widths.items():
            for sums in self._monomial_sums(expansion, polynomial, kernel, group, values, side):
                result = result + sums
        return result

    def _monomial_sums(
        self,
        expansion: Expansion,
        polynomial: Polynomial,
        kernel: Gibbs,
        widths: dict[Others, int],
        values: Array,
        side: Side,
    ) -> Iterator[Array]:
        """The `product` of each monomial that has this kernel, all from one pass."""
        xp = self._xp
        count = values.shape[2]

        def vectors_for(others: Others) -> Array:
            factors = [expansion.others[key] for key in others]
            vectors = functools.reduce(khatri_rao, [*factors, values])
            shape = self.items, self.bins.on(side.other), vectors.shape[2]
            return xp.broadcast_to(vectors, shape)

        stack = xp.concat([vectors_for(others) for others in widths], axis=2)
        sums_by_power = self._sums(kernel, stack, side)
        first = 0
        for others, width in widths.items():
            stop = first + count * width
            for exponent, sums in enumerate(sums_by_power):
                coefficient = polynomial.get(Monomial(kernel, exponent, others))
                if coefficient is not None:
                    cube = xp.reshape(sums[:, :, first:stop], (*sums.shape[:2], -1, count))
                    yield xp.sum(coefficient[:, :, :, None] * cube, axis=2)
            first = stop

    def _sums(self, kernel: Gibbs, stack: Array, side: Side) -> list[Array]:
        """``K @ stack`` and ``(K ⊙ M) @ stack``."""
        xp = self._xp
        remaining_logs, summed_logs = kernel.logs.oriented(side)
        # The vectors' size goes into the exponent, so each sum is scaled by its own largest term.
        sizes = xp.sum(xp.abs(stack), axis=2, keepdims=True)
        g = (summed_logs + xp.log(sizes))[:, :, 0]
        if not xp.any(g > -math.inf):
            zeros = full((self.items, self.bins.on(side), stack.shape[2]), 0.0, stack)
            return [zeros, zeros]
        units = finite_or(stack / sizes, 0.0).mT
        log_sums, plain, costed, *_ = self._source.reduce(side, kernel.reg, g, units)
        exponent = remaining_logs + log_sums[:, :, None]
        scale = xp.exp(xp.minimum(exponent, -precision(g).lowest / 2))
        return [scale * plain.mT, scale * costed.mT]
