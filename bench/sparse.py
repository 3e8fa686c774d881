"""Sparse costs: neighbour graphs of two sizes, and a 1% pattern beside its dense matrix."""

import time

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

import otsharp

from . import report
from .speed.measure import best_seconds, with_peak


def graph(n: int, k: int) -> tuple[np.ndarray, np.ndarray, csr_array, float]:
    """From points in a square to their k nearest of others, and the mean squared distance.

    The masses are the marginals of a random plan on those pairs, so that the problem has one.
    """
    rng = np.random.default_rng(1)
    x, y = rng.random((2, n, 2))
    distances, columns = KDTree(y).query(x, k, workers=-1)
    flows = rng.random((n, k)) / (n * k / 2)
    cost = csr_array((distances.ravel() ** 2, columns.ravel(), np.arange(n + 1) * k), (n, n))
    cost.sort_indices()
    return flows.sum(1), np.bincount(columns.ravel(), flows.ravel(), n), cost, cost.data.mean()


def main() -> int:
    out, rows = report.parser(__doc__).parse_args().out, []

    def job(a: np.ndarray, b: np.ndarray, cost: object, mean: float) -> np.ndarray:
        cost = otsharp.Sparse(cost) if isinstance(cost, csr_array) else cost
        return otsharp.value_and_grad(a, b, cost, mean / 2, tol=1e-6)[0]

    a, b, cost, mean = graph(10_000, 100)
    dense = np.full(cost.shape, np.inf)
    dense[cost.tocoo().coords] = cost.data
    values = []
    for name, own in ("`Sparse`", cost), ("a dense matrix with inf", dense):
        _, megabytes, value, *_ = with_peak(lambda own=own: job(a, b, own, mean))
        seconds = best_seconds(lambda own=own: job(a, b, own, mean), 3.0)
        rows.append(["10,000", 100, name, f"{seconds:.2f}", f"{megabytes:.0f}"])
        values.append(value)
    del dense
    for n in 100_000, 1_000_000:
        problem, start = graph(n, 30), time.perf_counter()
        megabytes = with_peak(lambda problem=problem: job(*problem))[1]
        rows.append(
            [f"{n:,}", 30, "`Sparse`", f"{time.perf_counter() - start:.1f}", f"{megabytes:.0f}"]
        )
    report.write_table(
        out / "sparse.md", ["Points", "Neighbours", "Cost", "Seconds", "Peak MB"], rows
    )
    return int(np.ptp(values) > 1e-5 * values[0])


if __name__ == "__main__":
    raise SystemExit(main())
