"""How a barycenter moves with what it averages.

It is a point z where ``objective = Σ_k w_k loss(z, input_k)`` is stationary, so it is the `root` of
that gradient. The Jacobian is the objective's Hessian, which is symmetric, and positive at a
minimum: conjugate gradients solve with it. Bins that are empty stay so.
"""

from collections.abc import Callable, Mapping

import numpy as np

from .._base.arrays import finite_or, full, namespace, ratio, to_host
from .._base.types import Array
from .._base.types import Loss as LossName
from .._base.warnings import warn_short
from .._costs import Operand
from .._graph import Node, constant, envelope, gradient, root, total
from .._inputs import WEIGHTS, Batch, Call, Layout, Method, check
from .._ops import VALUE, Chunking, Graph, Loss, Move, Name, Nodes, Result, chunking_of

_MOST_STEPS = 1000  # of conjugate gradients. Each takes about as long as two gradients
_SLACK = 100.0  # times tol: what the errors of the Hessian's own solves let the residual reach
_EXACT_TOL = 1e-10  # of the conjugate gradients at reg = 0, where the Hessian has no such errors


def _gradient_in(z: Node, value: Node, cotangent: Node) -> Node:
    (slopes,) = gradient(value, cotangent, [z])
    assert slopes is not None
    return slopes


class Optimum(Move):
    """The move of the barycenter, which is the operand ``unknown``, or else of its objective.

    The last batch axis runs over the inputs, and each has a copy of the result.
    """

    def __init__(self, loss: LossName, unknown: Operand, of_objective: bool) -> None:
        self.loss = Loss(loss)
        self.unknown = unknown
        self.of_objective = of_objective
        self.has_logs = self.loss.has_logs

    def shapes(self, layout: Layout, method: Method) -> Mapping[Name, Result]:
        core = () if self.of_objective else layout.cores[self.unknown]
        return {VALUE: Result(layout.batch + core)}

    def chunking(self, batch: Batch) -> Chunking:
        return chunking_of(batch, together=batch.layout.batch[-1])

    def check(self, call: Call) -> Batch:
        return check(call, needs_plan=False)  # which the search has seen to

    def formula(self, graph: Graph, nodes: Nodes, order: int) -> Node:
        count = len(graph.chunk.items)
        keys = [key for key in nodes if key != self.unknown]
        copies = constant(full((count, 1, 1), 1.0, graph.chunk.batch.device.like))
        barycenter = constant(nodes[self.unknown].value[:1, ...])

        def objective(z: Node, *parameters: Node) -> Node:
            operands = {**dict(zip(keys, parameters)), self.unknown: z * copies}
            losses = self.loss.formula(graph, operands, order)
            return total(losses * operands[WEIGHTS], 0) / total(operands[WEIGHTS], 0)

        def slopes(z: Node, *parameters: Node) -> Node:
            z = z.alias()
            one = total(copies, 0) * (1 / count)
            return _gradient_in(z, objective(z, *parameters), one)

        parameters = [nodes[key] for key in keys]
        solve = self._solver(graph, barycenter, slopes(barycenter, *parameters))
        z = root(barycenter, slopes, parameters, solve, solve)
        if self.of_objective:
            return envelope(objective, z, parameters) * copies
        if self.unknown.side:  # a histogram keeps its mass
            z = z / total(z, 1) * constant(total(barycenter, 1).value)
        return z * copies

    def _solver(self, graph: Graph, z: Node, slopes: Node) -> Callable[[Array], Array]:
        xp, masses, problem = graph.solved.xp, z.value, graph.solved.problem

        def hessian(x: Array) -> Array:
            product = _gradient_in(z, slopes, constant(x)).value
            if not self.unknown.side:
                return product
            # A bin that is on its way to 0, with a slope that pushes it there, hardly moves.
            pushed = ratio(x, masses) * xp.maximum(finite_or(slopes.value, 0.0), 0.0)
            return xp.where(masses > 0, product + pushed, 0.0)

        def precondition(residual: Array) -> Array:
            """A bin moves in proportion to its mass, and the total stays."""
            if not self.unknown.side:
                return residual
            mean = xp.sum(masses * residual, axis=1) / xp.sum(masses, axis=1)
            return masses * (residual - mean[:, None, :])

        def solve(right: Array) -> Array:
            tol = _SLACK * problem.accuracy.settings.tol if problem.reg else _EXACT_TOL
            x, error = _conjugate_gradients(hessian, precondition, right, tol)
            advice = "The barycenter's derivative may be far off: lower its tol, or change reg."
            warn_short("The linear solve", "relative residual", np.array([error]), tol, advice)
            return x

        return solve


def _conjugate_gradients(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    tol: float,
) -> tuple[Array, float]:
    """The solution and its relative residual (Hestenes and Stiefel 1952).

    Each residual is made orthogonal to the earlier ones again, which is cheap beside a product.
    """
    xp = namespace(right)

    def dot(x: Array, y: Array) -> float:
        return float(to_host(xp.sum(x * y, axis=(0, 1, 2))))

    x, residual = 0.0 * right, right
    direction = step = precondition(residual)
    first = size = dot(residual, step)
    earlier: list[tuple[Array, Array]] = []
    while size > tol**2 * first and len(earlier) < _MOST_STEPS:
        earlier.append((residual / size, step))
        image = multiply(direction)
        curvature = dot(direction, image)
        if curvature == 0:
            break
        x = x + direction * (size / curvature)
        residual = residual - image * (size / curvature)
        for old, old_step in earlier:
            residual = residual - old * dot(residual, old_step)
        step = precondition(residual)
        before, size = size, dot(residual, step)
        direction = step + direction * (size / before)
    if not first > 0:
        return x, 0.0 * first
    residual = right - multiply(x)
    return x, abs(dot(residual, precondition(residual)) / first) ** 0.5
