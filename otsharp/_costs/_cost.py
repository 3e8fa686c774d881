"""What the solver needs from a cost. Vectors are (items, bins); potentials are in units of reg."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._backends import Backend, Logged, Matrix, Points, Triplets, Weighting
from .._base.arrays import full, precision, to_host
from .._base.caching import cached_property
from .._base.types import ROWS, Array, DType, Pair, Side


class Operand(NamedTuple):
    """The name of an array argument, and how its axes are read.

    A histogram has a ``side``. An array that is neither a histogram nor a part of the cost, such as
    ``reg``, has a ``depth``: the number of its last axes that are not batch axes.
    """

    name: str
    side: Side | None = None
    depth: int | None = None


COST = Operand("cost")  # the matrix, whether or not it is stored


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
    skips: bool = False  # whether a GPU's product reads nothing for an item that has finished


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


class Cost(ABC):
    """A batch of cost matrices ``M``, known by what they do to vectors.

    Every method works on ``M - offset``, which is not negative between bins that have mass. A new
    cost needs the abstract methods, and may improve on the others. A `Kind` that can form its
    matrix needs no new one: see `Chain`.
    """

    backend: Backend
    shape: tuple[int, int]
    range: float  # no less than the greatest finite entry minus the least
    offset: Array | float = 0.0  # (items,), or (1,) for a cost that all items share

    @abstractmethod
    def transposed(self) -> "Cost": ...

    @abstractmethod
    def take(self, *items: np.ndarray) -> "Cost":
        """Some items, as one list of rows for each entry of `Costs.batches`.

        A cloud has two, since its x may be shared where its y is not. A single list serves for all.
        """

    @abstractmethod
    def reduce(self, reg: float, g: Array, x: Array = None, w: Array = None) -> Sums:
        """One exact pass: the `Sums` for the stacks ``x`` (items, k, m) and ``w`` (items, l, n)."""

    @abstractmethod
    def kernel(self, reg: float, g: Array, a: Array, accuracy: float, floor: float) -> Kernel:
        """What the solver iterates on. It must be right on the rows where ``a > 0``.

        Its entries may have the relative error ``accuracy``, and be 0 under ``exp(floor)``.
        """

    @abstractmethod
    def cheapest(self, g: Array, k: int) -> tuple[Array, Array]:
        """For each row, k columns with a small ``M_ij - g_j``, and their costs: (items, k, n).

        The first is the least of all. The others need only be near it.
        """

    @abstractmethod
    def explicit(self) -> "Explicit":
        """The same cost, entry by entry."""

    # The capabilities.

    dropped = 0.0  # no less than the share of a row or a column that `reduce` leaves out
    can_gather = False  # whether an `Explicit.restricted` part is never slower than the whole

    @cached_property
    def work(self) -> float:
        """The time of one product with one item's kernel, in entries of a stored matrix."""
        return math.prod(self.shape)

    @cached_property
    def footprint(self) -> int:
        """The entries that one item's kernel may store."""
        return math.prod(self.shape)

    def is_cheaper_on(self, n: int, m: int) -> bool:
        """Whether an ``n`` by ``m`` part of the cost is quicker to solve on than the whole."""
        return False

    def whole(self, items: int) -> Matrix | Points | None:
        """The cost as the whole-problem kernel takes it, if that should solve so many items."""
        return None

    def coarser(self, a: Array, b: Array, reg: float) -> Coarse | None:
        """A smaller problem to start from."""
        return None

    def apply(self, reg: float, g: Array, x: Array) -> Array:
        """The ``rows`` of `reduce`, for a stack that may be tall."""
        return self.reduce(reg, g, x).rows

    def on_supports(self, has_mass: Pair[Array]) -> "Cost":
        """The same cost, with each item's offset at its least entry between bins that have mass.

        The entries of other bins may then be negative. Distances have no offset to move.
        """
        return self


class Explicit(Cost):
    """A cost whose single entries can be had."""

    within_range = False  # whether all are known to be at most `range`, and none is inf

    def explicit(self) -> "Explicit":
        return self

    @abstractmethod
    def restricted(self, rows: Array, columns: Array) -> "Explicit":
        """The cost between each item's chosen ``rows`` and ``columns``."""

    @abstractmethod
    def band(self, rows: slice) -> "Explicit":
        """A run of rows against all columns."""

    @abstractmethod
    def weigh(
        self, reg: float, weighting: Weighting, floor: float | None = None, dtype: DType = None
    ) -> Array:
        """The matrix of a `Weighting`, without the entries whose exponent is under ``floor``."""

    def matrices(self, like: Array) -> Array:
        """``M`` itself, with its offset, for one item or for as many as ``like`` has."""
        rows = full((like.shape[0], self.shape[0]), 0.0, like)
        columns = full((like.shape[0], self.shape[1]), 0.0, like)
        # `weigh` gives each entry times exp(-entry / reg), which at so large a reg is 1.
        largest = 1e305 if precision(like).eps < 1e-10 else 1e37
        reg = min(1e40 * self.range or math.inf, largest)
        entries = self.weigh(reg, Weighting(rows, columns, rows, columns, slope=rows[:, 0] - 1))
        return entries if isinstance(self.offset, float) else entries + self.offset[:, None, None]

    def allowed(self, item: int, like: Array) -> Array:
        """On the host, which pairs are not forbidden: a boolean matrix, dense or SciPy's CSR."""
        return to_host(self.matrices(like)[item, ...] < math.inf)

    def vjp_matrix(self, operand: Operand, weights: Array) -> Array:
        """The gradient of ``<weights, M>`` in one of the cost's arrays, which by default is M."""
        return weights

    def vjp(self, operand: Operand, reg: float, weighting: Weighting) -> Array:
        """`vjp_matrix` for the matrix of a `Weighting`, which a large cost need not form."""
        return self.vjp_matrix(operand, self.weigh(reg, weighting))


def oriented(cost: Cost, side: Side) -> Cost:
    """The cost with ``side`` as its rows."""
    return cost if side is ROWS else cost.transposed()


def offsets_on_host(cost: Cost, like: Array) -> np.ndarray:
    """One for each item of ``like``."""
    return to_host(cost.offset + 0.0 * like[:, 0]).astype(float)
