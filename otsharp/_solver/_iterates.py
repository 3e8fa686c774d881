"""What passes between a dual problem and the methods that maximise it. Shapes are (items, ...)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from .._base.types import Array, Pair
from .._costs import Cost


def stop_share_for(tol: float) -> float:
    """A loose tol leaves its error along the slowest directions, which a gradient feels most."""
    return 0.1 if tol > 5e-5 else 0.75


class Settings(NamedTuple):
    """When to stop. With no iterations at all, the start is only evaluated."""

    tol: float
    max_iter: int
    report: Callable[[float], None] | None = None  # told the error now and then
    stop_share: float = 0.75  # of tol, at which iterations stop. The rest is for the kernel's error
    adjoint: int = 0  # if the sharp value's adjoint will be wanted, the passes that it may take


@dataclass(slots=True)
class Iterate:
    """A potential, and what one pass over the kernel tells about it."""

    psi: Array  # (m)
    residual: Array  # (m): Sinkhorn's step from psi, which is 0 at the solution
    error: Array  # the 1-norm of the marginal's error
    objective: Array  # the dual, less a constant that holds for as long as the kernel does
    drift: Array  # the range of psi's move since the kernel was built


@dataclass(slots=True)
class Sweep(Iterate):
    """With the plan itself: ``T = diag(rows / row_sums) K diag(scaling)``."""

    scaling: Array  # (m)
    row_sums: Array  # (n): K scaling
    marginal: Array  # (m): Tᵀ1
    rows: Array  # (n): T1
    wanted: Array  # (m): what the marginal should be


class DualProblem(Protocol):
    """A batch of concave duals in one potential: a `PlanOperator`, or a barycenter's plans."""

    cost: Cost
    reg: float
    accuracy: float  # the relative error that the kernel's sums may have
    kappa: Pair[float]  # reg / rho on each side, or 0 where the marginal is held
    potential_range: float  # about, in the cost's units

    @property
    def b(self) -> Array:
        """The masses under which psi is centred."""

    def norm(self) -> Array:
        """The weight of each entry of psi in the length of a step."""

    def sweep(self, psi: Array) -> Iterate:
        """One pass, over the present kernel if there is one."""

    def absorb(self, psi: Array) -> Iterate:
        """One pass, over a new kernel that is built at ``psi``."""

    def release(self) -> None:
        """Give up the kernel. It must go whenever the potentials move on without it."""

    def at(self, reg: float, accuracy: float) -> Self:
        """The same problems at another ``reg``. This one gives up its kernel's memory."""

    def take(self, items: np.ndarray) -> Self: ...
