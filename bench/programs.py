"""One call of each feature, on NumPy or CuPy, for `bench.gpu` and the emulation's tests."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import otsharp
from otsharp import Grid, PointCloud

from .workloads import unit_mass

NAMES = (
    *("exact matrix", "exact cloud", "exact grid", "partial", "sliced", "Hessian product"),
    *("metric function", "sparse", "cityblock grid", "Gromov matrices", "Gromov clouds", "Dask"),
)


def _squares(x: Any, y: Any) -> Any:
    return sum((x[..., :, None, k] - y[..., None, :, k]) ** 2 for k in range(x.shape[-1]))


def _graph(x: np.ndarray, xp: Any) -> otsharp.Sparse:
    """Each point's distances to its 30 nearest."""
    k = min(30, len(x))
    lengths, columns = KDTree(x).query(x, k)
    parts = lengths.ravel() ** 2, columns.ravel().astype("i"), k * np.arange(len(x) + 1, dtype="i")
    if xp is np:
        from scipy.sparse import csr_matrix
    else:
        from cupyx.scipy.sparse import csr_matrix
    return otsharp.Sparse(csr_matrix(tuple(map(xp.asarray, parts)), (len(x), len(x))))


def _spread(matrix: Any) -> Any:
    import dask.array as da

    rows = da.from_array(matrix, (len(matrix) // 2, -1), asarray=False, name=False)
    return otsharp.solve(None, None, rows, 0.05).sharp


def build(name: str, xp: Any, side: int) -> Callable[[], Any]:
    """A job on ``side**2`` bins, whose inputs are in place. It gives a small array."""
    rng, n = np.random.default_rng(0), side**2
    points = rng.random((2, n, 2)) ** [1, 2] * [1, 0.5]
    x, y = xp.asarray(points)
    a, b = xp.asarray(unit_mass(0.9 + 0.2 * rng.random((2, n))))
    matrix, cloud, shape = xp.asarray(cdist(*points, "sqeuclidean")), PointCloud(x, y), (side, side)
    sharp = functools.partial(otsharp.sharp, a, b)
    if name == "sparse":
        return functools.partial(sharp, _graph(points[0], xp), 1 / n)
    if name == "Gromov matrices":
        within = [xp.asarray(cdist(z, z)) for z in points]
        return lambda: otsharp.gromov(a, b, *within, 0.02, tol=1e-4).sharp
    jobs = {
        "exact matrix": lambda: sharp(matrix, 0),
        "exact cloud": lambda: sharp(cloud, 0),
        "exact grid": lambda: sharp(Grid(shape), 0),
        "partial": lambda: sharp(matrix, 0.05, mass=0.7),
        "sliced": lambda: otsharp.sliced(a, b, cloud, 20),
        "Hessian product": lambda: otsharp.solve(a, b, matrix, 0.05).hvp(a - b),
        "metric function": lambda: sharp(PointCloud(x, y, _squares), 0.05),
        "cityblock grid": lambda: sharp(Grid(shape, metric="cityblock"), 0.05),
        "Gromov clouds": lambda: (
            otsharp.gromov(a, b, PointCloud(x, x), PointCloud(y, y), 0.02, tol=1e-4).sharp
        ),
        "Dask": lambda: _spread(matrix),
    }
    return jobs[name]
