"""Partial transport on a cost that is no matrix: it is the matrix's, and forms none."""

import tracemalloc

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import otsharp
from otsharp import Grid, PointCloud

from ..helpers import close, masses


def peak_of(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def gaps(x, y):
    return abs(x - y.mT)


def test_a_grid_of_100_by_100_takes_under_a_fifth_of_its_matrix(rng):
    grid = Grid((100, 100))
    a, b = masses(rng, 2, grid.size)
    solution, peak = peak_of(lambda: otsharp.solve(a, b, grid, 0.01, mass=0.6))
    assert peak < 8 * grid.size**2 / 5
    sent = solution.apply(np.ones(grid.size))
    close(sent.sum(), 0.6, 1e-7)
    assert (sent <= a + 1e-8).all()


@pytest.mark.parametrize("reg", [0, 0.05])
@pytest.mark.parametrize("metric", ["sqeuclidean", gaps])
def test_a_cloud_obeys_memory(rng, reg, metric):
    x, y = rng.random((2500, 1)), rng.random((2500, 1)) + 0.7
    matrix = gaps(x, y) ** (2 if metric == "sqeuclidean" else 1)
    cloud = PointCloud(x, y, metric, memory=1e6)
    value, peak = peak_of(lambda: otsharp.sharp(None, None, cloud, reg, mass=0.5, tol=1e-6))
    assert peak < matrix.nbytes / 2
    close(value, otsharp.sharp(None, None, matrix, reg, mass=0.5, tol=1e-6), 1e-5)


@pytest.mark.parametrize("reg", [0, 0.05])
def test_map_takes_what_moves_to_the_mean_of_its_partners(rng, reg):
    x, y = rng.random((2, 12, 2))
    solution = otsharp.solve(None, None, PointCloud(x, y), reg, mass=0.5, tol=1e-12)
    plan = otsharp.plan(None, None, cdist(x, y, "sqeuclidean"), reg, mass=0.5, tol=1e-12)
    sends = plan.sum(axis=1) > 0
    close(solution.map(x)[sends], (plan @ y)[sends] / plan.sum(axis=1)[sends, None], 1e-9)
