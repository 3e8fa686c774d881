"""Time one runner on one workload, in a process of its own, and check its gradient."""

import contextlib
import ctypes
import functools
import importlib.util
import io
import multiprocessing
import os
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable
from pathlib import Path
from traceback import format_exc
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import otsharp

from .. import workloads
from ..workloads import Workload
from . import runners, trusted

_SECONDS = 3.0  # of repeats, after the warm-up
_LONG = 10.0  # a first run this long is its own warm-up, unless the runner compiles


class Case(NamedTuple):
    name: str
    seed: int
    data: Path | None = None
    scale: float = 1.0

    def build(self) -> workloads.Workload:
        return workloads.build(*self)


class Measured(NamedTuple):
    seconds: float = np.nan
    megabytes: float = np.nan  # the peak, beyond the inputs
    gradient: Any = None
    failure: str = ""
    device: str = ""
    traceback: str = ""


def _resident(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def with_peak(job: runners.Job) -> Measured:
    before = np.nan
    with contextlib.suppress(OSError, AttributeError):  # Linux with glibc only
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = _resident("VmRSS")
    start = time.perf_counter()
    gradient = job()
    seconds = time.perf_counter() - start
    return Measured(seconds, before if np.isnan(before) else _resident("VmHWM") - before, gradient)


def best_seconds(job: Callable[[], Any], budget: float = _SECONDS) -> float:
    times: list[float] = []
    # A short job is repeated whatever its budget, or one pause of the interpreter would stand.
    while sum(times) < budget or (len(times) == 1 and times[0] < 0.5):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def _child(case: Case, runner: str, pipe: Any) -> None:
    try:
        make = runners.RUNNERS[runner].make
        if runner.startswith("otsharp"):
            make(case._replace(scale=min(case.scale, 0.05)).build())()  # loads the kernels
        job = make(case.build())
        result = with_peak(job)
        if result.seconds < _LONG or runner.startswith(("OTT", "GeomLoss")):
            result = with_peak(job)
        if result.seconds < _LONG:
            result = result._replace(seconds=min(result.seconds, best_seconds(job)))
        result = result._replace(device=runners.device_of(runner))
    except Exception as error:  # a peer that fails is a result too
        result = Measured(failure=f"failed: {type(error).__name__}", traceback=format_exc())
        print(result.traceback, file=sys.stderr)
    pipe.send(result)


@functools.cache
def checked_out(commit: str) -> list[str]:
    """The folders to import an earlier otsharp from."""
    root = Path(__file__).parents[2]
    folder = root / "results" / commit
    if not folder.exists():
        archive = subprocess.check_output(
            ["git", "archive", commit, "otsharp", "kernels"], cwd=root
        )
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return [str(folder), str(folder / "kernels")]


def measure(case: Case, runner: str, limit: float = 3600) -> Measured:
    needs, _, settings, commit = runners.RUNNERS[runner]
    if missing := [module for module in needs.split() if not importlib.util.find_spec(module)]:
        return Measured(failure=f"skipped: {missing[0]} is not installed")
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    child = context.Process(target=_child, args=(case, runner, theirs))
    try:
        path = [*(checked_out(commit) if commit else ()), *sys.path]
    except (OSError, subprocess.CalledProcessError):
        return Measured(failure=f"skipped: git cannot give the commit {commit}")
    with mock.patch.dict(os.environ, settings), mock.patch.object(sys, "path", path):
        for name in "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE":  # they slow the peers
            os.environ.pop(name, None)
        child.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(limit) else Measured(failure=f"stopped after {limit:.0f} s")
    except EOFError:
        return Measured(failure="failed: its process died")
    finally:
        child.join(5)  # KeOps writes its cache as it exits, and cannot read half of one
        child.kill()
        child.join()


@functools.lru_cache(1)
def _trusted(case: Case) -> tuple[np.ndarray, Workload]:
    problem = case.build()
    return trusted.gradient(problem), problem


def gradient_error(case: Case, gradient: Any) -> float:
    """The worst pair's relative error. NaN if there is no gradient."""
    if gradient is None:
        return np.nan
    truth, problem = _trusted(case)
    if problem.wrt == "x":
        return float(np.linalg.norm(gradient - truth) / np.linalg.norm(truth))
    # On the bins with mass, where the peers have a gradient.
    pairs = zip(np.atleast_2d(gradient), np.atleast_2d(truth), np.atleast_2d(problem.a) > 0)
    return float(np.max([np.std(x[live] - y[live]) / np.std(y[live]) for x, y, live in pairs]))


def is_right(case: Case, error: float) -> bool:
    return bool(error <= _trusted(case)[1].right)


def passes(case: Case) -> str:
    """otsharp's passes over the kernel: the solve's, plus the gradient's for a single pair."""
    from otsharp._solver._schur import Schur  # which a release's process does not have

    problem = case.build()
    solution = otsharp.solve(problem.a, problem.b, problem.cost(), problem.reg, tol=problem.tol)
    if np.ndim(solution.n_iter):
        return f"{solution.n_iter.mean():.0f} a pair"
    with mock.patch.object(Schur, "__init__", autospec=True, side_effect=Schur.__init__) as made:
        solution.grad()
    return f"{solution.n_iter} + {sum(call.args[0].passes for call in made.call_args_list)}"


def cells(case: Case, result: Measured, error: float) -> list[str]:
    """Seconds, peak memory and the gradient's error, for a table."""
    if result.failure:
        return [result.failure, "", ""]
    verdict = "" if result.gradient is None else f"{error:.0e}"
    verdict += " (wrong)" if verdict and not is_right(case, error) else ""
    return [f"{result.seconds:.3g}", f"{result.megabytes:.0f}", verdict]
