"""The pairs of bins that a formula runs over, and the operations between them and the bins.

    outer(u, v)_ij = Σ_k u_ik v_jk        product(w, v)_ik = Σ_j w_ij v_jk

are each other's derivatives. Functions of pairs are added and multiplied like any other nodes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from .._base.arrays import finite_or, from_host, full, namespace
from .._base.types import COLUMNS, ROWS, SIDES, Array, Pair, Shape, Side
from ._node import Node, capped_exp, constant, lazy, linear, power, total


class Space(ABC):
    """A cost's `Kind` writes its formula with `matrix`, `fixed` or `distances`: M - offset."""

    def __init__(self, items: int, bins: Pair[int], like: Array) -> None:
        self.items, self.bins, self.like = items, bins, like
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
    def matrix(self, values: Node) -> Node: ...

    @abstractmethod
    def fixed(self) -> Node:
        """The cost as it is, with no derivative."""

    @abstractmethod
    def distances(self, points: Pair[Node], euclidean: bool, exponent: int) -> Node:
        """``‖x - y‖ ** exponent``, in the Euclidean norm or else in L1."""

    def bilinear(self, rows: Node, columns: Node) -> Node:
        """A cost that is their `outer`, but for terms in one index."""
        return self.outer(rows, columns)

    def spread(self, values: Node, side: Side = ROWS) -> Node:
        """One number for each bin of a side, or for each item, as a function of pairs."""
        return self.outer(*Pair(values, self.one).oriented(side))

    def kernel(self, logs: Pair[Array], reg: float) -> object:
        """The value of ``exp(rows_i + columns_j - M_ij / reg)``. An exact plan's arcs have none."""
        raise NotImplementedError

    def gibbs(self, value: object, logs: Pair[Node], cost: Node, inverse_reg: Node) -> Node:
        """The same as a function of its terms, from the `kernel` that the solver has found."""
        exponent = self.spread(logs.rows) + self.spread(logs.columns, COLUMNS)
        exponent -= cost * self.spread(inverse_reg)
        return Node(exponent.shape, lambda: value, (), lambda node, c: [c * node], [exponent])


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
        self._ends, self._add_at, self._costs = ends, add_at, costs
        self._places, self._table = table

    def _selection(self, places: np.ndarray, size: int, k: int) -> tuple[Callable[..., Array], ...]:
        """Taking each item's places out of (items, size, k) values, and its transpose."""
        xp, items = namespace(self.like), self.items
        flat = from_host((places + size * np.arange(items)[:, None]).ravel(), self.like)

        def gather(values: Array) -> Array:
            whole = xp.reshape(xp.broadcast_to(values, (items, size, k)), (-1, k))
            return xp.reshape(xp.take(whole, flat, axis=0), (items, -1, k))

        def scatter(terms: Array) -> Array:
            zeros = full((k, items * size), 0.0, self.like)
            found = self._add_at(zeros, flat, xp.reshape(terms, (-1, k)).mT)
            return xp.reshape(found.mT, (items, size, k))

        return gather, scatter

    def _at(self, values: Node, side: Side) -> Node:
        k, places = values.shape[2], self._ends.on(side)
        if values.shape != (shape := (self.items, self.bins.on(side), k)):
            # Broadcast by a sum, whose derivative adds up what the items or the bins share.
            values = values + constant(full(shape, 0.0, self.like))
        return linear(values, (*places.shape, k), *self._selection(places, self.bins.on(side), k))

    def outer(self, rows: Node, columns: Node) -> Node:
        return total(self._at(rows, ROWS) * self._at(columns, COLUMNS), 2)

    def product(self, pairs: Node, values: Node, side: Side = ROWS) -> Node:
        size, k = self.bins.on(side), values.shape[2]
        gather, scatter = self._selection(self._ends.on(side), size, k)
        return linear(pairs * self._at(values, side.other), (self.items, size, k), scatter, gather)

    def _entries(self) -> tuple[Callable[[Array], Array], ...]:
        xp, (n, m) = namespace(self.like), self._table
        gather, scatter = self._selection(self._places, n * m, 1)
        return (
            lambda matrix: gather(xp.reshape(matrix, (-1, n * m, 1))),
            lambda terms: xp.reshape(scatter(terms), (-1, n, m)),
        )

    def lifted(self, matrix: Node) -> Node:
        return linear(matrix, (*self._ends.rows.shape, 1), *self._entries())

    def dense(self, pairs: Node) -> Node:
        return linear(pairs, (self.items, *self._table), *self._entries()[::-1])

    def matrix(self, values: Node) -> Node:
        return self.lifted(values)

    def fixed(self) -> Node:
        return lazy((*self._ends.rows.shape, 1), self._costs)

    def distances(self, points: Pair[Node], euclidean: bool, exponent: int) -> Node:
        x, y = map(self._at, points, SIDES)
        gaps = x - y
        if not euclidean:
            return total(gaps * Node(gaps.shape, namespace(self.like).sign, [gaps], parents=()), 2)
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
        shape = offset.shape[0], len(ends.rows)
        each = ends.map(lambda x: np.broadcast_to(x, shape))
        super().__init__(each, bins, like, add_at, lambda: costs, (each.rows, (shape[1], 1)))
        self.offset = constant(offset[:, None, None])

    def lifted(self, matrix: Node) -> Node:
        return matrix

    def dense(self, pairs: Node) -> Node:
        return pairs

    def matrix(self, values: Node) -> Node:
        def costs() -> Array:
            return namespace(self.like).broadcast_to(finite_or(self._costs(), 0.0), values.shape)

        return Node(values.shape, costs, (), lambda _, c: [c], [values])

    def kernel(self, logs: Pair[Array], reg: float) -> Array:
        f, g = (self._at(constant(x), side).value for x, side in zip(logs, SIDES))
        return capped_exp(self._costs() * (-1 / reg) + f + g)
