"""Count a call's work on the emulated CUDA driver, and estimate a GPU's time from data sheets.

Run it with tests/cuda_host on PYTHONPATH.
"""

import collections
import dataclasses
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from otsharp._solver._schur import Schur

from .. import report, workloads
from .runners import run_otsharp

LAUNCH, WAIT = 10e-6, 20e-6  # seconds of the host's, assumed


class Card(NamedTuple):
    bandwidth: float  # bytes a second
    float32: float  # instructions a second: half the FLOPS, which count an FMA twice
    float64: float


CARDS = {"A100": Card(1555e9, 9.75e12, 4.85e12), "RTX 4090": Card(1008e9, 41.3e12, 0.645e12)}
# Instructions in float32 and in float64 for each entry, rounded from the kernels' loops.
_SWEEP = {"A100": (0, 5.7), "RTX 4090": (30, 0.7)}
_EXP, _PLAIN = 33, 3
_TILED = {"soft_sums": _EXP, "weigh_float64": _EXP, "pull": _EXP + 8, "weigh_float32": 12}


@dataclasses.dataclass
class Counted:
    launches: int = 0
    synchronisations: int = 0
    passes: int = 0  # of the fused steps, and products of the adjoint outside them
    bytes: float = 0.0
    swept: float = 0.0  # entries of a float32 kernel
    float32: float = 0.0  # instructions, apart from those sweeps
    float64: float = 0.0
    error: float = 0.0  # of the gradient, against the CPU's

    def add(self, name: str, arguments: tuple[Any, ...]) -> None:
        """One of our kernels reads or writes each of its arrays once."""
        self.bytes += sum(getattr(x, "nbytes", 0) for x in arguments) * (name != "solve_whole")
        if name.startswith("sweep"):
            self.swept += arguments[0].size * (name != "sweep_float64")
            self.float64 += 4 * arguments[0].size * (name == "sweep_float64")
        elif name in (*_TILED, "extent", "pull_matrix", "write_costs"):
            (dimension, n, m, groups), peaks = (
                arguments[10:14],
                name == "soft_sums" and not arguments[16],
            )
            items = len(arguments[-1])
            each = _PLAIN if peaks else _TILED.get(name, _PLAIN)
            self.float64 += items * groups * n * m * (each + 2 * dimension)
        elif name == "separable":
            self.float64 += 2 * arguments[-1].size * (arguments[0] + arguments[1])
        elif name == "solve_whole":
            (n, m), passes = arguments[11:13], float(arguments[-3][0].get().sum())
            # Every loop takes whole warps. A small problem has a direct solve in about each pass.
            lanes, step = -(-max(n, m) // 32) * 32, m * m if m <= 40 else 100
            self.float64 += passes * lanes * (n + m + 3 * _EXP + step)

    def seconds(self, card: str) -> tuple[float, float]:
        """The host's, and the device's."""
        bandwidth, *rates = CARDS[card]
        counts = np.array([self.float32, self.float64]) + self.swept * np.array(_SWEEP[card])
        device = max(self.bytes / bandwidth, (counts / rates).sum())
        return self.launches * LAUNCH + self.synchronisations * WAIT, device


def counted(problem: workloads.Workload) -> Counted:
    import cupy
    import emulation

    from otsharp_kernels.cuda import device

    found, job, loaded = Counted(), run_otsharp(problem.converted(cupy.asarray)), device._loaded
    ours, seen = collections.Counter[str](), []

    def function(name: str) -> Any:
        def launch(grid: Any, block: Any, arguments: tuple[Any, ...]) -> None:
            ours[name] += 1
            loaded(cupy.cuda.runtime.getDevice()).function(name)(grid, block, arguments)
            # A fused step that is given a sweep's columns ends a pass.
            found.passes += name == "ascend" and arguments[-1] is not None
            found.passes += name == "iterate" and arguments[-3] is not None
            seen.append((name, arguments)) if name == "solve_whole" else found.add(name, arguments)

        return launch

    def watch(name: str, threads: int) -> None:
        found.bytes += 24 * threads * (name not in ours)  # CuPy's own have a thread for each number

    emulation.counts.clear()
    with (
        mock.patch.object(emulation.state, "watch", watch),
        mock.patch.object(device, "_loaded", lambda k: loaded(k)._replace(function=function)),
        mock.patch.object(Schur, "__call__", autospec=True, side_effect=Schur.__call__) as product,
    ):
        gradient = job()
    counts = emulation.counts.copy()
    found.launches, found.synchronisations = counts["launches"], counts["synchronisations"]
    found.passes += product.call_count
    found.float32 += counts["float32 products"]
    found.float64 += counts["float64 products"]
    for name, arguments in seen:  # whose passes are known only now
        found.add(name, arguments)
    wanted = run_otsharp(problem)()
    found.error = float(np.linalg.norm(gradient.get() - wanted) / np.linalg.norm(wanted))
    return found


def main() -> None:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--workloads", nargs="+", choices=workloads.NAMES, default=workloads.NAMES)
    options, rows = parser.parse_args(), []
    for name in options.workloads:
        if not workloads.can_build(name, options.data):
            print(f"Skipped {name}: it needs --data.")
            continue
        problem = workloads.build(name, 1, options.data)
        found = counted(problem)
        if not found.error < problem.right:
            raise SystemExit(f"The gradient of {name} is {found.error:.1e} from the CPU's.")
        sizes = found.bytes, found.swept, found.float32 + found.float64
        times = found.seconds("A100")[0], *(found.seconds(card)[1] for card in CARDS)
        counts = found.passes or "", found.launches, found.synchronisations
        amounts = *(f"{x / 1e9:.2f}" for x in sizes), *(f"{x * 1e3:.1f}" for x in times)
        rows.append([f"`{name}`", *counts, *amounts])
        print(*rows[-1], flush=True)
    header = ["Workload", "Passes", "Launches", "Waits", "GB", "Entries swept, 10⁹"]
    header += ["Other operations, 10⁹", "Host, ms", *(f"{card}, ms" for card in CARDS)]
    report.write_table(options.out / "gpu_model.md", header, rows)
