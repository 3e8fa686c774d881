"""What the solver needs from a cost. Vectors are (items, bins); potentials are in units of reg."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .._backends import Backend, Logged, Matrix, Points, Triplets, Weighting
from .._base.types import ROWS, Array, DType, Pair, Side


class Operand(NamedTuple):
    """An array argument. Histograms have a ``side``.

    One that is no part of the problem itself, such as ``reg``, has the ``depth`` of its core axes.
    """

    name: str
    side: Side | None = None
    depth: int | None = None


class Sums(NamedTuple):
    """Exact products with ``P = softmax_j(g_j - M_ij / reg)`` and with ``P⊙M``."""

    log_sums: Array  # of each row, before it is normalised
    rows: Array  # P x
    rows_costed: Array
    columns: Array  # Pᵀ w
    columns_costed: Array


class Kernel(NamedTuple):
    """``K = exp(g_j - M_ij / reg - shift_i)``, whose rows sum to about 1 or more."""

    shift: Array
    product: Callable[[Array, Array, int], tuple[Array, Array]]  # as the backends' `product`
    lossless: bool = False  # whether it is right to rounding, whatever accuracy was asked for
    stored: Array = None  # what the backend's `absorb` gave
    nbytes: float = 0
    logged: Logged | None = None  # as the backends have it
    # Given w, what ``diag(w) K`` sends from groups of near rows to each column.
    flows: Callable[[Array], "Flows"] | None = None
    blocks: "Blocks | None" = None
    # The entries over a floor, if they are few. Each row may have a factor of its own.
    sparse: Callable[[float], Triplets | None] | None = None
    skips: bool = (
        False  # whether a GPU's product with it reads nothing for an item that has finished
    )


class Flows(NamedTuple):
    """A sparse matrix on the host."""

    sources: np.ndarray  # groups of rows
    columns: np.ndarray
    amounts: np.ndarray
    groups: np.ndarray  # for each column, its group of near columns


class Blocks(NamedTuple):
    """For columns on a grid, where the plan links only near nodes."""

    sides: Sequence[int]
    heights: Sequence[int]  # the nodes of a block along each axis


class Coarse(NamedTuple):
    """A smaller problem, whose solution is a good start."""

    name: str
    cost: "Cost"
    a: Array
    b: Array
    reg: float  # the least at which it looks like the fine problem
    # From the coarse rows' potential f / reg, the log-sums over them for each fine column.
    lift: Callable[[Array], Array]
    lightest: float | None = None  # of b's positive masses, if the host knows it


class Cost(Protocol):
    """A batch of costs ``M``, each less an offset that leaves it non-negative."""

    backend: Backend
    shape: tuple[int, int]
    dropped: float  # no less than the share of a row or a column that `reduce` leaves out

    @property
    def range(self) -> float:
        """No less than the range of the finite entries."""

    @property
    def offset(self) -> Array | float: ...

    @property
    def work(self) -> float:
        """The cost of one product with one item's kernel, in entries of a stored matrix."""

    @property
    def footprint(self) -> int:
        """The entries that one item's kernel may store."""

    def transposed(self) -> "Cost": ...

    def take(self, *items: np.ndarray) -> "Cost":
        """Some items: by one list for all of its arrays, or by one for each."""

    def is_cheaper_on(self, n: int, m: int) -> bool:
        """Whether an ``n`` by ``m`` part of the cost is cheaper to solve on than the whole."""

    def whole(self, items: int) -> Matrix | Points | None:
        """As a primitive takes it, if solving this many items one by one would pay."""

    def coarser(self, a: Array, b: Array, reg: float) -> Coarse | None: ...

    def explicit(self) -> "Explicit":
        """The same cost, entry by entry."""

    def reduce(self, reg: float, g: Array, x: Array = None, w: Array = None) -> Sums:
        """The sums for the stacks ``x`` (items, k, m) and ``w`` (items, l, n)."""

    def cheapest(self, g: Array, k: int) -> tuple[Array, Array]:
        """As the backends have it. The first is the least; the others need only be near it."""

    def apply(self, reg: float, g: Array, x: Array) -> Array:
        """The ``rows`` of `reduce`, for a stack that may be tall."""

    def kernel(self, reg: float, g: Array, a: Array, accuracy: float, floor: float) -> Kernel:
        """The kernel at ``g``, as the backends' `absorb` has it, on the rows where ``a > 0``."""


class Explicit(Cost, Protocol):
    """A cost whose single entries can be had."""

    @property
    def within_range(self) -> bool:
        """Whether all are known to be at most `range`: none is inf, and the least is 0."""

    def restricted(self, rows: Array, columns: Array) -> "Explicit":
        """The cost between each item's chosen ``rows`` and ``columns``."""

    def band(self, rows: slice) -> "Explicit":
        """A run of rows against all columns."""

    def weigh(
        self, reg: float, weighting: Weighting, floor: float | None = None, dtype: DType = None
    ) -> Array:
        """The matrix of a `Weighting`, without the entries whose exponent is under ``floor``."""

    def vjp_matrix(self, operand: Operand, weights: Array) -> Array:
        """The gradient of ``<weights, M>`` in one of the cost's arrays."""

    def vjp(self, operand: Operand, reg: float, weighting: Weighting) -> Array:
        """`vjp_matrix` for the matrix of a `Weighting`."""

    def vjp_product(
        self, operand: Operand, reg: float, weighting: Weighting, factors: Pair[Array]
    ) -> Array:
        """`vjp`, with that matrix times ``rowsᵀ columns`` of the (items, k, bins) factors."""


def oriented(cost: Cost, side: Side) -> Cost:
    """The cost with ``side`` as its rows."""
    return cost if side is ROWS else cost.transposed()
