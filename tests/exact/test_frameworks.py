"""Exact and partial transport under PyTorch, JAX and Dask."""

import numpy as np
import pytest

import otsharp
from otsharp import PointCloud

from ..helpers import close, masses, slope

RNG = np.random.default_rng(3)
GIVEN = masses(RNG, 2, 5), masses(RNG, 4), RNG.random((2, 5, 2)), RNG.random((4, 2)), np.array(0.6)
FIELDS = {
    "sharp": lambda s, y: s.sharp,
    "plan": lambda s, y: s.plan,
    "apply": lambda s, y: s.apply(y),
    "entries": lambda s, y: s.entries[2],
    "f": lambda s, y: s.f,
}
CASES = [(0, False), (0, True), (0.2, True)]


def function(name, reg, partial):
    def of(a, b, x, y, mass):
        a, b = (z if partial else z / z.sum(-1)[..., None] for z in (a, b))
        options = {"tol": 1e-12, "mass": mass if partial else None}
        if name == "direct":
            return otsharp.sharp(a, b, PointCloud(x, y), reg, **options)
        return FIELDS[name](otsharp.solve(a, b, PointCloud(x, y), reg, **options), y)

    return of


def names(reg):
    return ["direct", *FIELDS.keys() - {"entries" if reg else "f"}]


@pytest.mark.parametrize(("reg", "partial"), CASES)
def test_pytorch(reg, partial):
    torch = pytest.importorskip("torch")
    leaves = [torch.tensor(x, requires_grad=True) for x in GIVEN]
    for name in names(reg):
        assert torch.autograd.gradcheck(
            function(name, reg, partial), leaves, atol=1e-5, fast_mode=True
        )


@pytest.mark.parametrize(("reg", "partial"), CASES)
def test_jax_under_jit_and_vmap(reg, partial):
    jax = pytest.importorskip("jax")
    moves = [np.random.default_rng(0).normal(size=x.shape) for x in GIVEN]
    for name in names(reg):
        plain = function(name, reg, partial)
        mapped = jax.vmap(plain, (0, None, 0, None, None))
        with jax.enable_x64(True):
            close(jax.jit(mapped)(*GIVEN), plain(*GIVEN), 1e-10)
            total = jax.jit(jax.grad(lambda *x, f=mapped: (f(*x) ** 2).sum(), range(5)))(*GIVEN)
        wanted = slope(
            lambda t, f=plain: (f(*(x + t * dx for x, dx in zip(GIVEN, moves))) ** 2).sum(), 1e-6
        )
        close(sum((np.asarray(x) * dx).sum() for x, dx in zip(total, moves)), wanted, 1e-5)


@pytest.mark.parametrize("mass", [None, 0.5])
def test_a_solution_leaves_jit_in_float32(mass):
    jax = pytest.importorskip("jax")
    cost = np.random.default_rng(0).random((3, 6, 6), "f")
    found = jax.jit(jax.vmap(lambda x: otsharp.solve(None, None, x, 0, mass=mass)))(cost)
    wanted = otsharp.solve(None, None, cost, 0, mass=mass)
    assert found.entries[1].dtype == "int32" and (found.entries[1] == wanted.entries[1]).all()
    close(jax.jit(lambda s: s.plan)(found), wanted.plan)


def test_map_and_the_duals_say_what_they_cannot_differentiate():
    torch = pytest.importorskip("torch")
    a, b, x, y = (torch.tensor(z, requires_grad=True) for z in GIVEN[:4])
    fixed = a.detach(), b.detach()
    assert torch.autograd.gradcheck(lambda y: otsharp.solve(*fixed, PointCloud(x, y), 0).map(x), y)
    solved = otsharp.solve(a, b, PointCloud(x, y), 0)
    for field in solved.f, solved.map(x):
        with pytest.raises(NotImplementedError, match="At reg=0"):
            field.sum().backward()


def test_sliced_has_gradients_in_the_points_the_masses_and_the_directions():
    torch = pytest.importorskip("torch")
    leaves = [torch.tensor(x, requires_grad=True) for x in (*GIVEN[:4], RNG.normal(size=(3, 2)))]

    def sliced(a, b, x, y, directions):
        return otsharp.sliced(
            a / a.sum(-1, keepdim=True), b / b.sum(), PointCloud(x, y), directions
        )

    assert torch.autograd.gradcheck(sliced, leaves, fast_mode=True)


@pytest.mark.parametrize("mass", [None, np.array([0.3, 0.9])])
def test_dask(mass):
    lazy = pytest.importorskip("dask.array").from_array(GIVEN[0], chunks=1)
    cloud = PointCloud(*GIVEN[2:4])
    found = otsharp.value_and_grad(lazy, GIVEN[1], cloud, 0, mass=mass)
    for got, wanted in zip(found, otsharp.value_and_grad(*GIVEN[:2], cloud, 0, mass=mass)):
        close(got.compute(), wanted, 1e-14)
