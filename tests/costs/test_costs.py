"""`Grid` and `PointCloud` against the same cost as a matrix."""

import numpy as np
import pytest
from scipy.ndimage import zoom
from sklearn.datasets import load_digits

import otsharp
from bench.stress.draws import draw_masses
from otsharp import Grid, PointCloud
from otsharp._backends import forced

from ..helpers import close, dense, masses, zero_sum


def assert_same_as_matrix(xp, a, b, cost, reg, rng, atol=1e-6):
    ours = xp.solve(a, b, cost, reg)
    wide = [x.astype(float) for x in (a, b)]
    theirs = otsharp.solve(*wide, dense(cost), reg, tol=1e-10, backend="numba")
    values, move = rng.normal(size=(len(b), 3)), zero_sum(rng, len(a)) * (a > 0)
    move = (a * (move - a @ move)).astype(a.dtype)
    assert ours.sharp.dtype == a.dtype
    for name in "sharp", "regularized", "plan", "f", "g":
        close(getattr(ours, name), getattr(theirs, name), atol)
    close(ours.apply(values.astype(a.dtype)), theirs.plan @ values, atol)
    for loss in "sharp", "regularized":
        close(ours.hvp(move, loss), theirs.hvp(move, loss), 10 * atol)
        for got, wanted in zip(*(s.grad(("a", "b", "cost"), loss) for s in (ours, theirs))):
            close(got, wanted, 10 * atol)


@pytest.mark.parametrize(
    ("grid", "reg", "empty"),
    [
        (Grid(11), 0.02, 0),
        (Grid((9, 13), (0.1, 0.05)), 0.01, 0),
        (Grid((9, 13), (0.1, 0.05)), 0.01, 0.3),
        (Grid((4, 1, 5, 3)), 0.1, 0.8),
        (Grid((1, 1)), 0.1, 0),
    ],
)
def test_a_grid(xp, rng, grid, reg, empty):
    assert_same_as_matrix(xp, *masses(rng, 2, grid.size, empty=empty), grid, reg, rng)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
@pytest.mark.parametrize(("dimension", "shift"), [(1, 0), (3, 1e6), (35, 0)])
def test_a_cloud_with_duplicate_and_coincident_points(xp, rng, metric, dimension, shift):
    x, y = (rng.random((count, dimension)) + shift for count in (37, 70))
    x[1] = y[0] = y[1] = x[0]
    a, b, cloud = masses(rng, 37, empty=0.3), masses(rng, 70), PointCloud(x, y, metric)
    assert_same_as_matrix(xp, a, b, cloud, 0.05, rng)
    _, (dx, dy, dM) = xp.value_and_grad(a, b, cloud, 0.05, wrt=("x", "y", "cost"))
    if metric == "euclidean":
        dM = dM / np.where(dense(cloud) > 0, 2 * dense(cloud), np.inf)
    forces = 2 * dM[:, :, None] * (x[:, None] - y)
    close(dx, forces.sum(1))
    close(dy, -forces.sum(0))


def test_float32(xp, rng):
    a, b = masses(rng, 2, 30, empty=0.2).astype(np.float32)
    for cost in Grid((5, 6)), PointCloud(*rng.random((2, 30, 2), np.float32)):
        assert_same_as_matrix(xp, a, b, cost, 0.05, rng, 1e-4)


@pytest.mark.parametrize("background", [0, 1e-3])
def test_digits_where_the_axis_kernels_underflow(backend, background):
    """With a background no bin is empty, so the solver cannot turn to the supports."""
    images = [np.pad(zoom(digit, 2, order=1), 2) for digit in load_digits().images[[3, 4]]]
    a, b = ((image + background) / (image + background).sum() for image in images)
    grid = Grid(a.shape, 1.0)
    value, da = otsharp.value_and_grad(a, b, grid, 0.05)
    truth = otsharp.solve(a.ravel(), b.ravel(), dense(grid), 0.05, backend="numba", tol=1e-10)
    assert da.shape == a.shape
    close(value, truth.sharp, 1e-6)
    close(np.sum(a.ravel() * abs(da.ravel() - truth.grad())), 0, 1e-2)


def test_a_kernel_too_large_to_store_is_streamed(xp, rng):
    cloud = PointCloud(rng.random((45, 3)), rng.random((38, 3)), "euclidean", memory=0)
    a, b = masses(rng, 45), masses(rng, 38)
    with forced(direct_up_to=0):
        streamed = np.r_[xp.value_and_grad(a, b, cloud, 0.1)]
        assert "streamed kernel" in xp.solve(a, b, cloud, 0.1).raw.stats.cost
    close(streamed, np.r_[otsharp.value_and_grad(a, b, dense(cloud), 0.1)], 1e-6)


def test_results_follow_the_shape_of_the_histograms(xp, rng):
    a, b = masses(rng, 2, 3, 20).reshape(2, 3, 4, 5)
    solution = xp.solve(a, b[0].ravel(), Grid((4, 5)), 0.1)
    assert solution.f.shape == solution.grad().shape == (3, 4, 5)
    assert solution.g.shape == (3, 20) and solution.grad("b").shape == (20,)
    close(solution.apply(np.ones((4, 5))), a)


def test_batches_of_clouds(xp, rng):
    x, y = rng.random((3, 6, 2)), rng.random((5, 2))
    values, (dx, dy) = xp.value_and_grad(None, None, PointCloud(x, y), 0.1, wrt=("x", "y"))
    loop = [otsharp.value_and_grad(None, None, PointCloud(p, y), 0.1, wrt=("x", "y")) for p in x]
    close(values, [value for value, _ in loop])
    close(dx, [pair[0] for _, pair in loop])
    close(dy, sum(pair[1] for _, pair in loop))


@pytest.mark.parametrize("loss", ["sharp", "regularized"])
def test_pairwise(xp, rng, loss):
    A, B, grid = masses(rng, 3, 20, empty=0.5), masses(rng, 4, 20, empty=0.5), Grid((4, 5))
    loop = [[getattr(otsharp, loss)(a, b, dense(grid), 0.05) for b in B] for a in A]
    close(xp.pairwise(A.reshape(3, 4, 5), B, grid, 0.05, loss), loop)
    assert xp.pairwise(A[:0], B, grid, 0.05, loss).shape == (0, 4)


def test_many_chunks_keep_their_order(rng, capsys):
    A, cost = masses(rng, 15, 12, empty=0.5), rng.random((12, 12))
    whole = otsharp.pairwise(A, A, cost, 0.1)
    with forced(chunk_entries=400):  # three items
        close(otsharp.pairwise(A, A, cost, 0.1, progress=True), whole)
    assert "225/225" in capsys.readouterr().err


@pytest.mark.parametrize("stored", [False, True])
def test_gradients_are_right_after_finished_items_have_dropped_out(stored):
    """The rest go on with a kernel of their own, and leave the batch's far behind."""
    rng, grid = np.random.default_rng(0), Grid((9, 10))
    A, B = (np.array([draw_masses(rng, 90) for _ in range(64)]) for _ in range(2))
    cost = dense(grid) if stored else grid
    _, together = otsharp.value_and_grad(A, B, cost, 2e-4, tol=1e-6)
    alone = [otsharp.value_and_grad(a, b, cost, 2e-4, tol=1e-10)[1] for a, b in zip(A, B)]
    errors = together - alone
    errors -= (A * errors).sum(axis=1, keepdims=True)
    assert abs(together).max() < 10
    # A few pairs fall into blocks, and their gradients are less well determined than tol.
    assert np.quantile((A * abs(errors)).sum(axis=1), 0.9) < 1e-6
