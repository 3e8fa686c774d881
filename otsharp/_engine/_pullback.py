"""From the cotangent of a field of the plan to the gradients in the operands."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from .._base import Array, Pair, finite_or, namespace
from .._costs import COST, Operand
from .._inputs import REG, Problem
from ._batch import Quantity
from ._centring import centred, ordinary
from ._chunk import Chunk
from ._field import Field, gradient_forms
from ._response import Response, Seeds


@dataclass
class Pulled:
    """What a field's cotangent comes to, for one chunk. The parts after ``seeds`` are explicit.

    They come from ``log T`` falling with ``M / reg``, and from the field's own arguments.
    """

    seeds: Seeds
    matrix: Array = None  # the cotangent on log T
    factors: Pair[Array] | None = None  # or C in low rank, as `pull_product` takes it
    moment: Callable[[], Array | float] = (
        float  # that cotangent times W / reg, and other terms of reg
    )
    others: Mapping[Operand, Callable[[], Array]] = field(default_factory=dict)
    poison: Array | float = 0.0  # NaN for the items whose cotangent is not finite where it counts


def gradients_of(chunk: Chunk, pulled: Pulled, operands: Sequence[Operand]) -> Iterator[Array]:
    problem, transport, xp, reg = (
        chunk.problem,
        chunk.transport,
        chunk.transport.xp,
        chunk.reg,
    )
    response = functools.cache(lambda: Response(chunk, pulled.seeds))
    cost, plan = (
        transport.cost.explicit,
        functools.cache(lambda: transport.plan(1 + 0.0 * chunk.mass)),
    )

    def in_cost(operand: Operand) -> Array:
        weightings, factors = response().weightings(), pulled.factors
        if operand == COST or pulled.matrix is not None:
            matrix = sum(map(transport.matrix, weightings))
            if factors:
                matrix = matrix - transport.matrix(plan()) * (factors.rows.mT @ factors.columns)
            matrix = matrix if pulled.matrix is None else matrix - pulled.matrix
            return matrix / reg if operand == COST else cost().pull_matrix(operand, matrix / reg)
        found = sum(cost().pull(operand, reg, weighting) for weighting in weightings)
        return (
            found - cost().pull_product(operand, reg, plan(), factors) if factors else found
        ) / reg

    for operand in operands:
        if operand == REG:
            found = (pulled.moment() - response().moment()) / reg
        elif operand.depth:
            found = 0.0
        else:
            found = response().in_masses(operand.side) if operand.side else in_cost(operand)
        found = found + pulled.others[operand]() if operand in pulled.others else found
        if (side := operand.side) and not problem.penalty:
            masses, sendable = transport.masses.on(side), transport.soft(side) > -math.inf
            if problem.rho is None:
                counted = xp.where(sendable, found, math.nan)
                size = xp.vecdot(masses, xp.abs(found))
                found = centred(found, ordinary(counted, masses, size, problem.rounding.eps))
            found = xp.where(sendable, found, 0.0)
        yield found + xp.reshape(pulled.poison + 0.0 * chunk.mass, (-1,) + (1,) * (found.ndim - 1))


class OfPlan(Field):
    @abstractmethod
    def _pulled(self, chunk: Chunk, cotangent: Array) -> Pulled: ...

    def pullback(self, problem: Problem, operands: Sequence[Operand], cotangent: Array) -> Quantity:
        def compute(chunk: Chunk) -> Iterator[Array]:
            return gradients_of(
                chunk, self._pulled(chunk, chunk.rows_of(cotangent, problem.layout.batch)), operands
            )

        return Quantity(compute, gradient_forms(problem, operands, wide=True))


def where_it_counts(cotangent: Array, counts: Callable[[], Array]) -> tuple[Array, Array | float]:
    """A loss such as the entropy has no finite derivative where the plan is 0, and needs none."""
    xp = namespace(cotangent)
    if xp.all(xp.isfinite(cotangent)):
        return cotangent, 0.0
    poison = xp.sum(
        xp.where(counts(), cotangent - cotangent, 0.0), axis=tuple(range(1, cotangent.ndim))
    )
    return finite_or(cotangent, 0.0), poison
