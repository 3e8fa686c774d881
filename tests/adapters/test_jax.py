import numpy as np
import pytest

import otsharp

from ..helpers import SWAP, close, masses, problem
from .autograd_cases import case

jax = pytest.importorskip("jax")
jnp = jax.numpy


@pytest.fixture(autouse=True)
def x64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize(
    ("name", "kind"), [("sharp", "matrix"), ("plan", "euclidean"), ("pairwise", "grid")]
)
def test_grad_jit_and_vmap_in_any_order(name, kind, double):
    jax.config.update("jax_enable_x64", double)
    function, (first, *rest) = case(name, kind, jax.nn.softmax, batched=False)
    stack, last = jnp.stack([first, first[..., ::-1]]), jnp.asarray(rest.pop())

    def loss(a, last):
        return (function(a, *rest, last) ** 2).sum()

    def mapped(function):
        return jax.vmap(function, (0, None))

    def total(function):
        return lambda *arrays: function(*arrays).sum()

    gradient = jax.grad(loss, (0, 1))
    in_a, in_last = map(jnp.stack, zip(*(gradient(row, last) for row in stack)))
    assert in_a.dtype == (np.float64 if double else np.float32)
    for transformed in (
        mapped(gradient),
        jax.jit(mapped(gradient)),
        mapped(jax.grad(jax.jit(loss), (0, 1))),
        jax.grad(total(mapped(loss)), (0, 1)),
        jax.grad(jax.jit(total(mapped(loss))), (0, 1)),
    ):
        da, dlast = transformed(stack, last)
        close(da, in_a, 1e-4)
        close(dlast.reshape(-1, *last.shape).sum(0), in_last.sum(0), 1e-4)


def test_nested_vmap_and_jacobians(rng):
    A, B, cost = masses(rng, 2, 5), masses(rng, 3, 4), rng.random((5, 4))
    inner = jax.vmap(lambda a, b: otsharp.value_and_grad(a, b, cost, 0.1), (None, 0))
    values, gradients = jax.vmap(inner, (0, None))(A, B)
    close(values, otsharp.pairwise(A, B, cost, 0.1))
    close(gradients[1, 2], otsharp.value_and_grad(A[1], B[2], cost, 0.1)[1])
    close(jax.jacrev(lambda a: otsharp.sharp(a, B, cost, 0.1))(A[1]), gradients[1])


def test_costs_are_arguments_of_jitted_functions(rng):
    sharp = jax.jit(lambda a, b, cost: otsharp.sharp(a, b, cost, 0.1))
    for kind in "grid", "euclidean":
        arrays = problem(rng, kind=kind)
        close(sharp(*arrays), otsharp.sharp(*arrays, 0.1))
    cloud = jax.grad(sharp, 2)(*arrays)
    close(cloud.x, otsharp.value_and_grad(*arrays, 0.1, wrt="x")[1])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # OTT's imports
def test_the_gradient_agrees_with_ott(rng):
    pytest.importorskip("ott")
    from bench.speed.runners import run_ott
    from bench.workloads import Workload

    a, b, cost = problem(rng, 20, 15)
    theirs = run_ott(Workload(a, b, 0.1, matrix=cost))()
    close(jax.grad(otsharp.sharp)(jnp.asarray(a), b, cost, 0.1), theirs - theirs.mean(), 1e-5)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
@pytest.mark.parametrize("loss", [otsharp.sharp, otsharp.regularized])
def test_a_softmax_that_underflows_gives_no_nan(loss, dtype):
    def function(logits):
        return loss(jax.nn.softmax(logits), [0.5, 0, 0.5], otsharp.Grid(3), 0.1)

    for run in jax.grad(function), jax.jit(jax.grad(function)):
        gradient = run(jnp.array([0.0, -2000, 1], dtype))
        assert gradient.dtype == dtype and jnp.isfinite(gradient).all() and gradient.any()


def test_trouble_is_reported_under_jit(rng):
    with pytest.raises(Exception, match=r"a\[1\] is NaN"):
        jax.jit(lambda a: otsharp.sharp(a, None, SWAP, 1.0))(jnp.array([1, np.nan])).item()
    with pytest.warns(otsharp.ConvergenceWarning):
        jax.jit(lambda M: otsharp.sharp(None, None, M, 0.01, max_iter=2))(rng.random((9, 9))).item()


def test_plain_jax_arrays_come_back(rng):
    arrays = problem(rng)
    solution = otsharp.solve(*map(jnp.asarray, arrays), 0.1)
    assert isinstance(solution.plan, jax.Array)
    close(solution.plan, otsharp.plan(*arrays, 0.1))
