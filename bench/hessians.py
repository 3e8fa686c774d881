"""One Hessian product beside the value and gradient, and beside POT's unrolled iterations.

Each product starts from nothing, so it includes the solve and the gradient.
"""

import multiprocessing
from collections.abc import Callable
from typing import Any

import numpy as np
import ot
import torch

import otsharp

from . import report, workloads
from .speed.measure import best_seconds, with_peak

_PROBLEMS = {
    "`easy`": lambda: workloads.matrix(1, 2000, 2, 1e-2),
    "`cloud`": lambda: workloads.clouds(1, 10_000, 3),
}


def _jobs(problem: workloads.Workload, wrt: str) -> dict[str, Callable[[], Any]]:
    a, b, cost, reg, tol = problem.a, problem.b, problem.cost(), problem.reg, problem.tol
    given = {"a": a, "b": b, "cost": cost, "x": getattr(cost, "x", None)}[wrt]
    way = np.random.default_rng(0).normal(size=given.shape)
    way = given * (way - way @ given) if wrt in ("a", "b") else way

    def twice(loss: Callable[..., Any]) -> Callable[[], Any]:
        def job() -> np.ndarray:
            leaf = torch.from_numpy(given).requires_grad_()
            moved = otsharp.PointCloud(leaf, cost.y) if wrt == "x" else leaf
            arrays = {"a": a, "b": b, "cost": cost, wrt.replace("x", "cost"): moved}.values()
            (first,) = torch.autograd.grad(loss(*arrays), leaf, create_graph=True)
            return torch.autograd.grad(first, leaf, torch.from_numpy(way))[0].numpy()

        return job

    def unrolled(*arrays: Any) -> Any:
        limits = {"stopThr": tol / len(b) ** 0.5, "numItermax": 10_000}
        return ot.sinkhorn2(*map(torch.as_tensor, arrays), reg, **limits)

    return {
        "gradient": lambda: otsharp.value_and_grad(a, b, cost, reg, wrt=wrt, tol=tol)[1],
        "hvp": lambda: otsharp.solve(a, b, cost, reg, tol=tol).hvp(way, wrt=wrt),
        "PyTorch": twice(lambda *arrays: otsharp.sharp(*arrays, reg, tol=tol)),
        "POT": twice(unrolled),
    }


def _measure(name: str, wrt: str, runner: str) -> tuple[float, float, np.ndarray]:
    """The seconds, the peak megabytes beyond a small call's, and the result."""
    _jobs(workloads.clouds(1, 600, 3) if wrt == "x" else workloads.matrix(1, 600, 2, 1e-2), wrt)[
        runner
    ]()
    job = _jobs(_PROBLEMS[name](), wrt)[runner]
    _, used, found, *_ = with_peak(job)
    return best_seconds(job, 3.0), used, found - found.mean()


def main() -> int:
    out = report.parser(__doc__).parse_args().out
    rows, worst = [], 0.0
    cases = ("`easy`", "a"), ("`easy`", "cost"), ("`cloud`", "a"), ("`cloud`", "x")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name, wrt in cases:
            runners = ["gradient", "hvp", "PyTorch", *["POT"] * ((name, wrt) == cases[0])]
            found = [pool.apply(_measure, (name, wrt, runner)) for runner in runners]
            cells = [f"{x / found[0][0]:.1f}×, {size:.0f} MB" for x, size, _ in found[1:]]
            rows.append([name, f"`{wrt}`", f"{found[0][0]:.3g}", *cells, ""][:6])
            wanted = found[1][2]
            worst = max(
                worst, *(np.linalg.norm(x[2] - wanted) / np.linalg.norm(wanted) for x in found[2:])
            )
    header = "Workload", "In", "Value and gradient, s", "`hvp`", "PyTorch", "POT in PyTorch"
    report.write_table(out / "hessians.md", header, rows)
    print(f"The products differ by at most {worst:.1e}, relative.")
    return int(not worst < 1e-2)


if __name__ == "__main__":
    raise SystemExit(main())
