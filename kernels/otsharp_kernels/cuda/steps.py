"""The optional fused steps, with the contracts of otsharp's `FusedSteps`."""

from collections.abc import Callable

import cupy
import numpy as np

from .._types import Array, Cost
from ..tuning import ANDERSON_DEPTH, DONE, DRIFTED
from ._tiles import WARP, contiguous, over, shape_of, threads_for, tiled
from .coarse import CoarseStep, Iteration
from .device import allowance, launch, processors

# The layout of `Record` and of the vectors in steps.cu and whole.cu.
_TARGET, _STATUS, _PASSES, _ERROR, _MILESTONE, _DEADLINE, _TRUST = range(7)
_NUMBERS = 16  # places for those
_TRAIL = 16  # the last errors, in a ring that follows them
_MOST_SLICES = 16  # blocks that share an item
_TALLY = 2 * ANDERSON_DEPTH + 2  # sums of each of those blocks
_RECORD = _NUMBERS + _TRAIL + _MOST_SLICES // 2
_PSI = 0
_SOLUTION = 1
_CG_RESIDUAL = 5
_HISTORY = 12
_ROW_VECTORS = 4
_WHOLE_ROW_VECTORS = 7
_MOST_THREADS = 512

_FIRST_LOOK = 8  # passes before the host first reads the errors
_LONGEST_WAIT = 48  # passes between two reads
_MARGIN = 1.2  # on the passes that are predicted. One too many costs launches, but reads nothing
_SLICE = 256  # bins that are worth a block
_RESIDENT = 256  # threads of `solve_whole` that a multiprocessor has registers for
_SCRATCH = 1 << 26  # numbers, for all its blocks
_MANY_PASSES = 500  # which few batches average, even at a very small reg
_BIN = 200  # instructions in a pass for each bin, beside those for its entries


class _States:
    """The items' records and vectors on the device, and when the host should next look at them."""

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
        then, now, target = np.log(np.array([before, busy[:, _ERROR], busy[:, _TARGET]]) + 1e-300)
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
        a, b = masses
        items, n = a.shape
        m = psi.shape[1]
        self._height = n
        self._width = m
        self._depth = min(ANDERSON_DEPTH, m)
        self._size = (_HISTORY + 2 * self._depth) * m + ANDERSON_DEPTH**2 + _MOST_SLICES * _TALLY
        self._kappa_a, self._kappa_b = map(float, kappa)
        self._least_marginal = float(least_marginal)
        self._a = contiguous(a)
        self._b = contiguous(b)
        self._start = contiguous(psi)

        numbers = np.zeros((items, _RECORD))
        numbers[:, _TARGET] = target
        numbers[:, _MILESTONE] = np.inf
        numbers[:, _TRUST] = 1
        self._numbers = cupy.asarray(numbers)
        self._vectors = cupy.empty((items, self._size))
        self._rows = cupy.empty((items, _ROW_VECTORS * n))
        self._weights = cupy.empty((items, n))
        self.scaling = cupy.empty(psi.shape)

    def _run(
        self,
        *,
        weights: Array = None,
        slices: int = 1,
        start: Array = None,
        anchor: Array = None,
        shift: Array = None,
        row_sums: Array = None,
        columns: Array = None,
    ) -> None:
        """The kernel tells what to do from which arrays it gets."""
        launch(
            "ascend",
            len(self._a) * slices,
            threads_for(max(self._height, self._width) / 4, _MOST_THREADS),
            self._height,
            self._width,
            self._depth,
            self._size,
            self._kappa_a,
            self._kappa_b,
            self._least_marginal,
            self._a,
            self._b,
            self._numbers,
            self._vectors,
            self._rows,
            self.scaling,
            weights,
            slices,
            contiguous(start),
            contiguous(anchor),
            contiguous(shift),
            contiguous(row_sums),
            contiguous(columns),
        )
        self._fetched = None

    def restart(self, anchor: Array, shift: Array) -> None:
        self._run(start=self._start, anchor=anchor, shift=shift)
        self._start = None

    def weights(self, row_sums: Array) -> Array:
        self._run(weights=self._weights, row_sums=row_sums)
        return self._weights

    def step(self, row_sums: Array, columns: Array) -> None:
        worthwhile = max(self._height, self._width) // _SLICE
        slices = min(worthwhile, processors() // len(self._a), _MOST_SLICES)
        self._run(slices=max(slices, 1), row_sums=row_sums, columns=columns)
        self._steps += 1

    def drifted(self) -> bool:
        return bool((self._read()[:, _STATUS] == DRIFTED).any())

    def found(self) -> tuple[Array, np.ndarray, np.ndarray]:
        numbers = self._read()
        return self._vector(_PSI).copy(), numbers[:, _ERROR], numbers[:, _PASSES].astype(int)

    def keep(self, items: np.ndarray) -> None:
        places = cupy.asarray(items)
        self._fetched = None
        self._a = self._a[places]
        self._b = self._b[places]
        self._numbers = self._numbers[places]
        self._vectors = self._vectors[places]
        self._rows = self._rows[places]
        self._weights = self._weights[places]
        self.scaling = self.scaling[places]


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
        self._scaling = contiguous(scaling)
        self._marginal = contiguous(marginal)
        self._target = contiguous(target)
        self._numbers = cupy.empty((items, _RECORD))
        self._vectors = cupy.empty((items, _HISTORY * self._width))
        self.scaled = cupy.empty(right.shape)
        self._run(right=right, coarse_step=precondition(right) if precondition else None)

    def _run(
        self,
        *,
        right: Array = None,
        columns: Array = None,
        coarse_step: Array = None,
        directs: bool = True,
    ) -> None:
        """Start from ``right``, or update by ``columns``. Then find a direction, if ``directs``."""
        launch(
            "iterate",
            len(self.scaled),
            threads_for(self._width / 4, _MOST_THREADS),
            self._width,
            self._scaling,
            self._marginal,
            self._target,
            self._numbers,
            self._vectors,
            self.scaled,
            contiguous(right),
            contiguous(columns),
            contiguous(coarse_step),
            int(directs),
        )
        self._fetched = None

    def step(self, columns: Array) -> None:
        self._steps += 1
        if isinstance(self._precondition, CoarseStep):
            state = Iteration(
                scaling=self._scaling,
                marginal=self._marginal,
                numbers=self._numbers,
                vectors=self._vectors,
                scaled=self.scaled,
            )
            self._precondition.iterate(state, columns)
            self._fetched = None
        elif self._precondition:
            self._run(columns=columns, directs=False)
            self._run(coarse_step=self._precondition(self._vector(_CG_RESIDUAL)))
        else:
            self._run(columns=columns)

    def found(self) -> Array:
        return self._vector(_SOLUTION)

    def is_finite(self) -> bool:
        return bool(np.isfinite(self._read()[:, _ERROR]).all())


def solve_whole(
    cost: Cost,
    a: Array,
    b: Array,
    start: Array,
    guess: Array,
    options: tuple[float, ...],
) -> tuple[Array, Array, Array]:
    n, m = shape_of(cost)
    items = len(a)
    instructions = _MANY_PASSES * WARP * over(max(n, m), WARP) * (n + m + _BIN)
    most_items = processors() * max(int(allowance() // instructions), 1)
    if items > most_items:  # for one launch to be short
        parts = []
        for first in range(0, items, most_items):
            batch = slice(first, first + most_items)
            part = solve_whole(
                cost=tuple(_part(array, batch) for array in cost),
                a=_part(a, batch),
                b=_part(b, batch),
                start=_part(start, batch),
                guess=_part(guess, batch),
                options=options,
            )
            parts.append(part)
        rows, columns, numbers = (cupy.concatenate(arrays, axis=1) for arrays in zip(*parts))
        return rows, columns, numbers

    scratch_size = (
        (_HISTORY + 2 * ANDERSON_DEPTH + 2 + m) * m
        + ANDERSON_DEPTH**2
        + (_WHOLE_ROW_VECTORS + 3 * m) * n
    )
    threads = threads_for(max(n, m), _RESIDENT)
    blocks = min(items, processors() * (_RESIDENT // threads), max(_SCRATCH // scratch_size, 1))
    rows = cupy.empty((5, items, n))
    columns = cupy.empty((5, items, m))
    numbers = cupy.empty((4, items))
    launch(
        "solve_whole",
        blocks,
        threads,
        *tiled(cost, items).arguments,
        0,  # the blocks before this launch
        items,
        contiguous(a),
        contiguous(b),
        contiguous(start),
        contiguous(guess),
        *map(float, options),
        rows,
        columns,
        numbers,
        cupy.empty((blocks, scratch_size)),
        scratch_size,
    )
    return rows, columns, numbers


def _part(array: Array, items: slice) -> Array:
    """Some items of an array. What is no array, or is shared by all items, stays as it is."""
    return array[items] if isinstance(array, cupy.ndarray) and len(array) > 1 else array
