"""The dense sweep's speed, as a share of what the memory can deliver."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from otsharp._backends import choose_backend

from . import report
from .speed.measure import best_seconds

HEADER = ["Job", "GB/s", "Share of the best plain job"]


def rows(name: str, height: int = 64_000, width: int = 4000) -> list[list[str]]:
    """For the backend ``name``, on a matrix that no cache holds."""
    backend = choose_backend(name, None)

    def rate(job: Any, size: int) -> float:
        # Reading one number back waits for a GPU.
        return size / best_seconds(lambda: [float(job()[0].reshape(-1)[0])], 1.0) / 1e9

    matrix = backend.receive(np.full((1, height, width), 0.5, np.float32))
    v, w = (backend.receive(np.ones((1, size))) for size in (width, height))
    target, vector = matrix.copy(), v[0].astype(np.float32)
    count = 1 if name == "cupy" else report.cores()

    def copy_part(k: int) -> Any:
        part = slice(k * height // count, (k + 1) * height // count)
        target[0, part] = matrix[0, part]
        return target

    with ThreadPoolExecutor(count) as pool:
        copied = rate(lambda: list(pool.map(copy_part, range(count))), 2 * matrix.nbytes)
    plain = {"Copy, bytes read and written": copied}
    plain["BLAS matrix-vector product"] = rate(lambda: matrix @ vector, matrix.nbytes)
    ours = {}
    for kernel in matrix, matrix.astype(np.float64):
        speed = rate(lambda kernel=kernel: backend.product(kernel, v, w, -1), kernel.nbytes)
        ours[f"Sweep of a {kernel.dtype} kernel"] = speed
    best = max(plain.values())
    return [[job, f"{speed:.1f}", f"{speed / best:.0%}"] for job, speed in (plain | ours).items()]


def main() -> None:
    out = report.parser(__doc__).parse_args().out
    report.write_table(out / "bandwidth.md", HEADER, rows("numba"))


if __name__ == "__main__":
    raise SystemExit(main())
