"""PyTorch's and JAX's derivatives, forward, reverse and second, are those of NumPy's results."""

import warnings

import hypothesis
import numpy as np
import pytest

from .derivatives import Surface, differentiable_fields
from .running import assert_close, law

torch = pytest.importorskip("torch")
jax = pytest.importorskip("jax")


def has_derivatives(case):
    return differentiable_fields(case) and bool({*case.operation.arrays(case.kind)} - {"a", "b"})


def surface_of(case, draw, route):
    problem = case.problem(draw.rng, empty=True)
    if "mass" in problem.arrays:
        problem = problem.having(mass=1.25)
    return Surface(case, problem, draw.rng, route)


def assert_slopes(case, surface, **found):
    wanted = surface.by_differences()
    # An exact plan and a city block have kinks, and differences across one say nothing.
    for name, slope in found.items():
        accuracy = max(case.operation.accuracy, 1e-4 if name == "mixed" else 1e-5)
        assert_close(name, float(slope), getattr(wanted, name), accuracy)


@law("any host: derivatives in torch", has_derivatives)
def test_torch(case, draw):
    surface = surface_of(case, draw, draw.route())
    s, t = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    value = surface(s, t, torch.tensor)
    (along_s,) = torch.autograd.grad(value, s, create_graph=True)
    (mixed,) = torch.autograd.grad(along_s, t, allow_unused=True, materialize_grads=True)
    with warnings.catch_warnings(), torch.autograd.forward_ad.dual_level():
        warnings.filterwarnings("ignore", module="torch")
        dual = torch.autograd.forward_ad.make_dual(t.detach(), torch.ones_like(t))
        along_t = torch.autograd.forward_ad.unpack_dual(surface(0.0, dual, torch.tensor)).tangent
    slopes = {"value": value, "along_s": along_s, "along_t": along_t, "mixed": mixed}
    assert_slopes(case, surface, **{name: x.detach() for name, x in slopes.items()})


@law("any host: derivatives in jax", has_derivatives)
def test_jax_under_jit(case, draw):
    surface = surface_of(case, draw, "small")

    @jax.jit
    def slopes(s, t):
        at = jax.value_and_grad(lambda s, t: surface(s, t, jax.numpy.asarray))
        return jax.jvp(lambda t: at(s, t), (t,), (1.0,))

    with jax.enable_x64():
        (value, along_s), (along_t, mixed) = slopes(0.0, 0.0)
    assert_slopes(case, surface, value=value, along_s=along_s, along_t=along_t, mixed=mixed)
