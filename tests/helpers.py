"""Problems, and answers that share no code with otsharp."""

import itertools
import multiprocessing
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

import otsharp
from bench.workloads import grid_nodes

ROOT = Path(__file__).parents[1]
SWAP = np.array([[0.0, 1.0], [1.0, 0.0]])
# A small problem, and its sharp value and gradient in a at reg 0.5.
SMALL = np.array([0.2, 0.3, 0.5]), np.array([0.6, 0.4]), np.array([[0.0, 2], [1, 1], [3, 0]])
SMALL_SHARP, SMALL_GRADIENT = 0.60870503, np.array([-1.3149159, -0.2883079, 1.6032238])
KINDS = ["matrix", "grid", "sqeuclidean", "euclidean"]


def close(actual, expected, atol=1e-7):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol, equal_nan=False)


def masses(rng, *shape, empty=0.0):
    values = rng.uniform(0.2, 1, shape)
    values[..., 1:] *= rng.random(values[..., 1:].shape) >= empty
    return values / values.sum(axis=-1, keepdims=True)


def problem(rng, n=5, m=4, kind="matrix", empty=0.0):
    """Two histograms and a cost. A grid has 2 by 3 nodes, whatever the sizes."""
    if kind == "grid":
        n, m, cost = 6, 6, otsharp.Grid((2, 3), (0.7, 0.4))
    elif kind == "matrix":
        cost = rng.random((n, m))
    else:
        cost = otsharp.PointCloud(rng.random((n, 2)), rng.random((m, 2)), kind)
    return masses(rng, n, empty=empty), masses(rng, m, empty=empty), cost


def dense(cost):
    if isinstance(cost, otsharp.Grid):
        nodes = (
            list(itertools.product(*cost.axes))
            if cost.spacing is None
            else grid_nodes(cost.shape, cost.spacing)
        )
        return cdist(nodes, nodes, cost.metric)
    return cdist(cost.x, cost.y, cost.metric) if isinstance(cost, otsharp.PointCloud) else cost


def relative(actual, expected):
    return np.linalg.norm(np.ravel(actual - expected)) / np.linalg.norm(np.ravel(expected))


def zero_sum(rng, size):
    direction = rng.normal(size=size)
    return direction - direction.mean()


def slope(function, step=1e-5):
    """The derivative at 0, by central differences."""
    return (function(step) - function(-step)) / (2 * step)


def run_python(*arguments, env=(), cwd=ROOT, check=True):
    """Run a fresh interpreter, and return what it printed. One argument with spaces is code."""
    if len(arguments) == 1 and " " in str(arguments[0]) and isinstance(arguments[0], str):
        arguments = "-c", textwrap.dedent(arguments[0])
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env={**os.environ, **{name: str(value) for name, value in dict(env).items()}},
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=800,
    )
    output = done.stdout + done.stderr
    assert (done.returncode == 0) == check, output[-6000:]
    return output


def _run_preloaded(*arguments):
    from . import preloaded

    preloaded.run(*arguments)


def run_forked(code, folder):
    """Run a script in a new process that has the libraries imported, and return what it printed."""
    script, log = folder / "script.py", folder / "output.txt"
    script.write_text(code, "utf-8")
    can_fork = "forkserver" in multiprocessing.get_all_start_methods()
    context = multiprocessing.get_context("forkserver" if can_fork else "spawn")
    context.set_forkserver_preload(["tests.preloaded"])
    process = context.Process(target=_run_preloaded, args=(str(script), folder, log))
    process.start()
    process.join(800)
    process.kill()
    assert process.exitcode == 0, log.read_text("utf-8")[-6000:]
    return log.read_text("utf-8")
