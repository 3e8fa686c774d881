"""The exact value and its sparse plan, beside POT's simplex, SciPy and lap."""

import contextlib
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import ot
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import otsharp

from . import report, workloads
from .speed.measure import best_seconds, with_peak
from .workloads import Workload, unit_mass

_LONG = 2.0  # seconds, from which a peer is run only once


def pairing(seed: int, data: Path) -> Workload:
    """Flow matching: a minibatch of noise against one of digits."""
    digits = workloads.embeddings(seed, data, 256)
    noise = np.random.default_rng(seed).normal(size=(256, 784)) / 28
    cost = cdist(noise, digits.points[0], "sqeuclidean").astype(np.float32)
    return Workload(digits.a, digits.b, 0.0, matrix=cost)


def words(seed: int, data: Path) -> Workload:
    """2000 pairs of documents of 10 to 60 distinct words with their counts, padded to 60."""
    rng = np.random.default_rng(seed)
    topics = 1.5 * rng.normal(size=(40, 50))
    vocabulary = rng.normal(size=(5000, 50)) + topics[rng.integers(40, size=5000)]
    first, second = vocabulary[rng.integers(5000, size=(2, 2000, 60))]
    lengths = rng.integers(10, 61, size=(2, 2000, 1))
    a, b = unit_mass((np.arange(60) < lengths) * rng.geometric(0.6, (2, 2000, 60)))
    return Workload(a, b, 0.0, matrix=np.array([*map(cdist, first, second)]))


# For each: how to build it, and the data that it needs.
WORKLOADS: dict[str, tuple[Callable[[int, Path], Workload], str | None]] = {
    "speck": (lambda seed, data: workloads.matrix(seed, 20, 2, 0.0), None),
    "pairing": (pairing, "mnist_test"),
    "words": (words, None),
    "middle": (lambda seed, data: workloads.matrix(seed, 500, 2, 0.0), None),
    "large": (lambda seed, data: workloads.matrix(seed, 4000, 3, 0.0), None),
    "scan": (lambda seed, data: workloads.surfaces(seed, 10_000, 0.0), None),
    "pixels": (lambda seed, data: workloads.image_pair(seed, data, 64), "dotmark"),
}


def ours(problem: Workload) -> Callable[[], Any]:
    cost = problem.cost()

    def job() -> np.ndarray:
        found = otsharp.solve(problem.a, problem.b, cost, 0)
        return found.sharp + 0 * found.entries[2][..., 0]

    return job


def peers(name: str, problem: Workload) -> dict[str, Callable[[], Any]]:
    """Each gives the value. The matrix is built beforehand."""
    a, b, cost = problem.a, problem.b, problem.dense()
    emd2 = functools.partial(ot.emd2, numItermax=10**9)
    if cost.ndim == 3:
        parts = [(p[p > 0], q[q > 0], x[np.ix_(p > 0, q > 0)]) for p, q, x in zip(a, b, cost)]
        return {"`ot.emd2` in a loop": lambda: [emd2(*part) for part in parts]}
    found = {"`ot.emd2`": lambda: emd2(a, b, cost)}
    if name == "pairing":
        found["`linear_sum_assignment`"] = lambda: cost[linear_sum_assignment(cost)].mean()
        with contextlib.suppress(ImportError):
            import lap

            found["`lap.lapjv`"] = lambda: lap.lapjv(cost)[0] / len(cost)
    return found


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    value = job()
    seconds = time.perf_counter() - start
    return seconds if seconds > _LONG else best_seconds(job, 1.0), value


def beside_peers(options: Any) -> bool:
    rows, agreed = [], True
    for name in options.workloads:
        build, needs = WORKLOADS[name]
        if needs and not report.has(options.data, needs):
            continue
        job = ours(problem := build(options.seed, options.data))
        job()
        seconds, value = timed(job)
        for peer, theirs in peers(name, problem).items():
            their_seconds, wanted = timed(theirs)
            agreed &= np.allclose(value, wanted, rtol=1e3 * np.finfo(value.dtype).eps, atol=0)
            times = (
                f"{seconds:.3g}",
                peer,
                f"{their_seconds:.3g}",
                f"{their_seconds / seconds:.2f}×",
            )
            rows.append([f"`{name}`", *times])
    header = "Workload", "otsharp, s", "Beside", "Its seconds", "Times faster"
    report.write_table(options.out / "exact.md", header, rows)
    return agreed


def images(options: Any) -> bool:
    """One pair of each class, in squared pixels. Whether each has the published digits."""
    stored, rows, times, agreed = report.load(options.data, "dotmark"), [], [], True
    rng = np.random.default_rng(options.seed)
    for k, name in enumerate(stored["class_names"]):
        pair, values, seconds = np.sort(rng.choice(10, 2, replace=False)), [], []
        for side in 32, 64, 128:
            a, b = unit_mass(stored[f"images{side}"][k, pair].reshape(2, -1) + 1.0)
            start = time.perf_counter()
            value = otsharp.sharp(a, b, otsharp.Grid((side, side), 1.0), 0)
            seconds.append(time.perf_counter() - start)
            values.append(f"{value:.5g}")
            if f"published_cost{side}" in stored:  # to three digits, for a mass of so many units
                total, unit = stored[f"published_cost{side}"][k, *pair], 100_001 * side**2
                agreed &= abs(value * unit - total) <= 10.0 ** (np.floor(np.log10(total)) - 2) / 2
                values[-1] += f" ({total / unit:.4g})"
        rows.append([name, *values, *(f"{x:.2f}" for x in seconds[1:])])
        times.append(seconds[1:])
    rows.append(["**Median**", "", "", "", *(f"**{x:.2f}**" for x in np.median(times, axis=0))])
    header = "Class", *(f"{side}²" for side in (32, 64, 128)), "64², s", "128², s"
    report.write_table(options.out / "exact_images.md", header, rows)
    return agreed


def growth(options: Any) -> None:
    rows = []
    for size in 10_000, 100_000:
        measured = with_peak(ours(workloads.surfaces(options.seed, size, 0.0)))
        rows.append([f"{size:,}", f"{measured.seconds:.3g}", f"{measured.megabytes:.0f}"])
    report.write_table(options.out / "exact_growth.md", ["Points", "Seconds", "Peak MB"], rows)


def main() -> int:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--workloads", nargs="*", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument(
        "--also", nargs="*", choices=["images", "growth"], default=["images", "growth"]
    )
    parser.add_argument("--seed", type=int, default=2)
    options = parser.parse_args()
    agreed = beside_peers(options)
    if "images" in options.also and report.has(options.data, "dotmark"):
        agreed &= images(options)
    if "growth" in options.also:
        growth(options)
    return int(not agreed)


if __name__ == "__main__":
    raise SystemExit(main())
