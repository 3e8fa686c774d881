"""One 16×16 problem through each way in, beside the benchmark's own call."""

from functools import partial

import torch

import otsharp

from . import report, workloads
from .speed.measure import best_seconds


def main() -> None:
    out = report.parser(__doc__).parse_args().out
    problem, points = workloads.matrix(1, 16, 2, 1e-2), workloads.clouds(1, 16, 2).points
    given = problem.a, problem.b, problem.matrix, problem.reg
    gradient = partial(otsharp.value_and_grad, problem.a, problem.b, tol=problem.tol)
    cloud = otsharp.PointCloud(*points)
    cloud_reg = problem.reg * workloads.cdist(*points, "sqeuclidean").max()
    a, b, cost = map(torch.tensor, given[:3])
    a.requires_grad_()
    calls = {
        "`value_and_grad`": partial(gradient, *given[2:]),
        "`plan`": partial(otsharp.plan, *given),
        "`solve`": partial(otsharp.solve, *given),
        '`wrt="cost"`': partial(gradient, *given[2:], wrt="cost"),
        "a cloud": partial(gradient, cloud, cloud_reg),
        "a grid": partial(gradient, otsharp.Grid((4, 4)), 2 * problem.reg),
        "`unbalanced`": partial(gradient, *given[2:], unbalanced=1.0),
        "`reg=0`": partial(gradient, problem.matrix, 0),
        "PyTorch, forward and backward": lambda: otsharp.sharp(a, b, cost, problem.reg).backward(),
    }
    seconds = dict.fromkeys(calls, 1.0)
    for _ in range(5):  # in turns, so that all meet the same noise
        for name, call in calls.items():
            call()
            seconds[name] = min(seconds[name], best_seconds(call, 0.1))
    first = seconds["`value_and_grad`"]
    rows = [[name, f"{1e3 * x:.2f}", f"{x / first:.1f}"] for name, x in seconds.items()]
    report.write_table(out / "small_calls.md", ["Call", "ms", "Over the first"], rows)


if __name__ == "__main__":
    main()
