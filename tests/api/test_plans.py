"""What people do with a plan."""

import tracemalloc

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import softmax
from scipy.stats import chisquare

import otsharp
from otsharp import Grid, PointCloud

from ..helpers import KINDS, SWAP, close, dense, masses, problem

METRICS = ["sqeuclidean", "euclidean", "cosine", "cityblock"]


@pytest.mark.parametrize("rho", [None, 0.5])
@pytest.mark.parametrize("kind", KINDS)
def test_the_logarithm_and_both_products(xp, rng, kind, rho):
    a, b, cost = problem(rng, 70, 80, kind, empty=0.2)
    found = xp.solve(2 * a, 2 * b, cost, 0.1, unbalanced=rho)
    close(np.exp(found.log_plan), found.plan)
    for columns in (), (2,), (20,):
        left, right = rng.normal(size=(len(a), *columns)), rng.normal(size=(len(b), *columns))
        close(found.apply(right), found.plan @ right)
        close(found.apply(left, transpose=True), found.plan.T @ left)


def test_the_logarithm_is_finite_where_the_plan_underflows(xp):
    close(xp.solve(None, None, SWAP + 5, 1e-3).log_plan, np.log(0.5) - 1000 * SWAP)
    found = xp.solve(
        np.array([0.5, 0, 0.5]), None, np.array([[0, np.inf], [0, 0], [1, 0]]), 0.01, tol=1e-4
    )
    assert (np.isneginf(found.log_plan) == [[0, 1], [1, 1], [0, 0]]).all()


@pytest.mark.parametrize("rho", [None, 0.5])
@pytest.mark.parametrize("metric", METRICS)
def test_the_map_of_seen_and_unseen_points(xp, rng, metric, rho):
    x, y, new = rng.normal(size=(2, 9, 12)), rng.normal(size=(80, 12)), rng.normal(size=(90, 12))
    found = xp.solve(
        masses(rng, 9), masses(rng, 80, empty=0.2), PointCloud(x, y, metric), 0.5, unbalanced=rho
    )
    close(found.map(x), found.apply(y) / found.plan.sum(-1, keepdims=True))
    close(found.map(new), softmax((found.g[:, None] - cdist(new, y, metric)) / 0.5, axis=-1) @ y)


def test_a_map_streams(rng):
    (x, y), new = rng.random((2, 1000, 3)), rng.random((100_000, 3))
    found = otsharp.solve(None, None, PointCloud(x, y), 0.1)
    found.map(new[:3000])
    tracemalloc.start()
    assert found.map(new).shape == new.shape
    assert tracemalloc.get_traced_memory()[1] < 60e6
    tracemalloc.stop()


@pytest.mark.parametrize("rho", [None, 0.5])
@pytest.mark.parametrize("kind", KINDS)
def test_samples_fit_the_plan(xp, rng, kind, rho):
    a, b, cost = problem(rng, kind=kind)
    a[1], b[-1] = 0, 0
    if kind == "matrix":
        cost[0, 1] = np.inf
    found = xp.solve(np.stack([a, a[::-1]]) / a.sum(), b / b.sum(), cost, 0.5, unbalanced=rho)
    few = [found.sample(3, rng) for _ in range(4)]
    for plan, rows, columns in zip(
        found.plan, *np.concatenate([found.sample(20_000, 1), *few], -1)
    ):
        counts = np.bincount(rows * len(b) + columns, minlength=plan.size).reshape(plan.shape)
        assert not counts[plan == 0].any()
        assert chisquare(counts[plan > 0], plan[plan > 0] / plan.sum() * len(rows)).pvalue > 1e-3


def test_few_samples_of_a_large_plan_follow_their_rows(rng):
    x = np.sort(rng.random(3000))
    found = otsharp.solve(None, None, PointCloud(x, x + 5), 1e-3)
    rows, columns = found.sample(2000, rng=7)
    close(np.std(x[rows] - x[columns]), (1e-3 / 2) ** 0.5, 2e-3)
    close(found.sample(2000, np.random.default_rng(7)), (rows, columns))


def test_the_mean_of_a_cost(xp, rng):
    x, y = rng.normal(size=(2, 30, 3)) + 1e5, rng.normal(size=(20, 3)) + 1e5
    for metric in METRICS:
        wanted = np.mean([cdist(points, y, metric) for points in x])
        close(xp.fetch(xp.send(PointCloud(x, y, metric)).mean()), wanted, 1e-10)
    for grid in Grid((3, 5), (2, 0.1)), Grid.from_axes([[0, 1, 7], [2]]):
        close(grid.mean(), dense(grid).mean())
    assert PointCloud(np.float32(x), np.float32(y)).mean().dtype == np.float32


@pytest.mark.parametrize("reg", [1e-3, 0.1])
def test_an_uneven_grid(xp, rng, reg):
    grid = Grid.from_axes([np.sort(rng.random(9)) + 1e3, [0.5], rng.random(12)])
    a, b = masses(rng, 2, 108)
    found = xp.value_and_grad(a.reshape(grid.shape), b, grid, reg)
    close(
        np.r_[found[0], found[1].ravel()],
        np.r_[otsharp.value_and_grad(a, b, dense(grid), reg)],
        1e-5,
    )
    assert grid == Grid.from_axes(grid.axes) != Grid.from_axes(grid.axes[::-1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda s: s.map([[0.0, 1, 2]]), r"new_x must hold points as \(..., count, 2\)"),
        (lambda s: s.map([[0.0, np.nan]]), r"new_x\[0, 1\] is NaN"),
        (lambda s: s.apply([1.0], transpose=True), r"must be \(n,\)"),
        (lambda s: s.sample(0), "count must be at least 1"),
        (lambda s: s.sample(1, "seed"), "rng must be"),
        (lambda s: otsharp.solve(None, None, SWAP, 1.0).map(SWAP), "map needs a PointCloud"),
        (lambda s: Grid.from_axes([0.0, 1.0]), r"axes\[0\] must be a vector"),
        (lambda s: Grid.from_axes([[0, np.inf]]), r"axes\[0\]\[1\] is inf"),
        (lambda s: PointCloud([[0.0, 0]], SWAP, "cosine").mean(), r"x\[0\] is a zero vector"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make(otsharp.solve(None, None, PointCloud(SWAP, SWAP), 1.0))
