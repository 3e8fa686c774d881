"""The optional fused steps, with the contracts of otsharp's `FusedSteps`."""

from collections.abc import Callable

import numpy as np
from numba import types

from .._types import Array, Cost, Value
from ..tuning import ANDERSON_DEPTH, DONE, DRIFTED
from . import _projections, _whole
from . import _vectors as v
from ._compile import kernel, reads, writes
from ._lanes import at, row
from ._launch import launch
from .primitives import pack

_INT, _c = types.intp, np.ascontiguousarray
_NONE = np.empty((0, 0))
_RESTART, _WEIGH, _STEP, _BOTH = range(4)  # the last has the bits of the two before


@kernel(_INT, _INT, reads(2), reads(2), writes(2), writes(2), writes(2), writes(2))
def _ascend(
    phase: int,
    depth: int,
    sums: Array,
    columns: Array,
    states: Array,
    rows: Array,
    weights: Array,
    scaling: Array,
    start: int,
    stop: int,
) -> None:
    height, width = weights.shape[1], scaling.shape[1]
    n, m = v.padded(height), v.padded(width)
    for item in range(start, stop):
        s, r = row(states, (item,)), row(rows, (item,))
        if s[v.STATUS] == DONE:
            continue
        if phase == _RESTART:
            v.restart(s, r, n, m)
        if phase & _WEIGH:
            v.copy(r, n, row(sums, (item,)), height)
            v.weigh_rows(s, r, n)
            v.copy(row(weights, (item,)), height, at(r, v.WEIGHTS * n), n)
        if phase & _STEP:
            v.copy(v.column(s, v.COLUMNS, m), m, row(columns, (item,)), width)
            v.safeguard(s, m)
            v.anderson(s, depth, m)
        v.copy(row(scaling, (item,)), width, v.column(s, v.SCALING, m), m)


@kernel(_INT, reads(2), writes(2), writes(2))
def _iterate(phase: int, columns: Array, states: Array, out: Array, start: int, stop: int) -> None:
    """The phases are as for `_ascend`: a coarse step goes between `_WEIGH` and `_STEP`."""
    width = out.shape[1]
    m = v.padded(width)
    for item in range(start, stop):
        s = row(states, (item,))
        if s[v.STATUS] == DONE:
            continue
        if len(columns):
            v.copy(v.column(s, v.COLUMNS, m), m, row(columns, (item,)), width)
        if phase & _WEIGH:
            v.cg_update(s, m)
        if phase != _WEIGH:
            v.cg_direction(s, 1.0 * (phase == _STEP), m)
            v.copy(row(out, (item,)), width, v.column(s, v.OUT, m), m)


class _States:
    def __init__(self, shape: tuple[int, ...], depth: int, target: Array) -> None:
        self._width = shape[1]
        self._padded = v.padded(shape[1])
        self._states = np.empty((shape[0], v.state_size(shape[1], depth)))
        self._states[:, : v.HEAD + v.COLUMN_VECTORS * self._padded] = 0
        self._states[:, v.TARGET] = target
        self._status = self._states[:, v.STATUS]

    def _vector(self, k: int) -> np.ndarray:
        first = v.HEAD + k * self._padded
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
        self._rows = np.zeros((items, v.ROW_VECTORS, v.padded(n)))
        self._rows[:, v.ROW_MASS, :n], self._vector(v.MASS)[:] = masses
        self._vector(v.PSI)[:] = psi
        self._states[:, [v.KAPPA_A, v.KAPPA_B, v.FLOOR]] = *kappa, least_marginal
        self._states[:, [v.TRUST, v.MILESTONE]] = 1, np.inf
        self._weights = np.zeros((items, n))
        self.scaling = np.ones(psi.shape)
        self._rows_move = bool(kappa[0])

    def _run(self, phase: int, sums: Array = _NONE, columns: Array = _NONE) -> None:
        items = len(self._states)
        state = self._states, self._rows.reshape(items, -1), self._weights, self.scaling
        work = 20 * self._padded + 2 * self._weights.shape[1]
        launch(_ascend, (phase, self._depth, _c(sums), _c(columns), *state), items, 1, work)

    def restart(self, anchor: Array, shift: Array) -> None:
        self._vector(v.ANCHOR)[:] = anchor
        if self._rows_move:
            self._rows[:, v.SHIFT, : shift.shape[1]] = np.maximum(shift, -1e300)
        self._run(_RESTART)

    def weights(self, row_sums: Array) -> Array:
        self._run(_WEIGH, row_sums)
        return self._weights

    def step(self, row_sums: Array, columns: Array) -> None:
        phase, sums = (_STEP, _NONE) if row_sums is None else (_BOTH, row_sums)
        self._run(phase, sums, columns)

    def drifted(self) -> bool:
        return bool(self._status.max() == DRIFTED)

    def found(self) -> tuple[Array, np.ndarray, np.ndarray]:
        numbers = self._states[:, : v.HEAD].copy()
        return self._vector(v.PSI).copy(), numbers[:, v.ERROR], numbers[:, v.PASSES].astype(int)

    def keep(self, items: np.ndarray) -> None:
        for name in "_states", "_rows", "_weights", "scaling":
            setattr(self, name, getattr(self, name)[items])
        self._status = self._states[:, v.STATUS]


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
        self._vector(v.SCALING)[:], self._vector(v.MARGINAL)[:] = scaling, marginal
        self._vector(v.CG_RESIDUAL)[:] = right
        self.scaled = np.zeros(right.shape)
        self._precondition = precondition
        self._run(_STEP, precondition(right) if precondition else _NONE)

    def _run(self, phase: int, columns: Array) -> None:
        arguments = phase, _c(columns), self._states, self.scaled
        launch(_iterate, arguments, len(self._states), 1, 4 * self._padded)

    def step(self, columns: Array) -> None:
        self._run(_WEIGH if self._precondition else _BOTH, columns)
        if self._precondition:
            self._run(_STEP, self._precondition(self._vector(v.CG_RESIDUAL)))

    def found(self) -> Array:
        return self._vector(v.SOLUTION).copy()

    def is_finite(self) -> bool:
        return bool(np.isfinite(self._vector(v.SOLUTION)).all())


def solve_whole(
    cost: Cost, a: Array, b: Array, start: Array, guess: Array, options: tuple[float, ...]
) -> tuple[Array, Array, Array]:
    source, n, m = pack(cost)
    items = len(a)
    rows, columns, numbers = np.zeros((4, items, n)), np.zeros((4, items, m)), np.zeros((4, items))
    if start is not None:
        columns[_whole.START] = start
    if guess is not None:
        columns[_whole.GUESS] = guess
    arguments = source, _c(a), _c(b), tuple(map(float, options)), rows, columns, numbers
    work = 60 * n * m + 2000  # about that of a usual solve, to decide on threads
    launch(_whole.solve, arguments, items, 1, work, tile=m, scratch=_whole.scratch_size(n, m))
    return rows, columns, numbers


def project_whole(
    cost: Cost, histograms: Array, weights: Array, psi: Array, options: Value, budget: int
) -> tuple[Array, ...]:
    source, n, m = pack(cost)
    items, k = weights.shape
    shapes = (2, items, n), (items, k + 1), (items, budget), (2, items)
    results = np.array(psi), *map(np.empty, shapes)
    arguments = source, _c(histograms), _c(weights), tuple(map(float, options)), *results
    size = _projections.scratch_size(k, n, m)
    launch(_projections.project, arguments, items, 1, 30 * k * n * m, tile=m, scratch=size)
    return results
