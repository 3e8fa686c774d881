"""Threads, forks, interrupts and memory."""

import gc
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import otsharp
from bench.workloads import matrix
from otsharp_kernels.cpu import threads

from ..helpers import close, problem, run_python

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs fork, signals and rlimits")

SETUP = """
    import numpy as np, otsharp
    def job(seed):
        return otsharp.sharp(None, None, np.random.default_rng(seed).random((700, 700)), 0.02)
    expected = [job(seed) for seed in range(4)]
"""


def test_eight_threads_at_once():
    def job(seed):
        case = matrix(seed, 600, 2, 1e-3)
        return np.r_[otsharp.value_and_grad(case.a, case.b, case.matrix, case.reg)]

    with ThreadPoolExecutor(8) as pool:
        close(list(pool.map(job, range(8))), list(map(job, range(8))), 1e-12)


@linux_only
def test_a_forked_pool_after_a_call_in_the_parent():
    code = """
    import multiprocessing
    with multiprocessing.get_context("fork").Pool(2) as pool:
        print(np.allclose(pool.map(job, range(4)), expected, rtol=1e-12))
    """
    assert "True" in run_python(SETUP + code, env={"NUMBA_NUM_THREADS": 2})


@linux_only
def test_data_loader_workers():
    pytest.importorskip("torch")
    code = """
    from torch.utils.data import DataLoader
    options = {"num_workers": 2, "multiprocessing_context": "fork"}
    loader = DataLoader(range(4), None, collate_fn=job, **options)
    print(np.allclose(list(loader), expected, rtol=1e-12))
    """
    assert "True" in run_python(SETUP + code, env={"NUMBA_NUM_THREADS": 2})


@pytest.mark.parametrize("variable", ["NUMBA_NUM_THREADS", "OMP_NUM_THREADS"])
def test_the_usual_settings_limit_the_threads(monkeypatch, variable):
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setenv(variable, "1")
    assert threads.count() == 1


@linux_only
def test_an_interrupt_stops_a_long_call_and_the_next_one_works():
    code = """
    import signal
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    rng = np.random.default_rng(0)
    cloud, images = otsharp.PointCloud(*rng.random((2, 300_000, 3))), rng.dirichlet([1] * 4096, 900)
    wide, deep = rng.random((100_000, 20)), rng.random((8000, 2000))
    for hours in (
        lambda: otsharp.sharp(None, None, cloud, 1e-4),
        lambda: otsharp.sharp(None, None, cloud, 1.0),
        lambda: otsharp.sharp(None, None, otsharp.PointCloud(wide, wide[::-1]), 0.1),
        lambda: otsharp.sharp(None, None, otsharp.PointCloud(deep, deep[::-1]), 1.0),
        lambda: otsharp.pairwise(images, images, otsharp.Grid((64, 64)), 1e-4),
    ):
        signal.setitimer(signal.ITIMER_REAL, 1.5, 3)  # again, if Numba's compiler swallows it
        try:
            hours()
        except KeyboardInterrupt:
            signal.setitimer(signal.ITIMER_REAL, 0)
            print("stopped", job(0) == expected[0])
    """
    assert run_python(SETUP + code, env={"NUMBA_NUM_THREADS": 2}).count("stopped True") == 5


@linux_only
def test_under_a_memory_cap_what_cannot_fit_is_refused_with_its_size():
    code = """
    import psutil, resource
    cap = psutil.Process().memory_info().vms + 500_000_000
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    line, huge = np.linspace(0, 1, 12_000), np.broadcast_to(0.0, (12_000, 12_000))
    clouds = [otsharp.PointCloud(x, x) for x in (line, line[:, None] * np.ones(40))]
    for function, cost in *((otsharp.plan, cloud) for cloud in clouds), (otsharp.sharp, huge):
        try:
            function(None, None, cost, 0.1)
        except MemoryError as error:
            print(error)
    print(job(0) == expected[0])
    """
    output = run_python(SETUP + code)
    assert output.count("(12000, 12000), needs 1.") == 2 and "matrix needs 1.15 GB" in output
    assert "True" in output


@pytest.mark.filterwarnings("ignore::otsharp.ConvergenceWarning")
@pytest.mark.parametrize("named", ["numba", "array-api"])
def test_memory_does_not_depend_on_the_iterations(named):
    case, peaks = matrix(0, 400, 2, 1e-6), {}
    for max_iter in 5000, 100, 5000:  # the first compiles
        tracemalloc.start()
        solved = otsharp.solve(case.a, case.b, case.matrix, 1e-6, max_iter=max_iter, backend=named)
        solved.grad()
        peaks[max_iter] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert solved.n_iter > 300 and peaks[5000] < 1.1 * peaks[100]


def test_a_thousand_calls_do_not_grow_the_process(rng):
    arrays, sizes = problem(rng, 40, 40), []
    for count in 100, 1000:
        for _ in range(count):
            otsharp.value_and_grad(*arrays, 0.5, wrt=("a", "cost"))
        gc.collect()
        sizes.append(psutil.Process().memory_info().rss)
    assert sizes[1] - sizes[0] < 2e6
