"""Draw Gromov problems, and judge by the four-index sum whether each result is stationary."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

import otsharp

from . import oracle
from .draws import draw_masses, draw_points
from .simplex import exact_between


class Alignment(NamedTuple):
    kind: str
    a: np.ndarray
    b: np.ndarray
    given: list[Any]  # both sides' costs, and that across them or None
    matrices: list[np.ndarray]
    reg: float
    alpha: float


def draw_alignment(seed: int) -> Alignment:
    rng = np.random.default_rng([seed, 7])
    kind = str(rng.choice(["sqeuclidean", "euclidean", "distances", "graph", "directed", "mixed"]))
    n, m = rng.integers(1, 40, 2)
    given, matrices, unit = [], [], 10.0 ** rng.integers(-3, 4)
    for size, own in zip((n, m), ("sqeuclidean", "distances") if kind == "mixed" else [kind] * 2):
        x = unit * draw_points(rng, size, 1, rng.integers(1, 5))[0]
        if own in ("graph", "directed"):
            links = rng.random((size, size)) < rng.uniform(0.1, 0.5)
            given.append(links if own == "directed" else links | links.T)
        else:
            given.append(cdist(x, x) if own == "distances" else otsharp.PointCloud(x, x, own))
        matrices.append(1.0 * given[-1] if isinstance(given[-1], np.ndarray) else cdist(x, x, own))
    size, alpha = sum(x.max() ** 2 for x in matrices) or 1.0, 1.0
    features = [np.sqrt(size) * rng.random((k, 2)) / 3 for k in (n, m)]
    matrices.append(cdist(*features, "sqeuclidean"))
    given.append([None, None, matrices[-1], otsharp.PointCloud(*features)][rng.integers(4)])
    alpha = 1.0 if given[-1] is None else float(rng.choice([0, 1, rng.random(), rng.random()]))
    reg, mass = rng.choice([0, size * 10 ** rng.uniform(-4, 0)]), rng.choice([1, 1, 0.1, 7])
    a, b = (mass * draw_masses(rng, k) for k in (n, m))
    return Alignment(kind, a, b, given, matrices, float(reg * mass), alpha)


def judge_alignment(case: Alignment, backend: str) -> tuple[bool, list[str]]:
    """Whether it converged, and its faults."""
    _, a, b, given, (x, y, cost), reg, alpha = case
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", otsharp.ConvergenceWarning)
        found = otsharp.gromov(a, b, *given[:2], reg, given[2], alpha, 3, backend=backend)
        plan, mass, tol = found.plan, a.sum(), 1e-8
    squares = (x[:, :, None, None] - y) ** 2
    halves = [np.einsum(f"{way},kl->ij", squares, plan) for way in ("ikjl", "kilj")]
    linear = (1 - alpha) * cost + alpha * sum(halves)
    size = mass * ((1 - alpha) * cost.max() + mass * (x.max() ** 2 + y.max() ** 2)) + 1e-300
    sharp = (plan * ((1 - alpha) * cost + alpha * halves[0])).sum()
    checks = {"sharp": (abs(found.sharp - sharp), (1e-3 if caught else 10 * tol) * size)}
    checks["rises"] = np.diff(found.history).max(initial=0), 1e-6 * (size + 50 * reg * mass)
    if not caught:
        checks["marginals"] = (
            abs(plan.sum(1) - a).sum() + abs(plan.sum(0) - b).sum(),
            2 * tol * mass,
        )
    if not caught and reg:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            start = otsharp.solve(a, b, linear, reg, tol=1e-11).g
        again = mass * oracle.solve(a, b, linear, reg, start).plan
        checks["fixed point"] = abs(again - plan).sum() / mass, 100 * tol * (1 + size / mass / reg)
    elif not caught:
        # Short of a vertex, a gain of tol leaves a gap of about its root.
        vertex = np.count_nonzero(plan) < len(a) + len(b)
        gap = (linear * plan).sum() - exact_between(a, b, linear)[1]
        checks["gap"] = (
            gap,
            (1e-10 if vertex and case.kind in ("sqeuclidean", "euclidean") else 1e-3) * size,
        )
    faults = [f"{name} {z:.2e} > {bar:.2e}" for name, (z, bar) in checks.items() if not z <= bar]
    return not caught, faults
