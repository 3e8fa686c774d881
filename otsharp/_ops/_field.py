"""A *field*: an operation that solves each item's problem, and computes something from it."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from .._base.memory import may_not_fit, require_memory
from .._costs import Operand
from .._inputs import Batch, Call, Chunk, Layout, check
from .._solved import Solved
from .._solver import Settings
from ._batching import BatchedOp, Chunking, chunking_of, in_chunks
from ._op import Dtype, Name, Result, Results
from ._solver import Solver

Compute: TypeAlias = Callable[[Chunk[Batch], Solved], Results]


class Field(BatchedOp[Batch]):
    """A new one needs `shapes` and `computation`."""

    needs_adjoint = False  # that of the sharp loss, which the solver may then find on its way

    @abstractmethod
    def computation(self, batch: Batch, solver: Solver) -> Compute:
        """What gives a solved chunk's results. Whatever all chunks share is done here, first."""

    def check(self, call: Call) -> Batch:
        return check(call)

    def chunking(self, batch: Batch) -> Chunking:
        return chunking_of(batch)

    def settings(self, batch: Batch) -> Settings:
        accuracy = batch.spec.accuracy
        return accuracy.settings_with_adjoint if self.needs_adjoint else accuracy.settings

    def compute(self, inputs: Batch, shapes: Mapping[Name, Result], bar: Any) -> Results:
        return self.compute_by(Solver(self.settings(inputs), bar), inputs, shapes, bar)

    def compute_by(
        self, solver: Solver, batch: Batch, shapes: Mapping[Name, Result], bar: Any = None
    ) -> Results:
        of_solved = self.computation(batch, solver)

        def of_chunk(chunk: Chunk[Batch]) -> Results:
            solved = solver.solve(chunk)
            return solver.review(chunk, solved, of_solved(chunk, solved))

        results = in_chunks(batch, self.chunking, of_chunk, shapes, bar)
        solver.warn(batch.spec.layout.items)
        return results


def gradient_result(layout: Layout, operand: Operand, dtype: Dtype) -> Result:
    """In the shape of its operand, summed over the axes that were broadcast."""
    own = layout.batches[operand]
    return Result(own + layout.cores[operand], dtype, summed_to=own)


def require_tables(batch: Batch, what: str, count: int) -> None:
    """Refuse so many results with a number for each pair, if they cannot fit."""
    cost = batch.costs.cost
    entry_bytes = 8 if batch.spec.accuracy.rounding.double else 4
    size = count * batch.kind.table(cost).size_here * entry_bytes
    if batch.spec.layout.items > 1:  # the chunks', and then their join
        size *= 2
    size += 8 * cost.footprint
    if not may_not_fit(size):
        return
    shape = cost.shape if count == 1 else (count, *cost.shape)
    require_memory(
        size,
        batch.device.backend.free_bytes,
        f"{what}, of shape {shape},",
        "Use `solve(...).apply(values)`, which multiplies by the plan without forming it.",
    )
