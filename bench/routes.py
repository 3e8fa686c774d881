"""`PointCloud` beside a matrix built by hand, over size, dimension, dtype, reg and batch."""

import itertools

import numpy as np
from tqdm import tqdm

from . import report
from .speed.measure import best_seconds
from .speed.runners import run_matrix_route, run_otsharp
from .workloads import Workload

DIMENSIONS = (1, 3, 8, 30, 200, 2048)
SHAPES = ((100,), (256, 100), (400,), (16, 400), (1500,), (4000,), (10_000,))


def draw(seed: int, shape: tuple[int, ...], dimension: int, dtype: str, share: float) -> Workload:
    """Two mixtures with a few strong directions, at ``share`` of the mean cost."""
    rng = np.random.default_rng(seed)
    scales = 1 / np.sqrt(1 + np.arange(dimension))
    centres = rng.normal(size=(5, dimension))
    x, y = (
        (
            (rng.standard_normal((*shape, dimension), "f") + centres[rng.integers(5, size=shape)])
            * scales
        ).astype(dtype)
        for _ in range(2)
    )
    uniform, reg = np.full(shape[-1], 1 / shape[-1], dtype), share * 4 * float(scales @ scales)
    return Workload(
        uniform, uniform, reg, points=(x, y), wrt="x", tol=1e-5 if dtype == "float32" else 1e-6
    )


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--largest", type=int, default=10_000, help="points")
    parser.add_argument("--seconds", type=float, default=0.1, help="of repeats for each timing")
    options, rows = parser.parse_args(), []
    shapes = [shape for shape in SHAPES if shape[-1] <= options.largest]
    for shape in tqdm(shapes, disable=None):
        rows.append([" × ".join(map(str, shape))])
        for dimension in DIMENSIONS:
            ratios = []
            for dtype, share in itertools.product(("float32", "float64"), (0.1, 0.01)):
                problem = draw(options.seed, shape, dimension, dtype, share)
                jobs = run_otsharp(problem), run_matrix_route(problem)
                # In turns, so that both meet the same noise.
                turns = [
                    [best_seconds(job, options.seconds) for job in jobs]
                    for _ in range(1 + (shape[-1] < 4000))
                ]
                ratios.append(np.divide(*np.min(turns, axis=0)))
            rows[-1].append(f"{min(ratios):.2f} to {max(ratios):.2f}")
    report.write_table(options.out / "routes.md", ["Points", *(f"{d}-D" for d in DIMENSIONS)], rows)


if __name__ == "__main__":
    raise SystemExit(main())
