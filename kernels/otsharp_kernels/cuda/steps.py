"""The optional fused steps, with the contracts of otsharp's `FusedSteps`."""

import functools
from collections.abc import Callable
from typing import cast

import cupy
import numpy as np

from .._types import Array, Cost
from ..tuning import ANDERSON_DEPTH, DONE, DRIFTED
from ._tiles import WARP, contiguous, over, shape_of, threads_for, tiled
from .coarse import CoarseStep
from .device import allowance, launch, processors

# The layout of `Record` and of the vectors in steps.cu and whole.cu.
_TARGET, _STATUS, _PASSES, _ERROR, _MILESTONE, _DEADLINE, _TRUST = range(7)
_NUMBERS, _TRAIL, _MOST_SLICES = 16, 16, 16
_TALLY, _RECORD = 2 * ANDERSON_DEPTH + 2, _NUMBERS + _TRAIL + _MOST_SLICES // 2
_PSI, _SOLUTION, _CG_RESIDUAL, _HISTORY = 0, 1, 5, 12
_ROW_VECTORS, _WHOLE_ROW_VECTORS = 4, 7

_FIRST_LOOK, _LONGEST_WAIT = 8, 48  # passes
_MARGIN = 1.2  # on the passes that are predicted. One too many costs launches, but reads nothing
_SLICE = 256  # bins that are worth a block
_RESIDENT = 256  # threads of `solve_whole` that a multiprocessor has registers for
_SCRATCH = 1 << 26  # numbers, for all its blocks
_MANY_PASSES = 500  # which few batches average, even at a very small reg
_BIN = 200  # instructions in a pass for each bin, beside those for its entries


class _States:
    _numbers: Array
    _vectors: Array
    _width: int
    _fetched: np.ndarray | None = None
    _steps = 0
    _next_look = _FIRST_LOOK

    def expect(self, steps: float) -> None:
        self._next_look = round(min(max(_FIRST_LOOK, steps), _LONGEST_WAIT))

    def due(self) -> bool:
        return self._steps >= self._next_look

    def _read(self) -> np.ndarray:
        if self._fetched is None:
            self._fetched = self._numbers.get()
            self._next_look = self._steps + self._steps_left(self._fetched)
        return self._fetched

    def _steps_left(self, numbers: np.ndarray) -> int:
        """Until the errors should reach their targets, at the rate of the last few steps."""
        if (numbers[:, _STATUS] == DRIFTED).any():
            return _FIRST_LOOK
        busy = numbers[numbers[:, _STATUS] != DONE]
        passes = busy[:, _PASSES].astype(int)
        back = np.minimum(passes // 2, _TRAIL - 1)
        before = busy[np.arange(len(busy)), _NUMBERS + (passes - back) % _TRAIL]
        then, now, target = np.log(np.array([before, *busy[:, [_ERROR, _TARGET]].T]) + 1e-300)
        needed = np.fmax.reduce((now - target) * back / np.fmax(then - now, 1e-9), initial=0)
        return int(min(_MARGIN * needed + 2, max(2 * self._steps, _FIRST_LOOK), _LONGEST_WAIT))

    def _vector(self, k: int) -> Array:
        return self._vectors[:, k * self._width : (k + 1) * self._width]

    def busy(self) -> np.ndarray:
        return self._read()[:, _STATUS] != DONE


class Ascent(_States):
    def __init__(
        self,
        masses: tuple[Array, Array],
        psi: Array,
        kappa: tuple[float, float],
        least_marginal: float,
        target: np.ndarray,
    ) -> None:
        items, n = masses[0].shape
        self._width = psi.shape[1]
        numbers = np.zeros((items, _RECORD))
        depth = min(ANDERSON_DEPTH, self._width)
        numbers[:, _TARGET] = target
        numbers[:, _MILESTONE] = np.inf
        numbers[:, _TRUST] = 1
        size = (_HISTORY + 2 * depth) * self._width + ANDERSON_DEPTH**2 + _MOST_SLICES * _TALLY
        self._fixed = n, self._width, depth, size, *map(float, (*kappa, least_marginal))
        self._a, self._b, self._start = map(contiguous, (*masses, psi))
        self._numbers = cupy.asarray(numbers)
        self._vectors = cupy.empty((items, size))
        self._rows, self._weights = cupy.empty((items, _ROW_VECTORS * n)), cupy.empty((items, n))
        self.scaling = cupy.empty(psi.shape)

    def _run(self, weights: Array, slices: int, *given: Array) -> None:
        state = self._a, self._b, self._numbers, self._vectors, self._rows, self.scaling, weights
        arguments = *self._fixed, *state, slices, *map(contiguous, given)
        threads = threads_for(max(self._fixed[:2]) / 4, 512)
        launch("ascend", len(self._a) * slices, threads, *arguments)
        self._fetched = None

    def restart(self, anchor: Array, shift: Array) -> None:
        self._run(None, 1, self._start, anchor, shift, None, None)
        self._start = None

    def weights(self, row_sums: Array) -> Array:
        self._run(self._weights, 1, None, None, None, row_sums, None)
        return self._weights

    def step(self, row_sums: Array, columns: Array) -> None:
        worth = int(max(self._fixed[:2])) // _SLICE
        slices = min(worth, processors() // len(self._a), _MOST_SLICES)
        self._run(None, max(slices, 1), None, None, None, row_sums, columns)
        self._steps += 1

    def drifted(self) -> bool:
        return bool((self._read()[:, _STATUS] == DRIFTED).any())

    def found(self) -> tuple[Array, np.ndarray, np.ndarray]:
        numbers = self._read()
        return self._vector(_PSI).copy(), numbers[:, _ERROR], numbers[:, _PASSES].astype(int)

    def keep(self, items: np.ndarray) -> None:
        places = cupy.asarray(items)
        self._fetched = None
        for name in "_a", "_b", "_numbers", "_vectors", "_rows", "_weights", "scaling":
            setattr(self, name, getattr(self, name)[places])


class ConjugateGradients(_States):
    def __init__(
        self,
        scaling: Array,
        marginal: Array,
        right: Array,
        target: Array,
        precondition: Callable[[Array], Array] | None,
    ) -> None:
        items, self._width = right.shape
        self._precondition = precondition
        self._fixed = self._width, *map(contiguous, (scaling, marginal, target))
        self._numbers = cupy.empty((items, _RECORD))
        self._vectors = cupy.empty((items, _HISTORY * self._width))
        self.scaled = cupy.empty(right.shape)
        self._run(right, None, precondition(right) if precondition else None)

    def _run(self, *given: Array, directs: bool = True) -> None:
        arguments = *self._fixed, self._numbers, self._vectors, self.scaled, *map(contiguous, given)
        threads = threads_for(self._width / 4, 512)
        launch("iterate", len(self.scaled), threads, *arguments, int(directs))
        self._fetched = None

    def step(self, columns: Array) -> None:
        self._steps += 1
        if isinstance(self._precondition, CoarseStep):
            state = *self._fixed[1:3], self._numbers, self._vectors, self.scaled
            self._precondition.iterate(state, columns)
            self._fetched = None
        elif self._precondition:
            self._run(None, columns, None, directs=False)
            self._run(None, None, self._precondition(self._vector(_CG_RESIDUAL)))
        else:
            self._run(None, columns, None)

    def found(self) -> Array:
        return self._vector(_SOLUTION)

    def is_finite(self) -> bool:
        return bool(np.isfinite(self._read()[:, _ERROR]).all())


def solve_whole(
    cost: Cost, a: Array, b: Array, start: Array, guess: Array, options: tuple[float, ...]
) -> tuple[Array, Array, Array]:
    n, m = shape_of(cost)
    items = len(a)
    each = _MANY_PASSES * WARP * over(max(n, m), WARP) * (n + m + _BIN)
    if items > (most := processors() * max(int(allowance() // each), 1)):
        parts = []
        for own in (slice(first, first + most) for first in range(0, items, most)):
            part = functools.partial(_part, items=own)
            sliced = cast(Cost, tuple(map(part, cost)))
            parts.append(solve_whole(sliced, part(a), part(b), part(start), part(guess), options))
        rows, columns, numbers = (cupy.concatenate(x, axis=1) for x in zip(*parts))
        return rows, columns, numbers
    size = (
        (_HISTORY + 2 * ANDERSON_DEPTH + 2 + m) * m
        + ANDERSON_DEPTH**2
        + (_WHOLE_ROW_VECTORS + 3 * m) * n
    )
    threads = threads_for(max(n, m), _RESIDENT)
    blocks = min(items, processors() * (_RESIDENT // threads), max(_SCRATCH // size, 1))
    found = cupy.empty((4, items, n)), cupy.empty((4, items, m)), cupy.empty((4, items))
    given = *tiled(cost, items).arguments, 0, items, *map(contiguous, (a, b, start, guess))
    scratch = cupy.empty((blocks, size))
    launch("solve_whole", blocks, threads, *given, *map(float, options), *found, scratch, size)
    return found


def _part(array: Array, items: slice) -> Array:
    """Unless it is no array, or all items share it."""
    return array[items] if isinstance(array, cupy.ndarray) and len(array) > 1 else array
