import os
import signal
import time
import warnings
from types import SimpleNamespace

import numpy as np
import pytest

import otsharp

from ..helpers import close, masses

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")  # a killed worker's sockets


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        # Or the others wait for half a minute for a worker that has been killed.
        da.core.config.set({"distributed.comm.timeouts.connect": "3s"}),
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_results_are_lazy_and_equal_the_eager_ones(rng, dtype):
    A, B, x = masses(rng, 4, 1, 5), masses(rng, 3, 6), rng.random((3, 5, 2))
    A, B, x, y = (part.astype(dtype) for part in (A, B, x, rng.random((6, 2))))

    def results(A, x):
        cloud, names = otsharp.PointCloud(x, y), ("a", "b", "x", "y", "cost")
        value, gradients = otsharp.value_and_grad(A, B, cloud, 0.1, wrt=names)
        single = otsharp.regularized(A[0, 0], None, x[0], 0.1)
        return value, *gradients, otsharp.plan(A, B.tolist(), cloud, 0.1), single

    for lazy, eager in zip(results(da.from_array(A, 3), da.from_array(x, 2)), results(A, x)):
        assert isinstance(lazy, da.Array) and lazy.shape == eager.shape
        assert lazy.dtype == lazy.compute().dtype == dtype
        close(lazy.compute(), eager, 1e-7 if dtype is np.float64 else 1e-4)


def test_a_shared_cost_is_one_key_and_tasks_take_one_thread(rng, monkeypatch):
    from otsharp_kernels.cpu import threads

    A, cost, seen = masses(rng, 6, 50), rng.random((50, 50)), []
    lazy = otsharp.pairwise(da.from_array(A, (2, -1)), da.from_array(A, (3, -1)), cost, 0.1)
    graph = dict(lazy.__dask_graph__()).values()
    stored = [SimpleNamespace(value=x) if isinstance(x, np.ndarray) else x for x in graph]
    assert sum(np.shape(getattr(node, "value", 0)) == cost.shape for node in stored) == 1
    compute = otsharp._ops.BatchedOp.run
    monkeypatch.setattr(
        otsharp._ops.BatchedOp, "run", lambda *x: seen.append(threads.count()) or compute(*x)
    )
    found = lazy.compute()
    assert seen == [1] * 6
    close(found, otsharp.pairwise(A, A, cost, 0.1))


def test_what_cannot_be_lazy_is_refused(rng):
    A, grid = da.from_array(masses(rng, 4, 5), 2), otsharp.Grid(5)
    with pytest.raises(TypeError, match="a is a Dask array"):
        otsharp.solve(A, A, grid, 0.1)
    with pytest.raises(ValueError, match="init and progress"):
        otsharp.sharp(A, A, grid, 0.1, progress=True)
    with pytest.raises(ValueError, match="a has chunks of unknown size"):
        otsharp.sharp(A[A[:, 0] > 0], None, grid, 0.1)
    with pytest.raises(ValueError, match="backend must be one of"):
        otsharp.sharp(A, A, grid, 0.1, backend="fortran")


def test_a_cluster_gives_the_answer_and_forwards_warnings(client, rng):
    A, cost = masses(rng, 6, 20), rng.random((20, 20))
    lazy = da.from_array(A, (2, -1))
    close(
        client.compute(otsharp.pairwise(lazy, A, cost, 0.1)).result(),
        otsharp.pairwise(A, A, cost, 0.1),
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        client.compute(otsharp.sharp(lazy, None, cost, 0.01, max_iter=2)).result()
        wait_until(lambda: sum(w.category is otsharp.ConvergenceWarning for w in caught) == 3)


def test_a_worker_is_lost_midway(client, rng, tmp_path):
    A, grid = masses(rng, 12, 30), otsharp.Grid((5, 6))

    def fatal_once(block, block_id):
        if block_id[0] == 3 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    lazy = da.from_array(A, (2, -1)).map_blocks(fatal_once, meta=A[:0])
    found = client.compute(otsharp.pairwise(lazy, A, grid, 0.1)).result()
    assert (tmp_path / "killed").exists()
    close(found, otsharp.pairwise(A, A, grid, 0.1))


@pytest.mark.skipif(
    distributed.__version__.startswith("2025.1."), reason="that cluster then hangs as it closes"
)
def test_one_problem_outlives_a_worker(client, rng, monkeypatch):
    from otsharp._costs._dask._workers import Remote

    client.wait_for_workers(2, timeout=120)
    x, y, passes, plain = *rng.random((2, 60, 2)), [], Remote.map
    wanted = otsharp.solve(None, None, otsharp.PointCloud(x, y), 0.05)

    def with_a_death(pieces, *arguments):
        passes.append(1)
        if len(passes) == 4:
            holder = next(iter(client.who_has(distributed.futures_of(pieces.held[0])).values()))[0]
            os.kill(client.run(os.getpid)[holder], signal.SIGKILL)
        return plain(pieces, *arguments)

    monkeypatch.setattr(Remote, "map", with_a_death)
    with client.as_current(), da.core.config.set(scheduler=client):
        found = otsharp.solve(None, None, otsharp.PointCloud(da.from_array(x, 15), y), 0.05)
        assert len(passes) > 6
        close(found.plan.compute(), wanted.plan)
        close(found.grad("x"), wanted.grad("x"), 1e-6)
