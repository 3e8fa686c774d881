"""The derivatives of a Gromov result, against finite differences from the same minimum."""

import numpy as np
import pytest

import otsharp
from otsharp import PointCloud

from ..helpers import close, masses, slope, zero_sum

torch, jax = pytest.importorskip("torch"), pytest.importorskip("jax")
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script.*")


def drawn(rng, form, reg):
    """The arguments by name, and a direction in each."""
    x, y = rng.random((5, 2)), rng.random((4, 3))
    given = {"a": 2 * masses(rng, 5), "b": 2 * masses(rng, 4), "x": x, "y": y}
    given |= {"u": rng.random((5, 2)), "v": rng.random((4, 2))}
    if form == "matrices":
        squares = (((z[:, None] - z) ** 2).sum(2) + 0.1 * z[:, :1] for z in (x, y))
        given |= dict(zip("xyu", (*squares, rng.random((5, 4)))))
        del given["v"]
    given |= {"reg": np.array(reg)} if reg else {}
    ways = {
        k: zero_sum(rng, len(z)) if k in "ab" else rng.normal(size=z.shape)
        for k, z in given.items()
    }
    return given, ways


def result(form, name, given, init=None):
    x, y, cost = given["x"], given["y"], given["u"]
    if form != "matrices":
        x, y = PointCloud(x, x), PointCloud(y, y, form)
        cost = PointCloud(cost, given["v"])
    options = {"tol": 1e-12, "init": init}
    g = otsharp.gromov(given["a"], given["b"], x, y, given.get("reg", 0), cost, 0.6, 1, **options)
    if name in ("plan", "apply"):
        found = g.plan if name == "plan" else g.solution.apply(np.arange(4.0))
        return (found**2).sum(), g
    return getattr(g, name), g


@pytest.mark.parametrize("form", ["matrices", "sqeuclidean", "euclidean"])
@pytest.mark.parametrize("reg", [0, 0.2])
@pytest.mark.parametrize("name", ["sharp", "regularized", "plan", "apply"])
def test_each_gradient(rng, form, reg, name):
    given, ways = drawn(rng, form, reg)
    leaves = {key: torch.tensor(x, requires_grad=True) for key, x in given.items()}
    gradients = torch.autograd.grad(result(form, name, leaves)[0], [*leaves.values()])
    init = result(form, name, given)[1]
    for (key, way), gradient in zip(ways.items(), gradients):
        wanted = slope(
            lambda t, k=key, v=way: result(form, name, {**given, k: given[k] + t * v}, init)[0]
        )
        close(np.vdot(gradient.numpy(), way), wanted, 2e-6)


@pytest.mark.parametrize("form", ["matrices", "sqeuclidean"])
@pytest.mark.parametrize("name", ["sharp", "regularized"])
def test_jax_forward_mode_and_the_curvature(rng, form, name):
    given, ways = drawn(rng, form, 0.2)

    def along(t):
        return result(form, name, {key: x + t * ways[key] / 10 for key, x in given.items()})[0]

    with jax.enable_x64():
        close(jax.jit(jax.grad(along))(0.0), wanted := slope(along), 1e-6)
        close(jax.jvp(along, [0.0], [1.0])[1], wanted, 1e-6)
        close(jax.grad(jax.grad(along))(0.0), slope(jax.grad(along), 1e-4), 1e-5)


def test_a_plan_between_vertices_has_only_the_gradient_of_its_value():
    X = torch.eye(3, dtype=torch.float64, requires_grad=True)
    g = otsharp.gromov(None, None, X, 1 - np.eye(3))  # whose minimum is the product plan
    close(g.plan.detach(), 1 / 9, 1e-3)
    close(torch.autograd.grad(g.sharp, X)[0], 2 / 9 * (np.eye(3) - 2 / 3), 1e-4)
    with pytest.raises(NotImplementedError, match="between vertices"):
        g.plan[0, 0].backward()
