"""Each feature's work on a GPU, as the emulation counts it. This folder must be on PYTHONPATH."""

import cupy
import numpy as np
import pytest
from emulation import counts

import otsharp
from bench import programs
from bench.gpu_model import CARDS, watched
from otsharp_kernels.cuda import device
from tests.helpers import close, problem, relative

pytestmark = pytest.mark.whole
SIDE = 28  # so that there are more pairs than the dense simplex takes to the host
# The launches and the waits, with about a third to spare.
LIMITS = {
    "exact matrix": (1700, 40),
    "exact cloud": (1700, 40),
    "exact grid": (2100, 30),
    "partial": (170, 11),
    "sliced": (80, 12),
    "Hessian product": (620, 30),
    "metric function": (150, 10),
    "sparse": (1500, 40),
    "cityblock grid": (200, 7),
    "Gromov matrices": (5800, 320),
    "Gromov clouds": (6800, 340),
    "Dask": (150, 90),
}


@pytest.mark.parametrize("name", programs.NAMES)
def test_a_feature_stays_on_the_device(name):
    found, result = watched(programs.build(name, cupy, SIDE))
    assert relative(cupy.asnumpy(result), programs.build(name, np, SIDE)()) < 1e-6
    assert found.launches <= LIMITS[name][0] and found.synchronisations <= LIMITS[name][1]
    assert found.fetched < 2 * SIDE**4  # in all, a quarter of one matrix in float64


def test_no_step_of_a_two_level_preconditioner_waits(rng):
    x = rng.random((1, 1600))
    cloud = otsharp.PointCloud(x[0], x[0] ** 1.2)
    smooth = np.exp(-(np.subtract.outer(*[np.arange(48)] * 2) ** 2) / 100)
    a, b = (z / z.sum() for z in smooth @ rng.random((2, 48, 48)) ** 4 @ smooth)
    for given in (None, None, cloud, 2e-5), (a, b, otsharp.Grid((48, 48), 1.0), 0.5):
        found, (_, gradient) = watched(
            lambda given=given: otsharp.value_and_grad(*given, tol=1e-6, backend="cupy")
        )
        assert counts["coarse_solve"] > 20 and found.synchronisations < found.passes / 1.5
        assert relative(gradient, otsharp.value_and_grad(*given, tol=1e-8)[1]) < 1e-3


def test_long_work_is_cut_into_launches(rng, monkeypatch):
    batch, (_, _, cost) = rng.random((9, 5, 4)), problem(rng, 200, 190)
    cloud = otsharp.PointCloud(rng.random((200, 3)), rng.random((190, 3)))
    monkeypatch.setattr(device, "_QUARTER_SECOND", 1e4)
    for given, kernel in (batch, "solve_whole"), (cost, "weigh_float64"), (cloud, "weigh_float64"):
        counts.clear()
        close(
            otsharp.plan(None, None, given, 0.2, backend="cupy"),
            otsharp.plan(None, None, given, 0.2),
        )
        assert counts[kernel] > 4


def test_no_launch_of_a_large_batch_is_long():
    # On two of a T4's multiprocessors, which the emulated card has too.
    with cupy.cuda.Device(1):
        costs = cupy.asarray(np.random.default_rng(0).random((24, 200, 200)))
        found, _ = watched(lambda: otsharp.sharp(None, None, costs, 0.05))
    assert counts["solve_whole"] > 1
    assert found.longest(CARDS["T4"]._replace(processors=2, float64=0.127e12 / 20)) < 0.5


def test_one_problem_of_middle_size_is_not_left_to_one_multiprocessor(rng):
    solution = otsharp.solve(None, None, cupy.asarray(rng.random((300, 300))), 0.1)
    assert "whole" not in str(solution.stats.route)
