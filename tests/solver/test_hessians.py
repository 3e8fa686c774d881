"""`Solution.hvp` in every argument, against finite differences of the gradient."""

import tracemalloc

import numpy as np
import pytest

import otsharp
from otsharp._backends import forced

from ..helpers import SMALL, SWAP, close, masses, problem, relative, slope, zero_sum

OPTIONS = {"balanced": {}, "unbalanced": {"unbalanced": 0.7}, "partial": {"mass": 0.6}}


def along(a, b, cost, ways, t):
    if isinstance(cost, otsharp.PointCloud):
        cost = otsharp.PointCloud(cost.x + t * ways["x"], cost.y + t * ways["y"], cost.metric)
    elif "cost" in ways:
        cost = cost + t * ways["cost"]
    return a + t * ways["a"], b + t * ways["b"], cost


def ways_for(rng, a, b, cost):
    ways = {"a": a * zero_sum(rng, len(a)), "b": b * zero_sum(rng, len(b))}
    ways = {"a": ways["a"] - a * ways["a"].sum(), "b": ways["b"] - b * ways["b"].sum()}
    if isinstance(cost, otsharp.PointCloud):
        return ways | {"x": rng.normal(size=cost.x.shape), "y": rng.normal(size=cost.y.shape)}
    return ways if isinstance(cost, otsharp.Grid) else ways | {"cost": rng.normal(size=cost.shape)}


@pytest.mark.parametrize("expanded", [False, True])
@pytest.mark.parametrize(
    ("kind", "loss", "variant"),
    [
        ("matrix", "sharp", "unbalanced"),
        ("grid", "divergence", "balanced"),
        ("sqeuclidean", "sharp", "balanced"),
        ("cosine", "divergence", "unbalanced"),
        ("cityblock", "regularized", "partial"),
    ],
)
def test_mixed_products(backend, rng, kind, loss, variant, expanded):
    given = problem(rng, kind=kind)
    ways, options = ways_for(rng, *given), OPTIONS[variant] | {"tol": 1e-12}

    def gradients(t):
        found = otsharp.value_and_grad(*along(*given, ways, t), 0.2, loss, (*ways,), **options)[1]
        return np.concatenate([x.ravel() for x in found])

    with forced(expand_from=0 if expanded else np.inf):
        found = otsharp.solve(*given, 0.2, **options).hvp((*ways.values(),), loss, (*ways,))
    close(np.concatenate([x.ravel() for x in found]), slope(gradients, 1e-6), 1e-6)


def test_a_known_entry_in_every_library(xp):
    close(xp.solve(None, None, SWAP, 1.0).hvp(SWAP * [0, 1], wrt="cost")[0, 1], -0.0755915)


def test_a_direction_may_fill_an_empty_bin_on_either_side(backend, rng):
    a, b, cost = problem(rng)
    a, b = (np.append(0, x[1:] / x[1:].sum()) for x in (a, b))
    ways = {"a": np.eye(5)[0] - a, "b": np.eye(4)[0] - b}

    def gradient(t):
        return np.concatenate(
            otsharp.value_and_grad(*along(a, b, cost, ways, t), 0.3, wrt=("a", "b"), tol=1e-14)[1]
        )

    found = otsharp.solve(a, b, cost, 0.3).hvp((*ways.values(),), wrt=("a", "b"))
    close(np.concatenate(found), (gradient(1e-7) - gradient(0)) / 1e-7, 1e-4)


def test_at_reg_0_the_plan_is_fixed():
    cloud = otsharp.PointCloud([0.0, 1], [3.0, 5])
    close(otsharp.solve(None, None, cloud, 0).hvp([1, 2], wrt="x"), [1, 2])
    close(otsharp.solve(*SMALL, 0).hvp([1, -1, 0]), 0)


def test_each_item_of_a_batch_has_its_own(rng):
    a, cloud, way = masses(rng, 3, 5), problem(rng, kind="euclidean")[2], rng.random((5, 2))
    each = [otsharp.solve(x, None, cloud, 0.1).hvp(way, wrt="x") for x in a]
    close(otsharp.solve(a, None, cloud, 0.1).hvp(way, wrt="x"), each, 1e-6)


@pytest.mark.parametrize("kind", ["grid", "sqeuclidean", "euclidean"])
def test_no_matrix_is_formed(rng, kind):
    n = 2500
    cost = (
        otsharp.Grid((50, 50))
        if kind == "grid"
        else otsharp.PointCloud(*rng.random((2, n, 2)), kind, 1 << 22)
    )
    given = masses(rng, n), masses(rng, n), cost
    ways = ways_for(rng, *given)
    solution = otsharp.solve(*given, 0.05)
    wrt, way = ("b" if kind == "grid" else "x"), {key: 0 * x for key, x in ways.items()}
    way[wrt] = ways[wrt]
    wanted = slope(
        lambda t: otsharp.value_and_grad(*along(*given, way, t), 0.05, wrt=wrt, tol=1e-11)[1], 1e-7
    )
    tracemalloc.start()
    with forced(piece_entries=1 << 18):  # whose usual size is most of so small a matrix
        found = solution.hvp(way[wrt], wrt=wrt)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * n * n and relative(found, wanted) < 1e-3


def test_a_direction_that_does_not_fit_is_refused():
    solution = otsharp.solve(*SMALL, 0.5)
    for arguments, message in [
        (([1, 1], "sharp", "b"), "must sum to 0 in b"),
        (([1, -1], "sharp", "cost"), r"in cost it must end in \(3, 2\)"),
        (([[1, -1, 0]], "sharp", ("a", "b")), "one array for each"),
        (([1, -1, 0], "sharp", "x"), "wrt must be one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            solution.hvp(*arguments)


def test_the_rounding_of_a_direction_does_not_reach_a_light_bin():
    solution = otsharp.solve([0.5, 0.5, 1e-80], *SMALL[1:], 0.5)
    close(*(solution.hvp([1, x - 1, 0], "regularized") for x in (0, 1e-9)))
