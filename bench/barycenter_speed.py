"""Barycenters beside POT's: quality against time on the ellipses, and speed to the same answer."""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import ot
from scipy.spatial.distance import cdist
from tqdm import tqdm

import otsharp

from . import report
from .workloads import grid_nodes, unit_mass

REG, SAME = 1e-3, 1e-4  # two barycenters within SAME in the 1-norm are the same answer
PARTS = ["quality", "free", "speed"]
PATIENCE = 12  # seconds for one run, after which no tighter tolerance is tried
Method = Callable[..., np.ndarray]


def timed(job: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # POT's; every answer is checked
        start = time.perf_counter()
        histogram = np.ravel(job())
        return time.perf_counter() - start, histogram


def pot_methods(inputs: np.ndarray, cost: np.ndarray) -> dict[str, Method]:
    columns, methods = inputs.reshape(len(inputs), -1).T.copy(), {}
    for method in "sinkhorn", "sinkhorn_stabilized":
        methods[f"`barycenter`, {method}"] = functools.partial(
            ot.bregman.barycenter, columns, cost, REG, method=method
        )
    for method in ("sinkhorn", "sinkhorn_log") if inputs.ndim == 3 else ():
        # Its grid includes both ends, so its unit of length differs.
        reg = REG * (len(inputs[0]) / (len(inputs[0]) - 1)) ** 2
        methods[f"`convolutional_barycenter2d`, {method}"] = functools.partial(
            ot.bregman.convolutional_barycenter2d, inputs, reg, method=method
        )
    return methods


def race(name: str, inputs: np.ndarray, cost: Any, matrix: np.ndarray) -> list[list[str]]:
    """Each method at the loosest of its tolerances that gives the same answer."""

    def ours(stopThr: float) -> np.ndarray:
        return otsharp.barycenter(inputs, cost, REG, loss="regularized", tol=stopThr).histogram

    truth, rows, base = ours(1e-10).ravel(), [], np.nan
    for label, method in tqdm({"otsharp": ours, **pot_methods(inputs, matrix)}.items(), name):
        for threshold in 10.0 ** -np.arange(3, 11):
            seconds, histogram = timed(functools.partial(method, stopThr=threshold))
            gap = abs(histogram - truth).sum()
            if not gap > SAME or seconds > PATIENCE:
                break
        base = seconds if method is ours else base
        ratio = f"{seconds / base:.1f}×"
        if not gap <= SAME:
            ratio = f"not there after {ratio}"
        rows.append([name, label, f"{seconds:.3g}", f"{gap:.0e}", ratio])
    return rows


def quality(images: np.ndarray, grid: otsharp.Grid, matrix: np.ndarray, out: Any) -> None:
    columns = images.reshape(len(images), -1).T.copy()
    jobs = {
        "otsharp sharp": lambda: otsharp.barycenter(images, grid, REG).histogram,
        "otsharp regularized": lambda: (
            otsharp.barycenter(images, grid, REG, None, "regularized").histogram
        ),
        "otsharp debiased": lambda: (
            otsharp.barycenter(images, grid, REG, None, "divergence").histogram
        ),
        "POT entropic": lambda: ot.bregman.barycenter(columns, matrix, REG),
        "POT debiased": lambda: ot.bregman.barycenter_debiased(columns, matrix, REG),
    }
    rows, (canvas, axes) = [], report.figure(1, len(jobs), size=(2.3 * len(jobs), 2.8))
    for axis, (name, job) in zip(axes, tqdm(jobs.items())):
        seconds, histogram = timed(job)
        total = np.nan
        if np.isfinite(histogram).all():
            total = sum(report.exact_cost(histogram, image, matrix) for image in images)
        debiased = otsharp.divergence(
            histogram / histogram.sum(), images, grid, REG, tol=1e-6
        ).sum()
        rows.append([name, f"{total:.5f}", f"{debiased:.5f}", f"{seconds:.2f}"])
        axis.imshow(histogram.reshape(grid.shape), "gray_r")
        axis.set(title=name, xlabel=f"{total:.5f} in {seconds:.1f} s", xticks=[], yticks=[])
    report.write_table(
        out / "barycenter_quality.md",
        ["Method", "Exact objective", "Under the divergence", "Seconds"],
        rows,
    )
    report.save(canvas, out / "barycenter_quality.png")


def free_support(images: np.ndarray, out: Any, size: int = 2000, reg: float = 1e-4) -> None:
    nodes = grid_nodes((60, 60), 1 / 60)
    clouds, masses = [nodes[x.ravel() > 0] for x in images], [x[x > 0] for x in images]
    start = np.random.default_rng(1).permutation(np.vstack(clouds * 2))[:size]
    jobs = {
        "otsharp sharp": lambda: otsharp.cloud_barycenter(clouds, reg, masses, size=size).points,
        "otsharp regularized": lambda: (
            otsharp.cloud_barycenter(clouds, reg, masses, None, size, "regularized").points
        ),
        "POT exact": lambda: ot.lp.free_support_barycenter(clouds, masses, start),
        "POT entropic, at `reg` 1e-3 and 10 steps": lambda: (
            ot.bregman.free_support_sinkhorn_barycenter(
                clouds, masses, start, 10 * reg, numItermax=10
            )
        ),
    }
    rows = []
    for name, job in jobs.items():
        seconds, points = timed(job)
        costs = (cdist(points.reshape(-1, 2), cloud, "sqeuclidean") for cloud in clouds)
        total = sum(report.exact_cost(np.ones(size), b, cost) for b, cost in zip(masses, costs))
        rows.append([name, f"{total:.5f}", f"{seconds:.1f}"])
    report.write_table(out / "free_support.md", ["Method", "Exact objective", "Seconds"], rows)


def main() -> None:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args()
    rng = np.random.default_rng(1)
    points = rng.random((2000, 2))
    bumps = unit_mass(np.exp(-cdist(rng.random((10, 2)), points, "sqeuclidean") / 0.05))
    races = {"dense 2000²": (bumps, *[cdist(points, points, "sqeuclidean")] * 2)}
    if report.has(options.data, "ellipses"):
        images = report.load(options.data, "ellipses")["images"].astype(float)
        images /= images.sum(axis=(1, 2), keepdims=True)
        grid = otsharp.Grid((60, 60), 1 / 60)
        matrix = cdist(*[grid_nodes(grid.shape, 1 / 60)] * 2, "sqeuclidean")
        races["ellipses"] = images, grid, matrix
        otsharp.barycenter(images[:2], grid, REG, tol=0.1)  # loads the kernels
        if "quality" in options.only:
            quality(images, grid, matrix, options.out)
        if "free" in options.only:
            free_support(images, options.out)
    else:
        print("Skipped the ellipses: they need ellipses.npz in --data.")
    if "speed" in options.only:
        rows = [row for name, problem in races.items() for row in race(name, *problem)]
        header = ["Problem", "Method", "Seconds", "Distance from the answer", "Time over otsharp's"]
        report.write_table(options.out / "barycenter_speed.md", header, rows)


if __name__ == "__main__":
    raise SystemExit(main())
