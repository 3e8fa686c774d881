"""Check otsharp on a CUDA device, time it beside the peers, and write a report."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from otsharp._backends import diagnose

from . import bandwidth, programs, report, workloads
from .speed import runners
from .speed.measure import Case, best_seconds, cells, gradient_error, is_right, measure

OURS = ["otsharp cupy", "otsharp array-api on CuPy", "otsharp"]
# For each peer, the workloads whose form it takes.
_ONE_PAIR = "tiny easy main hard wide tall grid image cloud cells"
PEERS = {
    "POT on CuPy + Cholesky": f"{_ONE_PAIR} many batch",
    "cuRegOT SPLR + Cholesky": _ONE_PAIR,
    "OTT tuned": _ONE_PAIR,
    "GeomLoss + Cholesky": "cloud",
    "GeomLoss tensorized": "embed",
    "GeomLoss multiscale": "surface",
}


def _checked(title: str, *arguments: str) -> tuple[str, bool]:
    print(f"{title}...", flush=True)
    command, root = [sys.executable, "-m", *arguments], Path(__file__).parents[1]
    run = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
    return f"## {title}\n\n```text\n{run.stdout}{run.stderr}```\n", run.returncode == 0


def _timed(options: Any) -> Iterator[tuple[str, bool]]:
    rows, tracebacks, right = [], "", True
    for name in options.workloads:
        if not workloads.can_build(name, options.data):
            rows.append([name, "skipped: it needs --data", *[""] * 4])
            continue
        chosen = [x for x in options.runners if x in OURS or name in PEERS[x].split()]
        for scale in options.scales:
            case, label = Case(name, 1, options.data, scale), f"{name} ×{scale:g}"
            for runner in chosen:
                # Every job ends by copying its gradient to the host, which waits for the device.
                result = measure(case, runner, options.limit)
                error = gradient_error(case, result.gradient)
                rows.append([label, runner, result.device, *cells(case, result, error)])
                print(*rows[-1], sep=" | ", flush=True)
                right &= runner != OURS[0] or is_right(case, error)
                if result.traceback:
                    tracebacks += f"\n{runner}, on {label}:\n\n```text\n{result.traceback}```\n"
    header = ["Workload", "Runner", "Device", "Seconds", "Peak host MB", "Gradient's error"]
    yield f"## Times\n\n{report.table(header, rows)}{tracebacks}", right
    speeds = report.table(bandwidth.HEADER, bandwidth.rows("cupy", options.height))
    yield f"## Bandwidth\n\n{speeds}", True


def _features(side: int, limit: float) -> tuple[str, bool]:
    import cupy

    rows, right = [], True
    for name in programs.NAMES:
        try:
            jobs = [programs.build(name, xp, side) for xp in (cupy, np)]
            found, wanted = (cupy.asnumpy(job()) for job in jobs)
        except Exception as error:
            rows.append([name, f"failed: {error!r}", "", ""])
            right &= isinstance(error, ImportError)  # of Dask, which is optional
            continue
        gap = float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))
        times = (best_seconds(lambda job=job: cupy.asnumpy(job()), limit) for job in jobs)
        rows.append([name, *(f"{x:.3g}" for x in times), f"{gap:.0e}"])
        right &= gap < 1e-4
    header = [f"On {side**2} bins", "CuPy, s", "NumPy, s", "Relative difference"]
    return f"## Features\n\n{report.table(header, rows)}", right


def _sections(options: Any) -> Iterator[tuple[str, bool]]:
    device = runners.device_of(OURS[0])
    caveat = "\n**This is an emulation: its times mean nothing.**\n" * ("emulation" in device)
    yield f"# otsharp on {device}\n\nThe host: {report.machine()}.\n{caveat}", True
    yield _checked("The installation", "otsharp")
    yield _checked("The tests", "pytest", "-q", "--tb=short", "-k", options.tests)
    yield from _timed(options)
    yield _features(options.side, 1e-3 if caveat else 2.0)


def main() -> int:
    parser, every = report.parser(__doc__, data=True), [*OURS, *PEERS]
    parser.add_argument("--workloads", nargs="+", choices=workloads.NAMES, default=workloads.NAMES)
    parser.add_argument("--scales", nargs="+", type=float, default=[1, 4], help="of the entries")
    parser.add_argument("--runners", nargs="+", choices=every, default=every)
    parser.add_argument("--tests", default="cupy", help="which to run, as for pytest's -k")
    parser.add_argument("--limit", type=float, default=300, help="seconds for each runner")
    parser.add_argument("--height", type=int, default=64_000, help="of the bandwidth test's matrix")
    parser.add_argument("--side", type=int, default=64, help="whose square is the features' bins")
    options = parser.parse_args()
    if reason := diagnose()["cupy"]:
        print(f"No GPU to measure: {reason}")
        return 2
    options.out.mkdir(parents=True, exist_ok=True)
    path, passed = options.out / "gpu.md", True
    with path.open("w", encoding="utf-8") as file:
        for text, good in _sections(options):
            print(text, file=file, flush=True)
            passed &= good
    print(f"Wrote {path}. {'Every check passed.' if passed else 'A check FAILED.'}")
    return int(not passed)


if __name__ == "__main__":
    raise SystemExit(main())
