"""A process with no compiled kernels on disk."""

import os
import pty
import subprocess
import sys

import pytest

PRELUDE = """
import threading, numpy as np, otsharp, otsharp_kernels
from otsharp._backends import _interim
from otsharp_kernels.cpu import _compile
rng = np.random.default_rng(0)
cost = rng.random((30, 20))
def solved(**options):
    return otsharp.solve(None, None, cost, 0.05, **options)
def compiled():
    return [x for x in _compile.KERNELS if x._compiled]
"""


def run(cache, script, **streams):
    env = {**os.environ, "NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-W", "error", "-c", PRELUDE + script]
    subprocess.run(command, env=env, check=True, timeout=300, **streams)


def test_small_calls_wait_for_no_compiler_until_their_work_adds_up(tmp_path):
    run(
        tmp_path,
        """
x, y = rng.random((2, 25, 2))
before = solved()
otsharp.value_and_grad(None, None, cost.astype("f"), 0.05)
otsharp.divergence(None, None, otsharp.PointCloud(x, y), 0.05)
otsharp.barycenter(np.eye(9)[[1, 7]], otsharp.Grid(9), 0.05)
otsharp.cloud_barycenter([x, y], 0.05)
assert before.stats.backend == ("array-api",) and not compiled()
assert threading.active_count() == 1

_interim._PATIENCE = _interim._spent + 5e5  # which runs out in the middle of the next call
after = solved()
assert after.stats.backend == ("numba",) and after.stats.route == ("whole-problem kernel",)
assert abs(after.plan - before.plan).sum() < 2e-8
""",
    )
    # What is cached is used at once, and what is not still waits its turn.
    run(
        tmp_path,
        """
assert solved().stats.backend == ("numba",)
assert otsharp.solve(None, None, rng.random((600, 600)), 0.05).stats.backend == ("array-api",)
assert not otsharp_kernels.may_compile.is_set()
""",
    )


def test_a_large_problem_is_not_left_to_the_generic_backend(tmp_path):
    run(
        tmp_path,
        """
class Compiling(BaseException): ...
def stop(*arguments):
    raise Compiling
_compile.Compiler.compile_extra = stop
try:
    otsharp.sharp(None, None, otsharp.PointCloud(*rng.random((2, 1100, 2))), 0.05)
except Compiling:
    assert _interim._spent < _interim._PATIENCE
else:
    raise AssertionError("it did not compile")
""",
    )


@pytest.mark.parametrize("terminal", [True, False])
def test_a_named_backend_compiles_and_says_so_once_on_a_terminal(tmp_path, terminal):
    reader, writer = pty.openpty() if terminal else os.pipe()
    script = """
_compile._OnCacheMiss.silent = 0.01
backend = otsharp._backends.choose_backend("numba", None)
backend.normalise(cost), backend.extent(np.full((1, 2, 2), np.inf))
assert len(compiled()) == 2 and threading.active_count() == 1
print("done", file=__import__("sys").stderr)
"""
    run(tmp_path, script, stderr=writer)
    said = os.read(reader, 4096).decode()
    os.close(reader), os.close(writer)
    assert said.count("--compile") == terminal and "done" in said


def test_one_command_compiles_everything():
    done = subprocess.run([sys.executable, "-m", "otsharp", "--compile"], capture_output=True)
    assert done.returncode == 0 and b"kernels are ready" in done.stdout
    script = """
x, y = rng.normal(size=(2, 700, 20))
for dtype in "fd":
    cloud = otsharp.PointCloud(x.astype(dtype), y.astype(dtype))
    otsharp.value_and_grad(None, None, cloud, 2.0, wrt=("x", "cost"))
otsharp.barycenter(np.eye(9)[[1, 7]], otsharp.Grid(9), 0.05)
assert _interim._spent == 0 and not otsharp_kernels.may_compile.is_set()
"""
    subprocess.run([sys.executable, "-c", PRELUDE + script], check=True)
