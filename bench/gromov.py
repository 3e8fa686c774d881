"""Gromov-Wasserstein beside POT and OTT, in time and in the objective that each reaches."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import ot
from scipy.spatial.distance import cdist
from scipy.special import xlogy
from scipy.stats import ortho_group

import otsharp
from otsharp import PointCloud

from . import report, workloads
from .speed.measure import best_seconds, with_peak


class Alignment(NamedTuple):
    """Between equal masses. The matrices have a batch axis."""

    within_x: np.ndarray
    within_y: np.ndarray
    reg: float = 0.0
    cost: np.ndarray | None = None
    points: tuple[np.ndarray, np.ndarray] | None = None

    def objective(self, plans: np.ndarray) -> float:
        """The mean over the batch, by one formula for every library's plans."""
        x, y, plans = (
            self.within_x,
            self.within_y,
            np.reshape(plans, (len(self.within_x), -1, self.within_y.shape[1])),
        )
        a, b = plans.sum(2), plans.sum(1)
        found = sum(np.vecdot(p, np.vecdot(z**2, p[:, None])) for z, p in ((x, a), (y, b)))
        found = found - 2 * (x @ plans @ y.mT * plans).sum((1, 2))
        found = found if self.cost is None else (found + (self.cost * plans).sum((1, 2))) / 2
        return float(np.mean(found + self.reg * (xlogy(plans, plans) - plans).sum((1, 2))))


def drawings(seed: int, data: Path) -> Alignment:
    """All 190 pairs of 20 drawings, each as the distances among 100 points of its ink."""
    rng, images = np.random.default_rng(seed), report.load(data, "quickdraw")["images"]
    ink = workloads.unit_mass(1.0 * rng.choice(images.reshape(-1, 784), 20, replace=False))
    places = np.array([np.unravel_index(rng.choice(784, 100, p=x), (28, 28)) for x in ink]).mT
    matrices = np.array([cdist(x, x) for x in (places + rng.random(places.shape)) / 28])
    return Alignment(*(matrices[k] for k in np.triu_indices(20, 1)))


def slices(seed: int, data: Path) -> Alignment:
    """Two sections of 1500 spots each, with noisy features that vary smoothly with the place."""
    rng = np.random.default_rng(seed)
    places, frequencies = rng.random((2, 1500, 2)), rng.normal(0, 6, (2, 20))
    features = np.sin(places @ frequencies) + rng.normal(0, 0.7, (2, 1500, 20))
    cost = cdist(*features, "sqeuclidean") / 400
    return Alignment(*(cdist(x, x)[None] for x in places), cost=cost[None])


def views(seed: int, data: Path) -> Alignment:
    """Two samples of 2000 from one population, seen with noise in 8 and in 12 dimensions."""
    rng, clouds = np.random.default_rng(seed), []
    population = rng.permutation(workloads.cells(seed, data, 4000).points[0][:, -6:])
    for sample, d in zip(np.split(population, 2), (8, 12)):
        seen = sample @ ortho_group.rvs(d, random_state=rng)[:6] + rng.normal(0, 0.1, (2000, d))
        clouds.append(seen / np.sqrt(2 * seen.var(axis=0).sum()))
    return Alignment(
        *(cdist(x, x, "sqeuclidean")[None] for x in clouds), 0.05, points=tuple(clouds)
    )


def ours(problem: Alignment, as_points: bool = False, starts: int | None = None) -> np.ndarray:
    within = [PointCloud(x, x) for x in problem.points] if as_points else problem[:2]
    tol = 1e-6 if problem.reg else None
    return otsharp.gromov(None, None, *within, problem.reg, problem.cost, 0.5, starts, tol=tol).plan


def pot(problem: Alignment) -> np.ndarray:
    solve = ot.gromov.gromov_wasserstein
    if problem.reg:
        solve = functools.partial(
            ot.gromov.entropic_gromov_wasserstein, epsilon=problem.reg, tol=1e-6
        )
    elif problem.cost is not None:
        solve = functools.partial(ot.gromov.fused_gromov_wasserstein, problem.cost[0])
    return np.array([*map(solve, *problem[:2])])


@functools.cache
def _ott_plan(reg: float) -> Callable[..., Any]:
    import jax
    from ott.geometry.pointcloud import PointCloud as Geometry
    from ott.solvers import quadratic

    # Its linear cost is half of the gradient.
    return jax.jit(lambda x, y: quadratic.solve(Geometry(x), Geometry(y), epsilon=reg / 2).matrix)


def ott(problem: Alignment) -> np.ndarray:
    return np.asarray(_ott_plan(problem.reg)(*problem.points), float)


def large_clouds(size: int) -> list[str]:
    """Two samples of a bent, uneven surface, one of them turned, at reg = 0."""
    rng = np.random.default_rng(1)
    u, v = rng.beta(2, 3, (2, size)), rng.beta(3, 2, (2, size))
    x, y = np.stack([u, 0.6 * v, 0.4 * np.sin(3 * u) * v], axis=2)
    y = y @ ortho_group.rvs(3, random_state=rng)
    job = functools.partial(
        otsharp.gromov, None, None, PointCloud(x, x), PointCloud(y, y), 0, tol=1e-5
    )
    seconds, megabytes, found = with_peak(job)[:3]
    return [
        f"{size:,}",
        f"{seconds:.0f}",
        f"{megabytes:.0f}",
        f"{found.n_iter}",
        f"{found.sharp:.2g}",
    ]


def main() -> int:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--seed", type=int, default=1)
    names = "drawings", "slices", "views", "clouds"
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    options, rows = parser.parse_args(), []
    for build in (x for x in (drawings, slices, views) if x.__name__ in options.only):
        problem, start = build(options.seed, options.data), time.perf_counter()
        plans, theirs = pot(problem), time.perf_counter() - start
        theirs = theirs if problem.reg else best_seconds(functools.partial(pot, problem), 6.0)
        rows.append(
            [f"`{build.__name__}`", "POT", f"{theirs:.2f}", "", f"{problem.objective(plans):.6f}"]
        )
        jobs = {"otsharp": functools.partial(ours, problem)}
        jobs["otsharp, with `starts=1`"] = functools.partial(ours, problem, False, 1)
        if problem.points:
            jobs["otsharp, on the points"] = functools.partial(ours, problem, True)
            jobs["OTT, on the points"] = functools.partial(ott, problem)
        for name, job in jobs.items():
            objective, seconds = problem.objective(job()), best_seconds(job, 3.0)
            rows.append(
                ["", name, f"{seconds:.2f}", f"{theirs / seconds:.1f}×", f"{objective:.6f}"]
            )
    report.write_table(
        options.out / "gromov.md", ["Workload", "Library", "Seconds", "Speed-up", "Objective"], rows
    )
    if "clouds" in options.only:
        rows = [large_clouds(size) for size in (5000, 50_000)]
        header = ["Points", "Seconds", "Peak MB", "Steps", "`sharp`"]
        report.write_table(options.out / "gromov_clouds.md", header, rows)
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
