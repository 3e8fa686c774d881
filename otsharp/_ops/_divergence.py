"""The Sinkhorn divergence (Feydy and others 2019), for values, gradients and formulas alike."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._base.types import COLUMNS, ROWS, Array, Side
from .._costs import COST, Operand
from .._inputs import Batch, Chunk, to_itself
from ._batching import chunking_of, in_chunks
from ._op import VALUE, Name, Results
from ._solver import Solver

_Term = TypeVar("_Term", bound=Array)


def divergence_of(term: Callable[[Side | None], _Term]) -> _Term:
    """``kl(a, b) - kl(a, a) / 2 - kl(b, b) / 2``, or any derivative of it.

    ``term`` gives that of the problem itself for None, and for a side that from it to itself.
    """
    return term(None) - (term(ROWS) + term(COLUMNS)) * 0.5


def has_own_terms(batch: Batch, operands: Sequence[Operand]) -> bool:
    """Without entropy they are 0 where staying is free, although their gradient in M is not."""
    return batch.spec.method.is_blurred or not batch.kind.stays_for_free or COST in operands


def _distinct(own: Batch) -> Batch:
    """With only the batch axes that the problems from a side to itself differ along."""
    axes = [own.masses.rows.batch, *own.costs.batches]
    axes += [numbers.shape for numbers in (own.regs, own.moved) if numbers is not None]
    batch = np.broadcast_shapes(*axes)
    layout = replace(own.layout, batch=batch, items=math.prod(batch))
    return replace(own, spec=replace(own.spec, layout=layout))


class OwnTerm:
    """The kl loss from one side to itself, and its gradients in those operands that it has."""

    def __init__(
        self, batch: Batch, side: Side, operands: Sequence[Operand], solver: Solver
    ) -> None:
        places = batch.kind.places
        foreign = batch.layout.masses.on(side.other), places and places.on(side.other)
        self._operands = [key for key in operands if key not in foreign]
        self._solver = solver
        self._batch: Batch | None = None
        own = to_itself(batch, side)
        if COST in operands:  # whose gradients are too large to keep, so each chunk solves its own
            self._batch = own
        elif batch.layout.items:  # each is solved once, however many items share it
            own = _distinct(own)
            self._solver = Solver(solver.settings)
            self._axes = own.layout.batch
            self._results = in_chunks(own, chunking_of, self._solve, {})
            self._solver.warn(own.layout.items)

    def _solve(self, chunk: Chunk[Batch], scale: Array = None) -> Results:
        """Only the gradient in the cost is scaled."""
        solved = self._solver.solve(chunk)
        masses, places = chunk.batch.layout.masses, chunk.batch.kind.places
        results: Results = {VALUE: solved.loss("kl")}
        # The side's masses and points stand on both sides of its own problem.
        for key in self._operands:
            if key.side:
                results[key] = sum(solved.loss_gradient("kl", both) for both in masses)
            elif places and key in places:
                results[key] = 2 * solved.loss_gradient("kl", places.rows)  # by symmetry
            else:
                results[key] = solved.loss_gradient("kl", key, scale if key == COST else None)
        return self._solver.review(chunk, solved, results)

    def of(self, chunk: Chunk[Batch], scale: Array) -> dict[Name, Array]:
        """For the items of the problem's own chunk, as `_solve` gives them."""
        if self._batch is not None:
            return self._solve(Chunk(self._batch, chunk.items), scale)
        return {name: chunk.rows_of(rows, self._axes) for name, rows in self._results.items()}
