"""Each line of the manual's table of the peers' options for unequal masses and the divergence."""

import numpy as np
import ot
import pytest

import otsharp

from ..helpers import close, dense, masses

REG, RHO = 0.1, 0.6
TAU = RHO / (RHO + REG)


@pytest.fixture
def given(rng):
    return (
        masses(rng, 6),
        masses(rng, 5),
        otsharp.PointCloud(rng.random((6, 2)), rng.random((5, 2))),
    )


def test_pot(given):
    a, b, cloud = given
    for rho in RHO, (RHO, 2.0), (np.inf, RHO):
        theirs = ot.sinkhorn_unbalanced(
            a, 2 * b, dense(cloud), REG, rho, reg_type="kl", stopThr=1e-14
        )
        close(otsharp.plan(a, 2 * b, cloud, REG, unbalanced=rho), theirs)
    theirs = ot.bregman.empirical_sinkhorn_divergence(cloud.x, cloud.y, REG, a, b, stopThr=1e-13)
    own = (
        otsharp.sharp(p, p, otsharp.PointCloud(x, x), REG) for p, x in ((a, cloud.x), (b, cloud.y))
    )
    close(otsharp.sharp(a, b, cloud, REG) - sum(own) / 2, theirs, 1e-6)


def test_pots_barycenters(rng):
    stack, line = masses(rng, 2, 7), otsharp.Grid(7, 1.0)
    theirs = ot.bregman.barycenter_debiased(
        stack.T, dense(line), 0.5, numItermax=10**4, stopThr=1e-12
    )
    close(otsharp.barycenter(stack, line, 0.5, loss="divergence", tol=1e-9).histogram, theirs, 1e-6)
    clouds, start = list(rng.random((2, 6, 2))), rng.random((4, 2))
    theirs = ot.bregman.free_support_sinkhorn_barycenter(
        clouds, [np.ones(6) / 6] * 2, start, 0.05, numItermax=500, stopThr=1e-16
    )
    close(
        otsharp.cloud_barycenter(clouds, 0.05, loss="regularized", init=theirs, tol=1e-10).points,
        theirs,
        1e-4,
    )


def test_pots_barycenter_has_its_cost_transposed(rng):
    stack, cost = masses(rng, 3, 5), rng.random((5, 5))
    ours = otsharp.barycenter(stack, cost, 0.2, loss="regularized").histogram
    close(ours, ot.bregman.barycenter(stack.T, cost.T, 0.2, stopThr=1e-12))
    assert abs(ours - ot.bregman.barycenter(stack.T, cost, 0.2, stopThr=1e-12)).max() > 0.01


def test_ott(given):
    jax, _ = pytest.importorskip("jax"), pytest.importorskip("ott")
    from ott.geometry.pointcloud import PointCloud
    from ott.solvers.linear import solve
    from ott.tools.sinkhorn_divergence import sinkhorn_divergence

    a, b, cloud = given
    with jax.enable_x64():
        x, y, p, q = map(jax.numpy.asarray, (cloud.x, cloud.y, a, b))
        theirs = solve(PointCloud(x, y, epsilon=REG), p, 2 * q, TAU, TAU, threshold=1e-12)
        close(otsharp.plan(a**TAU, (2 * b) ** TAU, cloud, REG, unbalanced=RHO), theirs.matrix)
        theirs = sinkhorn_divergence(
            PointCloud, x, y, a=p, b=q, epsilon=REG, solve_kwargs={"threshold": 1e-12}
        )
        close(otsharp.divergence(a, b, cloud, REG), theirs[0])


@pytest.mark.filterwarnings("ignore")  # of its own imports
def test_otts_gromov(given):
    jax, _ = pytest.importorskip("jax"), pytest.importorskip("ott")
    from ott.geometry.pointcloud import PointCloud
    from ott.solvers import quadratic

    a, b, cloud = given
    within = [otsharp.PointCloud(x, x) for x in (cloud.x, cloud.y)]
    reg = within[0].mean() * within[1].mean()
    with jax.enable_x64():
        x, y, p, q = map(jax.numpy.asarray, (cloud.x, cloud.y, a, b))
        options = {"epsilon": reg / 2, "min_iterations": 50, "max_iterations": 50}
        theirs = quadratic.solve(PointCloud(x), PointCloud(y), a=p, b=q, **options).matrix
    close(otsharp.gromov(a, b, *within, reg, starts=1).plan, theirs, 2e-4)


@pytest.mark.filterwarnings("ignore")  # of its own imports
@pytest.mark.parametrize("rho", [None, RHO])
def test_geomloss(given, rho):
    torch, geomloss = pytest.importorskip("torch"), pytest.importorskip("geomloss")
    a, b, cloud = given
    ours = otsharp.divergence(a, b, cloud, REG, unbalanced=rho)

    def error(**options):
        loss = geomloss.SamplesLoss(
            blur=(REG / 2) ** 0.5, reach=rho and (rho / 2) ** 0.5, **options
        )
        return abs(2 * loss(*map(torch.tensor, (a, cloud.x, b, cloud.y))).item() / ours - 1)

    # At its default scaling it stops early, as the manual says.
    assert error(scaling=0.999) < 1e-3 < error()
