"""Sparse costs: neighbour graphs of two sizes, and 1% patterns beside their dense matrices."""

import functools

import numpy as np
from scipy.sparse import csr_array, random_array
from scipy.spatial import KDTree

import otsharp

from . import report
from .speed.measure import best_seconds, with_peak


def graph(n: int, k: int) -> tuple[np.ndarray, np.ndarray, csr_array, float]:
    """From points in a square to their k nearest of others, and the mean squared distance.

    The masses are the marginals of a random plan on those pairs, so that the problem has one.
    """
    rng = np.random.default_rng(1)
    # In the order of a tree's leaves, so that neighbours are near in memory too.
    x, y = (z[KDTree(z).indices] for z in rng.random((2, n, 2)))
    distances, columns = KDTree(y).query(x, k, workers=-1)
    flows = rng.random((n, k)) / (n * k / 2)
    cost = csr_array((distances.ravel() ** 2, columns.ravel(), np.arange(n + 1) * k), (n, n))
    cost.sort_indices()
    return flows.sum(1), np.bincount(columns.ravel(), flows.ravel(), n), cost, cost.data.mean()


def scattered(n: int, k: int) -> tuple[np.ndarray, np.ndarray, csr_array, float]:
    """Equal masses, and about k pairs in each row at random."""
    cost = random_array((n, n), density=k / n, format="csr", random_state=np.random.default_rng(1))
    return np.ones(n), np.ones(n), cost, 0.5


def main() -> int:
    out, rows = report.parser(__doc__).parse_args().out, []

    def job(a: np.ndarray, b: np.ndarray, cost: object, mean: float) -> np.ndarray:
        cost = otsharp.Sparse(cost) if isinstance(cost, csr_array) else cost
        return otsharp.value_and_grad(a, b, cost, mean / 2, tol=1e-6)[0]

    agree = True
    for name, draw in ("at random", scattered), ("nearest", graph):
        a, b, cost, mean = draw(10_000, 100)
        dense = np.full(cost.shape, np.inf)
        dense[cost.tocoo().coords] = cost.data
        ours, theirs = (functools.partial(job, a, b, x, mean) for x in (cost, dense))
        agree &= bool(np.isclose(ours(), theirs()))
        seconds = (f"{best_seconds(x, 3.0):.3f}" for x in (ours, theirs))
        rows.append(["10,000", f"100 {name}", *seconds, f"{with_peak(ours)[1]:.0f}"])
        del dense, theirs
    for n in 100_000, 1_000_000:
        seconds, megabytes, _ = with_peak(functools.partial(job, *graph(n, 30)))[:3]
        rows.append([f"{n:,}", "30 nearest", f"{seconds:.1f}", "", f"{megabytes:.0f}"])
    header = ["Points", "Pairs in a row", "Seconds", "As a dense matrix", "Peak MB"]
    report.write_table(out / "sparse.md", header, rows)
    return int(not agree)


if __name__ == "__main__":
    raise SystemExit(main())
