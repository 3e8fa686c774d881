"""PyTorch's and JAX's derivatives, forward, reverse and second, are those of NumPy's results."""

import warnings

import pytest
from hypothesis import strategies as st

import otsharp

from .derivatives import Line, differentiable_fields
from .kept import assert_nothing_is_kept
from .problems import stacked
from .running import law

torch = pytest.importorskip("torch")
forward_ad = torch.autograd.forward_ad
jax = pytest.importorskip("jax")


def has_derivatives(case):
    return differentiable_fields(case) and case.operation.name != "Grid"  # which has no arrays


def line_of(case, draw, route, constants=()):
    """Where its inputs have empty bins, a barycenter's own bins empty and fill, with a kink."""
    problem = case.problem(draw.rng, empty=case.operation.result is not otsharp.Barycenter)
    if "mass" in problem.arrays:
        problem = problem.having(mass=1.25)
    if (
        "batches" not in case.operation.exempt
        and case.kind != "sparse"
        and draw(st.booleans(), "a batch")
    ):
        # Two items, which share all else, so that the other gradients are sums.
        name = case.operation.inputs[0] if "a" in case.operation.inputs else "weights"
        problem = stacked([problem, case.problem(draw.rng)], [name])
    return Line(case, problem, draw.rng, route, constants)


def in_torch(case, draw):
    # PyTorch has no second derivative through making a sparse tensor, and no forward mode.
    return line_of(case, draw, draw.route(), ["cost"] * (case.kind == "sparse"))


def at(t):
    return torch.tensor(t, dtype=torch.float64, requires_grad=True)


def slope_and_curvature(line):
    t = at(0.0)
    (slope,) = torch.autograd.grad(line(t, torch.tensor), t, create_graph=True)
    (curvature,) = torch.autograd.grad(slope, t, allow_unused=True, materialize_grads=True)
    return slope.item(), curvature.item()


def is_for_jax(case):
    """Compiling is slow. But only JAX differentiates a sparse cost's mean twice."""
    return has_derivatives(case) and (case.is_turn(0, 9) or case.operation.name == "Sparse")


def is_for_torch(case):
    return has_derivatives(case) and not is_for_jax(case)


@law("any host: derivatives in torch", is_for_torch)
def test_torch(case, draw):
    def gradient(t):
        if case.kind == "sparse":  # which torch.func does not take
            return torch.autograd.grad(line(t := at(t), torch.tensor), t)[0]
        return torch.func.grad(lambda t: line(t, torch.tensor))(at(t).detach())

    line = in_torch(case, draw)
    slope, curvature = slope_and_curvature(line)
    line.assert_is_slope_of("the gradient", slope, line)
    line.assert_is_slope_of("the second derivative", curvature, gradient)
    if case.kind != "sparse":
        with warnings.catch_warnings(), forward_ad.dual_level():
            warnings.filterwarnings("ignore", module="torch")  # of its own imports
            found = line(forward_ad.make_dual(at(0.0).detach(), at(1.0).detach()), torch.tensor)
            line.assert_slope("the tangent", forward_ad.unpack_dual(found).tangent, slope)


@law("nothing kept: by autograd", lambda case: is_for_torch(case) and case.is_turn(1, 9))
def test_a_second_derivative_keeps_nothing(case, draw):
    line = in_torch(case, draw)

    def use(problem):
        line.problem = problem
        slope_and_curvature(line)
        del line.problem

    assert_nothing_is_kept(line.problem, use)


@law("any host: derivatives in jax", is_for_jax)
def test_jax_under_jit(case, draw):
    line = line_of(case, draw, "small")

    @jax.jit
    def slopes(t):
        """The value and the gradient, then the tangents of both."""
        return jax.jvp(jax.value_and_grad(lambda t: line(t, jax.numpy.asarray)), (t,), (1.0,))

    with jax.enable_x64():
        (value, slope), (tangent, curvature) = slopes(0.0)
        line.assert_is_slope_of("the second derivative", curvature, lambda t: slopes(t)[0][1])
    line.assert_slope("the value", value, line(0.0))
    line.assert_is_slope_of("the gradient", slope, line)
    line.assert_slope("the tangent", tangent, float(slope))
