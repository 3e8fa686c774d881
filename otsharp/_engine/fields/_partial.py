"""The fields of a partial problem: those of its bordered one, with the new bins cut off again.

A new bin holds what the other side keeps, so with G' the bordered problem's gradients,

    ∂/∂a_i = G'_a[i] + G'_b[last]        ∂/∂mass = -G'_a[last] - G'_b[last]
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from ..._base.arrays import finite_or, with_zeros
from ..._base.types import SIDES, Array, Pair, Shape
from ..._costs import COST, Cost, Operand, table_of
from ..._inputs import MASSES, MOVED, REG, VALUES, Layout, Problem, debiasing_problem
from ..batch._chunk import Chunk
from ..batch._running import Form, Quantity
from ._field import Field, gradient_forms
from ._plans import LogPlan, Plan, Potential, Product
from ._sampling import Sample
from ._values import Value


def _inner_operands(operands: Sequence[Operand]) -> list[Operand]:
    """Those of the bordered problem that these depend on."""
    found: list[Operand] = []
    for key in operands:
        found += MASSES if key.side or key == MOVED else [key if key in (REG, VALUES) else COST]
    return list(dict.fromkeys(found))


def _cut(values: Array, more: Shape) -> Array:
    return values[(slice(None), *(slice(-count or None) for count in more))]


def _chained(chunk: Chunk, cost: Cost, found: Mapping[Operand, Array], key: Operand) -> Array:
    if key.side:
        own, other = MASSES.oriented(key.side)
        return found[own][:, :-1] + found[other][:, -1:]
    if key == MOVED:
        return -found[MASSES.rows][:, -1] - found[MASSES.columns][:, -1]
    if key in (REG, VALUES):
        return found[key] if key == REG else found[key][:, :-1, :]
    matrix = _cut(found[COST], table_of(cost).border)
    if key == COST:
        return matrix
    return cost.explicit().vjp_matrix(key, chunk.xp.astype(matrix, chunk.mass.dtype))


@dataclass(frozen=True)
class PartialValue(Value):
    inner: Value  # of the bordered problem. For the divergence, it is the regularized loss

    def posed(self, problem: Problem) -> Problem:
        return problem

    def with_gradients(
        self,
        problem: Problem,
        operands: Sequence[Operand],
        for_autograd: bool = False,
        weights: Array = None,
    ) -> Quantity:
        if COST in operands:
            self.cost_dtype(problem)
        needed, places = _inner_operands(operands), problem.layout.kind.places
        debiased = self.loss == "divergence"
        own_costs = [debiasing_problem(problem, x).costs for x in SIDES if debiased]

        def solved(inner: Chunk, scale: Array) -> tuple[Array, dict[Operand, Array]]:
            finite = for_autograd or debiased
            quantity = self.inner.with_gradients(inner.problem, needed, finite, scale)
            value, *rest = quantity.compute(inner)
            found = dict(zip(needed, rest))
            for key, shares in zip(MASSES, inner.task.masses):
                if debiased and key in found:
                    # One number stands for an empty bin's log, but in each problem's own unit.
                    unit = inner.reg * finite_or(inner.xp.log(inner.mass), 0.0)
                    unit = unit if scale is None else unit * scale
                    found[key] = inner.xp.where(shares > 0, found[key], found[key] - unit[:, None])
            return value, found

        def compute(chunk: Chunk) -> Iterator[Array]:
            scale = None if weights is None else chunk.rows_of(weights, problem.layout.batch)
            value, found = solved(chunk.inner, scale)
            gradients = {key: _chained(chunk, chunk.task.cost, found, key) for key in operands}
            for side, costs in zip(SIDES, own_costs):
                cost = chunk.cost_of(costs)
                half, found = solved(inner := chunk.with_border(cost, Pair(side, side)), scale)
                chunk.others.append(inner)
                value = value - half / 2
                for key in operands:
                    # This side's masses and points are on both sides of its own problem.
                    both = MASSES if key.side else places if places and key in places else None
                    mine = problem.layout.masses.on(side), places and places.on(side)
                    parts = [key] if both is None else both if key in mine else []
                    total = sum(_chained(chunk, cost, found, x) for x in parts)
                    gradients[key] = gradients[key] - total / 2
            yield from (value, *(gradients[key] for key in operands))

        forms = [Form(problem.layout.batch), *gradient_forms(problem, operands, for_autograd)]
        wants_duals = MASSES.rows in needed or (self.loss == "sharp" and bool(needed))
        return Quantity(compute, forms, wants_duals)


class Partial(Field):
    """Of the plan, its potentials, its products, or its entries."""

    def __init__(self, inner: Field) -> None:
        self.inner = inner
        self.differentiable = inner.differentiable
        self.in_logs = inner.in_logs
        self.wide = inner.wide

    def more(self, problem: Problem) -> Shape:
        """How much longer the bordered problem's results are, on each axis but the items'."""
        if isinstance(self.inner, Plan | LogPlan):
            return table_of(problem.cost).border
        if isinstance(self.inner, Potential | Product):
            return (1,) if isinstance(self.inner, Potential) else (1, 0)
        return (2,)

    def __repr__(self) -> str:
        return f"Partial({self.inner})"

    def shapes(self, layout: Layout) -> list[Shape]:
        return self.inner.shapes(layout)

    def quantity(self, problem: Problem) -> Quantity:
        _, forms, wants_duals = self.inner.quantity(problem)

        def compute(chunk: Chunk) -> Iterator[Array]:
            found = self.inner.quantity(chunk.inner.problem).compute(chunk.inner)
            return (_cut(x, self.more(problem)) for x in found)

        return Quantity(compute, forms, wants_duals)

    def vjp(self, problem: Problem, operands: Sequence[Operand], cotangent: Array) -> Quantity:
        needed = _inner_operands(operands)

        def compute(chunk: Chunk) -> Iterator[Array]:
            own = chunk.rows_of(cotangent, problem.layout.batch)
            columns: Shape = ()
            if isinstance(self.inner, Plan | LogPlan):
                columns = chunk.table.shape[1:]
            elif isinstance(self.inner, Product):
                columns = chunk.extra(VALUES).shape[2:]
            own = chunk.xp.reshape(own, (own.shape[0], -1, *columns))  # from a grid's shape too
            for axis, more in enumerate(self.more(problem)):
                own = with_zeros(own, axis + 1, more)
            inner = self.inner.vjp(chunk.inner.problem, needed, own).compute(chunk.inner)
            found = dict(zip(needed, inner))
            return (_chained(chunk, chunk.task.cost, found, key) for key in operands)

        return Quantity(compute, gradient_forms(problem, operands, wide=True), not problem.reg)


@dataclass(frozen=True, eq=False)
class PartialSample(Sample):
    plan: Partial = dataclasses.field(kw_only=True)

    def quantity(self, problem: Problem) -> Quantity:
        one = problem.layout._replace(items=1)  # only a chunk's plans must fit at once
        plans = self.plan.quantity(problem._replace(layout=one)).compute

        def compute(chunk: Chunk) -> Iterator[Array]:
            return self.from_table(chunk, *plans(chunk))

        return Quantity(compute, [*map(Form, self.shapes(problem.layout))])
