"""How the results move with the costs, the masses and reg, by the condition that they meet.

At reg = 0 the plan is a vertex, which moves only with the masses. With entropy, z is a root of

    (the moments of) the plan for the linear cost W(z), less z

so `sharp` has a term for the plan's movement, as in Luise, Rudi, Pontil and Ciliberto (2018). It
takes one linear system, each of whose products is the linear problem's own adjoint. `regularized`
is stationary in z, and needs none.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._base.arrays import full, namespace, norm1, ratio, to_host
from .._base.types import Array, Pair
from .._base.warnings import warn_short
from .._costs import COST, Operand
from .._graph import Node, Space, constant, envelope, following, gradient, joined, root, total
from .._inputs import PRICES, REG, Batch, Call, Layout, Method, check_without_cost
from .._ops import VALUE, Graph, Move, Name, Result
from .._solved import Formula, Variables
from ._align import iterate_shape, linear_shape
from ._costs import GromovCosts
from ._linear import linear_cost
from ._problem import alignment_of
from ._quadratic import OnMoments, Quadratic, gradient_at, objective_at, quadratic_of
from ._sides import Nodes
from ._steps import dot, flat

# The results of `Align`, which its derivatives take as operands.
ITERATE = Operand("the plan", depth=2)
LINEAR = Operand("the linear cost", depth=2)

_SLACK = 100.0  # times tol: what the errors of the adjoint's own solves let the residual reach
_MOST_DIRECTIONS = 40  # earlier ones that the linear solve keeps. Each holds two plans
_MOST_STEPS = 400  # of that solve, each with one product
_OFF_VERTEX = 1e-4  # of the mass, from which a plan is not its linear problem's


def _minimal_residual(multiply: Callable[[Array], Array], right: Array, tol: float) -> Array:
    """Solve by generalised conjugate residuals (Eisenstat, Elman and Schultz 1983)."""
    xp = namespace(right)
    x = 0.0 * right
    residual = right
    first = np.sqrt(to_host(dot(right, right)))
    earlier: list[tuple[Array, Array]] = []
    for _ in range(_MOST_STEPS):
        errors = ratio(np.sqrt(to_host(dot(residual, residual))), first)
        if not (errors > tol).any():
            break
        direction, image = residual, multiply(residual)
        for old, old_image in earlier:
            overlap = dot(image, old_image)[:, None, None]
            direction = direction - overlap * old
            image = image - overlap * old_image
        unit = ratio(1.0, xp.sqrt(dot(image, image)))[:, None, None]
        earlier = [*earlier[-_MOST_DIRECTIONS:], (direction * unit, image * unit)]
        step = dot(residual, image)[:, None, None] * unit * unit
        x = x + step * direction
        residual = residual - step * image
    advice = "The derivative may be far off: change reg, since the minimum is nearly flat."
    warn_short("The linear solve", "relative residual", errors, tol, advice)
    return x


def _vjp(output: Node, cotangent: Node, wrt: Node) -> Node:
    (pulled,) = gradient(output, cotangent, [wrt])
    assert pulled is not None
    return pulled


class _Minimum:
    """A chunk's local minimum as a function of its operands. The graph has its linear problem."""

    def __init__(self, costs: GromovCosts, graph: Graph, nodes: Nodes) -> None:
        self._graph = graph
        self._problem = alignment_of(costs, graph.chunk)
        self._keys = [*nodes]
        self.parameters = [*nodes.values()]
        self._z = graph.chunk.extra(ITERATE)

    def _nodes(self, *parameters: Node) -> Nodes:
        return dict(zip(self._keys, parameters))

    def form(self, *parameters: Node) -> Quadratic:
        nodes, problem = self._nodes(*parameters), self._problem
        by_moments = problem.costs.stores_moments(problem.bins)
        return quadratic_of(problem, nodes, self._graph.masses(nodes), by_moments)

    def _linear(self, cost: Callable[[Space], Node], *parameters: Node) -> Formula:
        nodes = self._nodes(*parameters)
        masses, prices = self._graph.masses(nodes), PRICES.map(nodes.__getitem__)
        return self._graph.solved.formula(Variables(masses, cost, nodes[REG], prices))

    def _residual(self, z: Node, *parameters: Node) -> Node:
        form = self.form(*parameters)
        linear = self._linear(lambda space: form.cost(space, gradient_at(form, z)), *parameters)
        return form.projected(linear.space, linear.plan()) - z

    def vertex(self, is_envelope: bool) -> Node:
        """z at reg = 0. With ``is_envelope``, only the objective's first derivative is wanted."""
        form = self.form(*self.parameters)
        linear = self._linear(lambda space: space.one, *self.parameters)
        vertex = form.projected(linear.space, linear.plan())
        if not (is_envelope or isinstance(form, OnMoments)):
            totals = self._problem.masses.rows.totals
            distance = to_host(norm1(flat(vertex.value - self._z))) / totals
            if distance.max() > _OFF_VERTEX:
                raise NotImplementedError(
                    "At reg=0 this plan lies between vertices, where only sharp has a "
                    "derivative, and only a first. Use a positive reg."
                )
        return following(self._z, vertex)

    def fixed_point(self) -> Node:
        """z at a positive reg."""
        z = constant(self._z)
        residual = self._residual(z, *self.parameters)
        weights = constant(full(z.shape, 0.0, self._z))
        tol = _SLACK * self._problem.accuracy.settings.tol

        def solve_transposed(right: Array) -> Array:
            return _minimal_residual(lambda x: _vjp(residual, constant(x), z).value, right, tol)

        def solve(right: Array) -> Array:
            # The Jacobian's product is the derivative of its transpose's, which is linear.
            pulled = _vjp(residual, weights, z)
            return _minimal_residual(lambda x: _vjp(pulled, constant(x), weights).value, right, tol)

        return root(z, self._residual, self.parameters, solve, solve_transposed)

    def regularized(self, z: Node, *parameters: Node) -> Node:
        """``constant - <Q z, z>`` plus the linear problem's, which is stationary in z."""
        form = self.form(*parameters)
        linear = self._linear(lambda space: form.cost(space, gradient_at(form, z)), *parameters)
        loss = linear.loss("regularized")
        both_masses = self._graph.masses(self._nodes(*parameters))
        for masses, terms in zip(both_masses, self._terms(form, z)):
            loss -= total(masses * constant(terms[:, :, None]), 1)
        return loss + form.constant - total(form.quadratic(z) * z, 1, 2)

    def _terms(self, form: Quadratic, z: Node) -> Pair[Array]:
        """Those in one index, by which the cost that was solved exceeds the gradient."""
        a, b = self._problem.shares
        cost = self._graph.chunk.extra(LINEAR)
        xp = namespace(cost)
        if isinstance(form, OnMoments):
            lengths = xp.vecdot(cost, cost)
            return Pair(lengths[:, : a.shape[1]], lengths[:, a.shape[1] :])
        excess = cost - gradient_at(form, z).value
        rows = xp.vecdot(excess, b[:, None, :])
        return Pair(rows, (a[:, None, :] @ excess)[:, 0, :] - xp.vecdot(a, rows)[:, None])

    def linear_cost(self, z: Node) -> Node:
        form = self.form(*self.parameters)
        if isinstance(form, OnMoments):
            clouds = form.clouds(gradient_at(form, z), self._problem.shares)
            return joined(clouds.rows, clouds.columns, 1)
        return gradient_at(form, z)


@dataclass
class GromovMove(Move):
    """It is a field of the last linear problem, whose state is among the operands."""

    costs: GromovCosts
    result: Literal["sharp", "regularized", "plan", "cost"]

    def __post_init__(self) -> None:
        self.has_logs = self.result == "regularized"

    def shapes(self, layout: Layout, method: Method) -> Mapping[Name, Result]:
        shapes = {
            "plan": iterate_shape(self.costs, layout),
            "cost": linear_shape(self.costs, layout),
        }
        return {VALUE: Result(shapes.get(self.result, layout.batch))}

    def check(self, call: Call) -> Batch:
        inputs = check_without_cost(call)
        self.costs.check(inputs)
        layout = inputs.layout
        is_cloud = self.costs.stores_moments(layout.bins)
        kind, arrays = linear_cost(self.costs, inputs.extras[LINEAR], layout.bins, is_cloud)
        batches = dict.fromkeys([*arrays, COST], layout.batches[LINEAR])
        return Batch(
            spec=inputs.spec,
            device=inputs.device,
            arrays=inputs.arrays,
            masses=inputs.masses,
            reg=inputs.reg,
            regs=inputs.regs,
            extras=inputs.extras,
            kind=kind,
            costs=kind.load(inputs.device, arrays, batches, inputs.use(inputs.masses)),
        )

    def formula(self, graph: Graph, nodes: Nodes, order: int) -> Node:
        minimum = _Minimum(self.costs, graph, nodes)
        is_objective = self.result in ("sharp", "regularized")
        has_entropy = graph.chunk.reg > 0
        if has_entropy:
            z = minimum.fixed_point()
        else:
            z = minimum.vertex(is_envelope=is_objective and order == 1)
        if self.result == "regularized" and has_entropy:
            return envelope(minimum.regularized, z, minimum.parameters)
        if is_objective:
            return objective_at(minimum.form(*minimum.parameters), z)
        return z if self.result == "plan" else minimum.linear_cost(z)
