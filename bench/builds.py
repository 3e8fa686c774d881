"""The speed of each build of the kernels, over that of Numba's own compilation for this machine."""

import contextlib
import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from otsharp_kernels import _built

from . import programs, report, workloads
from .speed.measure import best_seconds
from .speed.runners import run_otsharp

_ROUNDS = 2  # of each origin in turn, so that a slow moment of the machine hits them alike
_SECONDS = 0.3  # of repeats in each
_SIDE = 30  # of the programs, whose bins are its square
_PROGRAMS = [name for name in programs.NAMES if name != "Dask"]


def _job(name: str, data: Path | None) -> Callable[[], Any]:
    if name in _PROGRAMS:
        return programs.build(name, np, _SIDE)
    return run_otsharp(workloads.build(name, 1, data))


def _seconds(name: str, data: Path | None) -> float:
    return best_seconds(_job(name, data), _SECONDS)


def _process_with(kernels: str) -> ProcessPoolExecutor:
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with mock.patch.dict(os.environ, OTSHARP_KERNELS=kernels):
        pool.submit(int).result()  # which starts it
    return pool


def main() -> None:
    parser = report.parser(__doc__, data=True)
    every = *workloads.NAMES, *_PROGRAMS
    parser.add_argument("--workloads", nargs="+", choices=every, default=every)
    options = parser.parse_args()
    targets = [target for target, runs_here in _built.targets.items() if runs_here]
    rows = []
    with contextlib.ExitStack() as stack:
        pools = [stack.enter_context(_process_with(kernels)) for kernels in ("numba", *targets)]
        for name in options.workloads:
            if name not in _PROGRAMS and not workloads.can_build(name, options.data):
                print(f"Skipped {name}: it needs --data.")
                continue
            rounds = [
                [pool.submit(_seconds, name, options.data).result() for pool in pools]
                for _ in range(_ROUNDS)
            ]
            own, *built = np.min(rounds, axis=0)
            rows.append([name, f"{own:.3g}", *(f"{own / seconds:.2f}" for seconds in built)])
    print(report.machine())
    report.write_table(options.out / "builds.md", ["Workload", "Numba, s", *targets], rows)


if __name__ == "__main__":
    raise SystemExit(main())
