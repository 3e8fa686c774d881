"""The objective as ``constant + <linear + Q z, z>``, whose gradient is ``W = linear + 2 Q z``.

z is the plan, or only its moments. Terms in the marginals alone are all in the constant.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.arrays import from_host, to_host
from .._base.types import COLUMNS, ROWS, Array, Pair
from .._graph import Node, Space, constant, joined, matmul, total, transposed
from ._problem import Alignment
from ._sides import (
    Nodes,
    Points,
    Within,
    centred,
    matrix_of,
    near_if_empty,
    points_of,
    taken,
    within_of,
)

_RIDGE = 1e-6  # of a covariance's trace, so that features which do not vary stay finite


def _squares(within: Pair[Within], masses: Pair[Node]) -> Node:
    """``aᵀX²a + bᵀY²b``."""
    first, second = (total(x * side.squared(x), 1) for side, x in zip(within, masses))
    return first + second


class OnPlan(NamedTuple):
    """``Q T = -alpha (X T Yᵀ + Xᵀ T Y)``, and ``linear = (1 - alpha) M``."""

    within: Pair[Within]
    alpha: float
    constant: Node
    linear: Node | None

    def quadratic(self, z: Node) -> Node:
        x, y = self.within

        def term(flipped: bool) -> Node:
            return x.times(transposed(y.times(transposed(z), flipped)), flipped)

        if x.symmetric and y.symmetric:
            return term(False) * (-2 * self.alpha)
        return (term(False) + term(True)) * -self.alpha

    def cost(self, space: Space, gradient: Node) -> Node:
        return space.matrix(gradient)

    def projected(self, space: Space, plan: Node) -> Node:
        return space.dense(plan)

    def take(self, items: np.ndarray) -> "OnPlan":
        within = self.within.map(lambda side: side.take(items))
        linear = self.linear and taken(self.linear, items)
        return OnPlan(within, self.alpha, taken(self.constant, items), linear)


class OnMoments(NamedTuple):
    """Between squared distances, where ``z = φᵀ T ψ`` (Zhang and others 2024).

    The features φ are the centred points x, their squared lengths p, and the rows' points of a
    fused cost. Likewise ψ has y and q. With Γ = xᵀ T y and a total mass μ,

        <X T Y, T> = 2 μ pᵀ T q + 2 (aᵀp) (bᵀq) + 4 ‖Γ‖²

    So the objective is concave, and its gradient in T is ``φ W ψᵀ``: a cost between two clouds.
    """

    within: Pair[Within]
    features: Pair[Node]
    weights: Node  # of each moment's square
    constant: Node
    linear: Node
    alpha: float
    across: Pair[Node] | None  # the points of a fused cost

    def quadratic(self, z: Node) -> Node:
        return z * self.weights

    def cost(self, space: Space, gradient: Node) -> Node:
        return space.bilinear(matmul(self.features.rows, gradient), self.features.columns)

    def projected(self, space: Space, plan: Node) -> Node:
        return matmul(transposed(self.features.rows), space.product(plan, self.features.columns))

    def clouds(self, gradient: Node, shares: Pair[Array]) -> Pair[Node]:
        """Points u and v with ``-2 u vᵀ = φ W ψᵀ``, in as few dimensions as φ or ψ has.

        They get equal covariances, so that the plan joins near points and far pairs drop out.
        """
        side = ROWS if gradient.shape[1] <= gradient.shape[2] else COLUMNS
        own, other = self.features.oriented(side)
        other = matmul(other, transposed(gradient) if side is ROWS else gradient) * -0.5
        pairs = zip((own.value, other.value), shares.oriented(side))
        balance = _balance(*(to_host((x * y[:, :, None]).mT @ x).astype(float) for x, y in pairs))
        maps = (constant(from_host(x, own.value)) for x in (balance, np.linalg.inv(balance).mT))
        return Pair(*map(matmul, (own, other), maps)).oriented(side)

    def take(self, items: np.ndarray) -> "OnMoments":
        return OnMoments(
            within=self.within.map(lambda side: side.take(items)),
            features=self.features.map(lambda x: taken(x, items)),
            weights=taken(self.weights, items),
            constant=taken(self.constant, items),
            linear=taken(self.linear, items),
            alpha=self.alpha,
            across=self.across and self.across.map(lambda x: taken(x, items)),
        )


Quadratic: TypeAlias = OnPlan | OnMoments


def _power(matrices: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    floor = _RIDGE**2 * values[:, -1:]
    return vectors * np.maximum(values, floor)[:, None, :] ** exponent @ vectors.mT


def _balance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A with ``Aᵀ first A = A⁻¹ second A⁻ᵀ``: the root of the optimal map between Gaussians."""
    sizes = np.sqrt(np.diagonal(first, 0, 1, 2))[:, :, None]
    sizes = np.where(sizes > 0, sizes, 1.0)
    first, second = first / sizes / sizes.mT, second * sizes * sizes.mT
    unit = np.trace(second, 0, 1, 2)[:, None, None]
    unit, ridge = np.where(unit > 0, unit, 1e-300), _RIDGE * np.eye(first.shape[1])
    root = _power(first + ridge, 0.5)
    inverse = np.linalg.inv(root)
    middle = _power(root @ (second / unit + ridge) @ root, 0.5)
    return _power(inverse @ middle @ inverse, 0.5) / sizes * unit**0.25


def on_moments(
    within: Pair[Points], masses: Pair[Node], alpha: float, across: Pair[Node] | None
) -> OnMoments:
    mass, like = total(masses.rows, 1), masses.rows.value
    lengths = within.map(lambda side: total(side.points * side.points, 2))
    first, second = (total(x * y, 1) for x, y in zip(lengths, masses))
    fixed = (_squares(Pair(*within), masses) - first * second * 8.0) * alpha
    features = Pair(
        *(joined(x.points, centred(p, a), 2) for x, p, a in zip(within, lengths, masses))
    )
    (d, e), k = within.map(lambda side: side.points.shape[2]), across.rows.shape[2] if across else 0
    squared, of_lengths, fused = np.zeros((3, 1, d + 1 + k, e + 1 + k))
    squared[0, :d, :e], of_lengths[0, d, e] = -8 * alpha, -4 * alpha
    fused[0, d + 1 :, e + 1 :] = -2 * (1 - alpha) * np.eye(k)
    weights, first, second = (constant(from_host(x, like)) for x in (squared, of_lengths, fused))
    linear = first * mass + second
    if across:
        points = Pair(*map(centred, across, masses))
        gap = (
            total(across.rows * masses.rows, 1) - total(across.columns * masses.columns, 1)
        ) / mass
        spreads = (total(x * x * a, 1, 2) for x, a in zip(points, masses))
        fixed += sum(spreads, total(gap * gap, 2) * mass) * (1 - alpha)
        features = Pair(*(joined(x, y, 2) for x, y in zip(features, points)))
    return OnMoments(Pair(*within), features, weights, fixed, linear, alpha, across)


def quadratic_of(
    problem: Alignment, nodes: Nodes, masses: Pair[Node], by_moments: bool
) -> Quadratic:
    """``masses`` are (items, bins, 1), with equal totals."""
    costs, alpha = problem.costs, problem.costs.alpha
    x, y = (within_of(part, problem, nodes, side) for part, side in zip(costs.within, masses))
    if by_moments:
        assert isinstance(x, Points) and isinstance(y, Points)
        across = None
        if costs.across:
            points = points_of(costs.across, nodes, problem.masses.rows.shares)
            across = Pair(*(near_if_empty(z, side, problem) for z, side in zip(points, masses)))
        return on_moments(Pair(x, y), masses, alpha, across)
    linear = costs.across and matrix_of(costs.across, problem, nodes, masses) * (1 - alpha)
    return OnPlan(Pair(x, y), alpha, _squares(Pair(x, y), masses) * alpha, linear)


def gradient_at(form: Quadratic, z: Node) -> Node:
    found = form.quadratic(z) * 2.0
    return found if form.linear is None else found + form.linear


def objective_at(form: Quadratic, z: Node) -> Node:
    found = form.quadratic(z)
    return form.constant + total((found if form.linear is None else found + form.linear) * z, 1, 2)
