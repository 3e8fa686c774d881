"""The optional fused steps, with the contracts of otsharp's `FusedSteps`."""

import functools
from collections.abc import Callable

import numpy as np

from .. import layout
from .._types import Array, Cost, Value
from ..layout import ADVANCE, BOTH, RESTART, WEIGH
from ..tuning import ANDERSON_DEPTH, DONE, DRIFTED
from ._launch import launch
from .kernels import kernel
from .primitives import pack

_c = np.ascontiguousarray
_NONE = np.empty((0, 0))


class _States:
    """One row for each item, with the numbers and the vectors that `layout` names."""

    def __init__(self, shape: tuple[int, ...], depth: int, target: Array) -> None:
        items, m = shape
        self._width = m
        self._padded = layout.padded(m)
        self._states = np.empty((items, layout.state_size(m, depth)))
        self._states[:, : layout.HEAD + layout.COLUMN_VECTORS * self._padded] = 0
        self._states[:, layout.TARGET] = target
        self._status = self._states[:, layout.STATUS]

    def _vector(self, k: int) -> np.ndarray:
        first = layout.HEAD + k * self._padded
        return self._states[:, first : first + self._width]

    def expect(self, steps: float) -> None:
        pass

    def due(self) -> bool:
        return True

    def busy(self) -> np.ndarray:
        return self._status != DONE


class Ascent(_States):
    def __init__(
        self,
        masses: tuple[Array, Array],
        psi: Array,
        kappa: tuple[float, float],
        least_marginal: float,
        target: Array,
    ) -> None:
        a, b = masses
        items, n = a.shape
        kappa_a, kappa_b = kappa
        self._depth = min(ANDERSON_DEPTH, psi.shape[1])
        super().__init__(psi.shape, self._depth, target)
        self._rows = np.zeros((items, layout.ROW_VECTORS, layout.padded(n)))
        self._rows[:, layout.ROW_MASS, :n] = a
        self._vector(layout.MASS)[:] = b
        self._vector(layout.PSI)[:] = psi
        self._states[:, layout.KAPPA_A] = kappa_a
        self._states[:, layout.KAPPA_B] = kappa_b
        self._states[:, layout.FLOOR] = least_marginal
        self._states[:, layout.TRUST] = 1
        self._states[:, layout.MILESTONE] = np.inf
        self._weights = np.zeros((items, n))
        self.scaling = np.ones(psi.shape)
        self._rows_move = bool(kappa_a)

    def _run(self, phase: int, sums: Array = _NONE, columns: Array = _NONE) -> None:
        items, n = self._weights.shape
        arguments = (
            phase,
            self._depth,
            _c(sums),
            _c(columns),
            self._states,
            self._rows.reshape(items, -1),
            self._weights,
            self.scaling,
        )
        launch(kernel("ascend"), arguments, items, n=1, work=20 * self._padded + 2 * n)

    def restart(self, anchor: Array, shift: Array) -> None:
        self._vector(layout.ANCHOR)[:] = anchor
        if self._rows_move:
            # A row with no entries has the shift -inf, and the kernel wants finite numbers.
            self._rows[:, layout.SHIFT, : shift.shape[1]] = np.maximum(shift, -1e300)
        self._run(RESTART)

    def weights(self, row_sums: Array) -> Array:
        self._run(WEIGH, row_sums)
        return self._weights

    def step(self, row_sums: Array, columns: Array) -> None:
        if row_sums is None:
            self._run(ADVANCE, _NONE, columns)
        else:
            self._run(BOTH, row_sums, columns)

    def drifted(self) -> bool:
        return bool(self._status.max() == DRIFTED)

    def found(self) -> tuple[Array, np.ndarray, np.ndarray]:
        numbers = self._states[:, : layout.HEAD].copy()
        return (
            self._vector(layout.PSI).copy(),
            numbers[:, layout.ERROR],
            numbers[:, layout.PASSES].astype(int),
        )

    def keep(self, items: np.ndarray) -> None:
        self._states = self._states[items]
        self._rows = self._rows[items]
        self._weights = self._weights[items]
        self.scaling = self.scaling[items]
        self._status = self._states[:, layout.STATUS]


class ConjugateGradients(_States):
    def __init__(
        self,
        scaling: Array,
        marginal: Array,
        right: Array,
        target: Array,
        precondition: Callable[[Array], Array] | None,
    ) -> None:
        super().__init__(right.shape, depth=0, target=target)
        self._vector(layout.SCALING)[:] = scaling
        self._vector(layout.MARGINAL)[:] = marginal
        self._vector(layout.CG_RESIDUAL)[:] = right
        self.scaled = np.zeros(right.shape)
        self._precondition = precondition
        self._run(ADVANCE, precondition(right) if precondition else _NONE)

    def _run(self, phase: int, columns: Array) -> None:
        arguments = phase, _c(columns), self._states, self.scaled
        launch(kernel("iterate"), arguments, len(self._states), n=1, work=4 * self._padded)

    def step(self, columns: Array) -> None:
        if self._precondition:
            self._run(WEIGH, columns)
            self._run(ADVANCE, self._precondition(self._vector(layout.CG_RESIDUAL)))
        else:
            self._run(BOTH, columns)

    def found(self) -> Array:
        return self._vector(layout.SOLUTION).copy()

    def is_finite(self) -> bool:
        return bool(np.isfinite(self._vector(layout.SOLUTION)).all())


_whole_scratch_size = functools.lru_cache(256)(layout.whole_scratch_size)


def solve_whole(
    cost: Cost,
    a: Array,
    b: Array,
    start: Array,
    guess: Array,
    options: tuple[float, ...],
) -> tuple[Array, Array, Array]:
    source, n, m = pack(cost)
    items = len(a)
    rows = np.zeros((5, items, n))
    columns = np.zeros((5, items, m))
    numbers = np.zeros((4, items))
    if start is not None:
        columns[layout.START] = start
    if guess is not None:
        columns[layout.GUESS] = guess
    launch(
        kernel("solve_whole"),
        arguments=(source, _c(a), _c(b), tuple(map(float, options)), rows, columns, numbers),
        items=items,
        n=1,
        work=60 * n * m + 2000,  # about that of a usual solve, to decide on threads
        tile=m,
        scratch=_whole_scratch_size(n, m),
    )
    return rows, columns, numbers


def project_whole(
    cost: Cost,
    histograms: Array,
    weights: Array,
    psi: Array,
    options: Value,
    budget: int,
) -> tuple[Array, ...]:
    source, n, m = pack(cost)
    items, k = weights.shape
    results = (
        np.array(psi),  # a copy, which the kernel moves to the solution
        np.empty((2, items, n)),  # the barycenters and their slopes
        np.empty((items, k + 1)),  # the halves
        np.empty((items, budget)),  # the objectives
        np.empty((2, items)),  # the passes and the errors
    )
    launch(
        kernel("project_whole"),
        arguments=(source, _c(histograms), _c(weights), tuple(map(float, options)), *results),
        items=items,
        n=1,
        work=30 * k * n * m,
        tile=m,
        scratch=layout.projections_scratch_size(k, n, m),
    )
    return results
