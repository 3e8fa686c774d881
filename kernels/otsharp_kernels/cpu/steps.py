"""The optional fused steps, with the contracts of otsharp's `FusedSteps`."""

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
    def __init__(self, shape: tuple[int, ...], depth: int, target: Array) -> None:
        self._width = shape[1]
        self._padded = layout.padded(shape[1])
        self._states = np.empty((shape[0], layout.state_size(shape[1], depth)))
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
        self._depth = min(ANDERSON_DEPTH, psi.shape[1])
        items, n = masses[0].shape
        super().__init__(psi.shape, self._depth, target)
        self._rows = np.zeros((items, layout.ROW_VECTORS, layout.padded(n)))
        self._rows[:, layout.ROW_MASS, :n], self._vector(layout.MASS)[:] = masses
        self._vector(layout.PSI)[:] = psi
        self._states[:, [layout.KAPPA_A, layout.KAPPA_B, layout.FLOOR]] = *kappa, least_marginal
        self._states[:, [layout.TRUST, layout.MILESTONE]] = 1, np.inf
        self._weights = np.zeros((items, n))
        self.scaling = np.ones(psi.shape)
        self._rows_move = bool(kappa[0])

    def _run(self, phase: int, sums: Array = _NONE, columns: Array = _NONE) -> None:
        items = len(self._states)
        state = self._states, self._rows.reshape(items, -1), self._weights, self.scaling
        work = 20 * self._padded + 2 * self._weights.shape[1]
        launch(
            kernel("ascend"), (phase, self._depth, _c(sums), _c(columns), *state), items, 1, work
        )

    def restart(self, anchor: Array, shift: Array) -> None:
        self._vector(layout.ANCHOR)[:] = anchor
        if self._rows_move:
            self._rows[:, layout.SHIFT, : shift.shape[1]] = np.maximum(shift, -1e300)
        self._run(RESTART)

    def weights(self, row_sums: Array) -> Array:
        self._run(WEIGH, row_sums)
        return self._weights

    def step(self, row_sums: Array, columns: Array) -> None:
        phase, sums = (ADVANCE, _NONE) if row_sums is None else (BOTH, row_sums)
        self._run(phase, sums, columns)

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
        for name in "_states", "_rows", "_weights", "scaling":
            setattr(self, name, getattr(self, name)[items])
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
        super().__init__(right.shape, 0, target)
        self._vector(layout.SCALING)[:], self._vector(layout.MARGINAL)[:] = scaling, marginal
        self._vector(layout.CG_RESIDUAL)[:] = right
        self.scaled = np.zeros(right.shape)
        self._precondition = precondition
        self._run(ADVANCE, precondition(right) if precondition else _NONE)

    def _run(self, phase: int, columns: Array) -> None:
        arguments = phase, _c(columns), self._states, self.scaled
        launch(kernel("iterate"), arguments, len(self._states), 1, 4 * self._padded)

    def step(self, columns: Array) -> None:
        self._run(WEIGH if self._precondition else BOTH, columns)
        if self._precondition:
            self._run(ADVANCE, self._precondition(self._vector(layout.CG_RESIDUAL)))

    def found(self) -> Array:
        return self._vector(layout.SOLUTION).copy()

    def is_finite(self) -> bool:
        return bool(np.isfinite(self._vector(layout.SOLUTION)).all())


def solve_whole(
    cost: Cost, a: Array, b: Array, start: Array, guess: Array, options: tuple[float, ...]
) -> tuple[Array, Array, Array]:
    source, n, m = pack(cost)
    items = len(a)
    rows, columns, numbers = np.zeros((4, items, n)), np.zeros((4, items, m)), np.zeros((4, items))
    if start is not None:
        columns[layout.START] = start
    if guess is not None:
        columns[layout.GUESS] = guess
    arguments = source, _c(a), _c(b), tuple(map(float, options)), rows, columns, numbers
    work = 60 * n * m + 2000  # about that of a usual solve, to decide on threads
    launch(
        kernel("solve_whole"),
        arguments,
        items,
        1,
        work,
        tile=m,
        scratch=layout.whole_scratch_size(n, m),
    )
    return rows, columns, numbers


def project_whole(
    cost: Cost, histograms: Array, weights: Array, psi: Array, options: Value, budget: int
) -> tuple[Array, ...]:
    source, n, m = pack(cost)
    items, k = weights.shape
    shapes = (2, items, n), (items, k + 1), (items, budget), (2, items)
    results = np.array(psi), *map(np.empty, shapes)
    arguments = source, _c(histograms), _c(weights), tuple(map(float, options)), *results
    size = layout.projections_scratch_size(k, n, m)
    launch(kernel("project_whole"), arguments, items, 1, 30 * k * n * m, tile=m, scratch=size)
    return results
