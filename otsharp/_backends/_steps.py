"""The optional fused steps. Their generic versions are the solver's own.

Each keeps its state, and every safeguard's decision, beside the data. So between two products with
the kernel the host only launches, and it need not look at every pass.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from .._base import Array
from ._backend import Matrix, Points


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


class FusedGradients(FusedRun, Protocol):
    """Conjugate gradients on the Schur system, from 0."""

    scaled: Array  # the next direction, times the scaling

    def step(self, columns: Array) -> None: ...

    def found(self) -> tuple[Array, Array]:
        """The solution and the residual."""


class WholeOptions(NamedTuple):
    rate: float  # 1 / reg
    tol: float
    aim: float
    max_iter: int
    rows_rate: float
    columns_rate: float
    faint: float
    extra_range: float  # of the potentials, beyond the cost's, over reg
    warm: bool
    symmetric: bool
    adjoint: int  # the passes that the sharp value's adjoint may take; 0 leaves it out


class FusedSteps(NamedTuple):
    # From the masses, psi, the rates, the faint marginal and the targets.
    ascent: Callable[
        [tuple[Array, Array], Array, tuple[float, float], float, np.ndarray], FusedAscent
    ]
    # From the scaling, the marginal, the right-hand side, the targets and a coarse correction.
    gradients: Callable[
        [Array, Array, Array, Array, Callable[[Array], Array] | None], FusedGradients
    ]
    # From the cost, a, b, a start, the adjoint's guess and the options, in units of reg:
    #   on the rows: their sums, log-sums, mean excess, and P v;
    #   on the columns: psi, the marginal, the excess, and the adjoint's v;
    #   for each item: the passes, the marginal error, <T, M>, and the adjoint's residual.
    # An unbalanced problem gets only psi, the passes and the error.
    solve_whole: Callable[
        [Matrix | Points, Array, Array, Array, Array, WholeOptions], tuple[Array, Array, Array]
    ]
