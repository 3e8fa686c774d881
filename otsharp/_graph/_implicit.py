"""Nodes that are defined by an equation or as an optimum, whatever iteration found them.

If ``residual(z, θ) = 0`` and J is its Jacobian in z, the implicit function theorem pulls a
cotangent c on z back to θ through the adjoint λ (Blondel and others 2022):

    Jᵀ λ = c        gradient in θ = -λᵀ ∂residual/∂θ

λ is the root of an equation too, whose Jacobian is Jᵀ. So `root` is its own derivative, and every
order needs only solves with J and with Jᵀ.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from .._base.types import Array
from ._node import Node, gradient

Formula: TypeAlias = Callable[..., Node]  # of z, and then of each parameter
Solver: TypeAlias = Callable[[Array], Array]


def _partials(
    formula: Formula,
    z: Node,
    parameters: Sequence[Node],
    cotangent: Node,
) -> list[Node | None]:
    """The formula's gradient in each parameter, with z and the other parameters fixed."""
    aliases = [parameter.alias() for parameter in parameters]
    return gradient(formula(z, *aliases), cotangent, aliases)


def root(
    solution: Node,
    residual: Formula,
    parameters: Sequence[Node],
    solve: Solver,
    transposed: Solver,
) -> Node:
    """The value of ``solution``, as the function of the parameters that keeps the residual 0.

    ``solve`` solves with J, and ``transposed`` with Jᵀ.
    """

    def adjoint_residual(adjoint: Node, z: Node, cotangent: Node, *parameters: Node) -> Node:
        """``Jᵀ λ - c``."""
        z = z.alias()
        [pulled_back] = gradient(residual(z, *parameters), adjoint, [z])
        assert pulled_back is not None  # a residual depends on its unknown
        return pulled_back - cotangent

    def backward(z: Node, cotangent: Node) -> list[Node | None]:
        adjoint = root(
            solution=Node(cotangent.shape, transposed, [cotangent]),
            residual=adjoint_residual,
            parameters=(z, cotangent, *parameters),
            solve=transposed,
            transposed=solve,
        )
        return _partials(residual, z, parameters, -adjoint)

    return Node(
        shape=solution.shape,
        compute=lambda value: value,
        inputs=[solution],
        backward=backward,
        parents=parameters,
    )


def envelope(objective: Formula, z: Node, parameters: Sequence[Node]) -> Node:
    """An objective at a point z where it is stationary, so that its gradient needs no solve."""
    optimum = objective(z, *parameters)

    def backward(_: Node, cotangent: Node) -> list[Node | None]:
        return _partials(objective, z, parameters, cotangent)

    return Node(
        shape=optimum.shape,
        compute=lambda value: value,
        inputs=[optimum],
        backward=backward,
        parents=parameters,
    )
