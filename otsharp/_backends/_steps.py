"""The optional fused steps. Their generic versions are the solver's own.

Each keeps its state, and every safeguard's decision, beside the data. So between two products with
the kernel the host only launches, and it need not look at every pass.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from .._base.types import Array
from ._operands import Matrix, Points


class FusedRun(Protocol):
    def expect(self, steps: float) -> None:
        """Say when the first look is likely to be worth its wait."""

    def due(self) -> bool:
        """Whether a look is likely to find an item finished, and so is worth its wait."""

    def busy(self) -> np.ndarray: ...


class FusedAscent(FusedRun, Protocol):
    """Anderson's steps with their safeguards, as `ascend` takes them."""

    scaling: Array  # of the next sweep

    def restart(self, anchor: Array, shift: Array) -> None:
        """Go on with a kernel that was built at ``anchor``."""

    def weights(self, row_sums: Array) -> Array:
        """For the second half of a sweep whose rows' marginal is not fixed."""

    def step(self, row_sums: Array | None, columns: Array) -> None:
        """Judge the sweep, and aim at the next. ``row_sums`` is None after `weights`."""

    def drifted(self) -> bool:
        """Whether an item needs a new kernel."""

    def found(self) -> tuple[Array, np.ndarray, np.ndarray]:
        """psi, the errors, and each item's passes."""

    def keep(self, items: np.ndarray) -> None: ...


class FusedConjugateGradients(FusedRun, Protocol):
    """Conjugate gradients on the Schur system, from 0."""

    scaled: Array  # the next direction, times the scaling

    def step(self, columns: Array) -> None: ...

    def found(self) -> Array: ...

    def is_finite(self) -> bool: ...


class WholeOptions(NamedTuple):
    """As `Settings` and `PlanOperator` have them. The kernels take them in this order."""

    inverse_reg: float
    tol: float
    stop_share: float
    max_iter: int
    kappa_a: float = 0.0
    kappa_b: float = 0.0
    marginal_floor: float = 0.0
    extra_range: float = 0.0  # of the potentials, beyond the cost's, over reg
    warm: bool = False
    symmetric: bool = False
    adjoint_budget: int = 0  # of passes. With 0 it is not solved


# What `solve_whole` stacks in its three results. The symbols are `CostSums`' and `Adjoint`'s. The
# adjoint is that of the Schur system, without an unbalanced problem's constant.
class WholeRows(NamedTuple):
    can_send: Array  # 1 or 0
    log_sums: Array
    shift: Array
    excess: Array
    averaged: Array


class WholeColumns(NamedTuple):
    psi: Array
    marginal: Array
    shift: Array
    excess: Array
    adjoint: Array


class WholeNumbers:
    passes, error, value, residual = range(4)


class FusedSteps(NamedTuple):
    # From the masses, psi, kappa, the marginal floor and the targets.
    ascent: Callable[
        [tuple[Array, Array], Array, tuple[float, float], float, np.ndarray], FusedAscent
    ]
    # From the scaling, the marginal, the right-hand side, the targets and a `Precondition`.
    conjugate_gradients: Callable[..., FusedConjugateGradients]
    # From the cost, a, b, a psi to start from, the adjoint's guess over reg, and the options. Gives
    # `WholeRows`, `WholeColumns` and `WholeNumbers`, each stacked, with costs in their own units.
    solve_whole: Callable[
        [Matrix | Points, Array, Array, Array, Array, WholeOptions], tuple[Array, Array, Array]
    ]
    # From one cost, the (items, k, m) histograms, their weights, psi, the options and the most
    # passes. The options are 1 / reg, the error to aim for, the one that is enough, and whether to
    # debias. It gives psi; the barycenters and their `Found.slopes`; the `Found.halves`; the
    # objectives; and the passes and errors. Costs are over reg, and lack their constants.
    project_whole: Callable[..., tuple[Array, ...]] | None = None
