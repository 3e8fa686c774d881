"""Draw hard problems, and check every answer against an oracle."""

import argparse
import collections
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from tqdm import tqdm

import otsharp

from .draws import KINDS
from .judge import BARYCENTERS, verdict_of


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=5000)
    parser.add_argument("--seed", type=int, default=0, help="of the first problem")
    every = *KINDS, "barycenter", "cloud_barycenter", "hessian", "gromov", "laws"
    parser.add_argument("--kinds", nargs="+", choices=every, default=every)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    backends = otsharp.available_backends()
    seeds = range(options.seed, options.seed + options.count)
    kinds = options.kinds
    tasks = [(k, kinds[k % len(kinds)], backends[k // len(kinds) % len(backends)]) for k in seeds]
    drawn, converged, wrong = (collections.Counter[str]() for _ in range(3))
    ratios = collections.defaultdict(list)
    os.environ["OMP_NUM_THREADS"] = "1"  # each job has a core
    # Spawned, because CUDA does not survive a fork.
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        for group, done, found, errors, label in tqdm(
            pool.map(verdict_of, tasks), total=len(tasks), disable=None
        ):
            for key, error in errors.items():
                ratios[group, "cost" if key == "dM" else "points"].append(error)
            drawn[group] += 1
            converged[group] += done
            wrong[group] += bool(found)
            if found or not done:
                tqdm.write(f"{label}: {'; '.join(found) or 'warned'}")
    print("| Problems | Drawn | Converged | Silently wrong, or NaN |\n|---|--:|--:|--:|")
    for group in sorted(drawn, reverse=True):
        print(f"| {group} | {drawn[group]} | {converged[group]} | {wrong[group]} |")
    print("\n| Problems | Gradient in | Median | 90% | 99% |\n|---|---|--:|--:|--:|")
    for key in sorted(ratios, reverse=True):
        cells = (f"{x:.2g}" for x in np.quantile(ratios[key], [0.5, 0.9, 0.99]))
        print(f"| {' | '.join((*key, *cells))} |")
    usual = "float64, reg ≥ 1e-4 of the range", "float64, `wasserstein`", BARYCENTERS
    return int(wrong.total() > 0 or any(converged[x] < 0.999 * drawn[x] for x in usual))


if __name__ == "__main__":
    raise SystemExit(main())
