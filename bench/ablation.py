"""Turn each route of the solver off in turn, and see what is lost.

A route is timed on the workloads, and on shapes between them, wherever the solver's notes show that
it ran. Then the stress script's problems that use it are solved without it.
"""

import contextlib
import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import otsharp
from otsharp._backends import forced

from . import report, workloads
from .shapes_between import SHAPES
from .speed.runners import run_otsharp
from .stress import draws, judge

NEVER = math.inf


def _kernels_without(name: str) -> contextlib.AbstractContextManager:
    """The kernels know no policy, so their own thresholds are changed."""
    return mock.patch(f"otsharp_kernels.cpu.primitives.{name}", 1 << 60)


# For each route: the note that shows it, and how to turn it off.
SWITCHES: dict[str, tuple[str, Callable[[], contextlib.AbstractContextManager]]] = {
    name: (shown or name, partial(forced, **off))
    for name, shown, off in [
        ("whole-problem kernel", "", {"whole_up_to": 0}),
        ("whole barycenter kernel", "whole-problem kernel", {"projections_up_to": 0}),
        ("fused steps", "", {"fused": False}),
        ("narrowed batch", "", {"narrow_from": NEVER}),
        ("annealed", "", {"anneals": False}),
        ("extrapolated", "", {"extrapolates": False}),
        ("symmetric", "", {"symmetric_start": False}),
        ("Sinkhorn's steps first", "sinkhorn", {"warm_up": 0}),
        ("coarser grid", "", {"coarse_grid_from": NEVER}),
        ("merged points", "", {"merge_from": NEVER}),
        ("Newton leads", "sinkhorn", {"newton_leads_up_to": 0}),
        ("direct solve", "", {"direct_up_to": 0}),
        ("sparse factor", "", {"tree_width": 0}),
        ("line search", "of which line search", {"line_search": 0}),
        ("grid blocks", "", {"grid_blocks_from": NEVER}),
        ("groups of leaves", "", {"leaf_groups": False}),
        ("shared kernel", "", {"shared_kernel_from": NEVER}),
        ("shared sums", "", {"shared_sums_from": NEVER}),
        ("checked on the kernel", "", {"check_on_kernel_from": NEVER}),
        ("lists of near points", "", {"lists_share": 0}),
        ("distance matrix", "", {"product_dimensions": NEVER, "tile_dimensions": NEVER}),
        ("float32 distance matrix", "", {"single_products": False}),
        ("dense simplex", "", {"dense_simplex_up_to": 0}),
        ("column generation", "", {"dense_simplex_up_to": NEVER}),
        ("stored border", "", {"stored_border_up_to": 0}),
        ("stacked pieces", "", {"stacks_pieces": False}),
    ]
} | {
    "sparse kernel": ("stored kernel", partial(_kernels_without, "_SPARSE_FROM")),
    "threads that wait in a pass": ("stored kernel", partial(_kernels_without, "_TEAM_FROM")),
}
_GIVE_UP = 4  # times the usual time, and two seconds, after which a run is cut short


class _TooSlow(Exception):
    pass


def routes_of(job: Callable[[], Any]) -> tuple[set[str], bool]:
    """What it notes, and whether it converges."""
    notes: list[tuple[str, str, int]] = []
    with forced(notes.append), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", otsharp.ConvergenceWarning)
        job()
    return {name for _, name, _ in notes}, not caught


def seconds(job: Callable[[], Any], most: float = math.inf, least: float = 0.1) -> float:
    """The best run in ``least`` seconds. inf if one is cut short, or does not converge."""
    best, begun = math.inf, time.perf_counter()

    def watch(event: object) -> None:
        if time.perf_counter() - begun > most:
            raise _TooSlow

    with (
        contextlib.suppress(_TooSlow, otsharp.ConvergenceWarning),
        warnings.catch_warnings(),
        forced(watch),
    ):
        warnings.simplefilter("error", otsharp.ConvergenceWarning)
        while True:
            start = time.perf_counter()
            job()
            best = min(best, time.perf_counter() - start)
            if time.perf_counter() - begun >= least:
                break
    return best


def slowdown(job: Callable[[], Any], without: Callable[[], Any], turns: int) -> float:
    """In turns, so that both meet the same noise."""
    usual = ablated = math.inf
    for _ in range(turns):
        usual = min(usual, seconds(job))
        with without():
            ablated = min(ablated, seconds(job, 2 + _GIVE_UP * usual))
        if ablated > _GIVE_UP / 2 * usual and usual > 0.1:
            break
    return ablated / usual


def rescues(names: list[str], count: int, seed: int) -> dict[str, list[bool]]:
    """For each drawn problem that uses a route and converges: whether it fails without it."""
    found: dict[str, list[bool]] = {name: [] for name in names}
    for case in map(draws.draw, range(seed, seed + count)):
        if case.exact or case.share or not case.reg:
            continue
        job = partial(judge.answers, case, case.a, case.b, unbalanced=case.rho)
        with judge.forced(case.route, case.stepwise):
            used, converged = routes_of(job)
            for name in (x for x in names if converged and SWITCHES[x][0] in used):
                with SWITCHES[name][1]():
                    found[name].append(seconds(job, 2, 0) == math.inf)
    return found


def main() -> None:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--routes", nargs="+", choices=SWITCHES, default=list(SWITCHES))
    parser.add_argument("--shapes", nargs="*", choices=[*workloads.NAMES, *SHAPES])
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--draws", type=int, default=300, help="of the stress script")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    shapes = {
        name: lambda name=name: run_otsharp(workloads.build(name, options.seed, options.data))
        for name in workloads.NAMES
        if workloads.can_build(name, options.data)
    } | SHAPES
    gains: dict[str, list[tuple[float, str]]] = {name: [] for name in options.routes}
    for shape in shapes if options.shapes is None else options.shapes:
        used, _ = routes_of(job := shapes[shape]())
        for name in (x for x in options.routes if SWITCHES[x][0] in used):
            gains[name].append((slowdown(job, SWITCHES[name][1], options.turns), shape))
            print(f"{shape}: without {name}, {gains[name][-1][0]:.2f}×", flush=True)
    rows = []
    for name, failed in rescues(options.routes, options.draws, options.seed).items():
        best, shape = max(gains[name], default=(math.nan, "none of them"))
        gain = f"over {_GIVE_UP}×, or no convergence" if best == math.inf else f"{best:.2f}×"
        rows.append([name, len(gains[name]), gain, shape, f"{sum(failed)} of {len(failed)}"])
    header = "Route", "Shapes that use it", "Greatest gain", "On", "Stress problems rescued"
    report.write_table(options.out / "ablation.md", header, rows)


if __name__ == "__main__":
    main()
