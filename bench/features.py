"""Unequal masses, the divergence, three whole programs and large clouds, beside the peers."""

import functools
import runpy
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import ot
from scipy.optimize import linear_sum_assignment

import otsharp

from . import report, workloads
from .speed.measure import Case, best_seconds, measure

EXAMPLES = Path(__file__).parents[1] / "docs/examples"


def once(job: Callable[[], Any]) -> tuple[float, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the peers'; each answer is shown
        start = time.perf_counter()
        answer = job()
        return time.perf_counter() - start, answer


def ott_plan(problem: workloads.Workload, rho: float, passes: int) -> Callable[[], np.ndarray]:
    import jax
    from ott.geometry.geometry import Geometry
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.sinkhorn import Sinkhorn

    jax.config.update("jax_enable_x64", True)
    tau = rho / (rho + problem.reg)
    solver = Sinkhorn(lse_mode=False, threshold=problem.tol, max_iterations=passes)

    def plan(a: Any, b: Any, cost: Any) -> Any:
        return solver(LinearProblem(Geometry(cost, epsilon=problem.reg), a, b, tau, tau)).matrix

    arrays = jax.device_put((problem.a ** (1 / tau), problem.b ** (1 / tau), problem.matrix))
    compiled = jax.jit(plan).lower(*arrays).compile()
    return lambda: np.asarray(compiled(*arrays))


def unbalanced(options: Any) -> Iterator[list[str]]:
    yield ["`unbalanced`", "otsharp, s", "Over balanced", "POT's plan, s", "OTT's plan, s"]
    problem = workloads.build("main", options.seed, options.data, options.scale)
    arguments, passes = (problem.a, problem.b, problem.matrix, problem.reg), 600
    job = functools.partial(otsharp.value_and_grad, *arguments, tol=problem.tol)
    balanced = best_seconds(job)
    for rho in 0.01, 1.0, 100.0:
        ours, plan = (
            best_seconds(functools.partial(job, unbalanced=rho)),
            otsharp.plan(*arguments, unbalanced=rho),
        )
        row = [f"{rho:g}", f"{ours:.2f}", f"{ours / balanced:.2f}×"]
        pot = functools.partial(ot.sinkhorn_unbalanced, *arguments, rho, numItermax=passes)
        for seconds, theirs in map(once, (pot, ott_plan(problem, rho, passes))):
            error = abs(theirs - plan).sum() / plan.sum()
            row.append(
                f"{seconds:.1f}" + (f", and still {error:.0e} off" if not error < 1e-4 else "")
            )
        yield row


def divergence(options: Any) -> Iterator[list[str]]:
    yield ["Workload", "`regularized`, s", "`divergence`, s", "Ratio"]
    for name in "grid", "embed":
        problem = workloads.build(name, options.seed, options.data, options.scale)
        job = functools.partial(
            otsharp.value_and_grad,
            problem.a,
            problem.b,
            problem.cost(),
            problem.reg,
            wrt=problem.wrt,
            tol=problem.tol,
        )
        first, second = (
            best_seconds(functools.partial(job, loss=x)) for x in ("regularized", "divergence")
        )
        yield [f"`{name}`", f"{first:.3f}", f"{second:.3f}", f"{second / first:.1f}×"]


def pot_log_plan(cost: Any) -> Any:
    found = ot.solve_batch(cost, reg=0.05, tol=1e-4, method="log_sinkhorn", grad="autodiff")
    return found.plan.clamp(min=1e-30).log()


def pot_pairs(noise: Any, data: Any) -> tuple[np.ndarray, ...]:
    return np.nonzero(ot.emd([], [], ot.dist(noise.double().numpy(), data.double().numpy())))


def scipy_matched_cost(costs: Any, counts: Any) -> Any:
    import torch

    hosted = zip(costs.detach().numpy(), counts.tolist())
    pairs = [linear_sum_assignment(cost[:, :count]) for cost, count in hosted]
    scenes = torch.repeat_interleave(counts)
    return costs[scenes, *(torch.from_numpy(np.concatenate(x)) for x in zip(*pairs))]


def pot_map(source: np.ndarray, target: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """By its potential, which is what `map` does. Its `transform` takes nearest neighbours."""
    _, log = ot.sinkhorn([], [], ot.dist(source, target), 0.01, stopThr=1e-4 / 45, log=True)
    kernels = (
        np.exp(-ot.dist(part, target) / 0.01) * log["v"] for part in np.array_split(pixels, 300)
    )
    return np.vstack([kernel @ target / kernel.sum(1, keepdims=True) for kernel in kernels])


def programs(options: Any) -> Iterator[list[str]]:
    yield ["Program", "otsharp, s", "The peer, s", "Result", "The peer's result"]
    for name, run, step, theirs in (
        ("matching_layer", "train", "log_plan", pot_log_plan),
        ("flow_matching", "train", "pairs", pot_pairs),
        ("set_prediction", "train", "matched_cost", scipy_matched_cost),
        ("colour_map", "recolour", "fit_and_map", pot_map),
    ):
        example = runpy.run_path(str(EXAMPLES / f"{name}.py"))
        example[run](example[step])  # loads the kernels
        times, results = zip(
            *(once(functools.partial(example[run], x)) for x in (example[step], theirs))
        )
        yield [
            f"[{name}.py](examples/{name}.py)",
            *(f"{x:.2f}" for x in times),
            *(f"{np.ravel(x)[-1]:.3f}" for x in results),
        ]


def large(options: Any) -> Iterator[list[str]]:
    yield ["Points in each cloud", "`reg`", "Seconds", "Peak MB"]
    for times in 1, 10, 100 / 3:
        found = measure(Case("surface", options.seed, None, options.scale * times**2), "otsharp")
        size = times * options.scale**0.5
        yield [
            f"{30_000 * size:,.0f}",
            f"{2e-4 / size:.0e}",
            found.failure or f"{found.seconds:.3g}",
            f"{found.megabytes:.0f}",
        ]


def main() -> None:
    parts = {part.__name__: part for part in (unbalanced, divergence, programs, large)}
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--scale", type=float, default=1.0, help="of the matrices' entries")
    options = parser.parse_args()
    for name in options.only:
        if name == "divergence" and options.data is None:
            print("Skipped divergence: it needs --data.")
            continue
        header, *rows = parts[name](options)
        report.write_table(options.out / f"{name}.md", header, rows)


if __name__ == "__main__":
    raise SystemExit(main())
