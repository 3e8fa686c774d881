"""From the cotangent of a field of the plan to the gradients in the operands.

With a cotangent T ⊙ C on log T, and the `PlanAdjoint`'s duals u and v, the gradient in the cost is

    T ⊙ (u_i + v_j - C_ij) / reg

The points' gradients are the cost's own vjp of that, which needs no matrix where C has low rank.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from ..._base.arrays import finite_or, namespace
from ..._base.types import Array, Pair
from ..._costs import COST, Operand
from ..._inputs import REG, Problem
from ..batch._chunk import Chunk
from ..batch._running import Quantity
from ..solved._centring import centred, ordinary
from ._adjoint import PlanAdjoint, Seeds
from ._field import Field, gradient_forms


@dataclass
class Cotangents:
    """What a field's cotangent comes to, for one chunk. The parts after ``seeds`` are explicit.

    They come from ``log T`` falling with ``M / reg``, and from the field's own arguments.
    """

    seeds: Seeds
    matrix: Array = None  # the cotangent on log T
    factors: Pair[Array] | None = None  # or C in low rank, as `vjp_product` takes it
    moment: Callable[[], Array | float] = float  # T ⊙ C times W / reg, and other terms in reg
    others: Mapping[Operand, Callable[[], Array]] = field(default_factory=dict)
    poison: Array | float = 0.0  # NaN for the items whose cotangent is not finite where it counts


def gradients_of(
    chunk: Chunk, cotangents: Cotangents, operands: Sequence[Operand]
) -> Iterator[Array]:
    problem, transport, xp, reg = chunk.problem, chunk.transport, chunk.xp, chunk.reg
    adjoint = functools.cache(lambda: PlanAdjoint(chunk, cotangents.seeds))
    cost = transport.cost.explicit
    plan = functools.cache(lambda: transport.plan())

    def in_cost(operand: Operand) -> Array:
        weightings = adjoint().weightings()
        factors = cotangents.factors
        if operand == COST or cotangents.matrix is not None:
            matrix = sum(map(transport.matrix, weightings))
            if factors:
                matrix = matrix - transport.matrix(plan()) * chunk.table.outer(factors)
            matrix = matrix if cotangents.matrix is None else matrix - cotangents.matrix
            return matrix / reg if operand == COST else cost().vjp_matrix(operand, matrix / reg)
        found = sum(cost().vjp(operand, reg, weighting) for weighting in weightings)
        found = found - cost().vjp_product(operand, reg, plan(), factors) if factors else found
        return found / reg

    for operand in operands:
        if operand == REG:
            found = (cotangents.moment() - adjoint().moment()) / reg
        elif operand.depth:
            found = 0.0
        else:
            found = adjoint().in_masses(operand.side) if operand.side else in_cost(operand)
        found = found + cotangents.others[operand]() if operand in cotangents.others else found
        if (side := operand.side) and not problem.penalty:
            masses = transport.masses.on(side)
            sendable = transport.log_scaling(side) > -math.inf
            if problem.rho is None:
                counted = xp.where(sendable, found, math.nan)
                size = xp.vecdot(masses, xp.abs(found))
                found = centred(found, ordinary(counted, masses, size, problem.rounding.eps))
            found = xp.where(sendable, found, 0.0)
        poison = cotangents.poison + 0.0 * chunk.mass
        yield found + xp.reshape(poison, (-1,) + (1,) * (found.ndim - 1))


class OfPlan(Field):
    @abstractmethod
    def _cotangents(self, chunk: Chunk, cotangent: Array) -> Cotangents: ...

    def vjp(self, problem: Problem, operands: Sequence[Operand], cotangent: Array) -> Quantity:
        def compute(chunk: Chunk) -> Iterator[Array]:
            own = chunk.rows_of(cotangent, problem.layout.batch)
            return gradients_of(chunk, self._cotangents(chunk, own), operands)

        return Quantity(compute, gradient_forms(problem, operands, wide=True))


def where_it_counts(cotangent: Array, counts: Callable[[], Array]) -> tuple[Array, Array | float]:
    """A loss such as the entropy has no finite derivative where the plan is 0, and needs none."""
    xp = namespace(cotangent)
    if xp.all(xp.isfinite(cotangent)):
        return cotangent, 0.0
    nans = xp.where(counts(), cotangent - cotangent, 0.0)
    return finite_or(cotangent, 0.0), xp.sum(nans, axis=tuple(range(1, nans.ndim)))
