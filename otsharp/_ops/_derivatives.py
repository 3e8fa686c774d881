"""Any derivative of any field. With θ the operands and c a cotangent, they all come from

    Φ(c, v_1 … v_k) = the k-th derivative of <c, field(θ)> along the directions v_1 … v_k

which is linear in each argument. A forward derivative leaves c open, and a reverse one leaves one
more direction open. A field writes its formula once, and `_graph` differentiates it.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from .._base.arrays import clamp, finite_or, full, norm1, ratio
from .._base.libraries import concrete
from .._base.types import Array, Shape, Side
from .._costs import COST, Operand
from .._graph import Node, constant, gradient, lazy, total
from .._inputs import SOLUTION, STACKS, Arguments, Batch, Call, Chunk, Layout, Method
from .._solved import HEAVY, Solved, centred, in_two_parts, largest_gradient, state_shape
from ._batching import Chunking
from ._field import Compute, Field, gradient_result, require_tables
from ._formulas import Graph, Nodes, variables
from ._op import STATE, VALUE, Dtype, Name, Op, Request, Result, Results
from ._solver import Solver

_DENSE_COPIES = 4  # of a matrix, for each order


class Batched(NamedTuple):
    """An array on the device, whose batch axes are flattened into one."""

    rows: Array
    batch: Shape


Direction: TypeAlias = Mapping[Operand, Batched]  # the change in each operand that moves
Moves: TypeAlias = Mapping[Operand, Array]  # the same for each item of a chunk


class Differentiable(Field):
    """A field with one result, `VALUE`. For its derivatives it needs a `formula`.

    If it is 0 at empty bins, a loss such as its entropy also calls for `cotangent_counts`.
    """

    is_differentiable = True
    has_logs = False  # of the masses, whose derivatives are huge at the lightest bins
    has_adjoint_gradient = False  # whether its gradients are the sharp loss's
    is_table = False  # whether it has a number for each pair

    @abstractmethod
    def formula(self, graph: Graph, nodes: Nodes, order: int) -> Node:
        """The value as a function of the operands, for a derivative of this order."""

    def cotangent_counts(self, graph: Graph, value: Node) -> Array | None:
        """Where the cotangent must be finite, if it may be anything elsewhere."""
        return None

    def quick_derivative(self, batch: Batch, solver: Solver, request: Derivation) -> Compute | None:
        """A way that is written by hand, if there is one for this request."""
        return None

    def saving(self, arguments: Arguments, followed: Sequence[Operand]) -> Op:
        # `pairwise` solves again, so that its memory does not grow with the pairs.
        if SOLUTION in arguments.arrays or arguments.masses == STACKS:
            return self
        return WithState(self)

    def derivative(self, arguments: Arguments, request: Request) -> Results:
        return _Derivative(self, request).run(arguments.with_options(progress=False))


class Move(Differentiable):
    """A field that is 0, and has the derivatives of a result that was found on detached arrays."""

    def computation(self, batch: Batch, solver: Solver) -> Compute:
        core = self.shapes(batch.layout, batch.spec.method)[VALUE].shape[len(batch.layout.batch) :]
        return lambda chunk, _: {VALUE: full((len(chunk.items), *core), 0.0, batch.device.like)}

    def compute(self, inputs: Batch, shapes: Mapping[Name, Result], bar: Any) -> Results:
        """With no need to solve."""
        return {VALUE: full(shapes[VALUE].shape, 0.0, inputs.device.like)}

    def saving(self, arguments: Arguments, followed: Sequence[Operand]) -> Op:
        return self


class _OfField(Field):
    """Another field of the same problems."""

    def __init__(self, field: Field) -> None:
        self.field = field

    def check(self, call: Call) -> Batch:
        return self.field.check(call)

    def chunking(self, batch: Batch) -> Chunking:
        return self.field.chunking(batch)


class WithState(_OfField):
    """The field's results, and the state from which a derivative need not solve again."""

    def __init__(self, field: Field) -> None:
        self.field = field
        self.needs_adjoint = field.needs_adjoint

    def shapes(self, layout: Layout, method: Method) -> Mapping[Name, Result]:
        state = Result(state_shape(layout, method), Dtype.WIDE)
        return {**self.field.shapes(layout, method), STATE: state}

    def computation(self, batch: Batch, solver: Solver) -> Compute:
        compute = self.field.computation(batch, solver)
        is_double = batch.spec.accuracy.rounding.double

        def with_state(chunk: Chunk[Batch], solved: Solved) -> Results:
            results = compute(chunk, solved)
            results[STATE] = in_two_parts(solved.state(), is_double)
            return results

        return with_state


class Derivation(NamedTuple):
    """A `Request`, on the device."""

    cotangent: Array  # with one axis of items, or None
    directions: Sequence[Direction]
    wrt: Sequence[Operand]


class _Derivative(_OfField):
    field: Differentiable

    def __init__(self, field: Differentiable, request: Request) -> None:
        self.field = field
        self._request = request
        self.needs_adjoint = field.has_adjoint_gradient and not request.directions

    def shapes(self, layout: Layout, method: Method) -> Mapping[Name, Result]:
        if not self._request.wrt:
            return self.field.shapes(layout, method)
        return {key: gradient_result(layout, key, Dtype.WIDE) for key in self._request.wrt}

    def computation(self, batch: Batch, solver: Solver) -> Compute:
        device, layout, request = batch.device, batch.layout, self._request

        def received(array: Array, own: Shape, core: Shape) -> Array:
            plain = device.receive(concrete("A cotangent or a tangent", array))
            return device.xp.reshape(plain, (math.prod(own), *core))

        def move(key: Operand, array: Array) -> Batched:
            depth = len(layout.geometry.explicit_core(key, layout.cores[key]))
            own = tuple(array.shape[: array.ndim - depth])
            return Batched(received(array, own, layout.node_core(key)), own)

        cotangent = None
        if request.wrt:
            core = self.field.shapes(layout, batch.spec.method)[VALUE].shape[len(layout.batch) :]
            cotangent = received(request.cotangent, layout.batch, core)
        directions = [{key: move(key, x) for key, x in each.items()} for each in request.directions]
        return derivative_of(
            self.field, batch, solver, Derivation(cotangent, directions, request.wrt)
        )


def derivative_of(
    field: Differentiable, batch: Batch, solver: Solver, request: Derivation
) -> Compute:
    """The gradients of Φ in ``wrt``. Without those, and with no cotangent, that in c."""
    if (quick := field.quick_derivative(batch, solver, request)) is not None:
        return quick
    if field.is_table or COST in set(request.wrt).union(*request.directions):
        copies = _DENSE_COPIES * (len(request.directions) + 1)
        require_tables(batch, "A higher derivative's matrices", copies)
    return lambda chunk, solved: by_formula(field, Graph(chunk, solved, solver), request)


def slack_of(batch: Batch) -> float:
    """The sum of a direction, over its size, that counts as rounding."""
    return max(1e-5, 4 * batch.spec.accuracy.rounding.eps)


def _centring(field: Differentiable, solved: Solved, side: Side) -> Array:
    """The bins that a gradient is centred over, which also take up a direction's sum."""
    if field.has_logs:
        return solved.problem.masses.on(side).shares > 0
    return solved.ordinary_bins(side)


def moves_of(
    field: Differentiable, chunk: Chunk[Batch], solved: Solved, direction: Direction
) -> Moves:
    """Where the total mass is fixed, a move in the masses is made to sum to 0."""
    xp = solved.xp
    moves = {}
    for key, (rows, own) in direction.items():
        move = moves[key] = chunk.rows_of(rows, own)
        if not (key.side and solved.problem.is_centred):
            continue
        masses = solved.problem.masses.on(key.side).shares
        if field.has_logs:
            takers = masses > HEAVY * xp.max(masses, axis=1, keepdims=True)
        else:
            takers = solved.ordinary_bins(key.side)
        takers = xp.astype(takers, move.dtype)
        excess = xp.sum(move, axis=1)
        # A sum that is only rounding must not reach the lightest bins, whose curvature is huge.
        is_rounding = xp.abs(excess) <= slack_of(chunk.batch) * norm1(move[:, :, 0])[:, None]
        shares = xp.where(is_rounding, masses, ratio(takers, norm1(takers)[:, None]))
        moves[key] = move - (excess * shares)[:, :, None]
    return moves


def _in_masses(field: Differentiable, graph: Graph, side: Side, slopes: Array) -> Array:
    solved = graph.solved
    masses = graph.chunk.masses.on(side).shares
    # That of an empty bin may be beyond any float, and autograd would multiply it by 0.
    most = largest_gradient(solved.problem.accuracy.rounding)
    slopes = solved.xp.where(masses * most > 1, slopes, clamp(finite_or(slopes, 0.0), -most, most))
    return centred(slopes, _centring(field, solved, side)) if solved.problem.is_centred else slopes


def by_formula(field: Differentiable, graph: Graph, request: Derivation) -> Results:
    chunk, xp, like = graph.chunk, graph.solved.xp, graph.chunk.batch.device.like
    count = len(chunk.items)
    directions = [moves_of(field, chunk, graph.solved, each) for each in request.directions]
    nodes = variables(chunk, set(request.wrt).union(*directions))
    value = field.formula(graph, nodes, order=len(directions) + bool(request.wrt))
    poison = full((count, 1, 1), 0.0, like)

    def finite(array: Array) -> Node:
        """What is not finite spoils the whole item, and no pass sees it."""
        nonlocal poison
        poison = poison + xp.sum(array - array, axis=(1, 2), keepdims=True)
        return constant(finite_or(array, 0.0))

    if request.cotangent is None:
        weights = lazy(value.shape, lambda: full(value.shape, 0.0, like))
    else:
        cotangent = xp.reshape(
            chunk.rows_of(request.cotangent, chunk.batch.layout.batch), value.shape
        )
        if (counts := field.cotangent_counts(graph, value)) is not None:
            cotangent = xp.where(counts, cotangent, finite_or(cotangent, 0.0))
        weights = finite(cotangent)

    ones = constant(full((count, 1, 1), 1.0, like))
    phi = total(value * weights, 1, 2)
    for moves in directions:
        slopes = gradient(phi, ones, [nodes[key] for key in moves])
        pairs = zip(slopes, map(finite, moves.values()))
        phi = sum((total(slope * move, 1, 2) for slope, move in pairs if slope), ones * 0.0)

    opened: dict[Name, Node] = {key: nodes[key] for key in request.wrt} or {VALUE: weights}
    results: Results = {}
    for (name, node), slope in zip(opened.items(), gradient(phi, ones, [*opened.values()])):
        slopes = slope.value if slope else full(node.shape, 0.0, like)
        if isinstance(name, Operand) and name.side:
            slopes = _in_masses(field, graph, name.side, slopes[:, :, 0])[:, :, None]
        results[name] = slopes + poison
    return graph.review(results)
