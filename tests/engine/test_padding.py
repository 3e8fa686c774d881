"""Empty, distant bins, and costs with large terms for each row or column."""

import numpy as np
import pytest

import otsharp
from bench.workloads import matrix

from ..helpers import SMALL, close, masses, relative, zero_sum

LOSSES = ["sharp", "regularized"]


def padded(a, b, cost, far=1e9):
    wide = np.pad(cost, (0, 1), constant_values=far)
    return [x.astype(np.float32) for x in (np.append(a, 0), np.append(b, 0), wide)]


def through_softmax(masses, gradient):
    return masses * (gradient - masses @ gradient)


def test_the_logits_gradient_of_a_padded_problem(xp):
    a, b, cost = padded(*SMALL)
    gradient = xp.value_and_grad(a, b, cost, 0.5)[1]
    close(through_softmax(a, gradient), [-0.3534, -0.2221, 0.5755, 0], 1e-4)


@pytest.mark.parametrize("far", [1e4, 1e9, 1e30])
@pytest.mark.parametrize("loss", LOSSES)
def test_padding_changes_no_gradient(xp, loss, far):
    wanted = otsharp.value_and_grad(*SMALL, 0.5, loss, ("a", "b", "cost"))
    value, (da, db, dM) = xp.value_and_grad(*padded(*SMALL, far), 0.5, loss, ("a", "b", "cost"))
    close(value, wanted[0], 1e-5)
    close(da[:-1], wanted[1][0], 1e-4)
    close(db[:-1], wanted[1][1], 1e-4)
    close(dM, np.pad(wanted[1][2], (0, 1)), 1e-4)


def test_padded_points_in_a_batch(xp, rng):
    x, y, sizes = rng.normal(size=(3, 9, 2)), rng.normal(size=(7, 2)), [9, 4, 6]
    a = np.array([np.pad(masses(rng, size), (0, 9 - size)) for size in sizes])
    x[a == 0] = 1e6
    cloud = otsharp.PointCloud(x.astype(np.float32), y.astype(np.float32))
    _, (da, dx) = xp.value_and_grad(a.astype(np.float32), None, cloud, 0.1, wrt=("a", "x"))
    for k, size in enumerate(sizes):
        alone = otsharp.PointCloud(x[k, :size], y)
        _, wanted = otsharp.value_and_grad(a[k, :size], None, alone, 0.1, wrt=("a", "x"))
        close(da[k, :size], wanted[0], 1e-3)
        close(dx[k], np.pad(wanted[1], ((0, 9 - size), (0, 0))), 1e-4)


def test_padding_in_hvp_apply_init_and_pairwise(xp, rng):
    plain, problem = otsharp.solve(*SMALL, 0.5), padded(*SMALL)
    solution, direction = xp.solve(*problem, 0.5), zero_sum(rng, 3)
    moved = np.append(direction, 0).astype(np.float32)
    close(solution.hvp(moved)[:-1], plain.hvp(direction), 1e-3)
    close(solution.apply(np.float32([1, 2, 1e9]))[:-1], plain.apply([1, 2]), 1e-5)
    assert xp.solve(*problem, 0.5, init=solution).n_iter <= 2
    close(xp.pairwise(problem[0][None], problem[1][None], problem[2], 0.5), [[plain.sharp]], 1e-5)


@pytest.mark.parametrize("loss", LOSSES)
def test_padding_in_a_barycenter(backend, rng, loss):
    stack, cost = masses(rng, 3, 6), np.subtract.outer(*[np.arange(6.0)] * 2) ** 2
    wanted = otsharp.barycenter(stack, cost, 1.0, loss=loss)
    wide = np.pad(cost, (0, 1), constant_values=1e9).astype(np.float32)
    found = otsharp.barycenter(np.pad(stack, ((0, 0), (0, 1))).astype("f"), wide, 1.0, loss=loss)
    close(found.objective, wanted.objective, 1e-3)
    close(found.histogram, np.append(wanted.histogram, 0), 2e-2)


@pytest.mark.parametrize("shape", [(1, 300), (300, 1)])
def test_terms_for_each_row_or_column_change_no_gradient_in_the_cost(xp, rng, shape):
    problem = matrix(0, 300, 2, 1e-3)
    a, b, cost = problem.a, problem.b, problem.matrix
    wanted = otsharp.value_and_grad(a, b, cost, 1e-3, wrt="cost", tol=1e-11)[1]
    found = xp.value_and_grad(a, b, cost + 30 * rng.random(shape), 1e-3, wrt="cost", tol=1e-5)[1]
    assert relative(found, wanted) < 3e-4


def test_column_terms_on_a_large_matrix(rng):
    problem = matrix(0, 2000, 2, 1e-3)
    a, b, cost = problem.a, problem.b, problem.matrix
    wanted = otsharp.value_and_grad(a, b, cost, 1e-3, wrt="cost", tol=1e-11)[1]
    found = otsharp.value_and_grad(a, b, cost + 30 * rng.random(2000), 1e-3, wrt="cost", tol=1e-5)
    assert relative(found[1], wanted) < 1e-4


def test_moving_a_cloud_away_adds_only_a_constant_pull(xp, rng):
    x, y = rng.normal(size=(2, 200, 2))
    x, y = (np.float32(points * 100).round() / 128 for points in (x, y))  # so that y + 64 is exact
    near = otsharp.PointCloud(x.astype(float), y.astype(float))
    dM, dx = otsharp.value_and_grad(None, None, near, 0.01, wrt=("cost", "x"), tol=1e-11)[1]
    found = xp.value_and_grad(None, None, otsharp.PointCloud(x, y + 64), 0.01, wrt=("cost", "x"))[1]
    assert relative(found[0], dM) < 3e-4
    assert relative(found[1], dx - 2 * 64 / 200) < 1e-4
