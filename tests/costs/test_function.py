"""A metric function, against the matrix that it gives."""

import tracemalloc

import numpy as np
import pytest
from array_api_compat import array_namespace
from hypothesis import given, settings
from hypothesis import strategies as st

import otsharp
from otsharp import PointCloud
from otsharp._costs import _function

from ..helpers import close, masses, slope


def cubes(x, y):
    """Symmetric, but negative in places, and not 0 from a point to itself."""
    xp = array_namespace(x)
    return xp.sum(xp.abs(x[..., :, None, :] - y[..., None, :, :]) ** 3, axis=-1) - 0.3


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(_function, "_BLOCK", 12)
    monkeypatch.setattr(_function, "_ACCELERATOR_BLOCK", 12)


OPTIONS = [(0.1, {}), (0.1, {"unbalanced": 0.5}), (0.1, {"mass": 0.6}), (0, {})]


@settings(max_examples=6)
@given(
    st.integers(1, 9),
    st.integers(1, 9),
    st.sampled_from([(), (2,)]),
    st.sampled_from(OPTIONS),
    st.integers(0, 99),
)
@pytest.mark.parametrize("memory", [None, 100, 0])
def test_it_agrees_with_its_matrix(xp, memory, n, m, batch, options, seed):
    rng, (reg, options) = np.random.default_rng(seed), options
    x, y, a, b = (
        rng.random((*batch, n, 2)),
        rng.random((m, 2)),
        masses(rng, n, empty=0.2),
        masses(rng, m),
    )
    costs = PointCloud(x, y, cubes, memory), cubes(x, y)
    ours, theirs = (xp.solve(a, b, cost, reg, tol=1e-11, **options) for cost in costs)
    close(ours.plan, theirs.plan)
    close(ours.apply(y), theirs.apply(y))
    for found, wanted in zip(*(z.grad(("a", "cost")) for z in (ours, theirs))):
        close(found, wanted, 1e-6)
    close(*(z.hvp(b * (y[:, 0] - b @ y[:, 0]), "sharp", "b") for z in (ours, theirs)), 1e-5)
    parts = [otsharp.regularized(p, p, cubes(z, z), reg, **options) for p, z in ((a, x), (b, y))]
    close(xp.divergence(a, b, costs[0], reg, **options), theirs.regularized - sum(parts) / 2, 1e-6)


@pytest.mark.parametrize("memory", [None, 0])
def test_the_other_calls(backend, rng, memory):
    x, y = rng.random((7, 2)), rng.random((6, 2))
    ours, theirs = PointCloud(x, y, lambda x, y: cubes(x, y), memory), cubes(x, y)
    close(ours.mean(), theirs.mean())
    close(
        otsharp.wasserstein(None, None, ours, max_iter=9999).value,
        otsharp.sharp(None, None, theirs, 0),
        1e-3,
    )
    stack = masses(rng, 2, 6)
    close(
        *(otsharp.barycenter(stack, z, 0.1, loss="regularized").histogram for z in (ours, theirs)),
        1e-6,
    )
    solution = otsharp.solve(None, None, ours, 0.1)
    close(solution.map(x), 7 * solution.apply(y))
    close(solution.sample(5, 0), otsharp.solve(None, None, theirs, 0.1).sample(5, 0))
    with otsharp._backends.forced(dense_simplex_up_to=0):
        close(*(otsharp.sharp(None, None, z, 0) for z in (ours, theirs)), 1e-12)


@pytest.mark.parametrize("reg", [0, 0.1])
def test_memory_bounds_what_is_held(rng, monkeypatch, reg):
    monkeypatch.setattr(_function, "_BLOCK", 1 << 14)
    x, y, peaks = *rng.random((2, 1000, 1)), []
    for memory in None, 1e6:
        tracemalloc.start()
        otsharp.sharp(None, None, PointCloud(x, y, cubes, memory), reg, tol=1e-2)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[0] > 8 * 1000**2 and peaks[1] < 3e6


def test_labels_keep_their_dtype_and_a_stored_matrix_is_computed_once():
    table, rows = np.array([[0.0, 2], [1, 1], [3, 0]]), []

    def lookup(x, y):
        rows.append(len(x))
        return table[x[:, 0]][:, y[:, 0]]

    cloud = PointCloud(np.arange(3), np.array([[0, 9], [1, 9]]), lookup)
    close(otsharp.value_and_grad([0.2, 0.3, 0.5], [0.6, 0.4], cloud, 0.5)[0], 0.60870503)
    assert sum(rows) <= 3 + 1  # and one row shows whether autograd is following it


def test_what_goes_wrong_is_reported_with_its_place(rng):
    x, y = np.arange(8.0), np.arange(4.0)

    def solve(function, memory=None, **options):
        return otsharp.value_and_grad(
            None, None, PointCloud(x, y, function, memory), 0.1, **options
        )

    with pytest.raises(
        ValueError, match=r"gave nan at \[7, 0\], in the block of the points 6 to 7"
    ):
        solve(lambda x, y: np.where(x == 7, np.nan, x - y.T))
    with pytest.raises(ValueError, match=r"metric gave the shape \(4, \d\) on the block"):
        solve(lambda x, y: y - x.T)
    with pytest.raises(IndexError) as raised:
        solve(lambda x, y: np.ones((5, 4))[x[:, 0].astype(int)])
    assert "the points 3 to 5" in raised.value.__notes__[0]
    with pytest.raises(ValueError, match="only autograd knows the gradient in x"):
        solve(cubes, wrt="x")
    for memory in None, 0:
        close(solve(lambda x, y: np.where(x == y.T, np.inf, 1.0), memory)[0], 1)
        with pytest.raises(ValueError, match="no plan avoids"):
            solve(lambda x, y: np.where(x > 2 + 0 * y.T, np.inf, 1.0), memory)
    with pytest.raises(ValueError, match="symmetric"):
        solve(lambda x, y: x - y.T, loss="divergence")


def learned(name, x, y, scales):
    cloud = PointCloud(x, y, lambda x, y: cubes(x * scales, y * scales))
    if name == "solve":
        return (otsharp.solve(None, None, cloud, 0.2, tol=1e-12).plan ** 2).sum()
    return getattr(otsharp, name)(None, None, cloud, 0.2, tol=1e-12)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script.*")
@pytest.mark.parametrize("name", ["sharp", "divergence", "solve"])
def test_autograd_reaches_the_points_and_what_the_function_closes_over(rng, name):
    torch, jax = pytest.importorskip("torch"), pytest.importorskip("jax")
    arrays = rng.random((5, 2)), rng.random((4, 2)), 1 + rng.random(2)
    for k, array in enumerate(arrays):
        way = rng.normal(size=array.shape)

        def function(own, z, k=k):
            return learned(name, *(z if q == k else own(x) for q, x in enumerate(arrays)))

        wanted = slope(lambda t, z=array, way=way: function(np.asarray, z + t * way))
        leaf = torch.tensor(array, requires_grad=True)
        function(torch.tensor, leaf).backward()
        close(np.vdot(leaf.grad.numpy(), way), wanted, 1e-6)
        with jax.enable_x64():
            close(
                np.vdot(
                    jax.jit(jax.grad(function, 1), static_argnums=0)(jax.numpy.asarray, array), way
                ),
                wanted,
                1e-6,
            )
    assert torch.autograd.gradgradcheck(lambda z: function(torch.tensor, z), leaf, fast_mode=True)


def test_a_numpy_function_of_constants_under_jit(rng):
    jax, a = pytest.importorskip("jax"), masses(rng, 7)
    cloud = PointCloud(rng.random(7), rng.random(5), lambda x, y: np.cbrt(x - y.T))
    close(
        jax.jit(lambda a: otsharp.sharp(a, None, cloud, 0.1))(a),
        otsharp.sharp(a, None, cloud, 0.1),
        1e-5,
    )
