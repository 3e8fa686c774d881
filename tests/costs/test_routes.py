"""Every route of a `PointCloud`, against SciPy's distances."""

import pickle

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import otsharp
from bench.stress.routes import ROUTES, forced
from bench.workloads import surfaces
from otsharp import PointCloud, _backends

from ..helpers import close, masses, relative, slope

METRICS = ["sqeuclidean", "euclidean", "cosine", "cityblock"]


@pytest.fixture(params=list(ROUTES))
def memory(request):
    with forced(request.param):
        yield ROUTES[request.param].memory


@pytest.mark.parametrize("metric", METRICS)
def test_a_route_gives_what_the_matrix_gives(backend, memory, rng, metric):
    x, y = rng.normal(size=(83, 3)), rng.normal(size=(70, 3))
    a, b, (dx, dy) = (
        masses(rng, 83, empty=0.1),
        masses(rng, 70),
        (rng.normal(size=p.shape) for p in (x, y)),
    )
    reg = 0.02 if metric == "cosine" else 0.1
    ours = otsharp.solve(a, b, PointCloud(x, y, metric, memory), reg)
    theirs = otsharp.solve(a, b, cdist(x, y, metric), reg, tol=1e-11, backend="numba")
    close(ours.sharp, theirs.sharp)
    close(ours.plan, theirs.plan)
    close(ours.apply(y), theirs.plan @ y)
    da, gx, gy = ours.grad(("a", "x", "y"))
    close(da, theirs.grad(), 1e-5)
    moved = slope(lambda t: cdist(x + t * dx, y + t * dy, metric), 1e-7)
    close((gx * dx).sum() + (gy * dy).sum(), (theirs.grad("cost") * moved).sum(), 1e-6)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("route", ["product", "tiles", "lists"])
def test_in_every_library_and_in_a_batch(xp, rng, route, metric):
    x, y, a = rng.normal(size=(2, 40, 2)), rng.normal(size=(35, 2)), masses(rng, 3, 1, 40)
    with forced(route):
        for points in x, x[0]:
            cloud = PointCloud(points, y, metric, ROUTES[route].memory)
            found = xp.value_and_grad(a if points is x else None, None, cloud, 0.05, wrt=("x", "y"))
            with forced("differences"):
                wanted = otsharp.value_and_grad(
                    a if points is x else None,
                    None,
                    PointCloud(points, y, metric),
                    0.05,
                    wrt=("x", "y"),
                )
            for got, expected in zip((found[0], *found[1]), (wanted[0], *wanted[1])):
                close(got, expected, 1e-6)


@pytest.mark.parametrize("metric", METRICS)
def test_autograd_through_the_plan_and_the_value(memory, rng, metric):
    torch = pytest.importorskip("torch")
    points = [torch.tensor(rng.normal(size=s), requires_grad=True) for s in ((2, 20, 3), (18, 3))]

    def both(x, y):
        cloud = PointCloud(x, y, metric, memory)
        return tuple(f(None, None, cloud, 0.5, tol=1e-12) for f in (otsharp.sharp, otsharp.plan))

    assert torch.autograd.gradcheck(both, points, atol=1e-6, fast_mode=True)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
@pytest.mark.parametrize("kind", ["far", "clusters", "coincident", "plain"])
def test_products_keep_the_digits_of_differences(backend, rng, kind, metric, dtype):
    x, y = rng.normal(size=(2, 120, 96)) / 10
    if kind == "coincident":
        y = x + y * (1e-4 if dtype == np.float32 else 1e-9)
    shift = {"far": 1e3, "clusters": 1e3 * rng.normal(size=(3, 96)).repeat(40, 0)}.get(kind, 0)
    x, y = (x + shift).astype(dtype), (y + shift).astype(dtype)
    reg = 0.01 if kind == "coincident" else 0.1
    found = otsharp.value_and_grad(None, None, PointCloud(x, y, metric), reg, wrt=("x", "y"))
    with forced("differences"):
        cloud = PointCloud(x.astype(float), y.astype(float), metric)
        wanted = otsharp.value_and_grad(None, None, cloud, reg, wrt=("x", "y"), backend="numba")
    for got, expected in zip((found[0], *found[1]), (wanted[0], *wanted[1])):
        assert got.dtype == dtype
        assert relative(got, expected) < (3e-5 if dtype == np.float32 else 1e-6)


def test_float32_products_are_taken_only_where_the_plan_keeps_its_tol(rng):
    x, y = (rng.normal(size=(2, 300, 400)) / 20).astype(np.float32)
    for reg, form in (0.05, "float32 distance matrix"), (0.002, "distance matrix"):
        found = otsharp.solve(None, None, PointCloud(x, y), reg)
        exact = otsharp.plan(None, None, cdist(x, y, "sqeuclidean"), reg)
        assert abs(found.plan - exact).sum() < 3e-5 and form in found.stats.cost


def test_lists_leave_out_far_pairs_and_meet_tol_on_all():
    shapes = surfaces(0, 3000, 1e-3)
    solution = otsharp.solve(None, None, shapes.cost(), 5e-4, tol=1e-6)
    plan = np.exp((solution.f[:, None] + solution.g - shapes.dense()) / 5e-4)
    error = abs(plan.sum(0) - shapes.b).sum() + abs(plan.sum(1) - shapes.a).sum()
    assert error <= solution.marginal_error <= 1e-6
    assert "lists of near points" in solution.stats.cost and "merged points" in solution.stats.start


@pytest.mark.parametrize("route", ROUTES)
def test_each_route_is_taken_when_it_is_forced(backend, rng, route):
    cloud = PointCloud(*rng.normal(size=(2, 160, 3)), memory=ROUTES[route].memory)
    with forced(route):
        stats = otsharp.solve(None, None, cloud, 0.02).stats
    assert ROUTES[route].shows in stats.cost + stats.start


def test_a_barycenter_on_a_route(memory, rng):
    points, stack = rng.random((40, 2)), masses(rng, 3, 40, empty=0.5)
    found, wanted = (
        otsharp.barycenter(stack, cost, 0.02, loss="regularized").histogram
        for cost in (
            PointCloud(points, points, memory=memory),
            cdist(points, points, "sqeuclidean"),
        )
    )
    close(found, wanted, 1e-6)


def test_a_zero_vector_has_a_cosine_distance_only_without_mass(xp):
    x, y = np.array([[[1.0, 0], [0, 2]], [[1e200, 1e200], [0, 0]]])[::-1], np.array([[0, 1e-200]])
    with pytest.raises(ValueError, match=r"x\[0, 1\] is a zero vector"):
        xp.sharp(None, None, PointCloud(x * [[[1e-100]], [[1]]], y, "cosine"), 0.1)
    a, cloud = np.array([[1, 0], [0.5, 0.5]]), PointCloud(x, y, "cosine")
    value, dx = xp.value_and_grad(a, None, cloud, 0.1, wrt="x")
    close(value, [1 - 0.5**0.5, 0.5])
    close(dx, [[[0, 0], [0, 0]], [[0, -0.5], [0, 0]]])


def test_memory_bounds_what_is_stored_and_survives_a_pickle(rng):
    import tracemalloc

    x, y = rng.random((2, 4000, 3))
    for memory, most in (0, 10e6), (40e6, 50e6):  # room for one piece on each of two threads
        cloud = pickle.loads(pickle.dumps(PointCloud(x, y, memory=memory)))
        otsharp.sharp(None, None, cloud, 1.0, tol=1e-4)  # compiles
        tracemalloc.start()
        otsharp.sharp(None, None, cloud, 1.0, tol=1e-4)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert memory / 2 < peak < most


def test_float32_clouds_start_from_merged_points_by_a_product(backend, rng):
    x, y = (rng.random((2, 200, 5)) * [1, 1e-3, 1e-3, 1e-3, 1e-3]).astype("f")
    with forced("lists"), _backends.forced(product_from=0, sort_from=200 * 150):
        found = otsharp.solve(None, None, PointCloud(x, y), 1e-4)
    assert {"merged points", "distance matrix"} <= {*found.stats.start, *found.stats.cost}
    close(found.sharp, otsharp.sharp(None, None, cdist(x, y, "sqeuclidean"), 1e-4), 1e-6)


@pytest.mark.parametrize("depth", [640, 700, 900])
def test_a_batch_on_two_clouds_that_lie_far_apart(backend, rng, depth):
    x, y, a = rng.random((15, 2)), rng.random((15, 2)) + 100, masses(rng, 8, 15)
    cost = cdist(x, y, "sqeuclidean")
    found = otsharp.plan(a, None, PointCloud(x, y), cost.min() / depth)
    close(found, otsharp.plan(a, None, cost, cost.min() / depth))
