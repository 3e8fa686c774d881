"""One 14,000² problem on one Dask worker and on two. No process makes more than its own rows."""

import functools
import threading
import time

import dask.array as da
import numpy as np
import psutil
from distributed import Client, wait
from scipy.spatial.distance import cdist

import otsharp
from otsharp._costs._dask._workers import Remote

from . import report

SIZE, CHUNKS = 14_000, 4


def peak_megabytes() -> float:
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def round_trip(client: Client, cost: da.Array) -> float:
    """The seconds of a pass that sends its vectors, and does no work."""
    count, vector = cost.numblocks[0], np.ones((1, SIZE))
    pieces = Remote.of(cost, SIZE, None, lambda *_: None, [()] * count)
    wait(pieces.held)
    seconds = []
    for _ in range(30):
        start = time.perf_counter()
        pieces.map(lambda _, x: x, [(vector,)] * count)
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds))


def main() -> int:
    out, rows, values, times = report.parser(__doc__).parse_args().out, [], [], []
    x, y = np.random.default_rng(1).normal(size=(2, SIZE, 8)) / 4
    for workers, killed in (1, False), (2, False), (2, True):
        with Client(
            n_workers=workers, threads_per_worker=1, dashboard_address="127.0.0.1:0"
        ) as client:
            points = da.from_array(x, (SIZE // CHUNKS, -1))
            chunks = points.chunks[0], (SIZE,)
            cost = points.map_blocks(cdist, y, "sqeuclidean", chunks=chunks, dtype=float).persist()
            wait(cost)
            job = functools.partial(otsharp.value_and_grad, None, None, cost, 0.02, tol=1e-6)
            job()
            if killed:
                victim = psutil.Process(max(client.run(lambda: psutil.Process().pid).values()))
                threading.Timer(times[-1] / 2, victim.kill).start()
            start = time.perf_counter()
            values.append(job()[0].compute())
            times.append(time.perf_counter() - start)
            peaks = max(client.run(peak_megabytes).values()), peak_megabytes()
            trip = 1e3 * round_trip(client, cost)
        name = f"{workers}{', one killed halfway' * killed}"
        rows.append(
            [
                name,
                f"{times[-1]:.1f}",
                f"{times[0] / times[-1]:.2f}×",
                *(f"{z:.0f}" for z in (*peaks, trip)),
            ]
        )
    header = [
        "Workers",
        "Seconds",
        "Speed-up",
        "A worker's peak MB",
        "The client's",
        "Round trip, ms",
    ]
    report.write_table(out / "spread.md", header, rows)
    return int(np.ptp(values) > 1e-9)


if __name__ == "__main__":
    raise SystemExit(main())
