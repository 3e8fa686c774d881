"""Draw barycenters of clouds, and compare each with simple rivals by the oracle."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

import otsharp

from . import oracle
from .barycenters import GAIN


class Clouds(NamedTuple):
    points: list[np.ndarray]
    weights: np.ndarray
    reg: float
    loss: str


def draw_clouds(seed: int) -> Clouds:
    """In up to 64 dimensions: moved copies of one cloud, or samples of different shapes."""
    rng = np.random.default_rng([seed, 4])
    d, count, size = rng.choice([1, 2, 3, 8, 32, 64]), rng.integers(2, 5), rng.integers(5, 70)
    shared, points = rng.normal(size=(size, d)), []
    for _ in range(count):
        own = rng.normal(size=(rng.choice([size, rng.integers(2, size)]), d))
        cloud = shared if rng.random() < 0.5 else own * rng.uniform(0.3, 2, d)
        points.append(cloud + rng.normal(size=d))
    loss = str(rng.choice(["sharp", "regularized", "divergence"]))
    return Clouds(points, rng.dirichlet([2] * count), d * 10 ** rng.uniform(-1.7, 0.3), loss)


def _solved(x: np.ndarray, y: np.ndarray, reg: float) -> oracle.Answer:
    a, b, cost = np.ones(len(x)) / len(x), np.ones(len(y)) / len(y), cdist(x, y, "sqeuclidean")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = oracle.solve(a, b, cost, reg, otsharp.solve(a, b, cost, reg, tol=1e-11).g)
    assert found.error < 1e-9, "the oracle did not converge"
    return found


def objective(case: Clouds, x: np.ndarray) -> tuple[float, float]:
    """Its value, and the mean transport cost."""
    cross = [_solved(x, y, case.reg) for y in case.points]
    size = case.weights @ [found.sharp for found in cross]
    value = size if case.loss == "sharp" else case.weights @ [found.regularized for found in cross]
    if case.loss == "divergence":
        own, *others = (_solved(y, y, case.reg).regularized for y in (x, *case.points))
        value -= (own + case.weights @ others) / 2
    return value, size + 1e-3 * case.reg


def judge_clouds(case: Clouds, backend: str) -> tuple[bool, list[str]]:
    """Whether it converged with default options, and its faults."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", otsharp.ConvergenceWarning)
        found = otsharp.cloud_barycenter(
            case.points, case.reg, weights=case.weights, loss=case.loss, backend=backend
        )
    (value, size), count = objective(case, found.points), len(found.points)
    mixture = np.random.default_rng(0).permutation(np.vstack(case.points))[:count]
    rivals = [x for x in (*case.points, mixture) if len(x) == count]
    middle = case.weights @ [x.mean(axis=0) for x in case.points]
    best = min(objective(case, x - x.mean(axis=0) + middle)[0] for x in rivals)
    checks = {"objective": abs(found.objective - value), "a rival gains": value - best}
    return not caught, [
        f"{k} {float(x / size):.1e}" for k, x in checks.items() if not x <= GAIN * size
    ]
