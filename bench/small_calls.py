"""Small problems through each way in, beside the last release and beside POT."""

import contextlib
import functools
import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import ot
import torch

import otsharp

from . import report, workloads
from .speed.measure import best_seconds, checked_out
from .speed.runners import RELEASE

SIZES = 5, 10, 20, 30, 50, 100, 200, 500
EASY = 0.1  # a reg, over the cost's range
_ROUNDS = 5  # all calls take turns, so that they meet the same noise
_SECONDS = 0.1  # of repeats, for each call in each round


@functools.cache
def calls() -> dict[str, Callable[[], Any]]:
    """On one 16×16 problem."""
    problem = workloads.matrix(1, 16, 2, 1e-2)
    a, b, matrix, reg = problem.a, problem.b, problem.matrix, problem.reg
    gradient = partial(otsharp.value_and_grad, a, b, tol=problem.tol)
    points = workloads.clouds(1, 16, 2).points
    cloud_reg = reg * workloads.cdist(*points, "sqeuclidean").max()
    tensors = torch.tensor(a, requires_grad=True), torch.tensor(b), torch.tensor(matrix)
    return {
        "`value_and_grad`": partial(gradient, matrix, reg),
        "`plan`": partial(otsharp.plan, a, b, matrix, reg),
        "`solve(...).plan`": lambda: otsharp.solve(a, b, matrix, reg).plan,
        "`solve(...).plan` at `reg=0`": lambda: otsharp.solve(a, b, matrix, 0).plan,
        '`wrt="cost"`': partial(gradient, matrix, reg, wrt="cost"),
        "a cloud": partial(gradient, otsharp.PointCloud(*points), cloud_reg),
        "a grid": partial(gradient, otsharp.Grid((4, 4)), 2 * reg),
        "`unbalanced`": partial(gradient, matrix, reg, unbalanced=1.0),
        "`reg=0`": partial(gradient, matrix, 0),
        "PyTorch, forward and backward": lambda: otsharp.sharp(*tensors, reg).backward(),
    }


def seconds_of(name: str) -> float:
    return best_seconds(calls()[name], _SECONDS)


def compile_release() -> None:
    """It would otherwise run small calls on a stand-in, while it compiles."""
    from otsharp.__main__ import main

    with contextlib.redirect_stdout(None):
        main(["--compile"])


def python_calls(call: Callable[[], Any]) -> int:
    events: list[str] = []
    sys.setprofile(lambda frame, event, argument: events.append(event))
    try:
        call()
    finally:
        sys.setprofile(None)
    return events.count("call")


def beside_release() -> list[list[str]]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as release:
        with mock.patch.object(sys, "path", [*checked_out(RELEASE), *sys.path]):
            release.submit(compile_release).result()
        rounds = [
            [(seconds_of(name), release.submit(seconds_of, name).result()) for name in calls()]
            for _ in range(_ROUNDS)
        ]
    return [
        [name, f"{1e6 * ours:.0f}", str(python_calls(call)), f"{theirs / ours:.1f}×"]
        for (name, call), (ours, theirs) in zip(calls().items(), np.min(rounds, axis=0))
    ]


def beside_pot(size: int) -> list[str]:
    """POT's time over ours, for the exact plan and for an entropic one."""
    problem = workloads.matrix(1, size, 2, EASY)
    given = problem.a, problem.b, problem.matrix
    rivals = [
        (partial(ot.emd, *given), partial(otsharp.plan, *given, 0)),
        (partial(ot.sinkhorn, *given, problem.reg), partial(otsharp.plan, *given, problem.reg)),
    ]
    rounds = [
        [[best_seconds(call, _SECONDS) for call in pair] for pair in rivals] for _ in range(_ROUNDS)
    ]
    return [str(size), *(f"{theirs / ours:.2f}×" for theirs, ours in np.min(rounds, axis=0))]


def main() -> None:
    out = report.parser(__doc__).parse_args().out
    header = ["Call", "µs", "Python calls", "Speed-up over 0.3"]
    report.write_table(out / "small_calls.md", header, beside_release())
    header = ["Bins", "Over `ot.emd`", "Over `ot.sinkhorn`"]
    report.write_table(out / "small_plans.md", header, [beside_pot(size) for size in SIZES])


if __name__ == "__main__":
    main()
