"""Problems between the named workloads. Each route of the solver is meant for some of them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import otsharp

from . import workloads


def _gradient(a: Any, b: Any, cost: Any, reg: float, **options: Any) -> Callable[[], Any]:
    return partial(otsharp.value_and_grad, a, b, cost, reg, **{"tol": 1e-6, **options})


def _matrix(size: int, dimension: int, reg: float, **options: Any) -> Callable[[], Any]:
    problem = workloads.matrix(1, size, dimension, reg)
    return _gradient(problem.a, problem.b, problem.matrix, reg, **options)


def _cloud(size: int, dimension: int, share: float, memory: Any = None, **options: Any) -> Any:
    x, y = np.random.default_rng(1).normal(size=(2, size, dimension))
    cloud = otsharp.PointCloud(x, y * np.linspace(0.5, 1.5, dimension) + 0.3, memory=memory)
    return _gradient(None, None, cloud, share * float(cloud.mean()), **{"tol": 1e-4, **options})


def _line(size: int, reg: float) -> Callable[[], Any]:
    x, y = np.random.default_rng(1).random((2, size))
    return _gradient(None, None, otsharp.PointCloud(x, y**1.3), reg, tol=1e-5)


def _images(side: int, count: int, reg: float, **options: Any) -> Callable[[], Any]:
    """Smooth random images, with ``reg`` in squared pixels."""
    rng = np.random.default_rng(1)
    waves = np.cos(np.outer(np.linspace(0, np.pi, side), np.arange(6)))
    images = np.exp(waves @ rng.normal(0, 0.3, (2, count, 6, 6)) @ waves.T)
    a, b = images / images.sum(axis=(2, 3), keepdims=True)
    return _gradient(a, b, otsharp.Grid((side, side), 1.0), reg, **options)


def _shared(size: int, count: int, reg: float, **options: Any) -> Callable[[], Any]:
    a, b = np.random.default_rng(1).dirichlet(np.ones(size), (2, count))
    return _gradient(a, b, workloads.matrix(1, size, 2, reg).matrix, reg, **options)


def _barycenter(size: int, count: int, reg: float) -> Callable[[], Any]:
    stack = np.random.default_rng(1).dirichlet(np.ones(size), count)
    cost = workloads.matrix(1, size, 2, reg).matrix
    return partial(otsharp.barycenter, stack, cost, reg, loss="regularized")


def _uneven(size: int, count: int) -> Callable[[], Any]:
    """A batch in which one item is far harder than the rest."""
    costs = np.stack([workloads.matrix(k, size, 2, 1.0).matrix for k in range(count)])
    costs[1:] *= 0.02
    return _gradient(None, None, costs, 5e-4, backend="array-api")


SHAPES: dict[str, Callable[[], Callable[[], Any]]] = {
    "10², generic backend": partial(_matrix, 10, 2, 1e-2, backend="array-api"),
    "40², generic backend": partial(_matrix, 40, 2, 1e-1, backend="array-api"),
    "200²": partial(_matrix, 200, 2, 3e-3),
    "700² at 2e-5": partial(_matrix, 700, 2, 2e-5),
    "1500² at 1e-6": partial(_matrix, 1500, 2, 1e-6),
    "2000² in 1-D at 1e-5": partial(_matrix, 2000, 1, 1e-5),
    "2500² at 3e-5": partial(_matrix, 2500, 2, 3e-5),
    "1200² unbalanced": partial(_matrix, 1200, 2, 1e-3, unbalanced=1.0),
    "1500² at 0.1": partial(_matrix, 1500, 5, 1e-1),
    "500 on one 200² cost": partial(_shared, 200, 500, 2e-2),
    "256 on one 800² cost": partial(_shared, 800, 256, 2e-2),
    "16 uneven 200², generic backend": partial(_uneven, 200, 16),
    "barycenter of 5 on 100 bins": partial(_barycenter, 100, 5, 5e-3),
    "exact 100²": partial(_matrix, 100, 2, 0.0),
    "exact 2000²": partial(_matrix, 2000, 2, 0.0),
    "8 images of 32²": partial(_images, 32, 8, 2.0),
    "image of 48² at 0.1 px²": partial(_images, 48, 1, 0.1),
    "image of 256²": partial(_images, 256, 1, 4.0),
    "divergence, 1200 in 3-D": partial(_cloud, 1200, 3, 0.01, loss="divergence"),
    "partial, 100 in 2-D": partial(_cloud, 100, 2, 0.01, mass=0.6),
    "1500 in 8-D": partial(_cloud, 1500, 8, 0.02),
    "1000 in 300-D": partial(_cloud, 1000, 300, 0.01),
    "3000 in 30-D": partial(_cloud, 3000, 30, 0.005),
    "2100 in 40-D, streamed": partial(_cloud, 2100, 40, 0.02, 0),
    "5000 in 30-D": partial(_cloud, 5000, 30, 0.01, 2.5e8),
    "1500² at 1e-5": partial(_matrix, 1500, 2, 1e-5),
    "4000² at 5e-5": partial(_matrix, 4000, 2, 5e-5),
    "10,000 in 1-D": partial(_line, 10_000, 1e-6),
    "6000 in 2-D": partial(_cloud, 6000, 2, 1e-3),
    "6000 in 12-D, little memory": partial(_cloud, 6000, 12, 0.004, 2e8),
}
