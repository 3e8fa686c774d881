"""The results that a user can ask for, at the caller's mass."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from .._base import (
    COLUMNS,
    SIDES,
    Array,
    DType,
    Loss,
    Side,
    concrete,
    finite_or,
    from_host,
    precision,
    require_memory,
)
from .._costs import COST, Operand
from .._inputs import Problem, Vectors
from ._batch import Form, Quantity
from ._centring import centred
from ._chunk import Chunk
from ._hessian import hessian_product
from ._pullback import plan_gradients


def values(problem: Problem, losses: Sequence[Loss]) -> Quantity:
    def compute(chunk: Chunk) -> Iterator[Array]:
        transport, mass = chunk.transport, chunk.mass
        for loss in losses:
            if loss == "sharp":
                yield mass * transport.sharp
            else:
                yield mass * (transport.regularized + problem.reg * transport.xp.log(mass))

    return Quantity(compute, [Form(problem.layout.batch)] * len(losses))


def potentials(problem: Problem) -> Quantity:
    """``f`` and ``g``, sharing their free constant so that their means under the masses agree."""

    def compute(chunk: Chunk) -> Iterator[Array]:
        transport, xp, reg = chunk.transport, problem.site.xp, problem.reg
        logs = SIDES.map(transport.logs)
        means = [xp.vecdot(m, finite_or(x, 0.0)) for m, x in zip(transport.masses, logs)]
        for own, mean, other in zip(logs, means, means[::-1]):
            shared = reg * (xp.log(chunk.mass) + other - mean) + transport.cost.offset
            yield reg * own + shared[:, None] / 2

    layout = problem.layout
    return Quantity(compute, [Form(layout.batch + layout.cores[key]) for key in layout.masses])


def state(problem: Problem, raw: bool = False) -> Quantity:
    """Both sides' potentials in one array, for `start_from`."""
    form = Form((*problem.layout.batch, sum(problem.layout.bins)), wide=True, raw=raw)
    return Quantity(lambda x: [x.transport.xp.concat(x.transport.potentials, axis=1)], [form])


def _dense_dtype(problem: Problem, what: str, count: int) -> DType:
    """The dtype for ``count`` dense matrices, if they fit."""
    site, (n, m), wide = problem.site, problem.cost.shape, problem.rounding.double
    size = count * n * m * (8 if wide else 4) * (2 if problem.layout.items > 1 else 1)
    with site.scope():
        require_memory(
            size + 8 * problem.cost.footprint,
            site.backend.free_bytes,
            f"{what}, of shape {(count, n, m)[count == 1 :]},",
            "Use `solve(...).apply(values)`, which multiplies by the plan without forming it.",
        )
    return site.like.dtype if wide else site.xp.float32


def dense_plan(problem: Problem) -> Quantity:
    dtype = _dense_dtype(problem, "The plan", problem.layout.items)
    form = Form(problem.layout.batch + problem.cost.shape)
    return Quantity(lambda x: [x.transport.matrix(x.transport.plan(x.mass), dtype)], [form])


def applied(problem: Problem, vectors: Vectors) -> Quantity:
    """``T @ vectors``."""

    def compute(chunk: Chunk) -> Iterator[Array]:
        transport, stack = chunk.transport, chunk.rows_of(vectors.flat, vectors.batch)
        rows = transport.cost.reduce(problem.reg, transport.logs(COLUMNS), stack).rows
        yield (rows * (transport.masses.rows * chunk.mass[:, None])[:, None, :]).mT

    return Quantity(compute, [Form(vectors.result)])


def curvature(problem: Problem, direction: Vectors, loss: Loss) -> Quantity:
    def compute(chunk: Chunk) -> Iterator[Array]:
        moves = chunk.rows_of(direction.flat, direction.batch) / chunk.mass[:, None]
        yield hessian_product(chunk.transport, moves, loss, problem.rounding.eps)

    return Quantity(compute, [Form(direction.result)])


def _in_masses(chunk: Chunk, side: Side, loss: Loss, finite: bool) -> Array:
    transport, xp, rounding = chunk.transport, chunk.transport.xp, chunk.problem.rounding
    own = chunk.duals.on(side) if loss == "sharp" else transport.logs(side) * transport.reg
    result = centred(own, transport.ordinary(side, own, rounding.eps))
    if loss == "sharp" or not finite:
        return finite_or(result, 0.0) if loss == "sharp" else result
    soft = transport.soft(side)
    level = xp.max(finite_or(own - result, -math.inf), axis=1, keepdims=True)
    lowest = max(precision(soft).lowest, -708.0 if rounding.double else -87.0)
    return finite_or(result, finite_or(transport.reg * (soft + lowest) - level, 0.0))


def _gradient_forms(problem: Problem, operands: Sequence[Operand], wide: bool) -> list[Form]:
    """In the shapes of their arguments, summed over the axes that were broadcast."""
    layout, chain = problem.layout, problem.costs.chain

    def form(key: Operand) -> Form:
        finish = functools.partial(chain, key) if chain and key in layout.kind.roles else None
        return Form(layout.shape(key), layout.batches[key], wide, finish=finish)

    return [*map(form, operands)]


def gradients(
    problem: Problem,
    operands: Sequence[Operand],
    loss: Loss,
    weights: Array = None,
    for_autograd: bool = False,
) -> Quantity:
    """The gradients of the items' losses, times their ``weights``.

    For autograd, which would multiply it by 0, the -inf that "regularized" has at an empty bin
    gives way to its value at the least normal mass.
    """
    if COST in operands:
        count = math.prod(problem.layout.batches[COST])
        dtype = _dense_dtype(problem, "The gradient in the cost", count)

    def compute(chunk: Chunk) -> Iterator[Array]:
        transport, weighting = chunk.transport, None
        scale = None if weights is None else chunk.rows_of(weights, problem.layout.batch)
        for operand in operands:
            if operand.side:
                result = _in_masses(chunk, operand.side, loss, for_autograd)
                yield result if scale is None else result * scale[:, None]
                continue
            if weighting is None:
                weigh = chunk.duals.weighting if loss == "sharp" else transport.plan
                weighting = weigh(chunk.mass if scale is None else chunk.mass * scale)
            if operand == COST:
                yield transport.matrix(weighting, dtype)
            else:
                yield transport.cost.explicit().pull(operand, problem.reg, weighting)

    return Quantity(compute, _gradient_forms(problem, operands, for_autograd))


def pullbacks(
    problem: Problem, result: Loss | Literal["plan"], operands: Sequence[Operand], cotangent: Array
) -> Quantity:
    """The gradients of ``<result, cotangent>``."""
    site, layout, core = (
        problem.site,
        problem.layout,
        problem.cost.shape if result == "plan" else (),
    )
    with site.scope():
        flat = site.xp.reshape(
            site.receive(concrete("The cotangent", cotangent)), (layout.items, *core)
        )
    if result != "plan":
        return gradients(problem, operands, result, flat, for_autograd=True)
    return Quantity(
        lambda chunk: plan_gradients(chunk, chunk.rows_of(flat, layout.batch), operands),
        _gradient_forms(problem, operands, wide=True),
    )


def diagnostics(problem: Problem) -> Quantity:
    """Whether each item converged, its marginal error, and its passes."""

    def compute(chunk: Chunk) -> Iterator[Array]:
        solved = chunk.transport.solved
        error = np.maximum(solved.error, problem.least_error)
        return (
            from_host(x, problem.site.like) for x in (error <= problem.tol, error, solved.n_iter)
        )

    return Quantity(compute, [Form(problem.layout.batch)] * 3)
