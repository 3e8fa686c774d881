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
    take_node,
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
            return term(flipped=False) * (-2 * self.alpha)
        return (term(flipped=False) + term(flipped=True)) * -self.alpha

    def cost(self, space: Space, gradient: Node) -> Node:
        """The linear problem's, for that gradient in z."""
        return space.matrix(gradient)

    def projected(self, space: Space, plan: Node) -> Node:
        """The z of a plan."""
        return space.dense(plan)

    def take(self, items: np.ndarray) -> "OnPlan":
        within = self.within.map(lambda side: side.take(items))
        linear = None if self.linear is None else take_node(self.linear, items)
        return OnPlan(within, self.alpha, take_node(self.constant, items), linear)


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
        u, features = self.features.oriented(side)
        v = matmul(features, transposed(gradient) if side is ROWS else gradient) * -0.5
        u_shares, v_shares = shares.oriented(side)
        balance = _balance(_covariance(u.value, u_shares), _covariance(v.value, v_shares))
        u_map = constant(from_host(balance, u.value))
        v_map = constant(from_host(np.linalg.inv(balance).mT, u.value))
        return Pair(matmul(u, u_map), matmul(v, v_map)).oriented(side)

    def take(self, items: np.ndarray) -> "OnMoments":
        return OnMoments(
            within=self.within.map(lambda side: side.take(items)),
            features=self.features.map(lambda x: take_node(x, items)),
            weights=take_node(self.weights, items),
            constant=take_node(self.constant, items),
            linear=take_node(self.linear, items),
            alpha=self.alpha,
            across=self.across and self.across.map(lambda x: take_node(x, items)),
        )


Quadratic: TypeAlias = OnPlan | OnMoments


def _covariance(points: Array, shares: Array) -> np.ndarray:
    """Of centred points, on the host."""
    return to_host((points * shares[:, :, None]).mT @ points).astype(float)


def _power(matrices: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    floor = _RIDGE**2 * values[:, -1:]
    return vectors * np.maximum(values, floor)[:, None, :] ** exponent @ vectors.mT


def _balance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A with ``Aᵀ first A = A⁻¹ second A⁻ᵀ``: the root of the optimal map between Gaussians."""
    sizes = np.sqrt(np.diagonal(first, axis1=1, axis2=2))[:, :, None]
    sizes = np.where(sizes > 0, sizes, 1.0)
    first, second = first / sizes / sizes.mT, second * sizes * sizes.mT
    unit = np.trace(second, axis1=1, axis2=2)[:, None, None]
    unit = np.where(unit > 0, unit, 1e-300)
    ridge = _RIDGE * np.eye(first.shape[1])
    root = _power(first + ridge, 0.5)
    inverse = np.linalg.inv(root)
    middle = _power(root @ (second / unit + ridge) @ root, 0.5)
    return _power(inverse @ middle @ inverse, 0.5) / sizes * unit**0.25


def on_moments(
    within: Pair[Points], masses: Pair[Node], alpha: float, across: Pair[Node] | None
) -> OnMoments:
    """The objective between centred clouds. ``across`` has the points of a fused cost."""
    mass = total(masses.rows, 1)
    sides: Pair[Within] = Pair(within.rows, within.columns)
    lengths = within.map(lambda side: total(side.points * side.points, 2))
    row_spread = total(lengths.rows * masses.rows, 1)
    column_spread = total(lengths.columns * masses.columns, 1)
    fixed = (_squares(sides, masses) - row_spread * column_spread * 8.0) * alpha
    features = Pair(
        rows=joined(within.rows.points, centred(lengths.rows, masses.rows), 2),
        columns=joined(within.columns.points, centred(lengths.columns, masses.columns), 2),
    )
    if across:
        points = Pair(centred(across.rows, masses.rows), centred(across.columns, masses.columns))
        sums = Pair(total(across.rows * masses.rows, 1), total(across.columns * masses.columns, 1))
        gap = (sums.rows - sums.columns) / mass  # between the two means
        spreads = (total(x * x * a, 1, 2) for x, a in zip(points, masses))
        fixed += sum(spreads, total(gap * gap, 2) * mass) * (1 - alpha)
        features = Pair(
            rows=joined(features.rows, points.rows, 2),
            columns=joined(features.columns, points.columns, 2),
        )

    # z has three diagonal blocks that count: Γ (d by e), pᵀ T q, and the fused cost's (k by k).
    d, e = within.map(lambda side: side.points.shape[2])
    k = across.rows.shape[2] if across else 0
    of_squares, of_lengths, of_fused = np.zeros((3, 1, d + 1 + k, e + 1 + k))
    of_squares[0, :d, :e] = -8 * alpha
    of_lengths[0, d, e] = -4 * alpha
    of_fused[0, d + 1 :, e + 1 :] = -2 * (1 - alpha) * np.eye(k)

    def node(coefficients: np.ndarray) -> Node:
        return constant(from_host(coefficients, masses.rows.value))

    return OnMoments(
        within=sides,
        features=features,
        weights=node(of_squares),
        constant=fixed,
        linear=node(of_lengths) * mass + node(of_fused),
        alpha=alpha,
        across=across,
    )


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
    within = Pair(x, y)
    linear = None
    if costs.across:
        linear = matrix_of(costs.across, problem, nodes, masses) * (1 - alpha)
    fixed = _squares(within, masses) * alpha
    return OnPlan(within=within, alpha=alpha, constant=fixed, linear=linear)


def gradient_at(form: Quadratic, z: Node) -> Node:
    gradient = form.quadratic(z) * 2.0
    return gradient if form.linear is None else gradient + form.linear


def objective_at(form: Quadratic, z: Node) -> Node:
    coefficients = form.quadratic(z)
    if form.linear is not None:
        coefficients = coefficients + form.linear
    return form.constant + total(coefficients * z, 1, 2)
