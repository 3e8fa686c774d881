"""Count a call's work on the emulated CUDA driver, and estimate a GPU's time from data sheets.

Run it with tests/cuda_host on PYTHONPATH.
"""

import collections
import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from otsharp._solver._operator import PlanOperator
from otsharp._solver._schur import Schur

from . import occupancy, report, workloads
from .speed.runners import run_otsharp

LAUNCH, WAIT = 10e-6, 20e-6  # seconds of the host's, assumed
SHORTEST = 2e-6  # that any kernel takes on a card, assumed
LATENCY = 0.5e-6  # of a warp that reads from memory and then adds its lanes, assumed
ENOUGH = 256  # resident threads on a multiprocessor that hide its latencies, assumed


class Card(NamedTuple):
    bandwidth: float  # bytes a second
    float32: float  # instructions a second: half the FLOPS, which count an FMA twice
    float64: float
    processors: int
    own_bandwidth: float  # of one of them: 64 bytes a cycle
    sweep: tuple[float, float]  # instructions in float32 and float64 for an entry that is swept
    chip: occupancy.Multiprocessor


CARDS = {
    "A100": Card(1555e9, 9.75e12, 4.85e12, 108, 90e9, (0, 5.7), occupancy.AMPERE),
    "RTX 4090": Card(1008e9, 41.3e12, 0.645e12, 128, 160e9, (30, 0.7), occupancy.ADA),
    "T4": Card(320e9, 4.07e12, 0.127e12, 40, 100e9, (30, 0.7), occupancy.TURING),
}
# Instructions in float32 and in float64 for each entry, rounded from the kernels' loops.
_EXP, _PLAIN, _LOGGED = (0, 33), (0, 3), (130, 1)
_TILED = {"soft_sums": _EXP, "weigh_float64": _EXP, "pull": (0, 41), "weigh_float32": (15, 7)}
_TILED |= {"extent": _PLAIN, "vjp_matrix": _PLAIN, "write_costs": _PLAIN, "stream": (15, 5)}
_DRY_PASSES = 500  # that a small problem is taken to need, where it is not run
_STEPS = {"ascend": 4 + 3 + 2, "iterate": 4}  # where each kernel has its items' numbers
_COARSE = {"coarse_solve": 15, "coarse_spread": 14}  # the same, or None outside a step
_ITERATION = np.array([100, 0, 20])  # `Work` for each bin in a step of conjugate gradients


class Work(NamedTuple):
    """Of one launch."""

    bytes: float = 0.0
    float32: float = 0.0  # instructions, apart from those for what is `swept`
    float64: float = 0.0
    swept: float = 0.0  # entries of a float32 kernel
    blocks: float = math.inf  # where they may be too few to fill a card
    launched: tuple[str, int, int] | None = None  # our kernel, its threads and its dynamic bytes
    least: float = SHORTEST
    then: Any = None  # more `Work` of the same launch, which has to wait for this

    def seconds(self, card: Card) -> float:
        counts = np.array([self.float32, self.float64]) + self.swept * np.array(card.sweep)
        share = min(self.blocks / card.processors, 1)
        memory = self.bytes / min(card.bandwidth, self.blocks * card.own_bandwidth)
        busy = 1.0
        if self.launched:
            threads = self.launched[1] * occupancy.resident_blocks(card.chip, *self.launched)
            busy = min(threads / ENOUGH, 1)
        arithmetic = (counts / (card.float32, card.float64)).sum() / share
        later = self.then._replace(least=0).seconds(card) if self.then else 0
        return max(memory / busy, arithmetic / busy, self.least) + later


def _busy(name: str, arguments: tuple[Any, ...]) -> np.ndarray:
    """The items that a sweep or a step is about to work on."""
    from emulation import peek, state

    if state.dry:
        return np.ones(1)
    if (place := (_STEPS | _COARSE).get(name)) is not None:
        return np.ones(1) if arguments[place] is None else peek(arguments[place])[:, 1] == 0
    v, w, known = arguments[6:9]
    return ~np.isnan(peek(next(x for x in (v, known, w) if x is not None))[:, 0])


def _work(name: str, blocks: int, arguments: tuple[Any, ...]) -> Work:
    """One of our kernels reads or writes each of its arrays once."""
    size = sum(getattr(x, "nbytes", 0) for x in arguments)
    if name.startswith("sweep"):
        share = _busy(name, arguments).mean()
        size, entries = share * size, share * arguments[0].size
        if name == "sweep_logged":
            return Work(size, *(entries * x for x in _LOGGED))
        return Work(size, 0, 4 * entries) if "float64" in name else Work(size, swept=entries)
    if name in _STEPS:
        busy, m = _busy(name, arguments), arguments[name == "ascend"]
        n, depth, each = *arguments[:3:2], _ITERATION * m
        if name == "iterate":  # half of it descends, and half turns
            each = each * ((arguments[-3] is not None) + arguments[-1]) / 2
        if name == "ascend":
            # The part that slices share counts by the time that it takes each of them.
            slices = max(min(max(n, m) // 256, 16, 108 // len(busy)), 1)
            shared = np.array([(8 * depth + 100) * m + 24 * n, 0, (2 * depth + 55) * m + 35 * n])
            each = np.array([(8 * depth + 120) * m, 0, (depth + 35) * m]) + shared / slices
        return Work(*(busy.sum() * x for x in each), blocks=len(busy))
    if name in _TILED:
        (dimension, n, m, groups, slabs), mode = arguments[10:15], arguments[17:19]
        single, double = _PLAIN if name == "soft_sums" and not mode[0] else _TILED[name]
        single, double = _EXP if name == "stream" and not mode[1] else (single, double)
        entries = blocks * min(n, 32) * m / slabs
        size *= min(entries / (len(arguments[-1]) * groups * n * m), 1)
        return Work(size, entries * single, entries * (double + 2 * dimension))
    if name == "narrow":
        (dimension, probes), columns = arguments[1:3], arguments[-2].size
        return Work(8 * columns, 0, columns * probes * (10 + 7 * dimension), blocks=blocks)
    if name == "placed_product":
        halves = sum(x is not None for x in arguments[7:9])
        return Work(size, 0, 2 * halves * blocks * math.prod(arguments[:2]), blocks=blocks)
    if name in _COARSE:
        (m, _, band, count, parts), place = arguments[:5], _COARSE[name]
        share = _busy(name, arguments).mean()
        items = blocks / parts
        size = sum(x.nbytes for x in arguments[5 : place - 2] if x is not None)
        # The last block of each item takes half of a step alone, after the substitutions.
        alone = Work(*(items * share * m * _ITERATION / 2), blocks=items)
        alone = None if arguments[place] is None else alone
        if name == "coarse_spread":
            return Work(share * size, blocks=blocks, then=alone)
        least = max(share * 2 * count * math.ceil(band / 16) * LATENCY, SHORTEST)
        return Work(share * size, 0, share * arguments[11].size, 0, items, None, least, alone)
    if name.startswith("separable"):
        (height, width), nodes = arguments[:2], arguments[4].size
        if name == "separable":
            return Work(size, 0, 2 * nodes * (height + width), blocks=nodes / width)
        # Its time is that of the last block, which adds four parts at each level of a tree.
        terms = 4 * math.ceil(math.log(height, 4)) * height * width
        return Work(10 * terms, 0, terms + 5 * height * width, blocks=nodes / height / width)
    return Work(size)


def _whole_work(arguments: tuple[Any, ...]) -> Work:
    from emulation import peek, state

    n, m = arguments[11:13]
    passes = _DRY_PASSES * arguments[17] if state.dry else peek(arguments[-3])[0].sum()
    # Every loop takes whole warps. A small problem has a direct solve in about each pass.
    lanes, step = -(-max(n, m) // 32) * 32, m * m if m <= 40 else 100
    return Work(0, 0, passes * lanes * (n + m + 3 * _EXP[1] + step), blocks=arguments[17])


@dataclasses.dataclass
class Counted:
    launches: int = 0
    synchronisations: int = 0
    fetched: int = 0  # bytes that went to the host
    passes: int = 0  # of the solver and the adjoint. One that finds every item finished is none
    work: list[tuple[str, Work]] = dataclasses.field(default_factory=list)
    error: float = 0.0  # of the gradient, against the CPU's

    @property
    def host_seconds(self) -> float:
        return self.launches * LAUNCH + self.synchronisations * WAIT

    def longest(self, card: Card) -> float:
        return max(work.seconds(card) for _, work in self.work)

    def seconds(self, card: Card) -> collections.Counter[str]:
        """By kernel."""
        found = collections.Counter[str]()
        for name, work in self.work:
            found[name] += work.seconds(card)  # type: ignore[assignment]
        return found


def counted(problem: workloads.Workload) -> Counted:
    """Long work is cut as on a T4, which takes the most launches."""
    import cupy

    from otsharp_kernels.cuda import device

    share = CARDS["T4"].processors / device.processors() / (8 if device.has_fast_doubles() else 1)
    with mock.patch.object(device, "_QUARTER_SECOND", device._QUARTER_SECOND * share):
        found, gradient = watched(run_otsharp(problem.converted(cupy.asarray)))
    wanted = run_otsharp(problem)()
    found.error = float(np.linalg.norm(gradient.get() - wanted) / np.linalg.norm(wanted))
    return found


def watched(job: Callable[[], Any]) -> tuple[Counted, Any]:
    import cupy
    import emulation

    from otsharp_kernels.cuda import device

    found, loaded = Counted(), device._loaded
    ours, swept = set(), PlanOperator._swept

    def function(name: str) -> Any:
        def launch(grid: Any, block: Any, arguments: tuple[Any, ...], shared_mem: int) -> None:
            ours.add(name)
            # A fused step that is given a sweep's columns ends a pass.
            columns = {"ascend": -1, "iterate": -3, "coarse_solve": -1}.get(name)
            if columns and arguments[columns] is not None:
                found.passes += bool(_busy(name, arguments).any())
            work = _work(name, grid[0], arguments)
            loaded(cupy.cuda.runtime.getDevice()).function(name)(grid, block, arguments, shared_mem)
            work = _whole_work(arguments) if name == "solve_whole" else work
            found.work.append((name, work._replace(launched=(name, block[0], shared_mem))))

        return launch

    def watch(name: str, threads: int) -> None:
        if name == "cuBLAS":
            products = (emulation.counts.pop(f"float{bits} products", 0) for bits in (32, 64))
            found.work.append((name, Work(0, *products)))
        elif name not in ours and name != "wait":
            # CuPy's own have a thread for each number.
            found.work.append(("CuPy", Work(24 * threads)))

    emulation.counts.clear()
    with (
        mock.patch.object(emulation.state, "watch", watch),
        mock.patch.object(device, "_loaded", lambda k: loaded(k)._replace(function=function)),
        mock.patch.object(Schur, "__call__", autospec=True, side_effect=Schur.__call__) as products,
        mock.patch.object(PlanOperator, "_swept", autospec=True, side_effect=swept) as sweeps,
    ):
        result = job()
    counts = emulation.counts.copy()
    found.launches, found.synchronisations = counts["launches"], counts["synchronisations"]
    found.passes += products.call_count + sweeps.call_count
    found.fetched = counts["bytes to the host"]
    return found, result


def planned(job: Callable[[], Any], card: Card) -> Counted:
    """The launches that ``job`` would make on ``card``, at any size. It may not read its arrays."""
    import cupy
    import emulation

    from otsharp_kernels.cuda import device

    addresses = itertools.count(1 << 48, 1 << 40)  # far apart, or CuPy would copy what overlaps

    def phantom(size: int) -> Any:
        return cupy.cuda.MemoryPointer(cupy.cuda.UnownedMemory(next(addresses), size, None, 0), 0)

    fast = card.float32 <= 4 * card.float64
    loaded = device._loaded(0)._replace(processors=card.processors, fast_doubles=fast)
    with (
        mock.patch.object(emulation.state, "dry", True),
        mock.patch.object(device, "_loaded", lambda _: loaded),
        cupy.cuda.using_allocator(phantom),
    ):
        return watched(job)[0]


def main() -> None:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--workloads", nargs="+", choices=workloads.NAMES, default=workloads.NAMES)
    parser.add_argument("--seed", type=int, default=1)
    options, rows = parser.parse_args(), []
    for name in options.workloads:
        if not workloads.can_build(name, options.data):
            print(f"Skipped {name}: it needs --data.")
            continue
        problem = workloads.build(name, options.seed, options.data)
        found = counted(problem)
        if not found.error < problem.right:
            raise SystemExit(f"The gradient of {name} is {found.error:.1e} from the CPU's.")
        parts = [x[:4] for _, work in found.work for x in (work, work.then) if x]
        total = Work(*np.sum(parts, axis=0))
        sizes = total.bytes, total.swept, total.float32 + total.float64
        by_card = [found.seconds(card) for card in CARDS.values()]
        times = found.host_seconds, *(x.total() for x in by_card)
        counts = found.passes or "", found.launches, found.synchronisations
        amounts = *(f"{x / 1e9:.2f}" for x in sizes), *(f"{x * 1e3:.1f}" for x in times)
        rows.append([f"`{name}`", *counts, *amounts])
        print(*rows[-1], f"longest launch on a T4: {found.longest(CARDS['T4']):.3f} s", flush=True)
        for card, by_kernel in zip(CARDS, by_card):
            print(f"  {card}:", *(f"{k} {x * 1e3:.1f}," for k, x in by_kernel.most_common(5)))
    header = ["Workload", "Passes", "Launches", "Waits", "GB", "Entries swept, 10⁹"]
    header += ["Other operations, 10⁹", "Host, ms", *(f"{card}, ms" for card in CARDS)]
    report.write_table(options.out / "gpu_model.md", header, rows)


if __name__ == "__main__":
    raise SystemExit(main())
