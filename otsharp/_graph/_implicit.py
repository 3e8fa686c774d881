"""Nodes that are defined by an equation or as an optimum, whatever iteration found them.

If ``residual(z, θ) = 0`` and J is its Jacobian in z, the implicit function theorem pulls a
cotangent c on z back to θ through the adjoint λ (Blondel and others 2022):

    Jᵀ λ = c        gradient in θ = -λᵀ ∂residual/∂θ

λ is the root of an equation too, whose Jacobian is Jᵀ. So `root` is its own derivative, and every
order needs only solves with J and with Jᵀ.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias, cast

from .._base.types import Array
from ._node import Node, gradient

Formula: TypeAlias = Callable[..., Node]  # of z, and then of each parameter
Solver: TypeAlias = Callable[[Array], Array]


def _partials(formula: Formula, z: Node, parameters: Sequence[Node], c: Node) -> list[Node | None]:
    own = [x.alias() for x in parameters]
    return gradient(formula(z, *own), c, own)


def root(
    found: Node, residual: Formula, parameters: Sequence[Node], solve: Solver, transposed: Solver
) -> Node:
    """The value that was ``found``, as the function of the parameters that keeps the residual 0."""

    def adjoint_residual(adjoint: Node, z: Node, c: Node, *parameters: Node) -> Node:
        z = z.alias()
        return cast(Node, gradient(residual(z, *parameters), adjoint, [z])[0]) - c

    def backward(z: Node, c: Node) -> list[Node | None]:
        solved = Node(c.shape, transposed, [c])
        adjoint = root(solved, adjoint_residual, (z, c, *parameters), transposed, solve)
        return _partials(residual, z, parameters, -adjoint)

    return Node(found.shape, lambda value: value, [found], backward, parameters)


def envelope(objective: Formula, z: Node, parameters: Sequence[Node]) -> Node:
    """An objective at a point z where it is stationary, so that its gradient needs no solve."""
    found = objective(z, *parameters)

    def backward(_: Node, c: Node) -> list[Node | None]:
        return _partials(objective, z, parameters, c)

    return Node(found.shape, lambda value: value, [found], backward, parameters)
