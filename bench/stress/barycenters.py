"""Draw barycenters under every loss, and look for a better one with the oracle."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

import otsharp

from ..workloads import grid_nodes
from . import oracle
from .draws import draw_masses

GAIN = 1e-3  # of the mean transport cost: the most that a step from a barycenter may gain


class Average(NamedTuple):
    inputs: np.ndarray
    weights: np.ndarray
    cost: Any
    dense: np.ndarray
    reg: float
    loss: str


def ridge_weights(rng: np.random.Generator, count: int) -> np.ndarray:
    """As the estimator makes them, for an input among its training rows or beyond them."""
    rows = rng.normal(size=(count, rng.integers(1, 6)))
    new, gamma = rng.choice([1, 2]) * rng.normal(size=(1, rows.shape[1])), 10 ** rng.uniform(-2, 0)
    gram, similar = (np.exp(-gamma * cdist(rows, x, "sqeuclidean")) for x in (rows, new))
    weights = np.linalg.solve(gram + 10 ** rng.uniform(-4, 0) * np.eye(count), similar[:, 0])
    if weights.sum() <= 0.01 * abs(weights).sum():
        weights = np.maximum(weights, 0) + 1e-300
    return weights / weights.sum()


def draw_average(seed: int) -> Average:
    rng = np.random.default_rng([seed, 2])
    sides = rng.integers(2, 41, 1) if rng.random() < 0.4 else rng.integers(2, 8, 2)
    nodes, count = grid_nodes(tuple(sides)), rng.integers(2, 17)
    cost: Any = otsharp.Grid(tuple(sides.tolist()), 1.0)
    if (kind := rng.integers(3)) > 0:
        nodes = nodes + rng.uniform(-0.5, 0.5, nodes.shape)
        cost = otsharp.PointCloud(nodes, nodes)
    dense = cdist(nodes, nodes, "sqeuclidean")
    inputs = np.array([draw_masses(rng, len(nodes)) for _ in range(count)])
    if rng.random() < 0.5:  # bumps, as images have
        inputs = np.exp(
            -dense[rng.integers(len(nodes), size=count)] / rng.uniform(1, 9, (count, 1))
        )
        inputs = np.where(inputs > 0.02, inputs, 0)
    weights = ridge_weights(rng, count) if rng.random() < 0.6 else rng.dirichlet(np.ones(count))
    loss = str(rng.choice(["sharp", "regularized", "divergence"]))
    inputs /= inputs.sum(axis=1, keepdims=True)
    reg = 10 ** rng.uniform(-0.5, 1.3)
    return Average(inputs, weights, dense if kind == 2 else cost, dense, reg, loss)


def objective(case: Average, centre: np.ndarray) -> tuple[float, np.ndarray, float]:
    """Its value, its gradient up to a constant, and the mean transport cost."""
    centre, (_, weights, _, dense, reg, loss) = centre + 1e-15, case
    centre = centre / centre.sum()
    pairs = [(centre, x) for x in case.inputs]
    pairs += [(x, x) for x in (*case.inputs, centre)] if loss == "divergence" else []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        starts = otsharp.solve(*np.swapaxes(pairs, 0, 1), dense, reg, tol=1e-11, backend="numba").g
    found = [oracle.solve(*pair, dense, reg, g) for pair, g in zip(pairs, starts)]
    assert max(x.error for x in found) < 1e-9, "the oracle did not converge"
    cross, own = found[: len(weights)], found[len(weights) :]
    size = float(abs(weights) @ [x.sharp - dense.min() for x in cross]) + 1e-3 * reg
    if loss == "sharp":
        return weights @ [x.sharp for x in cross], weights @ [x.u for x in cross], size
    value, slope = weights @ [x.regularized for x in cross], weights @ [x.f for x in cross]
    if own:
        value -= (weights @ [x.regularized for x in own[:-1]] + own[-1].regularized) / 2
        slope -= own[-1].f
    return value, reg * slope, size


def best_rival(case: Average) -> np.ndarray:
    """Of the inputs and their mixture. The choice is otsharp's, but the oracle values it."""
    rivals = np.vstack([case.inputs, np.maximum(case.weights, 0) @ case.inputs])
    rivals /= rivals.sum(axis=1, keepdims=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        losses = otsharp.pairwise(rivals, case.inputs, case.dense, case.reg, case.loss)
    return rivals[(losses @ case.weights).argmin()]


def faults_of(case: Average, found: otsharp.Barycenter) -> list[str]:
    """Its objective must be the oracle's, and neither a step nor a simple rival may gain much."""
    centre = found.histogram
    if not (centre.min() >= 0 and abs(centre.sum() - 1) < 1e-12):
        return ["no histogram"]
    value, slope, size = objective(case, centre)
    slope = np.float64(slope - centre @ slope)
    # Along the gradient, and into the bin where it is least, which may be empty.
    unit = slope / max(centre @ abs(slope), 1e-3 * size)
    trials = [centre * np.exp(np.clip(-length * unit, -30, 30)) for length in (3e-3, 3e-2, 0.2)]
    trials += [centre + share * np.eye(len(centre))[slope.argmin()] for share in (1e-3, 2e-2)]
    gain = float(value - min(objective(case, x)[0] for x in trials)) / size
    checks = {"objective": abs(found.objective - value) / size, "a step gains": gain}
    checks["a rival gains"] = float(value - objective(case, best_rival(case))[0]) / size
    return [f"{name} {x:.1e}" for name, x in checks.items() if not x <= GAIN]


def judge_average(case: Average, backend: str) -> tuple[bool, list[str]]:
    """Whether it converged with default options, and its faults."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", otsharp.ConvergenceWarning)
        found = otsharp.barycenter(
            case.inputs, case.cost, case.reg, case.weights, case.loss, backend=backend
        )
    return not caught, [] if caught else faults_of(case, found)
