"""The pairs of bins that a formula runs over, and the operations between them and the bins.

    outer(u, v)_ij = Σ_k u_ik v_jk        product(w, v)_ik = Σ_j w_ij v_jk

are each other's derivatives. Functions of pairs are added and multiplied like any other nodes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from .._base.arrays import finite_or, from_host, full, namespace
from .._base.types import COLUMNS, ROWS, Array, Pair, Shape, Side
from ._node import LinearMap, Node, capped_exp, constant, lazy, linear, power, total


class Space(ABC):
    """A set of pairs of bins.

    A cost's `Kind` writes its formula with `matrix`, `fixed`, `bilinear` or `distances`. Each of
    those gives M - offset.
    """

    def __init__(self, items: int, bins: Pair[int], like: Array) -> None:
        self.items = items
        self.bins = bins
        self.like = like
        self.one = constant(full((1, 1, 1), 1.0, like))
        self.offset = self.one * 0.0

    @abstractmethod
    def outer(self, rows: Node, columns: Node) -> Node: ...

    @abstractmethod
    def product(self, pairs: Node, values: Node, side: Side = ROWS) -> Node:
        """One result for each bin of ``side``, from the values on the other."""

    @abstractmethod
    def lifted(self, matrix: Node) -> Node:
        """One of the cost's tables, such as an (items, n, m) array, as a function of pairs."""

    @abstractmethod
    def dense(self, pairs: Node) -> Node:
        """The reverse, and the transpose, of `lifted`."""

    @abstractmethod
    def matrix(self, values: Node) -> Node:
        """The cost, as a function of the table of its ``values``."""

    @abstractmethod
    def fixed(self) -> Node:
        """The cost as it is, with no derivative."""

    @abstractmethod
    def distances(self, points: Pair[Node], euclidean: bool, exponent: int) -> Node:
        """``‖x - y‖ ** exponent``, in the Euclidean norm or else in L1."""

    def bilinear(self, rows: Node, columns: Node) -> Node:
        """The cost ``rows @ columnsᵀ``. It may also have constants for each row and each column."""
        return self.outer(rows, columns)

    def spread(self, values: Node, side: Side = ROWS) -> Node:
        """One number for each bin of a side, or for each item, as a function of pairs."""
        rows, columns = Pair(values, self.one).oriented(side)
        return self.outer(rows, columns)

    def kernel(self, logs: Pair[Array], reg: float) -> object:
        """The value of ``exp(rows_i + columns_j - M_ij / reg)``. An exact plan's arcs have none."""
        raise NotImplementedError

    def gibbs(self, value: object, logs: Pair[Node], cost: Node, inverse_reg: Node) -> Node:
        """The ``value`` that `kernel` gave, with the derivatives of that formula."""
        exponent = self.spread(logs.rows) + self.spread(logs.columns, COLUMNS)
        exponent -= cost * self.spread(inverse_reg)
        return Node(
            shape=exponent.shape,
            compute=lambda: value,
            backward=lambda node, c: [c * node],
            parents=[exponent],
        )


class Arcs(Space):
    """A list of pairs for each item. A function of them is an (items, arcs, 1) array."""

    def __init__(
        self,
        ends: Pair[np.ndarray],
        bins: Pair[int],
        like: Array,
        add_at: Callable[..., Array],
        costs: Callable[[], Array],
        table: tuple[np.ndarray, Shape],
    ) -> None:
        """``add_at`` is the backend's, and ``costs`` gives the arcs' costs.

        ``table`` has each arc's place in the cost's table, and that table's shape.
        """
        super().__init__(len(ends.rows), bins, like)
        self._ends = ends
        self._add_at = add_at
        self._costs = costs
        self._places, self._table_shape = table

    def _selection(self, places: np.ndarray, size: int, k: int) -> LinearMap:
        """The map that takes each item's ``places`` out of (items, size, k) values."""
        xp = namespace(self.like)
        items = self.items
        flat_places = from_host((places + size * np.arange(items)[:, None]).ravel(), self.like)

        def gather(values: Array) -> Array:
            flat = xp.reshape(xp.broadcast_to(values, (items, size, k)), (-1, k))
            return xp.reshape(xp.take(flat, flat_places, axis=0), (items, -1, k))

        def scatter(terms: Array) -> Array:
            zeros = full((k, items * size), 0.0, self.like)
            sums = self._add_at(zeros, flat_places, xp.reshape(terms, (-1, k)).mT)
            return xp.reshape(sums.mT, (items, size, k))

        return LinearMap(forward=gather, transposed=scatter)

    def _at(self, values: Node, side: Side) -> Node:
        """Values on the bins of a side, at that end of each arc."""
        places = self._ends.on(side)
        size = self.bins.on(side)
        k = values.shape[2]
        if values.shape != (self.items, size, k):
            # Broadcast by a sum, whose derivative adds up what the items or the bins share.
            values = values + constant(full((self.items, size, k), 0.0, self.like))
        gather, scatter = self._selection(places, size, k)
        return linear(values, (*places.shape, k), gather, scatter)

    def outer(self, rows: Node, columns: Node) -> Node:
        return total(self._at(rows, ROWS) * self._at(columns, COLUMNS), 2)

    def product(self, pairs: Node, values: Node, side: Side = ROWS) -> Node:
        size = self.bins.on(side)
        k = values.shape[2]
        gather, scatter = self._selection(self._ends.on(side), size, k)
        terms = pairs * self._at(values, side.other)
        return linear(terms, (self.items, size, k), scatter, gather)

    def _table_selection(self) -> LinearMap:
        """The map that takes the arcs' entries out of the cost's table."""
        xp = namespace(self.like)
        n, m = self._table_shape
        gather, scatter = self._selection(self._places, n * m, 1)
        return LinearMap(
            forward=lambda matrix: gather(xp.reshape(matrix, (-1, n * m, 1))),
            transposed=lambda terms: xp.reshape(scatter(terms), (-1, n, m)),
        )

    def lifted(self, matrix: Node) -> Node:
        gather, scatter = self._table_selection()
        return linear(matrix, (*self._ends.rows.shape, 1), gather, scatter)

    def dense(self, pairs: Node) -> Node:
        gather, scatter = self._table_selection()
        return linear(pairs, (self.items, *self._table_shape), scatter, gather)

    def matrix(self, values: Node) -> Node:
        return self.lifted(values)

    def fixed(self) -> Node:
        return lazy((*self._ends.rows.shape, 1), self._costs)

    def distances(self, points: Pair[Node], euclidean: bool, exponent: int) -> Node:
        gaps = self._at(points.rows, ROWS) - self._at(points.columns, COLUMNS)
        if not euclidean:
            signs = Node(gaps.shape, namespace(self.like).sign, [gaps], parents=())
            return total(gaps * signs, 2)
        squares = total(gaps * gaps, 2)
        return squares if exponent == 2 else power(squares, 0.5)


class Listing(Arcs):
    """The pairs of a sparse cost, which all items share. Its tables are functions of pairs."""

    def __init__(
        self,
        ends: Pair[np.ndarray],
        bins: Pair[int],
        like: Array,
        add_at: Callable[..., Array],
        costs: Array,
        offset: Array,
    ) -> None:
        items = offset.shape[0]
        arcs = len(ends.rows)
        each_item = ends.map(lambda end: np.broadcast_to(end, (items, arcs)))
        super().__init__(
            ends=each_item,
            bins=bins,
            like=like,
            add_at=add_at,
            costs=lambda: costs,
            table=(each_item.rows, (arcs, 1)),  # never read, since `lifted` and `dense` do nothing
        )
        self.offset = constant(offset[:, None, None])

    def lifted(self, matrix: Node) -> Node:
        return matrix

    def dense(self, pairs: Node) -> Node:
        return pairs

    def matrix(self, values: Node) -> Node:
        def costs() -> Array:
            return namespace(self.like).broadcast_to(finite_or(self._costs(), 0.0), values.shape)

        return Node(values.shape, costs, backward=lambda _, c: [c], parents=[values])

    def kernel(self, logs: Pair[Array], reg: float) -> Array:
        f = self._at(constant(logs.rows), ROWS).value
        g = self._at(constant(logs.columns), COLUMNS).value
        return capped_exp(self._costs() * (-1 / reg) + f + g)
