"""Gromov-Wasserstein, against its definition, brute force and POT."""

import itertools
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist
from scipy.stats import special_ortho_group

import otsharp
from otsharp import Grid, PointCloud
from otsharp._backends import forced

from ..helpers import SWAP, close, dense, masses


def four_indices(X, Y, plan):
    return np.einsum("ikjl,ij,kl", (X[:, :, None, None] - Y) ** 2, plan, plan)


def slopes(X, Y, plan):
    squares = (X[:, :, None, None] - Y) ** 2
    return np.einsum("ikjl,kl->ij", squares, plan) + np.einsum("kilj,kl->ij", squares, plan)


def within(rng, kind, n):
    x = rng.random((n, rng.integers(1, 4)))
    if kind == "directed":
        return rng.random((n, n))
    return cdist(x, x) if kind == "matrix" else PointCloud(x, x, kind)


KINDS = ["matrix", "directed", "sqeuclidean", "cityblock"]


@settings(max_examples=8)
@given(
    st.integers(1, 7),
    st.integers(1, 7),
    st.sampled_from(KINDS),
    st.sampled_from([None, "matrix", "cloud"]),
    st.integers(0, 99),
)
@pytest.mark.parametrize("reg", [0, 0.03])
def test_the_result_is_a_stationary_plan_with_its_own_value(xp, reg, n, m, kind, across, seed):
    rng, mass = np.random.default_rng(seed), 1 + seed % 3
    a, b = mass * masses(rng, n, empty=0.2), mass * masses(rng, m)
    X, Y = within(rng, kind, n), within(rng, kind, m)
    cloud = PointCloud(rng.random((n, 2)) + 1, rng.random((m, 2)))
    cost, alpha = {"matrix": dense(cloud), "cloud": cloud}.get(across), 0.7 if across else 1
    g = xp.gromov(a, b, X, Y, reg, cost, 0.7, starts=2)
    X, Y, M, plan = dense(X), dense(Y), dense(cloud), g.plan
    close(plan.sum(1), a), close(plan.sum(0), b)
    close(g.sharp, (1 - alpha) * (plan * M).sum() + alpha * four_indices(X, Y, plan), 1e-6)
    logs = np.log(plan, where=plan > 0, out=0 * plan)
    close(g.regularized, g.sharp + reg * (plan * (logs - 1)).sum(), 1e-6)
    assert g.converged and g.n_iter == len(g.history) and (np.diff(g.history) < 1e-8).all()
    linear = (1 - alpha) * M + alpha * slopes(X, Y, plan)
    if reg:
        close(otsharp.plan(a, b, linear, reg), plan, 1e-5)
        close(g.solution.plan, plan, 1e-6)
    else:
        gap = (linear * plan).sum() - otsharp.sharp(a, b, linear, 0)
        assert gap < (1e-3 if kind == "directed" else 1e-12)


@pytest.mark.parametrize("kind", ["matrix", "sqeuclidean"])
def test_it_finds_the_best_permutation(rng, kind):
    misses = 0
    for n in [2, 3, 4, 5, 6, 7] * 3:
        X, Y = within(rng, kind, n), within(rng, kind, n)
        orders = np.array([*itertools.permutations(range(n))])
        best = ((dense(X) - dense(Y)[orders[:, :, None], orders[:, None]]) ** 2).mean((1, 2)).min()
        close(otsharp.gromov(None, None, X, Y, starts=100).sharp, best, 1e-12)
        misses += otsharp.gromov(None, None, X, Y).sharp > best + 1e-12
    assert misses <= 2


def shapes(rng):
    angles = np.arange(40) * np.pi / 20
    yield rng.normal(size=(60, 3))
    yield np.column_stack([np.cos(angles), np.sin(angles)])
    yield np.indices((6, 7)).reshape(2, -1).T * 1.0


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
def test_a_shuffled_and_rotated_copy_is_at_0(rng, metric):
    for k, x in enumerate(shapes(rng)):
        order = rng.permutation(len(x))
        y = (x @ special_ortho_group.rvs(x.shape[1], random_state=rng) + 100)[order]
        g = otsharp.gromov(None, None, PointCloud(x, x, metric), PointCloud(y, y, metric))
        assert 0 <= g.sharp < 1e-10
        assert k or np.array_equal(g.solution.entries[1][:60], order.argsort())


@pytest.mark.parametrize("form", [np.int8, np.bool_, sparse.csr_array, np.ndarray.tolist])
def test_a_directed_graph_is_matched_to_its_shuffle(rng, form):
    X, order = rng.random((50, 50)) < 0.15, rng.permutation(50)
    g = otsharp.gromov(None, None, form(X), form(X[np.ix_(order, order)]))
    assert 0 <= g.sharp < 1e-12 and np.array_equal(g.plan.argmax(0), order)


def test_the_product_plan_is_left_where_it_is_a_saddle():
    close(otsharp.gromov(None, None, SWAP, 3 * SWAP).sharp, 2)
    close(otsharp.gromov(None, None, SWAP, 3 * SWAP, 0.05).sharp, 2, 1e-6)


def test_it_agrees_with_pot(rng):
    ot = pytest.importorskip("ot")
    a, b, M = masses(rng, 40), masses(rng, 35), rng.random((40, 35))
    X, Y = within(rng, "matrix", 40), within(rng, "matrix", 35)
    g = otsharp.gromov(a, b, X, Y)
    close(g.sharp, ot.gromov.gwloss(*ot.gromov.init_matrix(X, Y, a, b), g.plan), 1e-12)
    close(otsharp.gromov(a, b, X, Y, starts=1).sharp, ot.gromov.gromov_wasserstein2(X, Y, a, b))
    fused = ot.gromov.fused_gromov_wasserstein2(M, X, Y, a, b, alpha=0.9)
    close(otsharp.gromov(a, b, X, Y, 0, M, 0.9, 1).sharp, fused)
    smooth = ot.gromov.entropic_gromov_wasserstein(X, Y, a, b, epsilon=0.05, tol=1e-12)
    close(otsharp.gromov(a, b, X, Y, 0.05, starts=1).plan, smooth, 1e-6)


@pytest.mark.parametrize("reg", [0, 0.02])
@pytest.mark.parametrize("directed", [False, True])
def test_the_routes_for_large_matrices(rng, monkeypatch, reg, directed):
    x, y = rng.random((70, 2)), rng.random((60, 3))
    X, Y = cdist(x, x, "sqeuclidean") + directed * x[:, :1] * x[:, 1], cdist(y, y, "sqeuclidean")
    wanted, notes = otsharp.gromov(None, None, X, Y, reg, starts=1), []
    monkeypatch.setattr(otsharp._gromov._vertices, "_SPARSE_FROM", 0)
    with forced(notes.append, recover_points_from=0, dense_simplex_up_to=0):
        found = otsharp.gromov(None, None, X, Y, reg, starts=1)
    assert (("cost", "recovered points", 0) in notes) != directed
    close(found.sharp, wanted.sharp), close(found.plan, wanted.plan)
    close(found.solution.plan, wanted.plan)


@pytest.mark.parametrize("reg", [0, 0.05])
def test_all_pairs_of_padded_shapes(backend, rng, reg):
    x, a = rng.random((3, 8, 2)), masses(rng, 3, 8)
    a[0, 5:] = 0
    a /= a.sum(1, keepdims=True)
    matrices = np.array([cdist(z, z) for z in x])
    for first, second in (
        (matrices[:, None], matrices),
        (PointCloud(*[x[:, None]] * 2), PointCloud(x, x)),
    ):
        g = otsharp.gromov(a[:, None], a, first, second, reg, starts=3)
        assert g.plan.shape == (3, 3, 8, 8) and g.history.shape[:2] == (3, 3)
        own = (x[0, :5], x[2])
        own = (cdist(z, z) if second is matrices else PointCloud(z, z) for z in own)
        close(g.sharp[0, 2], otsharp.gromov(a[0, :5], a[2], *own, reg, starts=3).sharp, 1e-6)


def test_grids_and_other_metrics(rng):
    a, b = masses(rng, 6).reshape(2, 3), masses(rng, 4)
    y = rng.random((4, 2))
    for X in Grid((2, 3), (1, 0.4)), Grid((2, 3), (1, 0.4), "cityblock"):
        for Y in PointCloud(y, y), PointCloud(y, y.copy(), "cosine"), PointCloud(y, y, cdist):
            g = otsharp.gromov(a, b, X, Y)
            close(
                g.sharp,
                four_indices(dense(X), cdist(y, y) if Y.metric is cdist else dense(Y), g.plan),
            )
            close(g.solution.apply(np.ones(4)), a.ravel())


def test_clouds_take_no_matrix(rng):
    x = rng.normal(size=(4000, 2)) * [1, 0.3]
    x[:, 1] += x[:, 0] ** 2 / 3
    y = x[::-1, ::-1]
    otsharp.gromov(None, None, PointCloud(x[:1500], x[:1500]), PointCloud(y[:1500], y[:1500]))
    tracemalloc.start()
    g = otsharp.gromov(None, None, PointCloud(x, x, memory=1e7), PointCloud(y, y))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert g.sharp < 1e-9 and peak < 4 * 4000**2


@pytest.mark.parametrize("reg", [0, 0.05])
def test_starts_on_a_sample_find_a_copy_among_near_symmetries(rng, reg, monkeypatch):
    monkeypatch.setattr("otsharp._gromov._starts._SAMPLE", 60)
    x, order = rng.normal(size=(2, 200, 2)) * [1, 0.6], rng.permutation(200)
    y, b = (x @ special_ortho_group.rvs(2, random_state=rng))[:, order], masses(rng, 200)
    given = b[np.argsort(order)], b, PointCloud(x, x), PointCloud(y, y), reg
    with forced(gromov_samples_from=0):
        found = otsharp.gromov(*given)
    exact = np.eye(200)[:, order] * b
    close(found.regularized, otsharp.gromov(*given, init=exact).regularized, 1e-7)


def test_large_distances_at_a_small_reg_and_float32(rng):
    X, Y = (300 * within(rng, "matrix", n) for n in (30, 25))
    for dtype in np.float64, np.float32:
        g = otsharp.gromov(None, None, dtype(X), dtype(Y), 1.0)
        assert g.plan.dtype == g.sharp.dtype == g.history.dtype == dtype
        close(g.plan.sum(0), 1 / 25, 1e-5), close(g.solution.plan, g.plan, 1e-3)


@pytest.mark.parametrize("kind", ["matrix", "sqeuclidean"])
@pytest.mark.parametrize("reg", [0, 0.01])
def test_init_max_iter_and_pickles(rng, kind, reg, capsys):
    X, Y = within(rng, kind, 40), within(rng, kind, 45)
    g = pickle.loads(pickle.dumps(otsharp.gromov(None, None, X, Y, reg, progress=True)))
    assert "otsharp" in capsys.readouterr().err
    for init in g, g.plan, g.solution:
        again = otsharp.gromov(None, None, X, Y, reg, init=init)
        close(again.sharp, g.sharp)
        assert again.n_iter < max(g.n_iter, 2)
    with pytest.warns(otsharp.ConvergenceWarning, match="Gromov descent did not converge"):
        short = otsharp.gromov(None, None, X, Y, reg, starts=1, max_iter=1)
    assert not short.converged
    close(short.sharp, four_indices(dense(X), dense(Y), short.plan))


def test_a_dask_batch_is_lazy(rng):
    da, x = pytest.importorskip("dask.array"), rng.random((4, 6, 2))
    lazy = da.from_array(x, (2, -1, -1))
    found, wanted = (otsharp.gromov(None, None, PointCloud(z, z), Grid(5), 0.05) for z in (lazy, x))
    for name in "sharp", "plan", "converged", "n_iter":
        close(1.0 * getattr(found, name).compute(), getattr(wanted, name))


def test_bad_input_is_refused_by_name(rng):
    x, X = rng.random((3, 2)), np.ones((3, 3))
    apart = np.where(np.eye(3)[::-1], np.inf, 1)
    for error, message, changes in [
        (ValueError, r"within_x.*two sets of points differ", {"within_x": PointCloud(x, x + 1)}),
        (
            ValueError,
            r"within_y.*two sets of points differ",
            {"within_y": PointCloud(x, x + 1, cdist)},
        ),
        (ValueError, r"within_y.*square.*\(3, 2\)", {"within_y": x}),
        (ValueError, r"within_y\[0, 2\] is inf", {"within_y": apart}),
        (ValueError, r"cost\[0, 2\] is inf", {"cost": apart}),
        (ValueError, r"cost has the shape \(3, 2\)", {"cost": x}),
        (ValueError, "alpha must be from 0 to 1", {"cost": X, "alpha": 2}),
        (ValueError, "3 bins of within_x", {"a": [0.5, 0.5]}),
        (ValueError, "a sums to 3 but b to 1", {"a": [1, 1, 1]}),
        (ValueError, "starts must be at least 1", {"starts": 0}),
        (ValueError, "reg must be positive", {"reg": -1}),
        (ValueError, r"init has a plan of shape \(3, 2\)", {"init": x}),
        (ValueError, "init must be a plan", {"init": -X}),
        (TypeError, "within_x must be a matrix", {"within_x": None}),
    ]:
        with pytest.raises(error, match=message):
            otsharp.gromov(**{"a": None, "b": None, "within_x": X, "within_y": X, **changes})
