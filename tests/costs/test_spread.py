"""One problem in Dask's chunks, against the same problem in NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import otsharp
from otsharp import PointCloud
from otsharp._backends import forced

from ..helpers import close, masses
from .test_function import cubes

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
OPTIONS = [(0.2, {}), (0.2, {"unbalanced": 0.5}), (0.2, {"mass": 0.6}), (0, {}), (0, {"mass": 0.6})]


@pytest.fixture(autouse=True)
def spread_however_small():
    with forced(spread_from=0):
        yield


def costs(rng, kind, n, m):
    """In NumPy, and in chunks."""
    x, y = rng.random((n, 2)) + 0.1, rng.random((m, 2)) + 0.1
    if kind in ("matrix", "forbidden"):
        matrix = cubes(x, y)
        matrix[n - 1, 0] = matrix[0, m - 1] = np.inf if kind == "forbidden" else 1.0
        return matrix, da.from_array(matrix, (3, 4))
    metric = cubes if kind == "function" else kind
    return PointCloud(x, y, metric), PointCloud(da.from_array(x, 3), y, metric)


KINDS = ["matrix", "forbidden", "sqeuclidean", "cosine", "function"]


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=5)
@given(st.integers(6, 9), st.integers(6, 14), st.sampled_from(OPTIONS), st.integers(0, 99))
def test_it_agrees_with_numpy(kind, n, m, options, seed):
    rng, (reg, options) = np.random.default_rng(seed), options
    a, b, values = masses(rng, n, empty=0.2 * (kind != "forbidden")), masses(rng, m), rng.random(m)
    theirs, ours = (
        otsharp.solve(a, b, x, reg, tol=1e-11, **options) for x in costs(rng, kind, n, m)
    )
    assert "Dask chunks" in ours.stats.cost and ours.plan.chunks[0][0] == 3
    close(ours.sharp, theirs.sharp)
    close(ours.plan.compute(), theirs.plan)
    close(np.exp(ours.log_plan.compute()), theirs.plan)
    close(ours.apply(da.from_array(values, 2)), theirs.apply(values))
    wrt = ("a", "cost") + ("x", "y") * (kind in ("sqeuclidean", "cosine"))
    for found, wanted in zip(ours.grad(wrt), theirs.grad(wrt)):
        close(np.asarray(found), wanted, 1e-6)


@pytest.mark.parametrize("kind", ["matrix", "sqeuclidean", "function"])
@pytest.mark.parametrize(("reg", "options"), OPTIONS[:4])
def test_the_divergence(rng, kind, reg, options):
    (a, b), (plain, lazy) = masses(rng, 2, 7), costs(rng, kind, 7, 7)
    if kind == "matrix":
        plain, lazy = plain + plain.T, lazy + lazy.T
    wrt = {"matrix": ("b", "cost"), "sqeuclidean": ("b", "y")}.get(kind, ("b",))
    theirs, ours = (
        otsharp.value_and_grad(z, b, cost, reg, "divergence", wrt, tol=1e-11, **options)
        for z, cost in ((a, plain), (da.from_array(a, 2), lazy))
    )
    for found, wanted in zip((ours[0], *ours[1]), (theirs[0], *theirs[1])):
        close(found.compute(), wanted, 1e-6)


def test_the_other_calls_on_each_backend(backend, rng):
    plain, lazy = costs(rng, "euclidean", 8, 6)
    theirs, ours = (otsharp.solve(None, None, x, 0.2, tol=1e-11) for x in (plain, lazy))
    close(ours.plan.compute(), theirs.plan)
    close(ours.map(plain.y), theirs.map(plain.y))
    close(ours.hvp(plain.x, wrt="x"), theirs.hvp(plain.x, wrt="x"), 1e-6)
    close(ours.sample(5, 0), theirs.sample(5, 0))
    close(otsharp.sharp(None, None, lazy, 0.2, init=ours).compute(), theirs.sharp)
    with forced(dense_simplex_up_to=0):
        close(otsharp.plan(None, None, lazy, 0).compute(), otsharp.plan(None, None, plain, 0))


def test_each_chunk_is_computed_once_and_float32_stays(rng):
    matrix, seen = rng.random((9, 5), "f"), []
    lazy = da.from_array(matrix, (3, 5)).map_blocks(lambda x: seen.append(1) or x, meta=matrix[:0])
    plan = otsharp.plan(None, None, lazy, 0.1)
    assert plan.dtype == plan.compute().dtype == np.float32 and len(seen) == 3
    close(plan.compute(), otsharp.plan(None, None, matrix, 0.1), 1e-5)


def test_bad_costs_are_refused_by_their_place(rng):
    matrix = rng.random((6, 6))
    with pytest.raises(ValueError, match="symmetric cost, but its row 0"):
        otsharp.divergence(None, None, da.from_array(matrix, 2), 0.1)
    matrix[3:, 1:] = np.inf
    with pytest.raises(ValueError, match=r"no plan avoids.*\[3 4 5\]"):
        otsharp.solve(None, None, da.from_array(matrix, 2), 0.1)
    matrix[4, 1] = np.nan
    with pytest.raises(ValueError, match=r"cost\[4, 1\] is NaN"):
        otsharp.solve(None, None, da.from_array(matrix, 2), 0.1)


def test_chunks_that_share_a_column_lose_no_digits_to_a_large_cost(rng):
    x, y = rng.random((4, 3)), rng.random((300, 3)) + 1000
    # Moving a cloud adds terms in one index, which change neither the plan nor this gradient.
    wanted = otsharp.solve(None, None, PointCloud(x, y - 1000), 0.2, tol=1e-12).grad("cost")
    found = otsharp.solve(None, None, PointCloud(da.from_array(x, 2), y), 0.2, tol=1e-7)
    assert abs(found.grad("cost").compute() - wanted).sum() < 1e-6
