"""A reg for each item, histograms of no mass, and points with axes of their own."""

import pickle

import numpy as np
import pytest

import otsharp
from otsharp import PointCloud

from ..helpers import KINDS, SMALL, SWAP, close, masses, problem, slope

REGS = np.array([0.5, 0.1, 0.5])


@pytest.mark.parametrize("unbalanced", [None, 0.7])
@pytest.mark.parametrize("kind", KINDS)
def test_each_item_has_its_own_reg(xp, rng, kind, unbalanced):
    a, b, cost = problem(rng, kind=kind)
    a, options = masses(rng, 2, 1, len(a)), {"unbalanced": unbalanced}
    solved = xp.solve(a, b, cost, REGS, **options)
    loop = [[otsharp.solve(x[0], b, cost, reg, **options) for reg in REGS] for x in a]
    for name in "sharp", "regularized", "plan", "f":
        close(getattr(solved, name), [[getattr(x, name) for x in row] for row in loop], 1e-6)
    close(solved.grad("b"), sum(x.grad("b") for row in loop for x in row), 1e-6)
    close(solved.apply(b), [[x.apply(b) for x in row] for row in loop], 1e-6)
    if kind != "matrix":
        each = [otsharp.divergence(a[0, 0], b, cost, reg, **options) for reg in REGS]
        close(xp.divergence(a[0, 0], b, cost, REGS, **options), each, 1e-6)


def test_one_reg_in_a_vector_a_pickle_and_a_misfit():
    close(otsharp.sharp(*SMALL, [0.5]), [0.60870503])
    assert otsharp.sharp(*SMALL, [0.5]).shape == (1,)
    assert otsharp.sharp(*map(np.float32, SMALL), REGS).dtype == np.float32
    solved = otsharp.solve(*SMALL, REGS)
    close(pickle.loads(pickle.dumps(solved)).plan, solved.plan, 1e-12)
    with pytest.raises(ValueError, match=r"do not broadcast.*reg \(3,\)"):
        otsharp.sharp(np.ones((2, 2)) / 2, None, SWAP, REGS)


@pytest.mark.parametrize("name", ["sharp", "regularized", "divergence", "plan"])
def test_the_derivative_in_each_reg(rng, name):
    torch, jax = pytest.importorskip("torch"), pytest.importorskip("jax")
    (a, b, cost), way = problem(rng, kind="grid"), rng.normal(size=3)

    def loss(regs):
        return (getattr(otsharp, name)(a, b, cost, regs) ** 2).sum()

    wanted = slope(lambda step: loss(REGS + step * way))
    close(torch.func.grad(loss)(torch.tensor(REGS)).numpy() @ way, wanted, 1e-5)
    close(jax.jit(jax.grad(loss))(REGS) @ way, wanted, 1e-3)


def test_a_reg_for_each_item_under_dask(rng):
    da, a = pytest.importorskip("dask.array"), masses(rng, 3, 2).astype("f")
    for regs in REGS, da.from_array(REGS, 2):
        found = otsharp.sharp(da.from_array(a, (2, 2)), None, np.float32(SWAP), regs)
        close(found.compute(), otsharp.sharp(a, None, SWAP, REGS), 1e-5)
        assert found.dtype == np.float32


@pytest.mark.parametrize("kind", KINDS)
def test_an_empty_histogram_in_an_unbalanced_batch(xp, rng, kind):
    a, b, cost = problem(rng, kind=kind)
    rows, columns = np.stack([3 * a, a, 0 * a, 0 * a]), np.stack([0 * b, b, 2 * b, 0 * b])
    solved, alone = (
        xp.solve(rows, columns, cost, 0.1, unbalanced=0.5),
        otsharp.solve(a, b, cost, 0.1, unbalanced=0.5),
    )
    close(solved.sharp, [1.5, alone.sharp, 1, 0])
    close(solved.plan, [0 * alone.plan, alone.plan, 0 * alone.plan, 0 * alone.plan])
    close(solved.grad("a"), [0.5 + 0 * a, alone.grad("a"), a - np.inf, 0.5 + 0 * a], 1e-6)
    assert solved.converged.all() and not np.isnan(solved.log_plan).any()
    for loss in "regularized", "divergence" if kind != "matrix" else "sharp":
        limit = getattr(otsharp, loss)(rows + 1e-60, columns + 1e-60, cost, 0.1, unbalanced=0.5)
        close(getattr(xp, loss)(rows, columns, cost, 0.1, unbalanced=0.5), limit)


def test_an_empty_histogram_gives_autograd_finite_gradients():
    torch = pytest.importorskip("torch")
    given = [torch.tensor(x, requires_grad=True) for x in ([1.0, 2], [[0.0, 0], [1, 1]], SWAP)]
    solved = otsharp.solve(*given, reg := torch.tensor(0.1, requires_grad=True), unbalanced=0.5)
    close(solved.sharp[0].detach(), 1.5)
    for loss in solved.sharp, solved.regularized, solved.plan:
        found = torch.autograd.grad(loss.sum(), [*given, reg], retain_graph=True)
        assert all(x.isfinite().all() for x in found)


def test_an_empty_histogram_is_refused_where_mass_must_reach_it():
    close(otsharp.sharp([1, 2], [0, 0], SWAP, 0.1, unbalanced=(0.5, np.inf)), 1.5)
    with pytest.raises(ValueError, match="b sums to 0, so the mass of a, which is held"):
        otsharp.sharp([1, 2], [0, 0], SWAP, 0.1, unbalanced=(np.inf, 0.5))
    with pytest.raises(ValueError, match="a sums to 0"):
        otsharp.sharp([0, 0], [0, 0], SWAP, 0.1)


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("shape", [(4, 5, 3), (0, 3), (4, 0, 3)])
def test_map_keeps_the_axes_of_its_points(xp, rng, batch, shape):
    cloud, image = PointCloud(*rng.random((2, *batch, 6, 3))), rng.random(batch + shape)
    solved = xp.solve(None, None, cloud, 0.1)
    found, count = solved.map(image), np.prod(shape[:-1])
    assert found.shape == image.shape
    close(found.reshape(*batch, count, 3), solved.map(image.reshape(*batch, count, 3)), 1e-12)
