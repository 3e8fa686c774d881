"""Time against size, for one problem and for a batch, beside the peers."""

import numpy as np
from tqdm import tqdm

from . import report, workloads
from .speed import runners
from .speed.measure import best_seconds

PEERS = {"POT + Cholesky": 2000, "RegOT L-BFGS + Cholesky": 600}  # and the largest side for each
BATCH = 32


def batch(seed: int, side: int) -> workloads.Workload:
    each = [
        workloads.matrix(seed + k, side, 2, 1e-2)
        for k in range(max(min(BATCH, 2**25 // side**2), 2))
    ]
    a, b, costs = (np.stack([getattr(x, name) for x in each]) for name in ("a", "b", "matrix"))
    return workloads.Workload(a, b, 1e-2, matrix=costs)


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--largest", type=int, default=2000)
    parser.add_argument("--seconds", type=float, default=0.1, help="of repeats for each timing")
    options = parser.parse_args()
    sides = np.unique(np.geomspace(2, options.largest, 61).round().astype(int)).tolist()
    times = {name: {} for name in ("otsharp", "otsharp, each of a batch", *PEERS)}
    for side in 9, min(800, options.largest):  # loads the kernels and the peers
        for name in "otsharp", *PEERS:
            runners.RUNNERS[name].make(workloads.matrix(0, side, 2, 1e-2))()
        runners.run_otsharp(batch(0, side))()
    for k, side in enumerate(tqdm(sides, disable=None)):
        one, many = workloads.matrix(options.seed, side, 2, 1e-2), batch(options.seed, side)
        times["otsharp"][side] = best_seconds(runners.run_otsharp(one), 2 * options.seconds)
        times["otsharp, each of a batch"][side] = best_seconds(
            runners.run_otsharp(many), 2 * options.seconds
        ) / len(many.a)
        for name, largest in PEERS.items():
            if side <= largest and k % 3 == 0:
                times[name][side] = best_seconds(runners.RUNNERS[name].make(one), options.seconds)
    canvas, axis = report.figure(size=(7, 4))
    rows = []
    for name, found in times.items():
        x, y = np.array([*found.items()]).T
        axis.loglog(x, y, ".-", label=name)
        # Beyond the growth of the matrix itself.
        steps = y[1:] / y[:-1] / (x[1:] / x[:-1]) ** 2
        if name.startswith("otsharp"):
            rows.append(
                [
                    name,
                    f"{steps.max():.2f}×",
                    f"{x[steps.argmax()]:.0f} to {x[steps.argmax() + 1]:.0f}",
                ]
            )
    axis.set(xlabel="side of the cost matrix", ylabel="seconds for the value and its gradient")
    axis.legend()
    report.save(canvas, options.out / "sizes.png")
    report.write_table(
        options.out / "sizes.md", ["Runner", "Largest step", "Between the sides"], rows
    )


if __name__ == "__main__":
    raise SystemExit(main())
