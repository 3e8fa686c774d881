"""Fast routes that break down, and bins too light for ``tol`` to see."""

import numpy as np
import pytest
from scipy.special import logsumexp

import otsharp
from bench.stress import judge as stress
from otsharp import PointCloud
from otsharp._backends import forced

from ..helpers import close, dense, relative, slope


def heavy_tailed_slope(dtype, backend, as_matrix=False):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 200, 2)).astype(dtype)
    masses = np.exp(4 * rng.normal(size=(2, 200)))
    a, b = (masses / masses.sum(axis=1, keepdims=True)).astype(dtype)
    way, options = (
        np.random.default_rng(1).normal(size=x.shape),
        {"unbalanced": 10, "backend": backend},
    )
    if not as_matrix:
        return np.vdot(
            otsharp.value_and_grad(a, b, PointCloud(x, y), 1e-3, wrt="x", **options)[1], way
        )
    cost = dense(PointCloud(x, y)).astype(dtype)
    found = otsharp.value_and_grad(a, b, cost, 1e-3, wrt="cost", **options)[1]
    return np.einsum("ij,ijk,ik", found, 2 * (x[:, None] - y), way)


@pytest.mark.parametrize("as_matrix", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_gradient_under_heavy_tailed_masses(backend, dtype, as_matrix):
    close(heavy_tailed_slope(dtype, backend, as_matrix), 0.09832, 2e-5)


@pytest.mark.parametrize("garbage", [np.nan, 1e200])
def test_a_preconditioner_that_breaks_down_is_dropped(monkeypatch, garbage):
    used = []

    def damped(self, dampings):
        return lambda residual: used.append(1) or garbage * residual**2

    monkeypatch.setattr("otsharp._solver._sparse_factor.SparseFactor.damped", damped)
    with forced(whole_up_to=0):
        close(heavy_tailed_slope(np.float64, "numba"), 0.09832, 2e-5)
    assert used


def test_a_solve_that_cannot_recover_says_so_and_gives_nan(monkeypatch, rng):
    def broken(self, right, *arguments, **options):
        return np.nan * right

    solved = otsharp.solve(None, None, rng.random((9, 8)), 0.1, backend="array-api")
    for name in "solve_directly", "solve_iteratively":
        monkeypatch.setattr(f"otsharp._solver._schur.Schur.{name}", broken)
    with pytest.warns(otsharp.ConvergenceWarning, match="broke down. Do not use"):
        assert np.isnan(solved.grad("cost")).all()


def log_plan_by_sinkhorn(a, b, x, y, reg, rho):
    """In the log domain, where every bin converges at the same rate."""
    cost, share, g = dense(PointCloud(x, y)) / reg, rho / (rho + reg), 0 * b
    for _ in range(60):
        f = -share * logsumexp(g + np.log(b) - cost, axis=1)
        g = -share * logsumexp(f + np.log(a) - cost.T, axis=1)
    return (f + np.log(a))[:, None] + g + np.log(b) - cost


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("seed", [2, 5, 8])
def test_the_logarithm_of_a_plan_that_throws_most_bins_away(backend, seed, dtype):
    torch, rng = pytest.importorskip("torch"), np.random.default_rng(seed)
    points, masses = np.float32(rng.normal(size=(2, 12, 2))), np.float32(rng.random((2, 12)))
    masses[:, ::4] = 0
    live = np.arange(12) % 4 > 0
    given = [torch.tensor(z.astype(dtype), requires_grad=True) for z in (*masses, *points)]
    solved = otsharp.solve(*given[:2], PointCloud(*given[2:]), 0.01, unbalanced=0.01)
    logs = solved.log_plan[live][:, live]
    parts = [np.float64(z[live]) for z in (*masses, *points)]
    close(logs.detach(), log_plan_by_sinkhorn(*parts, 0.01, 0.01), 1e-3)
    gradients = torch.autograd.grad(logs.sum(), given)
    for k, (part, gradient) in enumerate(zip(parts, gradients)):
        way = rng.normal(size=part.shape) * part

        def moved(step, k=k, way=way):
            arguments = [z + step * way if j == k else z for j, z in enumerate(parts)]
            return log_plan_by_sinkhorn(*arguments, 0.01, 0.01).sum()

        assert relative(np.vdot(gradient.numpy()[live], way), slope(moved, 1e-7)) < 1e-3
    # At the empty bins the true derivative is finite, although beyond float32.
    gradients += torch.autograd.grad(solved.map(given[2].detach() + 0.1).sum(), given)
    assert all(gradient.isfinite().all() for gradient in gradients)


def test_the_potentials_of_a_plan_of_almost_no_mass_start_the_oracle():
    assert stress.judge(stress.draw(2117, "divergence"), "numba")[:2] == (True, [])
