"""Derivatives of a partial problem, from those of the balanced one that stands for it.

The last bin of each side takes what the other side keeps: a' = (a, Σb - mass), and likewise b'.
With G_a and G_b the gradients in those, the chain rule gives

    ∂/∂a_i = G_a[i] + G_b[last]        ∂/∂mass = -G_a[last] - G_b[last]
"""

from .._base.types import Array, Pair
from .._costs import Operand
from .._graph import Node, joined, total


def through_border(gradients: Pair[Array], operand: Operand) -> Array:
    """The gradient in a histogram, or else in the mass that is moved."""
    if operand.side is None:
        return -gradients.rows[:, -1] - gradients.columns[:, -1]
    own, other = gradients.oriented(operand.side)
    return own[:, :-1] + other[:, -1:]


def bordered_nodes(masses: Pair[Node], moved: Node) -> Pair[Node]:
    """a' and b' as a formula."""
    a, b = masses
    return Pair(joined(a, total(b, 1) - moved, 1), joined(b, total(a, 1) - moved, 1))
