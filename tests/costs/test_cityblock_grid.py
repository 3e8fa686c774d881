"""A grid under the cityblock metric, against its matrix."""

import pickle

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st

import otsharp
from otsharp._backends import forced

from ..helpers import close, dense, masses, relative


def grid_of(rng, shape):
    return otsharp.Grid.from_axes([rng.random(side) for side in shape], "cityblock")


@given(
    st.lists(st.integers(1, 5), min_size=1, max_size=3),
    st.integers(0, 99),
    st.sampled_from([0.02, 0.5]),
)
def test_losses_and_gradients_are_those_of_the_matrix(backend, shape, seed, reg):
    grid = grid_of(rng := np.random.default_rng(seed), shape)
    a, b = masses(rng, 2, grid.size, empty=0.3)
    close(grid.mean(), dense(grid).mean())
    for loss, options in (
        ("sharp", {}),
        ("divergence", {"unbalanced": 0.5}),
        ("sharp", {"mass": 0.7}),
    ):
        both = (
            otsharp.value_and_grad(a, b, x, reg, loss, tol=1e-11, **options)
            for x in (grid, dense(grid))
        )
        for found, wanted in zip(*both):
            close(found, wanted, 1e-5)


def test_every_field_of_a_solution(xp, rng):
    grid, (a, b) = grid_of(rng, (3, 4)), masses(rng, 2, 12)
    ours, theirs = (xp.solve(a, b, cost, 0.1) for cost in (grid, dense(grid)))
    close(ours.log_plan, theirs.log_plan, 1e-6)
    close(ours.apply(a), theirs.apply(a))
    close(*(x.hvp(a - b, "divergence") for x in (ours, theirs)), 1e-6)


@pytest.mark.parametrize("reg", [0.05, 1.0])
def test_an_image_from_a_coarser_one(rng, reg):
    grid, (a, b) = otsharp.Grid((32, 33), 1.0, "cityblock"), masses(rng, 2, 32 * 33)
    with forced(coarse_grid_from=0):
        value, gradient = otsharp.value_and_grad(a, b, grid, reg)
    wanted = otsharp.value_and_grad(a, b, dense(grid), reg)
    close(value, wanted[0], 1e-6)
    assert relative(gradient, wanted[1]) < 1e-4


@pytest.mark.parametrize("shape", [(40,), (5, 6), (30, 31)])
def test_the_earth_movers_distance(rng, shape):
    grid = otsharp.Grid(shape, 1.0, "cityblock")
    a, b = masses(rng, 2, grid.size, empty=0.1)
    wanted = ot.emd2(a, b, dense(grid), numItermax=10**8)
    close(otsharp.sharp(a, b, grid, 0), wanted, 1e-11)
    bounds = otsharp.wasserstein(a, b, grid)
    assert bounds.lower <= wanted <= bounds.upper


def test_a_barycenter_is_the_median():
    spikes = np.eye(25)[[0, 7, 24]].reshape(3, 5, 5)
    found = otsharp.barycenter(spikes, otsharp.Grid((5, 5), 1.0, "cityblock"), 0.2)
    close(found.histogram, spikes[1], 1e-3)


def test_the_metric_is_checked_compared_and_stored():
    grid = otsharp.Grid(3, metric="cityblock")
    assert pickle.loads(pickle.dumps(grid)) == grid != otsharp.Grid(3)
    with pytest.raises(ValueError, match="metric must be one of"):
        otsharp.Grid(3, metric="euclidean")
