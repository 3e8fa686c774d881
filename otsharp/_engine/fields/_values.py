"""The three losses, with their gradients."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._base.arrays import finite_or
from ..._base.types import SIDES, Array, DType, Loss, Shape
from ..._costs import COST, Operand
from ..._inputs import REG, Layout, Problem
from ..batch._chunk import Chunk
from ..batch._running import Form, Quantity
from ._debiasing import DebiasingTerm
from ._field import Field, dense_dtype, gradient_forms
from ._losses import Term, anchored, in_masses, in_reg, value


@dataclass(frozen=True)
class Value(Field):
    loss: Loss

    def shapes(self, layout: Layout) -> list[Shape]:
        return [layout.batch]

    def posed(self, problem: Problem) -> Problem:
        """A divergence at its target is solved as its own terms are, so that all three agree."""
        a, b = problem.masses
        alike = self.loss == "divergence" and a.shares.shape == b.shares.shape
        if not (alike and np.array_equal(a.totals, b.totals)):
            return problem
        with problem.device.scope():
            same = bool(problem.device.xp.all(a.shares == b.shares))
            same = same and problem.layout.kind.is_symmetric(problem.arrays)
        return problem._replace(symmetric=same)

    def quantity(self, problem: Problem) -> Quantity:
        return self.with_gradients(problem, ())

    def vjp(self, problem: Problem, operands: Sequence[Operand], cotangent: Array) -> Quantity:
        compute, forms, duals = self.with_gradients(problem, operands, True, cotangent)
        return Quantity(lambda chunk: itertools.islice(compute(chunk), 1, None), forms[1:], duals)

    def cost_dtype(self, problem: Problem) -> DType:
        """Of the gradient in the cost, if there is one and it fits."""
        if self.loss == "divergence" and problem.layout.kind.places:
            raise ValueError(
                "The divergence on a PointCloud has three cost matrices, so it has no "
                'gradient in "cost". Ask for "x" or "y".'
            )
        count = math.prod(problem.layout.batches[COST])
        return dense_dtype(problem, "The gradient in the cost", count)

    def with_gradients(
        self,
        problem: Problem,
        operands: Sequence[Operand],
        for_autograd: bool = False,
        weights: Array = None,
    ) -> Quantity:
        """The loss, then the gradients of the items' losses times their ``weights``."""
        layout, loss = problem.layout, self.loss
        term: Term = "kl" if loss == "divergence" else loss
        dtype = self.cost_dtype(problem) if COST in operands else None
        debiasing = [DebiasingTerm(problem, x, operands) for x in SIDES if loss == "divergence"]

        def compute(chunk: Chunk) -> Iterator[Array]:
            transport = chunk.transport
            loss_value = value(chunk, term)
            for other in debiasing:
                loss_value = loss_value - other.value(chunk)
            yield loss_value
            scale = None if weights is None else chunk.rows_of(weights, layout.batch)
            in_cost = None

            def debiased(operand: Operand, found: Array, scale: Array = None) -> Array:
                for other in debiasing:
                    found = other.subtract(chunk, operand, found, scale)
                return found

            for operand in operands:
                if side := operand.side:
                    found = debiased(operand, in_masses(chunk, side, term, for_autograd))
                    found = anchored(chunk, side, found, loss, loss_value)
                    found = finite_or(found, 0.0) if for_autograd else found
                    yield found if scale is None else found * scale[:, None]
                elif operand == REG:
                    found = debiased(operand, in_reg(chunk, term))
                    yield found if scale is None else found * scale
                else:
                    weigh = chunk.duals.weighting if loss == "sharp" else transport.plan
                    in_cost = in_cost or weigh(chunk.mass if scale is None else chunk.mass * scale)
                    if operand == COST:
                        found = transport.matrix(in_cost, dtype)
                    else:
                        found = transport.cost.explicit().vjp(operand, chunk.reg, in_cost)
                    yield debiased(operand, found, scale)

        forms = [Form(layout.batch), *gradient_forms(problem, operands, for_autograd)]
        return Quantity(compute, forms, loss == "sharp" and bool(operands))
