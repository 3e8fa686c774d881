"""What real training loops do around a loss."""

import runpy

import numpy as np
import pytest

import otsharp

from ..helpers import ROOT, SMALL, SMALL_GRADIENT, close, masses, relative, run_python, slope

torch, jax = pytest.importorskip("torch"), pytest.importorskip("jax")
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*")
A, B, M = SMALL
TWO_DEVICES = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}


def leaf(array, dtype=torch.float64):
    return torch.tensor(array, dtype=dtype, requires_grad=True)


def test_a_softmax_over_padding(backend):
    logits = leaf([*np.log(A), -np.inf], torch.float32)
    cost = torch.tensor(np.vstack([M, [1e9, 1e9]]), dtype=torch.float32)
    otsharp.sharp(logits.softmax(0), B, cost, 0.5).backward()
    close(logits.grad, [-0.3534, -0.2221, 0.5755, 0], 1e-4)


def test_jax_on_two_devices():
    code = """
    import jax, numpy as np, otsharp
    from jax.sharding import Mesh, NamedSharding, PartitionSpec as P
    rng, mesh = np.random.default_rng(0), Mesh(np.array(jax.devices()), ("d",))
    a, cost = rng.dirichlet([2] * 3, 4).astype("f"), rng.random((3, 5), "f")
    value, wanted = otsharp.value_and_grad(a, None, cost, 0.2, wrt="cost")
    each = lambda a, cost: otsharp.sharp(a, None, cost, 0.2)
    mapped = jax.shard_map(each, mesh=mesh, in_specs=(P("d"), P()), out_specs=P("d"))
    spread = jax.device_put(a, NamedSharding(mesh, P("d")))
    for function in mapped, jax.jit(mapped), each, jax.jit(each):
        found = jax.grad(lambda cost: function(spread, cost).sum())(cost)
        np.testing.assert_allclose(found, wanted, atol=1e-4)
        np.testing.assert_allclose(function(spread, cost), value, atol=1e-5)
    np.testing.assert_allclose(otsharp.solve(spread, None, cost, 0.2).sharp, value, atol=1e-5)
    print(len(jax.devices()))
    """
    assert run_python(code, env=TWO_DEVICES).startswith("2")


def test_x64_as_a_context_under_jit(rng):
    a, cost = masses(rng, 700), rng.random((700, 600))
    wanted = otsharp.value_and_grad(a, None, cost, 0.1)
    with jax.enable_x64():
        found = jax.jit(jax.value_and_grad(lambda a, M: otsharp.sharp(a, None, M, 0.1)))(a, cost)
        assert found[1].dtype == np.float64
        close(np.asarray(found[1]), wanted[1], 1e-12)


@pytest.mark.parametrize("framework", ["torch", "jax"])
def test_the_entropy_of_a_plan_with_exact_zeros(backend, rng, framework):
    a, cost, way = np.array([0.3, 0, 0.7]), rng.random((3, 4)), rng.normal(size=(3, 4))
    cost[0, 1] = np.inf

    def entropy(step):
        plan = otsharp.plan(a, None, cost + step * way, 0.3, tol=1e-13)
        return (plan[plan > 0] * np.log(plan[plan > 0])).sum()

    def gradient(loss):
        if framework == "torch":
            given = leaf(cost)
            loss(torch, otsharp.plan(a, None, given, 0.3)).backward()
            return given.grad.numpy()
        with jax.enable_x64():
            of = jax.grad(lambda cost: loss(jax.numpy, otsharp.plan(a, None, cost, 0.3)))
            return np.asarray(of(jax.numpy.asarray(cost)))

    found = gradient(lambda xp, plan: (plan * xp.log(plan)).sum())
    close((found * way).sum(), slope(entropy), 1e-6)
    assert np.isnan(gradient(lambda xp, plan: plan[0, 0] * np.nan)).any()


def test_a_numpy_argument_that_changes_before_the_work_is_done(rng):
    da = pytest.importorskip("dask.array")
    stack, cost = masses(rng, 2, 3), M.copy()

    def gradient(change):
        given = leaf(stack)
        losses = otsharp.pairwise(given, [B], cost, 0.5), otsharp.plan(given, B, cost, 0.5) ** 2
        with jax.enable_x64():
            _, pull = jax.vjp(lambda a: otsharp.plan(a, B, cost, 0.5) ** 2, jax.numpy.asarray(A))
            lazy = otsharp.sharp(da.from_array(stack), B, cost, 0.5)
            cost[0] += change
            sum(loss.sum() for loss in losses).backward()
            return np.r_[given.grad.ravel(), pull(np.ones((3, 2)))[0], lazy.compute()]

    close(gradient(0), gradient([5, 0]))


def test_what_would_be_a_silent_constant_is_refused():
    from torch.fx.experimental.proxy_tensor import make_fx

    a = torch.tensor(A)
    with pytest.raises(TypeError, match="traced by PyTorch"):
        make_fx(lambda a: otsharp.sharp(a, B, M, 0.5))(a)
    with pytest.raises(TypeError, match="traced by PyTorch"):
        make_fx(lambda a: otsharp.barycenter(a[None], M.T, 0.5).histogram)(a)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_jit_trace_finds_a_barycenter_again():
    def average(a):
        return otsharp.barycenter(a[None], M.T, 0.5, loss="regularized").histogram

    traced, other = torch.jit.trace(average, torch.tensor(A)), torch.tensor(A[::-1].copy())
    close(traced(other), average(other))
    assert abs(traced(other) - average(torch.tensor(A))).max() > 0.01


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_jit_trace_calls_the_solver_again():
    traced = torch.jit.trace(lambda a: otsharp.sharp(a, B, M, 0.5), torch.tensor(A))
    close(traced(torch.tensor(A[::-1].copy())), otsharp.sharp(A[::-1], B, M, 0.5))


@pytest.mark.parametrize("batch", [(), (2,)])
def test_half_precision_leaves_under_a_loss_scale(backend, rng, batch):
    x, y = (1e-3 * rng.normal(size=(*batch, 400, 2))).astype(np.float16), np.zeros((1, 2))
    cloud = otsharp.PointCloud(x.astype(float), y)
    wanted = otsharp.value_and_grad(None, None, cloud, 1.0, wrt="x")[1]

    def scaled_gradient(x):
        points = leaf(x, torch.float16)
        value = otsharp.sharp(None, None, otsharp.PointCloud(points, y), 1.0)
        (value.float().sum() * 2**14).backward()
        return points.grad.double().numpy()

    assert relative(scaled_gradient(x) / 2**14, wanted) < 1e-3
    assert np.isinf(scaled_gradient(np.full((*batch, 1, 2), 9))).all()


def test_a_gradient_that_is_asked_for_twice_or_not_at_all():
    a, cost = leaf(A), leaf(M)
    value = otsharp.sharp(a, B, cost, 0.5)
    for _ in range(2):
        close(torch.autograd.grad(value, a, retain_graph=True)[0], SMALL_GRADIENT)
    checkpointed = torch.utils.checkpoint.checkpoint(
        otsharp.sharp, a, B, cost, 0.5, use_reentrant=False
    )
    close(torch.autograd.grad(checkpointed, a)[0], SMALL_GRADIENT)
    with torch.inference_mode():
        close(otsharp.sharp(torch.tensor(A), B, M, 0.5), value.detach())


def test_a_vectorized_jacobian():
    def plan(cost):
        return otsharp.plan(A, B, cost, 0.5)

    jacobian = torch.autograd.functional.jacobian
    close(torch.func.jacrev(plan)(torch.tensor(M)), jacobian(plan, torch.tensor(M)))
    with pytest.raises(TypeError, match=r"torch\.func\.jacrev"):
        jacobian(plan, torch.tensor(M), vectorize=True)


def test_tensors_that_hold_no_numbers_we_can_read():
    with pytest.raises(TypeError, match="a is a meta tensor"):
        otsharp.sharp(torch.ones(3, device="meta"), B, M, 0.5)
    with pytest.raises(TypeError, match=r"cost must be.*float8"):
        otsharp.sharp(A, B, torch.tensor(M).to(torch.float8_e4m3fn), 0.5)


def test_thread_limits_of_other_libraries_hold():
    code = """
    import threadpoolctl, torch
    from otsharp_kernels.cpu import blas, threads
    with threadpoolctl.threadpool_limits(1), blas.serial():
        print(threads.count())
    torch.set_num_threads(1)
    print(threads.count())
    """
    assert run_python(code).split() == ["1", "1"]


def test_without_numbas_compiler():
    code = """
    import otsharp
    print(otsharp.sharp(None, None, [[3.0]], 1.0))
    otsharp.sharp(None, None, [[3.0]], 1.0, backend="numba")
    """
    output = run_python(code, env={"NUMBA_DISABLE_JIT": 1, "OTSHARP_KERNELS": "numba"}, check=False)
    assert output.startswith("3.0") and "cannot run: NUMBA_DISABLE_JIT is set" in output


def test_the_ragged_example_has_the_gradients_of_its_problems_one_by_one():
    example = runpy.run_path(str(ROOT / "docs/examples/ragged_clouds.py"))
    network, clouds = example["Denoiser"](), example["digit_clouds"]()[:12]
    assert len({len(points) for points, _ in clouds}) > 3

    def gradient(batches):
        network.zero_grad()
        for batch in batches:
            points, weights = example["pad"](batch)
            logits = weights.log().requires_grad_()
            with torch.autocast("cpu", torch.bfloat16):
                moved = network(points)
                moved.retain_grad()
                example["loss"](moved, logits.softmax(-1), points, weights).sum().backward()
            for k, (own, _) in enumerate(batch):
                assert not moved.grad[k, len(own) :].any()
                yield torch.cat([moved.grad[k, : len(own)].ravel(), logits.grad[k, : len(own)]])

    for together, alone in zip(list(gradient([clouds])), list(gradient([[x] for x in clouds]))):
        assert together.dtype == torch.float32
        assert relative(together.numpy(), alone.numpy()) < 1e-3
