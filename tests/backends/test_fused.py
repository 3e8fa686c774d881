"""Each fused step of each backend against the generic steps."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import otsharp
from otsharp._backends import Matrix, choose_backend, forced
from otsharp._backends._clouds import Cells, Centred, CloudPrimitives, Lists
from otsharp._base.arrays import to_host
from otsharp._base.stats import Stats
from otsharp._base.types import Pair
from otsharp._costs import Stored
from otsharp._policy import GENERIC
from otsharp._solver import _anderson, _ascent, _forward, _operator, _schur, _unbalanced

from ..helpers import close, masses, problem, relative

RHOS = [None, (0.3, 0.5), (np.inf, 0.2), (1e5, np.inf)]


@pytest.fixture(autouse=True)
def quietly():
    with np.errstate(all="ignore"):
        yield


def operator(rho, backend=None, shape=(3, 37, 29)):
    """Without a backend, for the generic steps."""
    rng = np.random.default_rng(0)
    backend = backend or dataclasses.replace(choose_backend("numba", None), policy=GENERIC)
    values, offset = map(backend.receive, (rng.random(shape), np.zeros(1)))
    a, b = (backend.receive(masses(rng, shape[0], size, empty=0.2)) for size in shape[1:])
    arguments = Stored(backend, Matrix(values, offset), 1.0), a, b, 0.05, 1e-12
    if rho is None:
        return _operator.PlanOperator(*arguments)
    return _unbalanced.UnbalancedOperator(*arguments, _unbalanced.Penalty(Pair(*rho)))


@pytest.mark.parametrize("rho", RHOS, ids=str)
@pytest.mark.parametrize("passes", [1, 2, 5, 500])
@pytest.mark.parametrize("shape", [(3, 37, 29), (3, 150, 141)], ids=str)
def test_andersons_steps(kernels, rho, passes, shape):
    fused, generic = operator(rho, kernels, shape), operator(rho, None, shape)
    start, target = np.zeros_like(generic.b), np.full(3, 1e-10)
    generic.sweep(start)
    ours = _ascent.ascend_fused(fused, kernels.receive(start), target, passes, None)
    theirs = _ascent.ascend(generic, start, _anderson.Anderson(generic), target, passes)
    close(to_host(ours.psi) * generic.b, theirs.psi * generic.b, 1e-7)
    close(ours.error, theirs.error, 1e-7)
    close(ours.passes, theirs.passes, 2 if passes > 5 else 0)


@pytest.mark.parametrize("rho", RHOS[:2], ids=str)
@pytest.mark.parametrize("passes", [1, 3, 200])
def test_conjugate_gradients(kernels, rng, rho, passes):
    given, found = (rng.normal(size=(3, 29)), np.full(3, 1e-12)), []
    for made in operator(rho, kernels), operator(rho):
        schur = _schur.Schur(made, made.sweep(0 * made.b))
        right, target = map(made.cost.backend.receive, given)
        solved = schur.solve_iteratively(schur.consistent(right * made.b), target, passes)
        found.append(to_host(solved))
    close(*found, 1e-8)


@pytest.mark.parametrize("rho", RHOS, ids=str)
@pytest.mark.parametrize(
    ("n", "m", "reg"), [(1, 1, 1.0), (9, 5, 1e-4), (33, 47, 1e-3), (150, 141, 3e-3)]
)
@pytest.mark.parametrize("kind", ["matrix", "euclidean"])
def test_the_whole_problem_kernel(kernels, rng, kind, n, m, reg, rho):
    (_, b, cost), a = problem(rng, n, m, kind, empty=0.2), masses(rng, 3, n, empty=0.2)
    options, notes = {"wrt": ("a", "b", "cost"), "unbalanced": rho}, []
    with forced(notes.append):
        ours = otsharp.value_and_grad(a, b, cost, reg, **options, backend=kernels.name)
    assert Stats.of(notes).route == ("whole-problem kernel",) or n == 1
    with forced(whole_up_to=0):
        theirs = otsharp.value_and_grad(a, b, cost, reg, **options)
    for got, wanted in zip((ours[0], *ours[1]), (theirs[0], *theirs[1])):
        close(got, wanted, 1e-5)


def test_what_the_kernel_leaves_unfinished_goes_on_in_the_generic_solver(rng, monkeypatch):
    costs, whole = rng.random((4, 12, 12)), _forward._by_whole_kernel
    wanted = otsharp.solve(None, None, costs, 0.02)

    def hurried(operator, start, guess, settings, symmetric):
        return whole(operator, start, guess, settings._replace(max_iter=3), symmetric)

    monkeypatch.setattr(_forward, "_by_whole_kernel", hurried)
    found = otsharp.solve(None, None, costs, 0.02)
    assert (
        found.converged.all() and (found.n_iter > 3).all() and found.stats.fallbacks == ("steps",)
    )
    close(found.sharp, wanted.sharp)


def test_threads_that_share_products_agree_with_one(rng):
    backend, (v, w) = choose_backend("numba", None), rng.random((2, 1, 900))
    cost = Matrix(rng.random((1, 900, 900)), np.zeros(1))

    def products(reg):
        stored = backend.absorb(cost, reg, 0 * v, 1e-12, -40.0, np.inf)[0]
        return [np.r_[backend.product(stored, v + k, w, k % 3 - 1)] for k in range(200)]

    with backend.one_thread():
        wanted = [products(reg) for reg in (1.0, 2e-3)]
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(products, [1.0, 2e-3] * 2)), wanted * 2, 1e-12)


@pytest.mark.parametrize("reg", [0.3, 1.0, 4.0])
@pytest.mark.parametrize("shape", [(40, 36), (96, 90), (1100,), (12, 10, 20)], ids=str)
def test_grids_that_are_corrected_on_blocks(rng, shape, reg):
    a, b = masses(rng, 2, int(np.prod(shape)), empty=0.05)
    grid = otsharp.Grid(shape, 1.0 if len(shape) > 1 else 0.25)
    backend = "array-api" if shape == (40, 36) else "numba"
    ours = otsharp.value_and_grad(a, b, grid, reg, tol=1e-7, backend=backend)
    with forced(grid_blocks_from=np.inf, coarse_grid_from=np.inf):
        theirs = otsharp.value_and_grad(a, b, grid, reg, tol=1e-7, backend="numba")
    assert relative(ours[0], theirs[0]) < 1e-5 and relative(ours[1], theirs[1]) < 1e-3


@pytest.mark.parametrize("root", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_primitives_for_clouds(kernels, rng, dtype, root):
    clouds = rng.random((2, 19, 11)).astype(dtype), rng.random((1, 300, 11)).astype(dtype)
    given = *clouds, rng.normal(size=(2, 19, 300)).astype(dtype), np.full((2, 19), 1.2)
    given, found = (*given, np.full((1, 11), 0.5), np.array([1.0, 3.0])), []
    for own, send in (kernels.clouds, kernels.receive), (CloudPrimitives, np.asarray):
        x, y, weights, near, middle, scale = map(send, given)
        first, second = (Centred(z, *own.centre(z, middle, dtype)) for z in (x, y))
        costs = own.distances(first, second, near, root)
        far, pulled = own.part_near(x, y, costs, weights.copy(), near, root, False)
        axes = x.mT.astype(float), y.mT.astype(float)
        found.append(
            [
                costs,
                own.part_near(x, y, costs, weights.copy(), near, root, True)[1],
                own.pull_far(far, first.points, second.points, pulled, scale),
                own.cityblock(*axes),
                own.cityblock_pull(*axes, weights.astype(float)),
                own.add_at(near.copy(), send(np.array([3, 0, 3])), axes[0][:, 0, :3].copy()),
            ]
        )
    for got, wanted in zip(*found):
        close(to_host(got), wanted, 1e-4 if dtype == np.float32 else 1e-12)


@pytest.mark.parametrize("squared", [False, True])
def test_lists_keep_every_column_that_matters_to_a_box(kernels, rng, squared):
    y, g, middles = rng.random((2, 300)), rng.normal(size=300) * 3, rng.random((7, 1, 2))
    cells, every = (
        Cells(middles, np.full((7, 2), 0.03)),
        Lists(np.arange(300, dtype=np.int32), np.zeros(4, int), np.full(4, 300)),
    )
    points = middles + rng.uniform(-0.03, 0.03, (7, 200, 2))
    logits = g - ((points[..., None] - y) ** 2).sum(2) ** (1 if squared else 0.5) / 0.005
    needed = (logits - logits.max(2, keepdims=True) > -10).any(1)
    found = []
    for own, send in (kernels.clouds, kernels.receive), (CloudPrimitives, np.asarray):
        given = Cells(*map(send, cells)), every._replace(places=send(every.places))
        lists = Lists(*own.narrow(send(y), send(g), 0.005, -10.0, squared, *given, 2))
        found.append(to_host(lists.padded(np.arange(7), 300)))
    close(*found)
    assert all(set(np.flatnonzero(row)) <= set(kept) for row, kept in zip(needed, found[0]))
    assert found[0].shape[1] < 150
