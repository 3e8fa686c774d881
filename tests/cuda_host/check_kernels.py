"""What is particular to the CUDA kernels. This folder must be on PYTHONPATH."""

import math

import cupy
import numpy as np
import pytest
from emulation import counts
from scipy import sparse
from scipy.linalg import cholesky_banded
from scipy.spatial.distance import cdist

import otsharp
from bench import workloads
from bench.gpu_model import counted
from otsharp._backends import Matrix, Points, _reference, choose_backend
from otsharp._base.arrays import clamp, distance1, finite_or, fused, namespace, ratio
from otsharp._solver import _anderson, _ascent
from otsharp_kernels.cuda import coarse, grids, placed, primitives, steps, sweeps
from tests.backends.test_fused import RHOS, operator
from tests.helpers import close, relative

DATA_CENTRE, CONSUMER = 0, 1  # the emulated devices


def product(kernel, *given):
    counts.clear()
    sent = (cupy.asarray(x) if isinstance(x, np.ndarray) else x for x in (kernel, *given))
    return [None if x is None else x.get() for x in primitives.product(*sent)]


@pytest.mark.parametrize(
    "shape", [(2, 37, 70), (1, 131, 515), (1, 700, 40), (1, 35, 4200), (1, 3, 12400)], ids=str
)
@pytest.mark.parametrize("size", [1e-120, 1.0, 1e120])
def test_the_float32_sweep_keeps_its_digits_over_the_solvers_range(rng, shape, size):
    kernel = np.exp(-80 * rng.random(shape) ** 2).astype(np.float32)
    v, w = (size * np.exp(-90 * rng.random((shape[0], k))) for k in shape[:0:-1])
    for given in (v, w, -1), (v, w, 1), (v, w, 0), (v, None, 0), (None, np.sort(w), 0):
        with cupy.cuda.Device(CONSUMER):
            found = product(kernel, *given)
        assert counts["sweep_float32"] or counts["sweep_float32_wide"]
        for got, wanted in zip(found, _reference.product(np.float64(kernel), *given)):
            if wanted is not None:
                np.testing.assert_allclose(got, wanted, 1e-11, 1e-55 * wanted.max())


@pytest.mark.parametrize("card", [DATA_CENTRE, CONSUMER])
@pytest.mark.parametrize(("dtype", "m"), [("f", 4097), ("f", 12288), ("d", 8192)])
def test_a_wide_kernel_is_read_once(rng, card, dtype, m):
    given = rng.random((1, 50, m)).astype(dtype), rng.random((1, m)), rng.random((1, 50)), -1
    with cupy.cuda.Device(card):
        found = product(*given)
    assert sum(count for name, count in counts.items() if name.startswith("sweep")) == 1
    for got, wanted in zip(found, _reference.product(np.float64(given[0]), *given[1:])):
        np.testing.assert_allclose(got, wanted, 1e-11)


@pytest.mark.parametrize("m", [40, 4200, 12400])
def test_a_finished_item_leaves_the_others_and_the_next_sweep_right(rng, monkeypatch, m):
    monkeypatch.setattr(sweeps, "processors", lambda: 64)
    kernel, v, w = rng.random((3, 100, m)), rng.random((3, m)), rng.random((3, 100))
    stored, wanted = sweeps.Stored(cupy.asarray(kernel)), _reference.product(kernel, v, w, -1)
    stopped = v.copy()
    stopped[1, 0] = np.nan
    for got, right in zip(product(stored, stopped, w, -1), wanted):
        assert np.isnan(got[1]).all()
        np.testing.assert_allclose(got[::2], right[::2], 1e-13)
    for got, right in zip(product(stored, v, w, -1), wanted):
        np.testing.assert_allclose(got, right, 1e-13)


@pytest.mark.parametrize("shape", [(2, 5, 37), (1, 64, 3), (3, 17, 40), (1, 2, 256)], ids=str)
@pytest.mark.parametrize("launches", [1, 2])
def test_a_small_grids_product_is_that_of_its_matrix(rng, monkeypatch, shape, launches):
    if launches == 2:
        monkeypatch.setattr(grids, "_MOST_PARTS", 0)
    factors = [(x := rng.random((side, side))) + x.T for side in shape[1:]]
    *scalings, v, w = rng.random((6, shape[0], math.prod(shape[1:])))
    scalings[0][:, 3] = 0
    sent, matrix = [cupy.asarray(x) for x in (*factors, *scalings)], np.kron(*factors)
    multiply = grids.separable(sent[:2], sent[2:4], sent[4:])
    rows = scalings[0] * (scalings[1] * v @ matrix)
    for power in -1, 1, 0:
        given = cupy.asarray(v), cupy.asarray(w)
        counts.clear()
        found = multiply(*given, power)
        assert counts["launches"] == launches
        columns = scalings[2] * (scalings[3] * _reference.row_factors(rows, w, power) @ matrix)
        np.testing.assert_allclose([x.get() for x in found], [rows, columns], 1e-13)
    np.testing.assert_allclose(multiply(None, given[1], 0)[1].get(), columns, 1e-13)
    np.testing.assert_allclose(multiply(given[0], None, 0)[0].get(), rows, 1e-13)


@pytest.mark.parametrize("dtype", ["f", "d"])
def test_placed_kernels_are_the_blocks_of_their_matrix(rng, dtype):
    matrix, pieces, rows = (
        np.zeros((41, 71)),
        [],
        rng.permutation(np.arange(-1, 41)).reshape(2, 3, 7),
    )
    for own, width in zip(rows, (5, 40)):
        columns = np.array([rng.permutation(np.arange(-1, 71))[:width] for _ in own])
        kernel = rng.random((3, 7, width)).astype(dtype)
        for i, j, block in zip(own, columns, kernel):
            matrix[np.ix_(i[i >= 0], j[j >= 0])] = block[i >= 0][:, j >= 0]
        places = (cupy.asarray(x, "i") for x in (own, columns))
        pieces.append((sweeps.Stored(cupy.asarray(kernel)), *places))
    multiply, v, w = (
        placed.placed(pieces, matrix.shape, True),
        rng.random((1, 71)),
        rng.random((1, 41)),
    )
    for *given, power in (v, w, -1), (v, w, 1), (v, w, 0), (v, None, 0), (None, w, 0):
        found = multiply(*(None if x is None else cupy.asarray(x) for x in given), power)
        for got, wanted in zip(found, _reference.product(matrix[None], *given, power)):
            assert got is wanted is None or np.allclose(got.get(), wanted, 1e-13, 0)


@pytest.mark.parametrize(("items", "groups", "width"), [(1, 5, 1), (2, 70, 9), (1, 100, 41)])
def test_the_coarse_step_solves_with_the_banded_matrix(rng, items, groups, width):
    near = abs(np.subtract.outer(*[np.arange(groups)] * 2)) <= width
    halves = rng.random((items, groups, groups)) * near
    matrices = halves + halves.mT + 5 * width * np.eye(groups)
    whole = sparse.block_diag(matrices).toarray()
    bands = [np.pad(np.diagonal(whole, k), (0, k)) for k in range(width + 1)]
    sums = rng.random((groups, 300)) * (rng.random((groups, 300)) < 0.2)
    scale, residual = rng.random((items, groups)), rng.normal(size=(items, 300))
    step = coarse.coarse_solver(sparse.csr_array(sums), scale, width)(
        cholesky_banded(bands, lower=True)
    )
    wanted = (
        scale * np.linalg.solve(matrices, (scale * (residual @ sums.T))[..., None])[..., 0] @ sums
    )
    for _ in range(2):  # the tickets are back at 0
        close(step(cupy.asarray(residual)).get(), wanted, 1e-12)

    # Within conjugate gradients, the same kernels take the step's two halves too.
    links = rng.random((300, 300)) / 300
    links, marginal = cupy.asarray(links + links.T), cupy.asarray(2 + rng.random((items, 300)))
    given = marginal**-0.5, marginal, cupy.asarray(residual), cupy.asarray([1e-9, 30.0][:items])
    together, apart = (steps.ConjugateGradients(*given, x) for x in (step, step.__call__))
    for run in [together, apart] * 5:
        run.step(run.scaled @ links)
    close(together.found().get(), apart.found().get(), 1e-9)
    assert together.busy().tolist() == apart.busy().tolist() == [True, False][:items]


@pytest.mark.parametrize("rho", RHOS, ids=str)
def test_andersons_steps_in_slices(monkeypatch, rho):
    monkeypatch.setattr(steps, "processors", lambda: 64)
    monkeypatch.setattr(steps, "_SLICE", 13)
    backend, shape, target = choose_backend("cupy", None), (3, 150, 141), np.full(3, 1e-10)
    with np.errstate(all="ignore"):
        sliced, generic = operator(rho, backend, shape), operator(rho, None, shape)
        generic.sweep(start := np.zeros_like(generic.b))
        ours = _ascent.ascend_fused(sliced, cupy.asarray(start), target, 5, None)
        theirs = _ascent.ascend(generic, start, _anderson.Anderson(generic), target, 5)
    close(ours.psi.get() * generic.b, theirs.psi * generic.b, 1e-7)
    close(ours.error, theirs.error, 1e-7)


def test_the_entries_of_a_float32_kernel_are_within_its_stated_error(rng):
    costs = np.r_[0, rng.uniform(0, 84, 300_000), math.log(2) * np.arange(0.5, 120)][None, None]
    source = Matrix(cupy.asarray(costs), cupy.zeros(1))
    stored, _ = primitives.absorb(source, 1.0, cupy.zeros(costs.shape[1:]), 1e-6, -50.0, np.inf)
    errors = abs(stored.matrix.get() / np.exp(-costs) - 1)
    assert 2.0**-25 < errors.max() <= stored.logged()[1]


def test_a_kernel_that_is_not_stored_takes_float32_where_tol_allows(rng):
    x, y, g = rng.random((1, 3, 70)), rng.random((1, 3, 131)), 5 * rng.normal(size=(1, 131))
    shift = _reference.reduce(Points(x, y, True), 2e-3, g, None, None)[0]
    vectors = g, shift, rng.random((1, 131)), rng.random((1, 70))
    wanted = _reference.stream(Points(x, y, True), 2e-3, *vectors, -1)
    cost = Points(cupy.asarray(x), cupy.asarray(y), True)
    found = primitives.rough_stream(1e-6)(cost, 2e-3, *map(cupy.asarray, vectors), -1)
    for got, right in zip(found, wanted):
        assert 1e-12 < abs(got.get() / right - 1).max() < 2.0**-22
    assert primitives.rough_stream(1e-8) is None
    cloud = otsharp.PointCloud(x[0].T, y[0].T, memory=0)
    counts.clear()
    _, ours = otsharp.value_and_grad(None, None, cloud, 0.02, backend="cupy")
    _, right = otsharp.value_and_grad(None, None, cdist(cloud.x, cloud.y) ** 2, 0.02, tol=1e-11)
    assert counts["stream"] and relative(ours, right) < 1e-4


def test_a_hard_problem_on_a_card_that_is_slow_in_float64():
    case = workloads.matrix(0, 560, 2, 1e-4)
    with cupy.cuda.Device(CONSUMER):
        assert counted(case).error < 1e-4 and counts["sweep_float32"] > 50
    assert counts["sweep_logged"] == 1 and counts["soft_sums"] == counts["weigh_float32"]


@fused
def _chain(x, y, scale):
    xp = namespace(x)
    low = xp.minimum(-x, 1 - y) / scale
    return xp.where(x < y, low, -math.inf), 2 / xp.maximum(xp.exp(x), xp.log(y)) - (-3.0) * scale


@pytest.mark.parametrize(
    ("function", "rest"),
    [(_chain, [0.3]), (ratio, []), (finite_or, []), (clamp, [2.0]), (distance1, [])],
    ids=["chain", "ratio", "finite_or", "clamp", "distance1"],
)
def test_a_fused_chain_is_one_launch_and_agrees_with_numpy(function, rest):
    values = np.array([-np.inf, -2.5, 0.0, 1e-300, 0.7, 800.0, np.inf, np.nan])
    given = values[:, None, None], values[:, None]
    sent = [cupy.asarray(x) for x in given]
    counts.clear()
    found = function(*sent, *rest)
    assert counts["launches"] == 1
    with np.errstate(all="ignore"):
        wanted = function(*given, *rest)
    found = [x.get() for x in found] if isinstance(found, tuple) else found.get()
    np.testing.assert_allclose(found, wanted, 1e-14)


def test_bad_masses_are_named_before_a_bad_cost_although_both_are_read_at_once():
    a, points = cupy.asarray([1.0, -0.5]), cupy.asarray([[np.nan, 0.0], [0.0, 1.0]])
    for cost in points, otsharp.PointCloud(points, points):
        with pytest.raises(ValueError, match=r"a\[1\] is -0.5"):
            otsharp.solve(a, None, cost, 0.1)
