"""A metric function on 10,000 points, beside building its matrix and solving that."""

import numpy as np

import otsharp

from . import report
from .speed.measure import best_seconds, with_peak


def squared_arcs(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.arccos(np.clip(x @ y.T, -1, 1)) ** 2


def main() -> int:
    out = report.parser(__doc__).parse_args().out
    points = np.random.default_rng(1).normal(size=(2, 10_000, 3)) + np.array(
        [[[0, 0, 1]], [[1, 0, 0]]]
    )
    x, y = points / np.linalg.norm(points, axis=2, keepdims=True)
    costs = {
        "its matrix, built first": lambda: squared_arcs(x, y),
        "the function": lambda: otsharp.PointCloud(x, y, squared_arcs),
        "the function, with `memory=5e8`": lambda: otsharp.PointCloud(x, y, squared_arcs, 5e8),
    }
    rows, values = [], []
    for name, cost in costs.items():

        def job(cost=cost) -> np.ndarray:
            return otsharp.value_and_grad(None, None, cost(), 0.1, tol=1e-6)[0]

        _, megabytes, value, *_ = with_peak(job)
        rows.append([name, f"{best_seconds(job, 3.0):.2f}", f"{megabytes:.0f}"])
        values.append(value)
    report.write_table(out / "function.md", ["Cost", "Seconds", "Peak MB"], rows)
    return int(np.ptp(values) > 1e-5)


if __name__ == "__main__":
    raise SystemExit(main())
