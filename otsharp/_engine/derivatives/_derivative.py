"""Any derivative of any field. With θ the operands and c a cotangent, they all come from

    Φ(c, v_1 … v_k) = the k-th derivative of <c, field(θ)> along the directions v_1 … v_k

which is linear in each argument. A forward derivative leaves c open, and a reverse one leaves one
more direction open.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias, cast

import numpy as np

from ..._base.arrays import clamp, finite_or, from_host, full, norm1, ratio, to_host
from ..._base.types import Array, Shape, Side
from ..._costs import COST, Operand
from ..._graph import Node, constant, gradient, lazy, total
from ..._inputs import Layout, Problem, direction_in
from ..batch._chunk import Chunk
from ..batch._running import Form, Quantity
from ..fields._field import Field, Move, dense_dtype, gradient_forms
from ..fields._plans import LogPlan, Plan, Potential
from ..fields._values import Value
from ..solved._centring import HEAVY, centred
from ..solved._hessian import hessian_product
from ._formulas import Formulas, Result, variables

# For each operand that moves: the move on the device, with its batch axes as one, and those axes.
Direction: TypeAlias = Mapping[Operand, tuple[Array, Shape]]
_DENSE_COPIES = 4  # of a matrix, for each order


def _is_centred(problem: Problem) -> bool:
    return problem.rho is None and problem.moved is None


def _has_logs(field: Field) -> bool:
    """Of the masses, whose derivatives are huge at the lightest bins."""
    regularized = isinstance(field, Value) and field.loss == "regularized"
    regularized = regularized or (isinstance(field, Move) and field.has_logs)
    return regularized or isinstance(field, LogPlan | Potential)


def _slack(problem: Problem) -> float:
    """The sum of a direction, over its size, that counts as rounding."""
    return max(1e-5, 4 * problem.rounding.eps)


def _centring(chunk: Chunk, field: Field, side: Side) -> Array:
    """The bins that the gradient is centred over, which also take up a direction's sum."""
    masses = chunk.task.masses.on(side)
    if not chunk.reg or _has_logs(field):
        return masses > 0
    slopes = chunk.reg * chunk.transport.log_scaling(side)
    return chunk.transport.ordinary(side, slopes, chunk.problem.rounding.eps)


def _move(chunk: Chunk, field: Field, key: Operand, given: tuple[Array, Shape]) -> Array:
    """Each item's. Where the total mass is fixed, it sums to 0."""
    xp, problem = chunk.xp, chunk.problem
    move = xp.reshape(chunk.rows_of(*given), (-1, *problem.layout.node_core(key)))
    if not (key.side and _is_centred(problem)):
        return move
    excess = xp.sum(move, axis=1)
    # A sum that is only rounding must not reach the lightest bins, whose curvature is huge.
    slight = xp.abs(excess) <= _slack(problem) * norm1(move[:, :, 0])[:, None]
    masses, chosen = chunk.task.masses.on(key.side), _centring(chunk, field, key.side)
    if _has_logs(field):
        chosen = masses > HEAVY * xp.max(masses, axis=1, keepdims=True)
    chosen = xp.astype(chosen, move.dtype)
    shares = xp.where(slight, masses, ratio(chosen, norm1(chosen)[:, None]))
    return move - (excess * shares)[:, :, None]


def _in_masses(chunk: Chunk, field: Field, side: Side, found: Array) -> Array:
    xp, masses = chunk.xp, chunk.task.masses.on(side)
    # That of an empty bin may be beyond any float, and autograd would multiply it by 0.
    most = 1e217 if chunk.problem.rounding.double else 1e34
    found = xp.where(masses * most > 1, found, clamp(finite_or(found, 0.0), -most, most))
    return centred(found, _centring(chunk, field, side)) if _is_centred(chunk.problem) else found


def _by_graph(
    chunk: Chunk,
    field: Field,
    cotangent: Array,
    moves: Sequence[Mapping[Operand, Array]],
    wrt: Sequence[Operand],
) -> Iterator[Array]:
    xp, like, count = chunk.xp, chunk.task.masses.rows, len(chunk.items)
    nodes = variables(chunk, set(wrt).union(*moves))
    if isinstance(field, Move):
        result, counts = Result(field.formula(chunk, nodes, len(moves) + bool(wrt)))
    else:
        result, counts = Formulas(chunk).of(field, nodes)
    poison = full((count, 1, 1), 0.0, like)

    def finite(array: Array) -> Node:
        """What is not finite spoils the whole item, and no pass sees it."""
        nonlocal poison
        poison = poison + xp.sum(array - array, axis=(1, 2), keepdims=True)
        return constant(finite_or(array, 0.0))

    weights = lazy(result.shape, lambda: full(result.shape, 0.0, like))
    if cotangent is not None:
        cotangent = xp.reshape(cotangent, result.shape)
        weights = finite(
            cotangent if counts is None else xp.where(counts, cotangent, finite_or(cotangent, 0.0))
        )
    ones = constant(full((count, 1, 1), 1.0, like))
    form = total(result * weights, 1, 2)
    for move in moves:
        slopes = zip(gradient(form, ones, [nodes[key] for key in move]), map(finite, move.values()))
        form = sum((total(x * y, 1, 2) for x, y in slopes if x), ones * 0.0)
    opened = [nodes[key] for key in wrt] or [weights]
    for key, node, found in zip(wrt or [None], opened, gradient(form, ones, opened)):  # type: ignore[list-item]
        values = found.value if found else full(node.shape, 0.0, like)
        if key and key.side:
            values = _in_masses(chunk, field, key.side, values[:, :, 0])[:, :, None]
        yield values + poison


def derivative(
    field: Field,
    problem: Problem,
    cotangent: Array,
    directions: Sequence[Direction],
    wrt: Sequence[Operand],
) -> Quantity:
    """The gradients of Φ in ``wrt``. Without those, and with no cotangent, that in c."""
    layout = problem.layout
    if isinstance(field, Value) and COST in set(wrt).union(*directions):
        field.cost_dtype(problem)
    if COST in set(wrt).union(*directions) or isinstance(field, Plan | LogPlan):
        dense_dtype(
            problem, "A higher derivative's matrices", _DENSE_COPIES * (len(directions) + 1)
        )
    # The commonest one has its own formula, which takes half the time.
    plain = type(field) is Value and field.loss != "divergence" and len(wrt) == 1
    side = wrt[0].side if plain and [*map(list, directions)] == [list(wrt)] else None

    def compute(chunk: Chunk) -> Iterator[Array]:
        own: Array = None if cotangent is None else chunk.rows_of(cotangent, layout.batch)
        moves = [{key: _move(chunk, field, key, x) for key, x in d.items()} for d in directions]
        if side is None:
            return _by_graph(chunk, field, own, moves, wrt)
        move = ratio(moves[0][wrt[0]][:, :, 0], chunk.totals.on(side)[:, None])
        loss = cast(Value, field).loss
        found = hessian_product(chunk.transport, side, move, loss, problem.rounding)
        return iter([found * own[:, None]])

    forms = [form._replace(finish=None) for form in gradient_forms(problem, wrt, wide=True)]
    return Quantity(compute, forms or [Form(field.shapes(layout)[0])], not problem.reg)


@dataclass(frozen=True)
class Curvature(Field):
    """Each item's Hessian of a loss, times the operands' directions. The ``cores`` are theirs."""

    loss: Value
    wrt: tuple[Operand, ...]
    cores: tuple[Shape, ...]

    differentiable = False

    def shapes(self, layout: Layout) -> list[Shape]:
        return [layout.batch + core for core in self.cores]

    def quantity(self, problem: Problem) -> Quantity:
        layout, xp = problem.layout, problem.device.xp
        extras = (direction_in(key) for key in self.wrt)
        direction = {
            key: (problem.extras[x], layout.batches[x]) for key, x in zip(self.wrt, extras)
        }
        with problem.device.scope():
            for key in (key for key in self.wrt if key.side and _is_centred(problem)):
                moves = direction[key][0][:, :, 0]
                sums, sizes = to_host(xp.stack([xp.sum(moves, axis=1), norm1(moves)]))
                if (abs(sums) > _slack(problem) * sizes).any():
                    raise ValueError(
                        f"direction must sum to 0 in {key.name}, since the total mass is fixed, "
                        f"but it sums to {sums[abs(sums).argmax()]:.6g}. Subtract its mean."
                    )
            ones = from_host(np.ones(layout.items), problem.device.like)
        found = derivative(self.loss, problem, ones, [direction], self.wrt)
        return found._replace(forms=[*map(Form, self.shapes(layout))])
