"""What the solver needs from a cost. Vectors are (items, bins); potentials are in units of reg."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from .._backends import Backend
from .._base import ROWS, Array, Side

if TYPE_CHECKING:
    from ._entries import Entries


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
    exact: bool = False  # whether it is right to rounding, whatever accuracy was asked for


class Cost(Protocol):
    """A batch of costs ``M``, each less an offset that leaves it non-negative."""

    backend: Backend
    shape: tuple[int, int]
    spread: float  # no less than the range of the finite entries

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

    def gains_from(self, n: int, m: int) -> bool:
        """Whether an ``n`` by ``m`` part of the cost is cheaper to solve on than the whole."""

    def explicit(self) -> "Entries":
        """The same cost, entry by entry."""

    def reduce(self, reg: float, g: Array, x: Array = None, w: Array = None) -> Sums:
        """The sums for the stacks ``x`` (items, k, m) and ``w`` (items, l, n)."""

    def kernel(self, reg: float, g: Array, a: Array, accuracy: float, floor: float) -> Kernel:
        """The kernel at ``g``, as the backends' `absorb` has it, on the rows where ``a > 0``."""


def facing(cost: Cost, side: Side) -> Cost:
    """The cost with ``side`` as its rows."""
    return cost if side is ROWS else cost.transposed()
