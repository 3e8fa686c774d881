"""Tests that need the stand-in's counters and its two devices. test_cuda_source.py runs them."""

import cupy
import numpy as np
import pytest

import otsharp
from bench.workloads import matrix
from otsharp_kernels.cuda import device
from tests.helpers import close, problem, run_python

state = cupy.cuda.state


def counted(case):
    arrays = case.converted(cupy.asarray)
    cupy.counts.clear()
    otsharp.value_and_grad(arrays.a, arrays.b, arrays.matrix, case.reg, tol=1e-6)
    return dict(cupy.counts)


def test_launches_and_synchronisations_are_bounded():
    easy, hard = (counted(matrix(0, 1100, 2, reg)) for reg in (1e-2, 1e-3))
    for counts in easy, hard:
        passes = counts["sweep_float32"]
        assert passes > 20
        assert counts["launches"] <= passes + 30
        assert counts["synchronisations"] <= passes / 4 + 35
        assert counts["operations"] <= 60 * passes + 500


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
    assert {result.device.id for result in results} == {1}
    assert state.launched_on == ({(1, 0)} if named == "cupy" else set())
    close(solution.plan.get(), otsharp.plan(*arrays, 0.1))
    with pytest.raises(ValueError, match="Move them to one device"):
        otsharp.sharp(a, cupy.asarray(arrays[1]), cost, 0.1)


def test_work_runs_on_the_current_stream(rng):
    state.launched_on.clear()
    with device.scope(1, stream=77):
        value = otsharp.sharp(*problem(rng), 0.1, backend="cupy")
    assert state.launched_on == {(1, 77)} and isinstance(value, np.float64)


def test_running_out_of_memory_leaves_the_library_usable(rng, monkeypatch):
    small, large = problem(rng), problem(rng, 300, 300)
    monkeypatch.setattr(state, "capacity", state.used + 1_000_000)
    with pytest.raises(MemoryError):
        otsharp.sharp(*large, 0.1, backend="cupy")
    close(otsharp.sharp(*small, 0.1, backend="cupy"), otsharp.sharp(*small, 0.1))


def test_the_report_checks_the_backend():
    assert "cupy: ok" in run_python("-m", "otsharp")
