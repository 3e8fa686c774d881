"""`wasserstein` beside POT's network simplex: on DOTmark's images, and on dense matrices."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from tqdm import tqdm

import otsharp

from . import report, workloads
from .features import once


def images(options: Any) -> Iterator[list[str]]:
    yield ["Class", "64², s", "`ot.emd2`, s", "Times faster", "128², s", "Bounds", "Published"]
    stored, rng = report.load(options.data, "dotmark"), np.random.default_rng(options.seed)
    timed = []
    nodes = workloads.grid_nodes((64, 64))
    matrix = workloads.cdist(nodes, nodes, "sqeuclidean")
    for k, name in enumerate(tqdm(stored["class_names"], disable=None)):
        pair, found = np.sort(rng.choice(10, 2, replace=False)), {}
        for side in 64, 128:
            a, b = workloads.unit_mass(stored[f"images{side}"][k, pair].reshape(2, -1) + 1.0)
            job = functools.partial(otsharp.wasserstein, a, b, otsharp.Grid((side, side), 1.0))
            found[side] = min(once(job), once(job), key=lambda run: run[0])
            if side == 64:
                theirs, exact = once(functools.partial(report.exact_cost, a, b, matrix))
        (ours, small), (seconds, large) = found.values()
        if not (small.lower <= exact <= small.upper and small.converged and large.converged):
            raise SystemExit(f"{name}: the bounds are wrong or wide.")
        published, unit = "none", 100_001 * 128**2
        if "published_cost128" in stored:
            total = stored["published_cost128"][k, *pair]
            digit = 10.0 ** (np.floor(np.log10(total)) - 2)
            agrees = large.lower * unit - digit / 2 <= total <= large.upper * unit + digit / 2
            published = f"{total / unit:.4g}" + " (differs)" * (not agrees)
        timed.append([ours, theirs, theirs / ours, seconds])
        bounds = f"{large.lower:.5g} to {large.upper:.5g}"
        yield [name, *(f"{x:.3g}" for x in timed[-1]), bounds, published]
    yield ["**Median**", *(f"**{x:.3g}**" for x in np.median(timed, axis=0)), "", ""]


def matrices(options: Any) -> Iterator[list[str]]:
    yield ["Points", "Dimension", "otsharp, s", "`ot.emd2`, s"]
    for size, dimension in [(n, 2) for n in (30, 100, 300, 1000, 4000)] + [(1000, 20), (4000, 20)]:
        problem = workloads.matrix(options.seed, round(size * options.scale), dimension, 1.0)
        arguments = problem.a, problem.b, problem.matrix
        jobs = (functools.partial(x, *arguments) for x in (otsharp.wasserstein, report.exact_cost))
        times = (min(once(job)[0], once(job)[0]) for job in jobs)
        yield [str(len(problem.a)), str(dimension), *(f"{x:.2g}" for x in times)]


def small_reg(options: Any) -> Iterator[list[str]]:
    yield ["`reg` over the range", "Seconds", "Passes"]
    for reg in 1e-3, 1e-4, 1e-5, 1e-6, 1e-7:
        runs = []
        for seed in range(options.seed, options.seed + 5):
            problem = workloads.matrix(seed, round(1000 * options.scale), 2, reg)
            job = functools.partial(
                otsharp.solve, problem.a, problem.b, problem.matrix, reg, tol=1e-6
            )
            runs.append(min((seconds, int(x.n_iter)) for seconds, x in map(once, [job] * 3)))
        yield [f"{reg:.0e}", *(f"{x:.3g}" for x in np.median(runs, axis=0))]


def main() -> None:
    parts = {part.__name__: part for part in (images, matrices, small_reg)}
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--scale", type=float, default=1.0, help="of the matrices' sides")
    options = parser.parse_args()
    for name in options.only:
        if name == "images" and not report.has(options.data, "dotmark"):
            print("Skipped the images: they need dotmark.npz in --data.")
            continue
        header, *rows = parts[name](options)
        report.write_table(options.out / f"wasserstein_{name}.md", header, rows)


if __name__ == "__main__":
    raise SystemExit(main())
