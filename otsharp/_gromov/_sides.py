"""The costs within one side, as what multiplies by them. All is in nodes, to be differentiated."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.arrays import clamp, from_host, namespace, precision, take_shared, to_host
from .._base.types import Array, Pair
from .._costs import COST, MATRIX, GridKind, Operand, Table, Use
from .._graph import Node, constant, following, joined, matmul, square, total, transposed
from .._inputs import EXACT
from ._costs import Part
from ._problem import Alignment

Nodes: TypeAlias = Mapping[Operand, Node]
Multiply: TypeAlias = Callable[[Array, Array], Array]

_SKETCH = 40  # random vectors, which find the points of a matrix in up to about as many dimensions
_LARGEST_COST = 1e40  # of an empty bin
_SINGLE_NOISE = 16 * 2.0**-23  # of distances that were computed in float32
EXACT_FIT = 1024 * 2.0**-52  # and in float64


def take_node(node: Node, items: np.ndarray) -> Node:
    return constant(take_shared(node.value, items))


def centred(values: Node, masses: Node) -> Node:
    return values - total(values * masses, 1) / total(masses, 1)


class Matrix(NamedTuple):
    values: Node
    multiply: Multiply
    symmetric: bool = False  # whether that is known, and no derivative is wanted

    def times(self, z: Node, flipped: bool = False) -> Node:
        """``X z``, or ``Xᵀ z``."""
        return matmul(transposed(self.values) if flipped else self.values, z, self.multiply)

    def squared(self, masses: Node) -> Node:
        """``Σ_k X_ik² masses_k``."""
        return matmul(square(self.values), masses)

    def take(self, items: np.ndarray) -> "Matrix":
        return self._replace(values=take_node(self.values, items))


class Points(NamedTuple):
    """Squared distances, as ``X = left rightᵀ`` with d + 2 columns in each."""

    points: Node  # centred
    multiply: Multiply
    symmetric: bool = True

    @property
    def factors(self) -> tuple[Node, Node]:
        lengths = total(self.points * self.points, 2)
        ones = lengths * 0.0 + 1.0
        left = joined(joined(lengths, ones, 2), self.points * -2.0, 2)
        return left, joined(joined(ones, lengths, 2), self.points, 2)

    def times(self, z: Node, flipped: bool = False) -> Node:
        left, right = self.factors
        return matmul(left, matmul(transposed(right), z, self.multiply), self.multiply)

    def squared(self, masses: Node) -> Node:
        left, right = self.factors
        return total(matmul(left, matmul(transposed(right * masses), right)) * left, 2)

    def take(self, items: np.ndarray) -> "Points":
        return self._replace(points=take_node(self.points, items))


Within: TypeAlias = Matrix | Points


def points_of(part: Part, nodes: Nodes, like: Array) -> Pair[Node]:
    if isinstance(part.kind, GridKind):
        points = part.kind.points(like)
        return Pair(points, points)
    return Pair(*part.select(nodes).values())


def matrix_of(part: Part, problem: Alignment, nodes: Nodes, masses: Pair[Node]) -> Node:
    operands = part.select(nodes)
    like = problem.masses.rows.shares
    if part.kind is MATRIX:
        return operands[COST]
    # As for an exact solve, which takes no shortcut.
    use = Use.of(*EXACT.cost_accuracy(0.0, 0.0), masses.map(lambda x: x.value[:, :, 0]))
    arrays = {key: node.value for key, node in operands.items()}
    batches = dict.fromkeys([*operands, COST], like.shape[:1])
    space = Table(part.kind.load(problem.device, arrays, batches, use).cost).space(like)
    return space.dense(part.kind.formula(space, operands)) + space.offset


def _clamp_empty(values: Node, has_mass: Array, largest: float, problem: Alignment) -> Node:
    """An empty bin's numbers are multiplied by 0 in the end, so their powers must stay finite."""
    if all(side.lightest for side in problem.masses):
        return values
    numbers = values.value
    is_double = precision(numbers).eps < 1e-10
    if not is_double:
        largest = largest**0.4  # float32 overflows much sooner
    clamped = namespace(numbers).where(has_mass, numbers, clamp(numbers, -largest, largest))
    return following(clamped, values)


def near_if_empty(points: Node, masses: Node, problem: Alignment) -> Node:
    return _clamp_empty(points, masses.value > 0, _LARGEST_COST**0.5, problem)


def within_of(part: Part, problem: Alignment, nodes: Nodes, masses: Node) -> Within:
    multiply = problem.device.backend.clouds.matmul
    if part.dimension is None or (part.dimension > masses.shape[1] and not problem.has_features):
        has_mass = masses.value > 0
        matrix = matrix_of(part, problem, nodes, Pair(masses, masses))
        return Matrix(
            _clamp_empty(matrix, has_mass & has_mass.mT, _LARGEST_COST, problem), multiply
        )
    # The two sets are equal, and each has half of the gradient.
    x, y = (near_if_empty(z, masses, problem) for z in points_of(part, nodes, masses.value))
    return Points(centred((x + y) * 0.5, masses), multiply)


def recover_points(side: Within, masses: Node) -> tuple[Points | None, float]:
    """Points in few dimensions whose squared distances are about one matrix, and their misfit.

    It is classical scaling (Torgerson 1952) on a random sketch (Halko, Martinsson and Tropp 2011).
    """
    if isinstance(side, Points):
        return side, 0.0
    like, n = side.values.value, masses.shape[1]
    probes = np.random.default_rng(0).normal(size=(n, _SKETCH + 1))

    def times(within: Within, z: np.ndarray) -> np.ndarray:
        return to_host(within.times(constant(from_host(z[None], like))).value)[0].astype(float)

    probes[:, 1:] -= probes[:, 1:].mean(axis=0)
    images = times(side, probes)
    gram = (images.mean(axis=0) - images)[:, 1:] / 2  # x xᵀ times the probes, by Nyström's method
    values, vectors = np.linalg.eigh(probes[:, 1:].T @ gram)
    kept = values > _SINGLE_NOISE * values[-1]
    if kept.all() or not kept.any():
        return None, math.inf
    points = from_host((gram @ (vectors[:, kept] / np.sqrt(values[kept])))[None], like)
    cloud = Points(centred(constant(points), masses), side.multiply)
    misfit = float(np.linalg.norm(times(cloud, probes) - images) / np.linalg.norm(images))
    return (cloud if misfit <= _SINGLE_NOISE else None), misfit


def with_symmetry(side: Within) -> Within:
    """A matrix that knows whether it is symmetric. For a search, which wants no derivative."""
    if isinstance(side, Points):
        return side
    values = side.values.value
    return side._replace(symmetric=bool(namespace(values).all(values == values.mT)))
