"""A formula as a graph, and its reverse-mode derivative (Griewank and Walther 2008, chapter 3).

The derivative of a `Node` is more nodes, so it can be differentiated again. Nothing is computed
until a `value` is asked for, so the many nodes that a result does not need cost no pass.

Every value has three axes, (items, bins, k), and any of them may be 1 and broadcast. In a backward
rule, ``c`` is the node's cotangent.
"""

import itertools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.arrays import full, namespace, precision, ratio
from .._base.types import Array, Shape

# From a node and its cotangent, the cotangent of each of its parents.
Backward: TypeAlias = Callable[["Node", "Node"], Sequence["Node | None"]]
_serials = itertools.count()


class Node:
    """One step of a formula.

    Its value is ``compute`` of the values of its ``inputs``. Its derivative goes, by the rule
    ``backward``, to its ``parents``. Those are the inputs, unless the value is had by a shortcut.
    """

    __array_ufunc__ = None  # so that a NumPy number leaves `number * node` to the node

    def __init__(
        self,
        shape: Shape,
        compute: Callable[..., Array],
        inputs: Sequence["Node"] = (),
        backward: Backward | None = None,
        parents: Sequence["Node"] | None = None,
    ) -> None:
        self.shape = tuple(shape)
        self.inputs = inputs
        self.backward = backward
        self.parents = inputs if parents is None else parents
        self.serial = next(_serials)  # a node is always newer than its parents
        self._compute = compute
        self._value: Array = None

    @property
    def value(self) -> Array:
        pending = [self]  # not by recursion, since high derivatives are long chains
        while pending:
            node = pending[-1]
            if node._value is not None:
                pending.pop()
            elif missing := [x for x in node.inputs if x._value is None]:
                pending += missing
            else:
                node._value = node._compute(*(x._value for x in node.inputs))
        return self._value

    def __add__(self, other: "Node | float") -> "Node":
        if not isinstance(other, Node):
            return Node(self.shape, lambda x: x + other, [self], lambda _, c: [c])
        shape = np.broadcast_shapes(self.shape, other.shape)
        return Node(shape, operator.add, [self, other], lambda _, c: [c, c])

    def __mul__(self, other: "Node | float") -> "Node":
        if not isinstance(other, Node):
            return Node(self.shape, lambda x: x * other, [self], lambda _, c: [c * other])
        shape = np.broadcast_shapes(self.shape, other.shape)
        return Node(shape, guarded_product, [self, other], lambda _, c: [c * other, c * self])

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Node":
        return self * -1.0

    def __sub__(self, other: "Node | float") -> "Node":
        return self + -other

    def __rsub__(self, other: float) -> "Node":
        return -self + other

    def __truediv__(self, other: "Node") -> "Node":
        return self * power(other, -1)

    def alias(self) -> "Node":
        """A copy to differentiate in, for a partial derivative that holds all else fixed."""
        return Node(self.shape, lambda x: x, [self], lambda _, c: [c])


def guarded_product(x: Array, y: Array) -> Array:
    """With 0 × inf = 0: an empty bin's terms may be beyond any float, and its mass cancels them."""
    if not hasattr(x, "dtype"):  # a function of pairs
        return x * y
    return namespace(x).where((x == 0) | (y == 0), 0.0, x * y)


def constant(value: Array) -> Node:
    """A leaf. It serves as a variable too, since any node can be differentiated in."""
    return lazy(value.shape, lambda: value)


def lazy(shape: Shape, compute: Callable[[], Array]) -> Node:
    """A leaf whose value is computed only if it is needed."""
    return Node(shape, compute)


class LinearMap(NamedTuple):
    forward: Callable[[Array], Array]
    transposed: Callable[[Array], Array]


def linear(
    x: Node,
    shape: Shape,
    forward: Callable[[Array], Array],
    transposed: Callable[[Array], Array],
) -> Node:
    """A linear map of ``x``, whose backward rule is the transposed map."""
    return Node(shape, forward, [x], lambda _, c: [linear(c, x.shape, transposed, forward)])


def transposed(x: Node) -> Node:
    def flip(value: Array) -> Array:
        return value.mT

    items, rows, columns = x.shape
    return linear(x, (items, columns, rows), flip, flip)


def matmul(x: Node, y: Node, multiply: Callable[[Array, Array], Array] = operator.matmul) -> Node:
    """``multiply`` may be a backend's, which has threads."""

    def backward(_: Node, c: Node) -> list[Node]:
        return [matmul(c, transposed(y), multiply), matmul(transposed(x), c, multiply)]

    shape = max(x.shape[0], y.shape[0]), x.shape[1], y.shape[2]
    return Node(shape, multiply, [x, y], backward)


def following(value: Array, formula: Node) -> Node:
    """A value that is known already, with the derivatives of its formula."""
    return Node(formula.shape, lambda: value, backward=lambda _, c: [c], parents=[formula])


def total(x: Node, *axes: int) -> Node:
    """The sum over these axes, which stay with the length 1."""

    def add_up(value: Array) -> Array:
        return namespace(value).sum(value, axis=axes, keepdims=True)

    def spread(value: Array) -> Array:
        return namespace(value).broadcast_to(value, x.shape)

    shape = tuple(1 if axis in axes else size for axis, size in enumerate(x.shape))
    return linear(x, shape, add_up, spread)


def _resized(shape: Shape, axis: int, size: int) -> Shape:
    return (*shape[:axis], size, *shape[axis + 1 :])


def part(x: Node, axis: int, first: int, stop: int) -> Node:
    """The slice ``first:stop`` along an axis."""
    index = tuple(slice(first, stop) if k == axis else slice(None) for k in range(3))
    size = x.shape[axis]

    def cut(value: Array) -> Array:
        return value[index]

    def pad(value: Array) -> Array:
        before = full(_resized(value.shape, axis, first), 0.0, value)
        after = full(_resized(value.shape, axis, size - stop), 0.0, value)
        return namespace(value).concat([before, value, after], axis=axis)

    return linear(x, _resized(x.shape, axis, stop - first), cut, pad)


def joined(first: Node, second: Node, axis: int) -> Node:
    """The two concatenated along an axis. Their other axes must be alike."""
    split = first.shape[axis]
    size = split + second.shape[axis]

    def backward(_: Node, c: Node) -> list[Node]:
        return [part(c, axis, 0, split), part(c, axis, split, size)]

    def compute(*values: Array) -> Array:
        return namespace(values[0]).concat(values, axis=axis)

    return Node(_resized(first.shape, axis, size), compute, [first, second], backward)


def largest_exponent(like: Array) -> float:
    """Where exponents are capped, so that a product of four exponentials is still finite.

    Only an empty bin's terms get this far.
    """
    return -precision(like).lowest / 5


def capped_exp(x: Array) -> Array:
    xp = namespace(x)
    return xp.exp(xp.minimum(x, largest_exponent(x)))


def exp(x: Node) -> Node:
    return Node(x.shape, capped_exp, [x], lambda node, c: [c * node])


def expm1(x: Node) -> Node:
    def compute(value: Array) -> Array:
        xp = namespace(value)
        return xp.expm1(xp.minimum(value, largest_exponent(value)))

    return Node(x.shape, compute, [x], lambda _, c: [c * exp(x)])


def powered(value: Array, exponent: float) -> Array:
    if not hasattr(value, "dtype"):  # a function of pairs
        return value**exponent
    return value**exponent if exponent > 0 else ratio(1.0, value**-exponent)


def power(x: Node, exponent: float) -> Node:
    """For values that are not negative. Any power of 0 is 0, so a kink has the derivative 0."""

    def backward(_: Node, c: Node) -> list[Node]:
        return [c * power(x, exponent - 1) * exponent]

    return Node(x.shape, lambda value: powered(value, exponent), [x], backward)


def square(x: Node) -> Node:
    """For finite values, where it is quicker than ``x * x``, which guards against 0 × inf."""
    return Node(x.shape, lambda value: value * value, [x], lambda _, c: [c * x * 2.0])


def _floored(x: Node, least: float) -> Node:
    return Node(x.shape, lambda v: namespace(v).maximum(v, least), [x], lambda _, c: [c])


def log(x: Node, least: float) -> Node:
    """For masses. Those under ``least`` count as ``least``, in every derivative too."""
    x = _floored(x, least)
    return Node(x.shape, lambda value: namespace(value).log(value), [x], lambda _, c: [c / x])


def xlogx(x: Node, least: float) -> Node:
    logs = log(x, least)
    return Node(
        shape=x.shape,
        compute=guarded_product,
        inputs=[x, logs],
        backward=lambda _, c: [c * (logs + 1.0)],
        parents=[x],
    )


def _ancestors(output: Node, wrt: Sequence[Node]) -> list[Node]:
    """The nodes that may lie between ``wrt`` and the output, each after its parents."""
    oldest = min(x.serial for x in wrt)
    visited = {output}
    pending = [output]
    while pending:
        node = pending.pop()
        if node not in wrt:
            parents = {x for x in node.parents if x.serial >= oldest} - visited
            pending += parents
            visited |= parents
    return sorted(visited, key=lambda node: node.serial)


def _unbroadcast(cotangent: Node, shape: Shape) -> Node:
    """Sum over the axes along which a node of this shape was broadcast."""
    axes = [k for k in range(3) if cotangent.shape[k] != shape[k]]
    return total(cotangent, *axes) if axes else cotangent


def gradient(output: Node, cotangent: Node, wrt: Sequence[Node]) -> list[Node | None]:
    """The gradient of ``<cotangent, output>`` in each node, or None where it is independent."""
    nodes = _ancestors(output, wrt)
    dependent = set(wrt)
    for node in nodes:
        if not dependent.isdisjoint(node.parents):
            dependent.add(node)

    cotangents = {output: cotangent}
    for node in reversed(nodes):
        if node in wrt or node not in cotangents or node not in dependent or node.backward is None:
            continue
        contributions = node.backward(node, cotangents.pop(node))
        for parent, contribution in zip(node.parents, contributions):
            if contribution is None or parent not in dependent:
                continue
            contribution = _unbroadcast(contribution, parent.shape)
            if parent in cotangents:
                contribution = cotangents[parent] + contribution
            cotangents[parent] = contribution
    return [cotangents.get(x) for x in wrt]
