"""Tests that need the emulation's counters and devices. This folder must be on PYTHONPATH."""

import collections
import contextlib
import gc
from types import SimpleNamespace

import cupy
import numpy as np
import pytest
from emulation import counts, state

import otsharp
from bench import workloads
from bench.gpu_model import counted
from otsharp._backends import _builtin, choose_backend
from otsharp._base import output
from otsharp._base.libraries import Rounding
from otsharp._base.output import OutputDevice
from otsharp_kernels.cuda import _tiles, device
from tests.helpers import close, masses, problem, relative, run_python


def test_cupy_is_real_and_available():
    assert cupy.ndarray.__module__ == "cupy" and "cupy" in otsharp.available_backends()


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Made-up images, in the place of the benchmarks' data."""
    folder, rng = tmp_path_factory.mktemp("data"), np.random.default_rng(0)
    smooth = np.exp(-(np.subtract.outer(*[np.arange(64)] * 2) ** 2) / 200)
    images = np.exp(smooth @ rng.normal(size=(1, 2, 64, 64)) @ smooth / 20)
    np.savez(folder / "dotmark.npz", images64=1000 * images)
    digits = np.maximum(rng.normal(size=(2048, 10)) @ rng.normal(size=(10, 784)) - 2, 0)
    np.savez(folder / "mnist_test.npz", images=digits + 0.01)
    return folder


@pytest.mark.parametrize("name", ["main", "grid", "embed"])
def test_launches_and_synchronisations_for_each_pass(data, name):
    found = counted(workloads.build(name, 0, data))
    assert found.error < 1e-3
    assert found.launches <= 6 * found.passes and found.synchronisations <= found.passes / 8


@pytest.mark.parametrize(("name", "scale"), [("tiny", 1), ("many", 0.02)])
def test_launches_for_a_whole_call(name, scale):
    found = counted(workloads.build(name, 0, None, scale))
    assert found.launches <= 40 and found.synchronisations <= 2 and found.error < 1e-6


def test_no_pass_is_repeated_for_each_few_axes_or_columns(rng):
    x, y = (cupy.asarray(rng.random((size, 41))) for size in (30, 20))
    solution = otsharp.solve(None, None, otsharp.PointCloud(x, y), 1.0)
    names, launch = collections.Counter(), _tiles.launch

    def spy(name, blocks, *arguments):
        names[name] += blocks
        launch(name, blocks, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_tiles, "launch", spy)
        solution.grad("x")
        assert names["weigh_float64"] == 1 and not names["pull"]  # which compute the distances
        names.clear()
        solution.apply(y[:, :1])
        one = names.pop("soft_sums")
        solution.apply(y[:, :4])
        assert names["soft_sums"] <= one


@pytest.mark.parametrize("named", ["cupy", "array-api"])
def test_work_runs_on_the_arrays_device(rng, named):
    arrays = problem(rng, 30, 20, empty=0.3)
    with cupy.cuda.Device(1):
        a, b, cost = map(cupy.asarray, arrays)
    state.launched_on.clear()
    solution = otsharp.solve(a, b, cost, 0.1, backend=named)
    results = solution.plan, solution.grad(), solution.apply([1] * 20), solution.hvp([1, -1] * 15)
    results += (otsharp.pairwise(a[None], b[None], cost, 0.1, backend=named),)
    results += (otsharp.barycenter(b[None], cost, 0.1, backend=named).histogram,)
    results += otsharp.value_and_grad(None, None, cost, 0.1, backend=named)
    assert {result.device.id for result in results} == {1} and state.launched_on == {(1, 0)}
    close(solution.plan.get(), otsharp.plan(*arrays, 0.1))
    with pytest.raises(ValueError, match="Move them to one device"):
        otsharp.sharp(a, cupy.asarray(arrays[1]), cost, 0.1)


def test_work_runs_on_the_current_stream(rng):
    state.launched_on.clear()
    with device.scope(1, stream=77):
        value = otsharp.sharp(*problem(rng), 0.1, backend="cupy")
    assert state.launched_on == {(1, 77)} and isinstance(value, np.float64)


def leave(monkeypatch, free):
    gc.collect()
    cupy.get_default_memory_pool().free_all_blocks()
    monkeypatch.setattr(state, "capacity", state.used + free)


@pytest.fixture
def own_pool(monkeypatch):
    """The usual one keeps the free parts of blocks that earlier tests' arrays still hold."""
    pool = cupy.cuda.MemoryPool()
    monkeypatch.setattr(cupy, "get_default_memory_pool", lambda: pool)
    with cupy.cuda.using_allocator(pool.malloc):
        yield


def test_running_out_of_memory_leaves_the_library_usable(rng, monkeypatch, own_pool):
    small, large = problem(rng), problem(rng, 300, 300)
    leave(monkeypatch, 1_000_000)
    with pytest.raises(MemoryError):
        otsharp.sharp(*large, 0.1, backend="cupy")
    close(otsharp.sharp(*small, 0.1, backend="cupy"), otsharp.sharp(*small, 0.1))


def test_the_memory_check_asks_for_what_the_kernel_takes(rng, monkeypatch, own_pool):
    monkeypatch.setattr("otsharp._base.memory._WORTH_CHECKING", 0)
    cost, light = cupy.asarray(rng.random((900, 900))), masses(rng, 900)
    leave(monkeypatch, 6 * cost.size)
    otsharp.sharp(None, None, cost, 0.5, tol=1e-5)
    light[0] = 1e-40
    for b, options in (None, {}), (cupy.asarray(light), {"tol": 1e-5, "unbalanced": 1.0}):
        with pytest.raises(MemoryError, match="900×900 cost matrix"):
            otsharp.sharp(None, b, cost, 0.5, **options)


@pytest.fixture
def torch_on_cuda(monkeypatch):
    """CPU tensors that pass for CUDA ones, with an allocator that keeps a record."""
    torch, held, current = pytest.importorskip("torch"), {}, []

    def allocate(size, index, stream):
        held[address := cupy.cuda.runtime.malloc(size)] = stream
        return address

    @contextlib.contextmanager
    def make_current(index):
        current.append(index)
        yield
        current.pop()

    def from_dlpack(tensor):
        assert current, "PyTorch exports a tensor only if its device is the current one"
        # NumPy refuses what CuPy does: a tensor that requires grad, and bfloat16.
        return cupy.asarray(np.from_dlpack(tensor))

    replaced = {
        "device": make_current,
        "current_stream": lambda index: SimpleNamespace(cuda_stream=55),
        "caching_allocator_alloc": allocate,
        "caching_allocator_delete": lambda address: held.pop(address, None),
    }
    for name, function in replaced.items():
        monkeypatch.setattr(torch.cuda, name, function)
    monkeypatch.setattr(_builtin, "device_kind", lambda array: "cuda")
    monkeypatch.setattr(cupy, "from_dlpack", from_dlpack)
    yield torch, held
    gc.collect()


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_cuda_tensors_use_pytorchs_stream_and_memory(rng, torch_on_cuda, dtype):
    (torch, held), found, streams = torch_on_cuda, [], set()
    cost = torch.tensor(rng.random((8, 4))).to(getattr(torch, dtype)).requires_grad_()
    pool = cupy.get_default_memory_pool()
    leave(pytest.MonkeyPatch(), state.capacity - state.used)
    before, state.watch = pool.total_bytes(), lambda *_: streams.update(held.values())
    for backend in "cupy", "numba":
        plan = otsharp.plan(None, None, cost, 0.3, backend=backend)
        # With a graph, the cotangent itself requires grad.
        found += torch.autograd.grad((plan * plan).sum(), cost, create_graph=True)
    state.watch = None
    assert found[0].dtype == cost.dtype and streams == {55} and pool.total_bytes() == before
    assert relative(*(x.detach().double().numpy() for x in found)) < 1e-4


def test_a_result_is_ready_before_jax_gets_it(monkeypatch):
    jnp, waits = pytest.importorskip("jax.numpy"), []
    monkeypatch.setattr(output, "device_kind", lambda array: "cuda")
    monkeypatch.setattr(jnp, "from_dlpack", lambda x: waits.append(counts["synchronisations"]))
    result = cupy.ones(3)
    counts.clear()
    OutputDevice(jnp.ones(1), jnp.float32, Rounding()).receive(result)
    assert waits == [1]


@pytest.mark.parametrize("placed", ["cpu", "cuda"])
def test_jitted_jax_on_a_gpu_works_in_its_own_buffers(rng, monkeypatch, placed):
    jax, (_, b, cost) = pytest.importorskip("jax"), problem(rng, 9, 7)
    from jax.experimental import buffer_callback as module

    def on_cuda(buffer):
        interface = {**np.asarray(buffer).__array_interface__, "version": 2}
        return SimpleNamespace(__cuda_array_interface__=interface, __dlpack_device__=lambda: (2, 0))

    def disguised(callback, *arguments, real=module.buffer_callback, **options):
        def call(context, outputs, *buffers):
            callback(SimpleNamespace(stream=66), [*map(on_cuda, outputs)], *map(on_cuda, buffers))

        return real(call if placed == "cuda" else callback, *arguments, **options)

    def gradient():
        def loss(x):
            return (otsharp.plan(jax.nn.softmax(x), b, cost, 0.1) ** 2).sum()

        return np.asarray(jax.jit(jax.vmap(jax.grad(loss)))(np.float32(cost.T[:2])))

    wanted = gradient()
    monkeypatch.setattr(module, "buffer_callback", disguised)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "pure_callback", None)
    state.launched_on.clear()
    assert relative(gradient(), wanted) < 1e-4
    assert state.launched_on == {(0, 66 if placed == "cuda" else 0)}


def test_listing_the_backends_does_not_start_cuda():
    code = """
        import sys, otsharp
        assert "cupy" in otsharp.available_backends() and "cupy" not in sys.modules
    """
    run_python(code)


@pytest.mark.parametrize(
    ("setting", "reason"),
    [
        ({"CUDA_HOST_DRIVER": 0}, "no NVIDIA driver"),
        ({"CUDA_HOST_ERROR": 100}, "no CUDA device"),
        ({"CUDA_HOST_ERROR": 35}, "the NVIDIA driver is too old"),
    ],
)
def test_what_is_missing_is_named(setting, reason):
    call = "import otsharp; otsharp.sharp(None, None, [[0]], 1.0, backend='cupy')"
    assert f"'cupy' cannot run: {reason}" in run_python(call, env=setting, check=False)
    assert f"cupy: cannot run: {reason}" in run_python("-m", "otsharp", env=setting)


def test_cuda_tensors_warn_if_cupy_is_there_but_cannot_run(monkeypatch):
    torch = pytest.importorskip("torch")
    monkeypatch.setattr("otsharp._backends._registry._loaded", {})
    monkeypatch.setattr("otsharp._backends._registry.device_kind", lambda array: "cuda")
    monkeypatch.setenv("CUDA_HOST_DRIVER", "0")
    with pytest.warns(RuntimeWarning, match="no NVIDIA driver"):
        assert choose_backend(None, torch.ones(1)).name == "array-api"


def test_the_report_checks_the_backend():
    assert "cupy: ok" in run_python("-m", "otsharp")


def test_the_gpu_command_writes_its_report(tmp_path):
    options = (
        "--workloads",
        "cloud",
        "--scales",
        1e-5,
        "--height",
        8,
        "--side",
        4,
        "--tests",
        "cupy and more_items",
    )
    runners = "--runners", "otsharp cupy", "otsharp", "cuRegOT SPLR + Cholesky"
    run_python("-m", "bench.gpu", "--out", tmp_path, *options, *runners)
    report = (tmp_path / "gpu.md").read_text("utf-8")
    assert "| otsharp cupy | CPU emulation |" in report and "| otsharp | CPU |" in report
    assert "mean nothing" in report and "1 passed" in report and "Sweep of a float32" in report
    assert "| Gromov clouds |" in report
