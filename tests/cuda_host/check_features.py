"""Each feature's work on a GPU, as the emulation counts it. This folder must be on PYTHONPATH."""

import cupy
import numpy as np
import pytest
from emulation import counts

import otsharp
from bench import programs
from bench.gpu_model import CARDS, planned, watched
from otsharp._backends._steps import WholeOptions
from otsharp_kernels.cuda import clouds, device, primitives, steps
from tests.helpers import close, problem, relative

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
    x = rng.random(1600)
    given = None, None, otsharp.PointCloud(x, x**1.2), 1e-3
    counts.clear()
    assert relative(otsharp.sharp(*given, backend="cupy"), otsharp.sharp(*given)) < 1e-5
    assert counts["narrow"] > 20


def _huge_clouds(name, points, axes):
    x, g = cupy.empty((1, axes, points)), cupy.empty((1, points))
    cost, weighting = (x, x, True), (g, g, g, g, cupy.empty(1))
    return {
        "reduce": lambda: primitives.reduce(cost, 0.1, g, g[None], g[None]),
        "stream": lambda: primitives.stream(cost, 0.1, g, g, g, g, 0),
        "pull": lambda: primitives.pull(cost, 0.1, weighting),
    }[name]()


def _huge_kernel():
    cost, g = (cupy.empty((1, 784, 40_000)),) * 2 + (True,), cupy.empty((1, 40_000))
    primitives.absorb(cost, 0.1, g, 1e-3, -20.0, np.inf)[0].product(g, g, -1)


def _huge_batch(items, side):
    a, cost = cupy.empty((items, side)), (cupy.empty((items, side, side)), cupy.empty(items))
    steps.solve_whole(cost, a, a, a, a, WholeOptions(10.0, 1e-6, 0.5, 1000))


def _long_lists():
    count, y = 31_250, cupy.empty((3, 10**6))
    lists = cupy.empty(1, "i"), np.zeros(count, int), np.full(count, 20_000)
    cells = cupy.empty((count, 32, 3)), cupy.empty((count, 3))
    clouds.narrow(y, y[0], 0.1, -20.0, True, cells, lists, 1)


HUGE = {
    "sums over a million points": lambda: _huge_clouds("reduce", 10**6, 3),
    "a pass in 30 dimensions": lambda: _huge_clouds("stream", 300_000, 30),
    "a gradient in the points": lambda: _huge_clouds("pull", 10**6, 3),
    "a kernel of 6 GB": _huge_kernel,
    "a million tiny problems": lambda: _huge_batch(10**6, 16),
    "a batch of 8 GB": lambda: _huge_batch(4000, 500),
    "lists of 2.5 GB": _long_lists,
}


@pytest.mark.parametrize("card", CARDS)
@pytest.mark.parametrize("name", HUGE)
def test_no_launch_is_long(name, card, monkeypatch):
    assert planned(HUGE[name], CARDS[card]).longest(CARDS[card]) < 0.5
    if card == "T4":  # on which each would take longer, if it were not cut
        monkeypatch.setattr(device, "_QUARTER_SECOND", 1e18)
        assert planned(HUGE[name], CARDS[card]).longest(CARDS[card]) > 0.5


def test_one_problem_of_middle_size_is_not_left_to_one_multiprocessor(rng):
    solution = otsharp.solve(None, None, cupy.asarray(rng.random((300, 300))), 0.1)
    assert "whole" not in str(solution.stats.route)
