"""What differs between entropic and exact transport before anything is solved."""

from abc import ABC, abstractmethod

from .._base.arrays import least, to_host
from .._base.libraries import Rounding
from .._base.types import Scalar
from .._costs import WIDE, Cost, Costs, Stored

MAX_ITER = 50_000


class Method(ABC):
    """`ENTROPIC` or `EXACT`. The `Solved` of each has all that differs after that."""

    default_max_iter: int
    state_vectors: int  # of one number for each bin, in a solution's state
    is_blurred: bool  # whether a side's loss to itself may be over its cost of staying in place
    pickle_format: int  # the oldest that can hold its solutions

    def __reduce__(self) -> str:
        """A Dask worker's copy must be the one that it has itself."""
        return type(self).__name__.strip("_").upper()

    @abstractmethod
    def reg(self, stored: Scalar) -> Scalar:
        """As a call takes it. JAX may have made an array of the one that a solution stored."""

    @abstractmethod
    def require_sparse_plan(self) -> None: ...

    @abstractmethod
    def tol(self, asked: float | None, rounding: Rounding) -> float:
        """The bound on the marginal error, for results that are rounded so."""

    @abstractmethod
    def cost_accuracy(self, reg: float, tol: float) -> tuple[float, float]:
        """The reg and the tol that a cost is loaded for, which say what shortcuts it may take."""

    @abstractmethod
    def require_usable(self, reg: float, cost: Cost) -> None: ...

    @abstractmethod
    def footprint(self, costs: Costs) -> int:
        """The entries that are stored for one item."""

    @abstractmethod
    def minds_padding(self, cost: Cost, reg: float) -> bool:
        """Whether it would do harm if empty bins had set the cost's offset and range."""

    @abstractmethod
    def pads_supports(self, cost: Cost) -> bool:
        """Whether each item of a chunk takes as long as the one with the most bins."""


def _default_tol(rounding: Rounding) -> float:
    return 1e-8 if rounding.double else 1e-5


class _Entropic(Method):
    default_max_iter = MAX_ITER
    state_vectors = 1  # the potentials
    is_blurred = True
    pickle_format = 2

    def reg(self, stored: Scalar) -> Scalar:
        return stored

    def require_sparse_plan(self) -> None:
        raise ValueError("Only an exact plan, at reg=0, is sparse. Use `plan` or `apply`.")

    def tol(self, asked: float | None, rounding: Rounding) -> float:
        return asked or _default_tol(rounding)

    def cost_accuracy(self, reg: float, tol: float) -> tuple[float, float]:
        return reg, tol

    def require_usable(self, reg: float, cost: Cost) -> None:
        if not (reg > 1e-300 and cost.range / reg < 1e300):
            raise ValueError(f"reg={reg} is so small that cost / reg overflows. Raise it.")

    def footprint(self, costs: Costs) -> int:
        return costs.cost.footprint

    def minds_padding(self, cost: Cost, reg: float) -> bool:
        return cost.range > WIDE * reg

    def pads_supports(self, cost: Cost) -> bool:
        return True


class _Exact(Method):
    default_max_iter = 1 << 60  # pivots
    state_vectors = 3  # the duals, the parents and the flows
    is_blurred = False
    pickle_format = 3

    def reg(self, stored: Scalar) -> Scalar:
        return 0.0

    def require_sparse_plan(self) -> None:
        """A vertex has fewer than n + m entries."""

    def tol(self, asked: float | None, rounding: Rounding) -> float:
        """The plan is right to rounding, whatever was asked."""
        return _default_tol(rounding)

    def cost_accuracy(self, reg: float, tol: float) -> tuple[float, float]:
        """These rule out every shortcut."""
        return 1.0, 1e-12

    def require_usable(self, reg: float, cost: Cost) -> None:
        """Any cost will do."""

    def footprint(self, costs: Costs) -> int:
        is_sorted = costs.positions is not None and costs.positions.is_line
        return 0 if is_sorted else costs.cost.footprint

    def minds_padding(self, cost: Cost, reg: float) -> bool:
        # The simplex needs no range of a matrix, and an offset of 0 or more costs it no digits.
        return not (isinstance(cost, Stored) and least(to_host(cost.offset)) >= 0)

    def pads_supports(self, cost: Cost) -> bool:
        return not isinstance(cost, Stored)  # out of which the simplex picks each item's bins


ENTROPIC, EXACT = _Entropic(), _Exact()


def method_for(reg: float | None, is_unbalanced: bool = False) -> Method:
    """A reg that is an array, and so None here, is always positive."""
    if reg != 0:
        return ENTROPIC
    if is_unbalanced:
        raise ValueError(
            "unbalanced needs a positive reg. For an exact plan that leaves some mass out, "
            "keep reg=0 and give `mass` in its place."
        )
    return EXACT
