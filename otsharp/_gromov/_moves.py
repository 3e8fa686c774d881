"""How the results move with the costs, the masses and reg, by the condition that they meet.

At reg = 0 the plan is a vertex, which moves only with the masses. With entropy, z is a root of

    (the moments of) the plan for the linear cost W(z), less z

so `sharp` has a term for the plan's movement, as in Luise, Rudi, Pontil and Ciliberto (2018). It
takes one linear system, each of whose products is the linear problem's own adjoint. `regularized`
is stationary in z, and needs none.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, cast

import numpy as np

from .._base.arrays import full, namespace, norm1, ratio, to_host
from .._base.types import Array, Pair, Shape
from .._base.warnings import warn_short
from .._engine import Basis, Chunk, Entropic, Formulas, Move
from .._graph import Node, constant, envelope, following, gradient, joined, root, total
from .._inputs import PRICES, REG, Layout, Problem
from ._kind import ITERATE, LINEAR, GromovKind
from ._linear import loaded
from ._quadratic import OnMoments, Quadratic, gradient_at, objective_at, quadratic_of
from ._search import on_device, state_shapes
from ._sides import Nodes
from ._steps import dot, flat

_SLACK = 100.0  # times tol: what the errors of the adjoint's own solves let the residual reach
_KEPT, _MOST_STEPS = 40, 400  # directions, each of which holds two plans, and products in all
_OFF_VERTEX = 1e-4  # of the mass, from which a plan is not its linear problem's


def _by_moments(problem: Problem) -> bool:
    return cast(GromovKind, problem.layout.kind).stores_moments(problem.layout.cores)


def _minimal_residual(multiply: Callable[[Array], Array], right: Array, tol: float) -> Array:
    """Solve by generalised conjugate residuals (Eisenstat, Elman and Schultz 1983)."""
    xp, x, residual = namespace(right), 0.0 * right, right
    first = np.sqrt(to_host(dot(right, right)))
    earlier: list[tuple[Array, Array]] = []
    for _ in range(_MOST_STEPS):
        if not ((errors := ratio(np.sqrt(to_host(dot(residual, residual))), first)) > tol).any():
            break
        direction, image = residual, multiply(residual)
        for old, old_image in earlier:
            overlap = dot(image, old_image)[:, None, None]
            direction, image = direction - overlap * old, image - overlap * old_image
        unit = ratio(1.0, xp.sqrt(dot(image, image)))[:, None, None]
        earlier = [*earlier[-_KEPT:], (direction * unit, image * unit)]
        step = dot(residual, image)[:, None, None] * unit * unit
        x, residual = x + step * direction, residual - step * image
    advice = "The derivative may be far off: change reg, since the minimum is nearly flat."
    warn_short("The linear solve", "relative residual", errors, tol, advice)
    return x


class _Solution:
    """Of a chunk that holds the last linear problem, solved."""

    def __init__(self, chunk: Chunk, nodes: Nodes) -> None:
        self._chunk, self._keys, self.parameters = chunk, [*nodes], [*nodes.values()]
        self._found = chunk.extra(ITERATE)

    def form(self, *parameters: Node) -> tuple[Quadratic, Pair[Node], Nodes]:
        nodes = dict(zip(self._keys, parameters))
        masses = Formulas(self._chunk).masses(nodes)
        return (
            quadratic_of(self._chunk, nodes, masses, _by_moments(self._chunk.problem)),
            masses,
            nodes,
        )

    def _entropic(self, z: Node, form: Quadratic, masses: Pair[Node], nodes: Nodes) -> Entropic:
        numbers = nodes[REG], nodes[PRICES.rows], nodes[PRICES.columns]
        return Entropic(self._chunk, masses, lambda x: form.cost(x, gradient_at(form, z)), numbers)

    def _residual(self, z: Node, *parameters: Node) -> Node:
        form, *rest = self.form(*parameters)
        solved = self._entropic(z, form, *rest)  # type: ignore[arg-type]
        return form.projected(solved.space, solved.plan()) - z

    def z(self, is_envelope: bool) -> Node:
        """``is_envelope`` says that only the objective's first derivative is wanted."""
        chunk, found = self._chunk, constant(self._found)
        if not chunk.reg:
            form, masses, _ = self.form(*self.parameters)
            basis = Basis(chunk, masses, lambda space: space.one)
            vertex = form.projected(basis.space, basis.plan())
            if not (is_envelope or isinstance(form, OnMoments)):
                off = norm1(flat(vertex.value - self._found)) / chunk.mass
                if to_host(off).max() > _OFF_VERTEX:
                    raise NotImplementedError(
                        "At reg=0 this plan lies between vertices, where only sharp has a "
                        "derivative, and only a first. Use a positive reg."
                    )
            return following(self._found, vertex)
        residual, tol = self._residual(found, *self.parameters), _SLACK * chunk.settings.tol
        weights = constant(full(found.shape, 0.0, self._found))

        def solver(output: Callable[[], Node], wrt: Node) -> Callable[[Array], Array]:
            def solve(right: Array) -> Array:
                node = output()

                def multiply(x: Array) -> Array:
                    return cast(Node, gradient(node, constant(x), [wrt])[0]).value

                return _minimal_residual(multiply, right, tol)

            return solve

        # The Jacobian's product is the derivative of its transpose's, which is linear.
        forward = solver(lambda: cast(Node, gradient(residual, weights, [found])[0]), weights)
        return root(
            found, self._residual, self.parameters, forward, solver(lambda: residual, found)
        )

    def regularized(self, z: Node, *parameters: Node) -> Node:
        """``constant - <Q z, z>`` plus the linear problem's, which is stationary in z."""
        form, masses, nodes = self.form(*parameters)
        found = self._entropic(z, form, masses, nodes).value("regularized")
        for own, terms in zip(masses, self._terms(form, z)):
            found -= total(own * constant(terms[:, :, None]), 1)
        return found + form.constant - total(form.quadratic(z) * z, 1, 2)

    def _terms(self, form: Quadratic, z: Node) -> Pair[Array]:
        """Those in one index, by which the cost that was solved exceeds the gradient."""
        xp, (a, b), cost = self._chunk.xp, self._chunk.task.masses, self._chunk.extra(LINEAR)
        if isinstance(form, OnMoments):
            lengths = xp.vecdot(cost, cost)
            return Pair(lengths[:, : a.shape[1]], lengths[:, a.shape[1] :])
        excess = cost - gradient_at(form, z).value
        rows = xp.vecdot(excess, b[:, None, :])
        return Pair(rows, (a[:, None, :] @ excess)[:, 0, :] - xp.vecdot(a, rows)[:, None])


@dataclass(frozen=True)
class GromovMove(Move):
    result: Literal["sharp", "regularized", "plan", "cost"]

    @property
    def has_logs(self) -> bool:
        return self.result == "regularized"

    def shapes(self, layout: Layout) -> list[Shape]:
        z, cost = state_shapes(layout)
        return [{"plan": z, "cost": cost}.get(self.result, layout.batch)]

    def posed(self, problem: Problem) -> Problem:
        """As the last linear problem, which the call's state solves."""
        with problem.device.scope():
            cost, batch = problem.extras[LINEAR], problem.layout.batches[LINEAR]
            costs = loaded(problem, cost, _by_moments(problem), batch)
        return on_device(problem)._replace(costs=costs)

    def formula(self, chunk: Chunk, nodes: Nodes, order: int) -> Node:
        solution = _Solution(chunk, nodes)
        z = solution.z(order == 1 and self.result in ("sharp", "regularized"))
        if self.result == "plan":
            return z
        if self.result == "regularized" and chunk.reg:
            return envelope(solution.regularized, z, solution.parameters)
        form = solution.form(*solution.parameters)[0]
        if self.result != "cost":
            return objective_at(form, z)
        found = gradient_at(form, z)
        return (
            joined(*form.clouds(found, chunk.task.masses), 1)
            if isinstance(form, OnMoments)
            else found
        )
