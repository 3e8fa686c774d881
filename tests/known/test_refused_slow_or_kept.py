"""Inputs that were refused, took far too long, or stayed in memory."""

import dataclasses
import gc
import threading
import tracemalloc
import weakref

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

import otsharp
from otsharp import Grid, PointCloud, Sparse
from otsharp._backends import _registry, choose_backend, shape_of
from otsharp_kernels.cpu import threads

from ..helpers import close, masses


def traced(function):
    """Its result, and the most bytes that it held."""
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("reg", [0, 0.1])
def test_the_largest_float_in_the_place_of_inf(backend, reg):
    assert otsharp.sharp(None, None, np.nan_to_num([[1, np.inf], [np.inf, 2]]), reg) == 1.5


@pytest.mark.parametrize("function", [otsharp.wasserstein, lambda *x: otsharp.sharp(*x, 0)])
def test_the_largest_float_warns_where_it_must_be_paid(function):
    with pytest.warns(otsharp.ConvergenceWarning) as caught:
        function([0.3, 0.7], None, np.nan_to_num([[1, np.inf], [np.inf, 2]]))
    assert "too large to compute with" in str(caught[0].message)


@pytest.mark.parametrize("far", [1e3, 1e4, 1e9])
def test_entropic_gromov_with_distant_empty_bins(rng, far):
    x, y = (cdist(z, z) for z in rng.random((2, 40, 2)))
    wanted, shares = otsharp.gromov(None, None, x, y, 0.01), (np.arange(43) < 40) / 40
    padded = (np.pad(z, (0, 3), constant_values=far) for z in (x, y))
    found = otsharp.gromov(shares, shares, *padded, 0.01)
    close(found.sharp, wanted.sharp, 1e-9)
    assert found.n_iter == wanted.n_iter


@pytest.mark.parametrize("reg", [0, 0.05])
@pytest.mark.parametrize("form", ["matrix", "cloud"])
def test_gromovs_gradient_at_an_empty_bin_is_the_one_sided_one(rng, form, reg):
    torch = pytest.importorskip("torch")
    x, y = rng.random((5, 2)), rng.random((4, 2))
    within = [PointCloud(z, z) if form == "cloud" else cdist(z, z) for z in (x, y)]
    a, b = np.append(0, masses(rng, 4)), masses(rng, 4)
    start, move = otsharp.gromov(a, b, *within, reg), np.append(1, -a[1:])

    def sharp(a):
        return otsharp.gromov(a, b, *within, reg, init=start, tol=1e-12).sharp

    leaf = torch.tensor(a, requires_grad=True)
    sharp(leaf).backward()
    close(leaf.grad.numpy() @ move, (sharp(a + 1e-7 * move) - sharp(a)) / 1e-7, 1e-5)


@pytest.mark.parametrize("name", ["sliced", "apply", "map"])
def test_func_grad_beside_constant_tensors(rng, name):
    torch = pytest.importorskip("torch")
    x, y, directions = torch.tensor(rng.random((3, 5, 2)))

    def loss(x):
        if name == "sliced":
            return otsharp.sliced(None, None, PointCloud(x, y), directions)
        return getattr(otsharp.solve(None, None, PointCloud(x, y), 0.1), name)(y).square().sum()

    close(torch.func.grad(loss)(x), torch.autograd.functional.jacobian(loss, x))


def test_derivatives_on_a_sparse_cost_are_those_of_its_matrix(rng):
    torch = pytest.importorskip("torch")
    band = scipy.sparse.diags_array([1.0, 0.1, 1.0], offsets=[-1, 0, 1], shape=(4, 4))
    costs = Sparse(band), np.where(band.toarray() > 0, band.toarray(), np.inf)
    stack = torch.tensor(masses(rng, 2, 4) / 2 + 1 / 8)

    def curvature(cost):
        reg = torch.tensor(0.3, dtype=torch.float64)
        return torch.autograd.functional.hessian(lambda x: otsharp.sharp(*stack, cost, x), reg)

    def moves(cost):
        def histogram(x):
            return otsharp.barycenter(x, cost, 0.3, loss="regularized").histogram

        return torch.autograd.functional.jacobian(histogram, stack)

    close(*map(curvature, costs))
    close(*map(moves, costs), 1e-6)


def test_sliced_refuses_dask_points_with_the_reason(rng):
    import dask.array as da

    with pytest.raises(TypeError, match=r"x is a Dask array.*compute"):
        otsharp.sliced(None, None, PointCloud(da.ones((4, 2)), rng.random((3, 2))))


def test_partial_transport_on_a_long_chain(rng):
    size = 50_000
    diagonals = [rng.random(size - abs(k)) for k in (-1, 0, 1)]
    cost = Sparse(scipy.sparse.diags_array(diagonals, offsets=[-1, 0, 1]).tocsr())
    found, peak = traced(lambda: otsharp.solve(None, None, cost, 0.1, mass=0.5))
    assert found.n_iter < 200 and peak < 100e6
    close(found.plan.sum(), 0.5)


@pytest.mark.parametrize("empty", [1, 20_000])
def test_empty_bins_on_a_long_line_take_no_pass_over_all_pairs(rng, monkeypatch, empty):
    def cheapest(cost, *rest):
        pytest.fail(f"It read {shape_of(cost)} pairs.")

    backend = dataclasses.replace(choose_backend("numba", None), cheapest=cheapest)
    monkeypatch.setitem(_registry._loaded, "numba", backend)
    a, b = rng.random((2, 40_000))
    gaps = rng.choice(40_000, empty, replace=False)
    a[gaps] = b[gaps[::2] // 2] = 0
    solution = otsharp.solve(a / a.sum(), b / b.sum(), Grid(40_000), 0, backend="numba")
    f, g, ticks = solution.f, solution.g, np.linspace(0, 1, 40_000)
    for i in gaps[:20]:
        slack = (ticks[i] - ticks) ** 2 - f[i] - g
        assert slack.min() > -1e-12 and slack[b > 0].min() < 1e-12
    close(np.ptp(solution.grad() - f), 0, 1e-12)


def test_what_cannot_fit_on_200_000_points_is_refused_first(rng):
    x = rng.random((200_000, 2))
    within = PointCloud(x, x, lambda x, y: abs(x[..., :, None, :] - y[..., None, :, :]).sum(-1))

    def refused():
        with pytest.raises(MemoryError, match='Use the metric "sqeuclidean"'):
            otsharp.gromov(None, None, within, within)

    assert traced(refused)[1] < 200e6


def test_sliced_works_through_its_directions_in_pieces(rng, monkeypatch):
    x = rng.random((2000, 2))
    cloud = PointCloud(x, x + 1)
    wanted = otsharp.sliced(None, None, cloud, 100)
    one_piece = traced(lambda: otsharp.sliced(None, None, cloud, 7))[1]
    monkeypatch.setattr("otsharp._costs._cloud._projections._PIECE", 7 * 2 * len(x))
    found, peak = traced(lambda: otsharp.sliced(None, None, cloud, 100))
    close(found, wanted, 1e-14)
    assert peak < 1.2 * one_piece


def test_a_new_metric_at_each_step_is_not_kept(rng):
    def step():
        scale = np.ones(1)
        cloud = PointCloud(rng.random(3), rng.random(3), lambda x, y: scale * abs(x - y.mT))
        otsharp.sharp(None, None, cloud, 0.1)
        return weakref.ref(scale)

    gc.disable()
    try:
        assert step()() is None
    finally:
        gc.enable()


def test_memory_holds_while_the_pools_threads_are_busy(rng):
    release = threading.Event()
    cloud = PointCloud(*rng.random((2, 3000)), lambda x, y: abs(x - y.mT), memory=4e6)
    for _ in range(max(threads._pool.size, threads.count())):
        threads.submit(release.wait)
    try:
        _, peak = traced(lambda: otsharp.sharp(None, None, cloud, 0.1, tol=1e-3, backend="numba"))
    finally:
        release.set()
    assert peak < 20e6


def test_an_infeasible_mass_says_how_much_can_move():
    cost = [[0, np.inf], [np.inf, np.inf]]
    with pytest.raises(ValueError, match=r"mass is 0.8, but .* pairs and moves more than 0.3\. "):
        otsharp.sharp([0.3, 0.7], None, cost, 0.1, mass=0.8)
    with pytest.raises(ValueError, match=r"in item \[0, 1\] and moves"):
        otsharp.sharp([0.3, 0.7], None, cost, 0, mass=[[0.2, 0.8]])
    assert otsharp.sharp([0.3, 0.7], None, cost, 0, mass=0.3) == 0


def test_a_zero_direction_is_named():
    with pytest.raises(
        ValueError, match=r"projections\[1\] is a zero vector, which has no direction"
    ):
        otsharp.sliced(None, None, PointCloud([[0.0, 1]], [[1.0, 0]]), [[1, 0], [0, 0]])


def test_gromov_at_a_tiny_reg_blames_the_precision(rng):
    x, y = (cdist(z, z) for z in rng.random((2, 6, 2)))
    with pytest.warns(otsharp.ConvergenceWarning, match="no more progress.*reg=0") as caught:
        otsharp.gromov(None, None, x, y, 1e-14, starts=1)
    assert not any("max_iter" in str(x.message) for x in caught)
    assert otsharp.gromov(None, None, x, y, 0, starts=1).converged
    with pytest.warns(otsharp.ConvergenceWarning, match="all of max_iter=2 steps"):
        otsharp.gromov(None, None, x, y, 0.01, max_iter=2)
