"""A matrix of distances between MNIST digits, on one Dask worker and on two."""

import dask.array as da
from distributed import Client

import otsharp

from . import report, workloads
from .speed.measure import best_seconds


def main() -> None:
    options = report.parser(__doc__, data=True).parse_args()
    report.load(options.data, "mnist_test")
    digits, seconds = workloads.digit_pairs(1, options.data, 64), {}
    A, B = (da.from_array(stack, (16, -1)) for stack in (digits.a, digits.b))
    lazy = otsharp.pairwise(A, B, digits.cost(), digits.reg, tol=1e-6)
    for workers in 1, 2:
        with Client(n_workers=workers, threads_per_worker=1, dashboard_address="127.0.0.1:0"):
            lazy.compute()
            seconds[workers] = best_seconds(lazy.compute, 20)
    rows = [[count, f"{time:.1f}", f"{seconds[1] / time:.2f}×"] for count, time in seconds.items()]
    report.write_table(options.out / "cluster.md", ["Workers", "Seconds", "Speed-up"], rows)


if __name__ == "__main__":
    raise SystemExit(main())
