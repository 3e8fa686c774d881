"""The three losses, with their gradients."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from .._base.arrays import finite_or
from .._base.types import SIDES, Array, Pair, Side
from .._base.types import Loss as LossName
from .._costs import COST, Operand
from .._graph import Node
from .._inputs import (
    MOVED,
    PRICES,
    REG,
    STACKS,
    Arguments,
    Batch,
    Call,
    Chunk,
    Layout,
    Method,
    check,
    layout_of,
)
from .._solved import Solved, Term
from ._derivatives import Derivation, Differentiable, WithState, by_formula, moves_of
from ._divergence import OwnTerm, divergence_of, has_own_terms
from ._field import Compute, gradient_result, require_tables
from ._formulas import Graph, Nodes
from ._op import VALUE, Dtype, Name, Op, Result, Results
from ._solver import Solver


def _times(gradient: Array, scale: Array) -> Array:
    """Each item's, by its own number."""
    return gradient if scale is None else gradient * scale[(..., *[None] * (gradient.ndim - 1))]


def chained(chunk: Chunk[Batch], key: Operand, gradient: Array) -> Array:
    """From the gradient that a `Cost` gives to that in the caller's array."""
    batch = chunk.batch
    if batch.costs.chain is None or key not in batch.kind.roles:
        return gradient
    return batch.costs.chain(key, gradient, lambda own: chunk.sources(batch.layout.batches[own]))


def _has_rule(layout: Layout, key: Operand) -> bool:
    """Whether `Solved.loss_gradient` has the gradient in this operand."""
    return key not in PRICES and not (key == REG and MOVED in layout.batches)


class Loss(Differentiable):
    """With ``wrt``, the gradients in those are results too, and there is no further derivative."""

    def __init__(self, name: LossName, wrt: Sequence[Operand] = ()) -> None:
        self.name = name
        self.wrt = wrt
        self.term: Term = "kl" if name == "divergence" else name
        self.is_differentiable = not wrt
        self.has_logs = name == "regularized"
        self.has_adjoint_gradient = name == "sharp"
        self.needs_adjoint = name == "sharp" and bool(wrt)

    def __repr__(self) -> str:
        return self.name

    def shapes(self, layout: Layout, method: Method) -> Mapping[Name, Result]:
        shapes: dict[Name, Result] = {VALUE: Result(layout.batch)}
        for key in self.wrt:
            shapes[key] = gradient_result(layout, key, Dtype.CALLER)
        return shapes

    def check(self, call: Call) -> Batch:
        batch = check(call)
        if self.name == "divergence":
            # At its target it is solved as its own terms are, so that all three agree.
            a, b = batch.masses
            is_alike = a.shares.shape == b.shares.shape and np.array_equal(a.totals, b.totals)
            is_alike = (
                is_alike and a.batch == b.batch and bool(batch.device.xp.all(a.shares == b.shares))
            )
            batch.is_symmetric = is_alike and batch.kind.is_symmetric(batch.arrays)
        return batch

    def computation(self, batch: Batch, solver: Solver) -> Compute:
        return self.with_gradients(batch, solver, self.wrt)

    def require_cost_gradient(self, batch: Batch) -> None:
        if self.name == "divergence" and batch.kind.places:
            raise ValueError(
                "The divergence on a PointCloud has three cost matrices, so it has no "
                'gradient in "cost". Ask for "x" or "y".'
            )
        require_tables(batch, "The gradient in the cost", math.prod(batch.layout.batches[COST]))

    def with_gradients(
        self,
        batch: Batch,
        solver: Solver,
        operands: Sequence[Operand],
        finite: bool = False,
        weights: Array = None,
    ) -> Compute:
        """The loss, and the gradients of the items' losses times their ``weights``.

        With ``finite`` they are as autograd needs them, which `Solved.loss_gradient` explains.
        """
        if COST in operands:
            self.require_cost_gradient(batch)
        own_terms = None
        if self.name == "divergence" and has_own_terms(batch, operands):
            own_terms = SIDES.map(lambda side: OwnTerm(batch, side, operands, solver))

        def compute(chunk: Chunk[Batch], solved: Solved) -> Results:
            scale = None if weights is None else chunk.rows_of(weights, batch.layout.batch)
            results: Results = {VALUE: solved.loss(self.term)}
            for key in operands:
                # The gradient in the cost is scaled as it is made, which saves a pass over it.
                results[key] = solved.loss_gradient(
                    self.term, key, scale if key == COST else None, finite
                )
            if own_terms:
                own = own_terms.map(lambda term: term.of(chunk, scale))
                results = {name: _debiased(name, results, own) for name in results}
            for key in operands:
                gradient = results[key]
                if key.side:
                    gradient = solved.anchored(key.side, gradient, self.name, results[VALUE])
                    gradient = finite_or(gradient, 0.0) if finite else gradient
                elif key != COST:
                    gradient = chained(chunk, key, gradient)
                results[key] = gradient if scale is None or key == COST else _times(gradient, scale)
            return results

        return compute

    def formula(self, graph: Graph, nodes: Nodes, order: int) -> Node:
        def term(side: Side | None) -> Node:
            return graph.formula(nodes, side).loss(self.term)

        is_debiased = self.name == "divergence" and has_own_terms(graph.chunk.batch, [*nodes])
        return divergence_of(term) if is_debiased else term(None)

    def quick_derivative(self, batch: Batch, solver: Solver, request: Derivation) -> Compute | None:
        if not request.directions:
            if all(_has_rule(batch.layout, key) for key in request.wrt):
                return self._gradients(batch, solver, request)
        elif [list(each) for each in request.directions] == [list(request.wrt)]:
            key, *others = request.wrt
            if key.side and not others:
                return self._hessian_product(solver, request, key.side)
        if COST in set(request.wrt).union(*request.directions):
            self.require_cost_gradient(batch)
        return None

    def _gradients(self, batch: Batch, solver: Solver, request: Derivation) -> Compute:
        compute = self.with_gradients(batch, solver, request.wrt, True, request.cotangent)

        def without_value(chunk: Chunk[Batch], solved: Solved) -> Results:
            results = compute(chunk, solved)
            del results[VALUE]
            return results

        return without_value

    def _hessian_product(self, solver: Solver, request: Derivation, side: Side) -> Compute:
        """In one side's masses, which is the commonest, and by hand takes half the time."""
        (key,) = request.wrt

        def compute(chunk: Chunk[Batch], solved: Solved) -> Results:
            move = moves_of(self, chunk, solved, request.directions[0])[key][:, :, 0]
            product = solved.hessian_product(self.term, side, move)
            if product is None:
                return by_formula(self, Graph(chunk, solved, solver), request)
            return {
                key: _times(product, chunk.rows_of(request.cotangent, chunk.batch.layout.batch))
            }

        return compute

    def saving(self, arguments: Arguments, followed: Sequence[Operand]) -> Op:
        """Each item's gradients, if none is larger than the operands and the results together."""
        layout = layout_of(arguments)

        def is_small(key: Operand) -> bool:
            is_unshared = key != COST and not layout.broadcast_axes(key)
            return layout.items == 1 or key.side is not None or key.depth == 0 or is_unshared

        if layout.masses == STACKS or not all(
            _has_rule(layout, x) and is_small(x) for x in followed
        ):
            return super().saving(arguments, followed)
        forward = _WithItemGradients(self.name, followed)
        return forward if super().saving(arguments, followed) is self else WithState(forward)


def _debiased(name: Name, results: Results, own: Pair[Results]) -> Array:
    return divergence_of(
        lambda side: results[name] if side is None else own.on(side).get(name, 0.0)
    )


class _WithItemGradients(Loss):
    """A first derivative then only multiplies by those."""

    def shapes(self, layout: Layout, method: Method) -> Mapping[Name, Result]:
        shapes: dict[Name, Result] = {VALUE: Result(layout.batch)}
        for key in self.wrt:
            shapes[key] = Result(layout.batch + layout.cores[key], Dtype.WIDE)
        return shapes

    def computation(self, batch: Batch, solver: Solver) -> Compute:
        return self.with_gradients(batch, solver, self.wrt, finite=True)


class MeanCost(Loss):
    """The mean of all entries, which is the sharp loss at a reg so large that the plan is uniform.

    The reg that is given is in units of the cost's range.
    """

    def __init__(self) -> None:
        super().__init__("sharp")

    def check(self, call: Call) -> Batch:
        batch = check(call)
        batch.reg *= batch.costs.cost.range or 1.0
        return batch

    def saving(self, arguments: Arguments, followed: Sequence[Operand]) -> Op:
        return WithState(self)
