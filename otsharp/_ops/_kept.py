"""What a `Solution` keeps of its solve, so that no field checks and loads the inputs again.

That is the checked `Batch`, and each chunk's `Solved` without its kernel. The caller may change the
cost in place meanwhile, which is looked for:

- Points and small matrices are compared with a copy.
- A large matrix, or a metric function, has no copy. Its `Solved` is made again from the state, by
  one pass that also shows whether the potentials still fit the cost, to within tol.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.arrays import namespace
from .._base.libraries import copied
from .._base.types import Array
from .._costs import COST, Arrays, FunctionKind, chunked_operand
from .._inputs import Arguments, Batch, Chunk, check, prepare, problem_of, with_extras
from .._solved import Restore, Solved, solve
from .._solver import Settings
from ._batching import deliver
from ._field import Field
from ._op import STATE, Name, Result, Results
from ._solver import Solver, start_at
from ._summary import Summary

_COPIED = 1 << 16  # entries of a matrix, up to which comparing it is far quicker than a pass

Restores = dict[bytes, Restore]  # for each chunk, by its items


def _copy_of(array: Array) -> Array:
    return array.tobytes() if type(array) is np.ndarray else copied(array)


def _is_same(array: Array, copy: Array) -> bool:
    if type(array) is np.ndarray:
        return array.tobytes() == copy
    return array is copy or bool(namespace(array).all(array == copy))


class _Keeping(Solver):
    def __init__(self, settings: Settings, bar: Any, restores: Restores | None) -> None:
        super().__init__(settings, bar)
        self._restores = restores

    def review(self, chunk: Chunk[Batch], solved: Solved, results: Results) -> Results:
        if self._restores is not None:
            self._restores[chunk.items.tobytes()] = solved.kept()
        return super().review(chunk, solved, results)


class _Restoring(Solver):
    """Gives each chunk's `Solved` as it was, in the place of solving."""

    def __init__(self, settings: Settings, batch: Batch, state: Array, restores: Restores) -> None:
        super().__init__(settings)
        self._batch = batch
        self._state = state
        self._restores = restores

    def solve(self, chunk: Chunk[Batch]) -> Solved:
        # Another batch is a problem from a side to itself.
        if chunk.batch is not self._batch or self._state is None:
            return super().solve(chunk)
        problem = problem_of(chunk)
        restore = self._restores.get(chunk.items.tobytes())
        # The whole-problem kernel solves the adjoint far quicker than the steps do.
        if restore is not None and not self.settings.adjoint:
            return restore(problem, self.settings)
        state = chunk.rows_of(self._state, chunk.batch.layout.batch)[:, None, :]
        return solve(problem, self.settings, start_at(chunk, problem, state))


class Kept:
    """Runs a `Field` on a solve that is over: no input is checked, and no step is taken."""

    def __init__(self, batch: Batch, state: Array, restores: Restores) -> None:
        """The ``state`` is (items, width), or None if it is among the batch's arrays."""
        self._batch = batch
        self._state = state
        self._restores = restores
        self._copies = {}
        for key in batch.kind.roles:
            if key != COST or _has_copy(batch):
                self._copies[key] = _copy_of(batch.arrays[key])
        # Then no framework can have a part in it. A metric function may close over tensors.
        is_function = type(batch.kind) is FunctionKind
        self.is_in_numpy = not is_function and {*map(type, batch.arrays.values())} == {np.ndarray}
        if batch.costs.rebuild is not None:
            del batch.costs.cost  # which may hold a matrix of all pairs

    def serves(self, extras: Arrays) -> bool:
        """Whether the cost is as it was, and more arrays would not change the results' library."""
        batch = self._batch
        library = type(batch.device.output.sample)
        for array in extras.values():
            if not (isinstance(array, np.ndarray) or type(array) is library):
                return False
        if self.is_in_numpy:
            return self._is_unchanged()
        with batch.device.scope():
            return self._is_unchanged()

    def _is_unchanged(self) -> bool:
        arrays = self._batch.arrays
        return all(_is_same(arrays[key], copy) for key, copy in self._copies.items())

    def run(self, field: Field, extras: Arrays) -> Results:
        batch = self._batch
        with batch.device.scope(batch.spec.layout.entries):
            if batch.costs.rebuild is not None:
                batch = replace(batch, costs=replace(batch.costs, cost=batch.costs.rebuild()))
            if extras:
                batch = with_extras(batch, extras)
            shapes = field.shapes(batch.spec.layout, batch.spec.method)
            solver = _Restoring(field.settings(batch), batch, self._state, self._restores)
            return deliver(batch.device, shapes, field.compute_by(solver, batch, shapes))


def _has_copy(batch: Batch) -> bool:
    """Whether all that the cost depends on is small enough to copy."""
    is_large = COST in batch.arrays and math.prod(batch.arrays[COST].shape) > _COPIED
    return not (is_large or type(batch.kind) is FunctionKind)


class _SummaryAndKept(Summary):
    def compute(self, inputs: Batch, shapes: Mapping[Name, Result], bar: Any) -> Results:
        restores: Restores = {}
        solver = _Keeping(self.settings(inputs), bar, restores if _has_copy(inputs) else None)
        results = self.compute_by(solver, inputs, shapes, bar)
        results["kept"] = Kept(inputs, results[STATE], restores)
        return results


def solve_and_keep(arguments: Arguments) -> tuple[Results, Kept | None]:
    """The `Summary`, on concrete arrays. Nothing is kept on Dask's workers, which may go."""
    if chunked_operand(arguments.kind, arguments.arrays):
        return Summary(is_raw=True).run(arguments), None
    results = _SummaryAndKept(is_raw=True).run(arguments)
    return results, results.pop("kept")


def keep_again(arguments: Arguments) -> Kept | None:
    """From arguments that have their solution's state among them."""
    if chunked_operand(arguments.kind, arguments.arrays):
        return None
    call = prepare(arguments)
    with call.device.scope(call.spec.layout.entries):
        batch = check(call)
        return Kept(batch, None, {})
