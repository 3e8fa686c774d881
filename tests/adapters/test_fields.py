"""A differentiable `solve`, in both frameworks."""

import pickle

import numpy as np
import pytest

import otsharp
from otsharp._solved.entropic import _transport

from ..helpers import SMALL, close, masses, slope

torch, jax = pytest.importorskip("torch"), pytest.importorskip("jax")
FIELDS = ["sharp", "regularized", "plan", "log_plan", "f", "g", "apply", "transpose", "map"]
RHOS = [None, 0.7, (np.inf, 0.4)]


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64():
        yield


def arrays_for(kind, batch=(), m=4):
    """The logits of a and b, the log of reg, values, new points, and the cost's arrays."""
    rng, n = np.random.default_rng(2), m if kind == "grid" else 3
    own = {"grid": [], "matrix": [(*batch, n, m)]}.get(kind, [(*batch, n, 2), (m, 2)])
    return [rng.random(shape) for shape in [(*batch, n), (m,), (), (max(n, m), 2), (5, 2), *own]]


def loss_of(xp, kind, rho, fields, tol=1e-13):
    def loss(a, b, reg, values, new, *own):
        a, b, n, m = xp.exp(a), xp.exp(b), a.shape[-1], b.shape[-1]
        if rho in (None, np.inf):
            mass = 2 if rho is None else b.sum()
            a, b = mass * a / a.sum(-1)[..., None], mass * b / b.sum()
        cost = (
            otsharp.Grid((2, m // 2))
            if kind == "grid"
            else own[0]
            if kind == "matrix"
            else otsharp.PointCloud(*own, kind)
        )
        s, total = otsharp.solve(a, b, cost, 0.2 * xp.exp(reg), unbalanced=rho, tol=tol), 0
        calls = {
            "apply": lambda: s.apply(values[:m]),
            "transpose": lambda: s.apply(values[:n, 0], transpose=True),
            "map": lambda: s.map(new) if len(own) == 2 else 0 * reg,
        }
        for name in fields:
            found = calls[name]() if name in calls else getattr(s, name)
            total = total + xp.sin(3 * found + 1).sum()
        return total

    return loss


def assert_slopes(gradients, kind, rho, fields, arrays):
    rng, plain = np.random.default_rng(0), loss_of(np, kind, rho, fields)
    for k, gradient in enumerate(gradients):
        way = rng.normal(size=arrays[k].shape)
        moved = slope(
            lambda t, k=k, way=way: plain(*arrays[:k], arrays[k] + t * way, *arrays[k + 1 :]), 1e-6
        )
        close((np.array(gradient.tolist()) * way).sum(), moved, 2e-6 * (1 + abs(moved)))


def by_torch(loss, arrays, dtype=torch.float64):
    leaves = [torch.tensor(x, dtype=dtype, requires_grad=True) for x in arrays]
    return torch.autograd.grad(loss(*leaves), leaves, materialize_grads=True)


@pytest.mark.parametrize("m", [2, 6])
@pytest.mark.parametrize("rho", [*RHOS, np.inf], ids=str)
@pytest.mark.parametrize("field", FIELDS)
def test_each_field(field, rho, m):
    arrays = arrays_for("sqeuclidean", m=m)
    assert_slopes(
        by_torch(loss_of(torch, "sqeuclidean", rho, [field]), arrays),
        "sqeuclidean",
        rho,
        [field],
        arrays,
    )


@pytest.mark.parametrize("rho", RHOS[:2], ids=str)
@pytest.mark.parametrize("kind", ["matrix", "grid", "euclidean", "cosine", "cityblock"])
def test_all_fields_in_a_batch_in_torch(backend, kind, rho):
    arrays = arrays_for(kind, (2,))
    assert_slopes(by_torch(loss_of(torch, kind, rho, FIELDS), arrays), kind, rho, FIELDS, arrays)


@pytest.mark.parametrize(("kind", "rho"), [("matrix", None), ("sqeuclidean", 0.7), ("grid", None)])
def test_all_fields_under_jit_grad_and_vmap(kind, rho):
    arrays, loss = arrays_for(kind), loss_of(jax.numpy, kind, rho, FIELDS)
    gradient = jax.grad(loss, range(len(arrays)))
    assert_slopes(jax.jit(gradient)(*arrays), kind, rho, FIELDS, arrays)
    for k in 0, 2, 3:
        stack, axes = (
            np.stack([arrays[k], arrays[k] ** 2]),
            [0 if j == k else None for j in range(len(arrays))],
        )
        mapped = jax.jit(jax.vmap(gradient, axes))(*arrays[:k], stack, *arrays[k + 1 :])
        assert_slopes(
            [x[1] for x in mapped], kind, rho, FIELDS, [*arrays[:k], stack[1], *arrays[k + 1 :]]
        )


def test_torch_func_and_float32():
    arrays, loss = arrays_for("sqeuclidean"), loss_of(torch, "sqeuclidean", None, FIELDS, None)
    wanted, (first, *rest) = by_torch(loss, arrays), map(torch.tensor, arrays)
    mapped = torch.func.vmap(torch.func.grad(loss, (0, 5)), (0, *[None] * 6))(
        torch.stack([first, 0 * first]), *rest
    )
    close(mapped[0][0], wanted[0], 1e-6)
    close(mapped[1][0], wanted[5], 1e-6)
    with jax.enable_x64(False):
        of_jax = jax.jit(jax.grad(loss_of(jax.numpy, "sqeuclidean", None, FIELDS, None), range(7)))(
            *arrays
        )
    for expected, *found in zip(wanted, by_torch(loss, arrays, torch.float32), of_jax):
        close(np.array(found), [expected.numpy()] * 2, 2e-3)


@pytest.mark.parametrize("rho", RHOS[:2], ids=str)
def test_with_empty_bins_and_forbidden_pairs(backend, rng, rho):
    a, cost, way = np.array([0.3, 0, 0.7]), rng.random((3, 4)), rng.normal(size=(3, 4))
    b, cost[0, 1] = np.array([0.5, 0.2, 0, 0.3]), np.inf

    def loss(xp, a, cost):
        s = otsharp.solve(a, b, cost, 0.3, unbalanced=rho, tol=1e-13)
        return s.log_plan[2, 1] + s.g[3] ** 2 + s.f[0] + xp.sin(s.apply(way.T)).sum()

    da, dM = by_torch(lambda *x: loss(torch, *x), [a, cost])
    close((dM.numpy() * way).sum(), slope(lambda t: loss(np, a, cost + t * way)), 1e-6)
    close(da[2] - da[0], slope(lambda t: loss(np, a + t * np.array([-1, 0, 1]), cost)), 1e-6)
    assert da.isfinite().all()


def test_fields_take_one_forward_solve(monkeypatch):
    solves, find = [], _transport.find_potentials

    def counted(operator, settings, **options):
        solves.append(settings.max_iter > 0)
        return find(operator, settings, **options)

    monkeypatch.setattr(_transport, "find_potentials", counted)
    arrays = arrays_for("sqeuclidean")
    by_torch(loss_of(torch, "sqeuclidean", None, FIELDS), arrays)
    assert sum(solves) == 1
    jax.block_until_ready(
        jax.jit(jax.grad(loss_of(jax.numpy, "sqeuclidean", 1.0, FIELDS)))(*arrays)
    )
    assert sum(solves) == 2


def test_the_derivative_in_reg_of_each_loss():
    for name, wanted in ("sharp", 0.10137325), ("regularized", -2.30020722):
        function = getattr(otsharp, name)
        close(by_torch(lambda reg, f=function: f(*SMALL, reg), [0.5])[0], wanted)
        close(jax.grad(lambda reg, f=function: f(*SMALL, reg))(0.5), wanted)
    stack, line = masses(np.random.default_rng(0), 3, 6, empty=0.3), otsharp.Grid(6)
    for loss in "sharp", "regularized", "divergence":
        for rho in None, 0.3:

            def total(reg, loss=loss, rho=rho):
                pairs = otsharp.pairwise(
                    2 * stack, 2 * stack, line, reg, loss, unbalanced=rho, tol=1e-13
                )
                return (pairs**2).sum() + getattr(otsharp, loss)(
                    stack, None, line, reg, unbalanced=rho
                ).sum()

            close(by_torch(total, [0.1])[0], slope(lambda t, total=total: total(0.1 + t)), 2e-6)


def test_a_new_reg_does_not_recompile():
    traces = []
    function = jax.jit(lambda reg: traces.append(1) or otsharp.solve(*SMALL, reg).plan)
    for reg in 0.5, 0.1:
        close(function(reg), otsharp.plan(*SMALL, reg))
    assert len(traces) == 1


@pytest.mark.parametrize("double", [True, False])
def test_a_loop_carries_a_solution_as_its_start(rng, double):
    with jax.enable_x64(double):
        x, y = map(jax.numpy.asarray, rng.random((2, 60, 2)))

        def loss(x, init):
            found = otsharp.solve(None, None, otsharp.PointCloud(x, y), 0.01, init=init)
            return found.sharp, found

        def step(carried, _):
            gradient, found = jax.grad(loss, has_aux=True)(*carried)
            return (carried[0] - 0.01 * gradient, found), found.n_iter

        first = loss(x, None)[1]
        (_, last), passes = jax.lax.scan(step, (x, first), length=4)
        assert passes.max() < first.n_iter and last.converged and last.sharp < first.sharp
        close(last.plan.sum(0), 1 / 60, 1e-5)
        close(pickle.loads(pickle.dumps(last)).plan, last.plan)
        assert last.sample(3, 0)[0].shape == (3,)


def test_a_torch_loop_with_a_warm_start_and_a_pickle(rng):
    x, found = torch.tensor(rng.random((40, 2)), requires_grad=True), None
    y, passes = rng.random((40, 2)), []
    for _ in range(2):
        found = otsharp.solve(None, None, otsharp.PointCloud(1 * x, y), 0.01, init=found)
        with torch.no_grad():
            assert not found.plan.requires_grad
        (found.plan**2).sum().backward()
        passes.append(found.n_iter)
    assert passes[1] <= 2 and found.converged.dtype == torch.bool
    close(pickle.loads(pickle.dumps(found)).plan, found.plan.detach())
    assert found.sample(2)[1].dtype == torch.int64


def test_the_mean_of_a_cost_is_differentiable(rng):
    x, y = rng.normal(size=(2, 5, 3)), rng.normal(size=(4, 3))
    for metric in "sqeuclidean", "euclidean", "cosine", "cityblock":
        mean, way = (
            lambda x, metric=metric: otsharp.PointCloud(x, y, metric).mean(),
            rng.normal(size=x.shape),
        )
        for gradient in by_torch(mean, [x])[0], jax.jit(jax.grad(mean))(x):
            close(
                (np.array(gradient.tolist()) * way).sum(),
                slope(lambda t, f=mean, w=way: f(x + t * w)),
            )


def test_what_has_no_derivative_says_so():
    a, b, cost = (torch.tensor(x, requires_grad=True) for x in SMALL)
    found = otsharp.solve(a, b, cost, 0.5)
    for result in found.grad(), found.hvp([1, 0, -1]):
        with pytest.raises(NotImplementedError, match="cannot be differentiated"):
            result[0].backward()
    with pytest.raises(NotImplementedError, match="f and g have no derivative"):
        jax.jacfwd(lambda M: otsharp.solve(*SMALL[:2], M, 0).f)(SMALL[2])
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda M: otsharp.solve(*SMALL[:2], M, 0.5).sample(2))(SMALL[2])
