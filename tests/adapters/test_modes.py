"""Every public function under every autograd mode and transformation: it works, or says why not."""

import warnings

import numpy as np
import pytest

import otsharp
from otsharp import PointCloud

from ..helpers import SMALL, close, masses, run_python, slope
from .test_training import TWO_DEVICES

torch, jax = pytest.importorskip("torch"), pytest.importorskip("jax")
jnp, checkpoint = jax.numpy, pytest.importorskip("torch.utils.checkpoint").checkpoint
X, Y = np.random.default_rng(0).random((2, 4, 2))
STACK, REG = masses(np.random.default_rng(1), 2, 4), 0.3


def cloud(x):
    return PointCloud(x, Y)


def solved(x, reg):
    return otsharp.solve(None, None, cloud(x), reg)


# Each is a function of the points and of reg.
DIFFERENTIABLE = {
    "sharp": lambda x, reg: otsharp.sharp(None, None, cloud(x), reg),
    "regularized": lambda x, reg: otsharp.regularized(None, None, cloud(x), reg),
    "divergence": lambda x, reg: otsharp.divergence(None, None, cloud(x), reg),
    "plan": lambda x, reg: otsharp.plan(None, None, cloud(x), reg),
    "pairwise": lambda x, reg: otsharp.pairwise(STACK, STACK, cloud(x), reg),
    "solve": lambda x, reg: solved(x, reg).log_plan,
    "solve.apply": lambda x, reg: solved(x, reg).apply(Y),
    "solve.map": lambda x, reg: solved(x, reg).map(Y),
    "sharp at 0": lambda x, reg: otsharp.sharp(None, None, cloud(x), 0),
    "partial": lambda x, reg: otsharp.plan(None, None, cloud(x), reg, mass=0.5),
    "sliced": lambda x, reg: otsharp.sliced(None, None, cloud(x), 3),
    "PointCloud": lambda x, reg: cloud(x).mean(),
    "wasserstein.solution": lambda x, reg: otsharp.wasserstein(None, None, cloud(x)).solution.sharp,
    "barycenter": lambda x, reg: (
        otsharp.barycenter(STACK, cloud(x), reg, loss="regularized", tol=1e-12).histogram
    ),
    "gromov": lambda x, reg: (
        otsharp.gromov(None, None, PointCloud(x, x), otsharp.Grid(3), reg, starts=1).sharp
    ),
    "cloud_barycenter": lambda x, reg: otsharp.cloud_barycenter([x, Y], 0, init=Y).points,
}
OPAQUE = {
    "value_and_grad": lambda x, reg: otsharp.value_and_grad(None, None, cloud(x), reg)[1],
    "solve.grad": lambda x, reg: solved(x, reg).grad(),
    "solve.hvp": lambda x, reg: solved(x, reg).hvp([1, -1, 0, 0]),
    "wasserstein": lambda x, reg: otsharp.wasserstein(None, None, cloud(x)).value,
}
FUNCTIONS = DIFFERENTIABLE | OPAQUE


def parameters():
    return (torch.nn.Parameter(torch.tensor(x, dtype=torch.float64)) for x in (X, REG))


def within(context):
    def mode(function):
        with context():
            return function(*parameters())

    return mode


def backward(wrap):
    def mode(function):
        x, reg = parameters()
        wrap(function)(x, reg).backward()
        return x.grad

    return mode


def checkpointed(reentrant):
    return backward(lambda f: lambda *arguments: checkpoint(f, *arguments, use_reentrant=reentrant))


def closed_over(function):
    x = jnp.asarray(X)
    return jax.jit(lambda one: one * function(x, REG))(1.0)


def as_aux(function):
    return jax.grad(lambda x: (x.sum(), function(x, REG)), has_aux=True)(X)[1]


def scanned(function):
    return jax.lax.scan(lambda _, x: (None, function(x, REG)), None, X[None])[1][0]


# Each mode gives the value, the gradient in the points, or the curvature along a line of them.
VALUES = {
    "torch no_grad": within(torch.no_grad),
    "torch inference_mode": within(torch.inference_mode),
    "torch vmap": lambda f: torch.vmap(lambda x: f(x, REG))(torch.tensor(X[None]))[0],
    "torch compile": lambda f: torch.compile(f, backend="eager")(torch.tensor(X), REG),
    "jax jit": lambda f: jax.jit(f)(X, REG),
    "jax jit, closed over": closed_over,
    "jax vmap": lambda f: jax.vmap(f)(X[None], np.array([REG]))[0],
    "jax scan": scanned,
    "jax has_aux": as_aux,
}
GRADIENTS = {
    "torch backward": backward(lambda f: f),
    "torch autocast": backward(torch.autocast("cpu")),
    "torch checkpoint": checkpointed(False),
    "torch reentrant checkpoint": checkpointed(True),
    "torch func.grad": lambda f: torch.func.grad(f)(torch.tensor(X), REG),
    "torch func.jacrev": lambda f: torch.func.jacrev(f)(torch.tensor(X), REG),
    "jax grad": lambda f: jax.grad(f)(X, REG),
    "jax jit of grad": lambda f: jax.jit(jax.grad(f))(X, REG),
    "jax vmap of grad": lambda f: jax.vmap(jax.grad(f), (0, None))(X[None], REG)[0],
    "jax checkpoint": lambda f: jax.grad(jax.checkpoint(f))(X, REG),
    "torch func.jacfwd": lambda f: torch.func.jacfwd(f)(torch.tensor(X), REG),
    "jax jacfwd": lambda f: jax.jacfwd(f)(X, REG),
}


ZERO = torch.zeros((), dtype=torch.float64)


def nested(library, outer, inner, around=lambda f: f):
    module, point = (torch.func, ZERO) if library == "torch" else (jax, 0.0)
    return lambda f: around(getattr(module, outer)(getattr(module, inner)(f)))(point, REG)


HESSIANS = {
    "torch create_graph": lambda f: torch.autograd.functional.hessian(lambda x: f(x, REG), ZERO),
    "torch func.hessian": lambda f: torch.func.hessian(f)(ZERO, REG),
    "torch reverse over forward": nested("torch", "jacrev", "jacfwd"),
    "torch forward over forward": nested("torch", "jacfwd", "jacfwd"),
    "jax jit of hessian": nested("jax", "jacfwd", "jacrev", jax.jit),
    "jax reverse over reverse": nested("jax", "jacrev", "grad"),
    "jax forward over forward": nested("jax", "jacfwd", "jacfwd"),
}


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="torch")
        yield


def scalar(name):
    return lambda x, reg: (FUNCTIONS[name](x, reg) ** 2).sum()


def is_refused(name, mode):
    """Forward mode must go through the bounds of `wasserstein` on its way to their solution."""
    forward = "fwd" in mode or "forward" in mode or "func.hessian" in mode
    return name not in DIFFERENTIABLE or (forward and "wasserstein" in name)


def assert_refused(mode, run):
    with pytest.raises((TypeError, NotImplementedError)) as refusal:
        run()
    assert refusal.match("cannot be differentiated|forward-mode")
    assert ("jax" if mode.startswith("torch") else "torch") not in str(refusal.value).lower()


def test_every_function_has_a_row():
    plain = {"available_backends", "register_backend", "use_backend"}
    assert {x for x in otsharp.__all__ if x.islower() and x[0] != "_"} - plain <= set(FUNCTIONS)


@pytest.mark.parametrize("mode", VALUES)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_values(name, mode):
    close(VALUES[mode](scalar(name)), scalar(name)(X, REG), 1e-5)


@pytest.mark.parametrize("mode", GRADIENTS)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_gradients(rng, name, mode):
    run, way = GRADIENTS[mode], rng.normal(size=X.shape)
    if is_refused(name, mode):
        assert_refused(mode, lambda: run(scalar(name)))
        return
    # The solution of `wasserstein` is at a reg that depends on the points, and to 1e-6.
    step, tol = (1e-3, 1e-3) if "wasserstein" in name else (1e-5, 1e-5)
    close(
        np.vdot(run(scalar(name)).tolist(), way),
        slope(lambda t: scalar(name)(X + t * way, REG), step),
        tol,
    )


@pytest.mark.parametrize("mode", HESSIANS)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_hessians(rng, name, mode):
    run, way = HESSIANS[mode], rng.normal(size=X.shape)

    def function(t, reg):
        own = torch.tensor if torch.is_tensor(t) else np.asarray
        return scalar(name)(own(X) + t * own(way), reg)

    if is_refused(name, mode):
        assert_refused(mode, lambda: run(function))
        return
    wanted = slope(
        lambda t: torch.func.grad(function)(torch.tensor(t, dtype=torch.float64), REG).item()
    )
    close(run(function).item(), wanted, 1e-2 if "wasserstein" in name else 1e-4)


def test_changing_a_field_leaves_the_solution_as_it_was():
    solution = otsharp.solve(*map(torch.tensor, SMALL), 0.5)
    fields = {x for x, y in vars(otsharp.Solution).items() if isinstance(y, property)}
    for name in fields - {"stats", "entries", "_kind"}:
        before = getattr(solution, name).clone()
        getattr(solution, name).zero_()
        assert before.any() and torch.equal(getattr(solution, name), before)


def test_closed_over_arrays_in_apply_map_and_mean():
    y, wanted = jnp.asarray(Y), solved(X, REG)

    @jax.jit
    def run(x):
        solution = otsharp.solve(None, None, PointCloud(x, y), REG)
        return solution.apply(y), solution.map(y), PointCloud(x, y, "cosine").mean()

    for found, true in zip(
        run(X), (wanted.apply(Y), wanted.map(Y), PointCloud(X, Y, "cosine").mean())
    ):
        close(found, true)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_scan_carries_a_solution_while_reg_anneals(dtype):
    problem = [jnp.asarray(x, dtype) for x in SMALL]

    def step(previous, reg):
        return (found := otsharp.solve(*problem, reg, init=previous)), found

    last, every = jax.lax.scan(step, otsharp.solve(*problem, 2.0), jnp.array([1, 0.5]))
    close(last.plan, otsharp.plan(*SMALL, 0.5), 1e-5)
    close(every.plan, otsharp.plan(*SMALL, [1, 0.5]), 1e-5)


def test_a_mapped_solution_keeps_the_meaning_of_its_axes(rng):
    x, y, b = rng.random((2, 4)), rng.random((2, 4)), masses(rng, 2, 4)
    wanted = otsharp.plan(None, None, PointCloud(x[..., None], y[..., None]), REG)
    mapped = jax.vmap(lambda x, y: otsharp.solve(None, None, PointCloud(x, y), REG))(x, y)
    close(mapped.plan, wanted)
    close(jax.vmap(lambda solution: solution.plan)(mapped), wanted)
    # An inner batch as long as the mapped axis, which a shared b could be mistaken to have.
    mapped = jax.vmap(lambda b: otsharp.solve(STACK, b, cloud(X), REG))(b)
    close(mapped.plan, otsharp.plan(STACK, b[:, None], cloud(X), REG))


def test_wasserstein_comes_out_of_jit():
    found = jax.jit(lambda x: otsharp.wasserstein(None, None, cloud(x)))(X)
    close(found.solution.sharp, otsharp.wasserstein(None, None, cloud(X)).value, 1e-3)


def test_a_mesh_with_explicit_axes():
    code = """
    import jax, numpy as np, otsharp
    from jax.sharding import AxisType, PartitionSpec as P
    a, cost = np.float32([[.2, .8], [.5, .5]]), np.float32([[[0, 1], [2, 0]], [[1, 0], [0, 3]]])
    with jax.set_mesh(jax.make_mesh((2,), ("d",), axis_types=(AxisType.Explicit,))):
        given = jax.device_put((a, cost), P("d"))
        for function in otsharp.sharp, otsharp.plan:
            for wrt in 0, 1, (0, 1):
                gradient = jax.grad(lambda a, M: (function(a, None, M, 0.5) ** 2).sum(), wrt)
                found, wanted = jax.jit(gradient)(*given), gradient(a, cost)
                for pair in zip(*map(jax.tree.leaves, (found, wanted))):
                    np.testing.assert_allclose(*pair, atol=1e-5)
                    print("devices:", len(pair[0].devices()))
    """
    assert run_python(code, env=TWO_DEVICES).count("devices: 2") == 8


def test_an_old_framework_is_refused_with_the_least_version():
    code = """
    import jax, torch, otsharp
    jax.__version__, torch.__version__ = "0.8.1", "2.4.1+cpu"
    sharp = lambda a: otsharp.sharp(a, None, [[1.0]], 1.0)
    for call in lambda: sharp(torch.ones(1)), lambda: jax.grad(sharp)(jax.numpy.ones(1)):
        try:
            call()
        except ImportError as error:
            print(error)
    """
    output = run_python(code)
    assert "PyTorch 2.5 or later, but 2.4.1" in output and "JAX 0.8.2 or later" in output
