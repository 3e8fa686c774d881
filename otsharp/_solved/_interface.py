"""What can be asked of a solved problem, whichever method solved it.

Every array is on the device, has a row for each item, and is at the caller's mass and on the
caller's bins. A *table* has one number for each pair, as the problem's `Table` lays it out.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .._base.caching import cached_property
from .._base.types import SIDES, Array, DType, Namespace, Pair, Side
from .._costs import Cost, Operand, Table
from .._graph import Node, Space
from .._inputs import MOVED, Problem
from .._solver import Settings
from ._border import through_border

# The *kl* loss is the regularized one less reg (Σ a log a + Σ b log b). The divergence is made of
# it, since those sums cancel there, and their gradients are infinite at an empty bin.
Term: TypeAlias = Literal["sharp", "regularized", "kl"]
Restore: TypeAlias = Callable[[Problem, Settings], "Solved"]


class Convergence(NamedTuple):
    """On the host."""

    error: np.ndarray  # of the marginals
    is_met: np.ndarray
    steps: np.ndarray


class Shortfall(NamedTuple):
    """A measure that is over its bound for some items, and the words to warn with."""

    stage: str
    measure: str
    errors: np.ndarray  # of every item
    tol: float
    advice: str
    ran_out: bool = False  # of steps, which is the first thing to advise on
    spoils: bool = False  # whether an error that is NaN means that no result can be trusted


class NewPoints(NamedTuple):
    """What `Solved.map` is asked about. The points are (items, count, d)."""

    points: Array
    cost: Cost  # from those to the columns
    places: Pair[Array]  # of the rows and of the columns


class Variables(NamedTuple):
    """All that a solution depends on, as nodes. A side that is held has a price that is unused."""

    masses: Pair[Node]  # with the border, if there is one
    cost: Callable[[Space], Node]  # between the caller's bins
    reg: Node
    prices: Pair[Node]
    needs_light_bins: bool = False  # whether the result depends on even the lightest bins' logs


class Formula(ABC):
    """A solution as a function of its `Variables`, which `_graph` can differentiate."""

    space: Space  # whose pairs the plan is a function of

    @abstractmethod
    def loss(self, term: Term) -> Node: ...

    @abstractmethod
    def plan(self) -> Node:
        """As a function of the pairs of the caller's bins, which leave out a border."""

    @abstractmethod
    def log_plan(self) -> Node:
        """As a function of pairs. Where the true one is -inf, it stands for nothing."""

    @abstractmethod
    def potential(self, side: Side) -> Node: ...

    @abstractmethod
    def map(self, new: NewPoints, cost: Callable[[Space], Node], places: Node) -> Node:
        """``cost`` is the formula of ``new.cost``, and ``places`` are the columns'."""

    def entry_masses(self) -> Node:
        """Only if `Method.require_sparse_plan` has passed."""
        raise NotImplementedError


class Solved(ABC):
    problem: Problem
    xp: Namespace  # of the device
    is_restored = False  # whether an earlier call solved it, and so has warned of its error

    @cached_property
    def table(self) -> Table:
        return self.problem.make_table(self.problem.cost)

    def table_dtype(self) -> DType:
        """A table is made in the dtype that it is returned in, since it is large."""
        like = self.problem.masses.rows.shares
        return like.dtype if self.problem.accuracy.rounding.double else self.xp.float32

    # The losses.

    @abstractmethod
    def loss(self, term: Term) -> Array: ...

    def marginal_term(self) -> Array | float:
        """What the balanced sharp loss lacks at mass 1, to first order, for its marginal error."""
        return 0.0

    def loss_gradient(
        self, term: Term, operand: Operand, scale: Array = None, finite: bool = False
    ) -> Array:
        """That of each item's loss, times its ``scale``.

        In a histogram it has yet to be `anchored`. With ``finite``, the -inf that "regularized" has
        at an empty bin is a large number, since autograd would multiply it by 0.
        """
        if not operand.side and operand != MOVED:
            return self._in_cost_or_reg(term, operand, scale)
        if self.problem.has_border:
            value = self.loss(term)

            def with_border(side: Side) -> Array:
                return self._anchored(side, self._in_masses(term, side, finite), term, value)

            gradient = through_border(SIDES.map(with_border), operand)
        else:
            assert operand.side
            gradient = self._in_masses(term, operand.side, finite)
        if scale is None:
            return gradient
        return gradient * (scale[:, None] if operand.side else scale)

    def anchored(self, side: Side, gradient: Array, loss: str, value: Array) -> Array:
        """Where the totals must be equal, a gradient in the masses has a free constant. Fix it."""
        return gradient if self.problem.has_border else self._anchored(side, gradient, loss, value)

    @abstractmethod
    def _in_masses(self, term: Term, side: Side, finite: bool) -> Array: ...

    @abstractmethod
    def _in_cost_or_reg(self, term: Term, operand: Operand, scale: Array) -> Array: ...

    @abstractmethod
    def _anchored(self, side: Side, gradient: Array, loss: str, value: Array) -> Array: ...

    # The plan.

    @abstractmethod
    def potential(self, side: Side) -> Array: ...

    @abstractmethod
    def plan(self) -> Array:
        """As a table."""

    @abstractmethod
    def log_plan(self) -> Array: ...

    @abstractmethod
    def apply(self, side: Side, values: Array) -> Array:
        """The plan times (items, bins, k) ``values``, with a result for each bin of ``side``."""

    @abstractmethod
    def map(self, new: NewPoints) -> Array:
        """The mean place that each point is sent to."""

    @abstractmethod
    def sample(self, draws: np.ndarray) -> Pair[np.ndarray]:
        """Pairs of bins, on the host, from uniform ``draws`` of shape (items, 2, count)."""

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `Solution.entries` has them, on the host. As for `Formula.entry_masses`."""
        raise NotImplementedError

    # Derivatives. The formula has all of them. The others are quicker ways to the commonest.

    @abstractmethod
    def formula(self, variables: Variables) -> Formula: ...

    @abstractmethod
    def plan_gradients(self, cotangent: Array, operands: Sequence[Operand]) -> list[Array]:
        """Those of ``<cotangent, plan>``. None stands for zeros."""

    def hessian_product(self, term: Term, side: Side, direction: Array) -> Array | None:
        """That of a loss in one side's masses, if there is a quicker way than the formula."""
        return None

    def ordinary_bins(self, side: Side) -> Array:
        """Those that a derivative in the masses is centred over."""
        return self.problem.masses.on(side).shares > 0

    # How it went, and what is left of it afterwards.

    @abstractmethod
    def convergence(self) -> Convergence: ...

    @abstractmethod
    def shortfalls(self) -> list[Shortfall]:
        """Of the solve, and of every linear solve since."""

    @abstractmethod
    def state(self) -> Array:
        """As ``_state.py`` describes it, in one part."""

    @abstractmethod
    def kept(self) -> Restore:
        """What makes this again for the same problem, with no work. It holds only vectors."""
