"""The sharp value and its gradient, beside POT, OTT, RegOT, GeomLoss and the last release."""

from typing import Any

import numpy as np
from tqdm import tqdm

from .. import report, workloads
from .measure import Case, cells, gradient_error, is_right, measure, passes

POT, OTT = "POT + Cholesky", "OTT tuned"
SPLR, LBFGS = "RegOT SPLR + Cholesky", "RegOT L-BFGS + Cholesky"
MATRIX = "otsharp matrix route"
OURS = ["otsharp float32", "otsharp 1 thread", "otsharp 0.3"]
# For each workload: the runners that it is compared with, and further ones.
RIVALS = {
    "tiny": ([LBFGS, POT], [OTT]),
    "many": ([LBFGS], [POT]),
    "easy": ([POT], [OTT, LBFGS, "otsharp PyTorch", "POT autograd"]),
    "main": ([POT], [OTT, LBFGS, "otsharp PyTorch"]),
    "hard": ([SPLR], [POT, OTT]),
    "wide": ([OTT], [POT, LBFGS]),
    "tall": ([POT], [OTT, LBFGS]),
    "grid": ([OTT], [POT]),
    "image": ([OTT], [POT, LBFGS]),
    "batch": ([POT], []),
    "cloud": ([POT], [MATRIX, OTT]),
    "embed": (["GeomLoss tensorized"], [MATRIX]),
    "cells": ([POT], [MATRIX, OTT]),
    "surface": (["GeomLoss multiscale"], []),
}
_TINY_DRAWS = 3  # times as many seeds: POT's iterations on 16 points vary tenfold


def compare(name: str, options: Any, details: list[list[str]]) -> dict[str, np.ndarray]:
    """For each runner: its seconds, its gradient's error, and whether that is wrong, by seed."""
    rivals, others = RIVALS[name]
    found = {runner: [] for runner in ("otsharp", *(options.rivals or rivals))}
    count = options.seeds * (_TINY_DRAWS if name == "tiny" else 1)
    for seed in tqdm(range(options.seed, options.seed + count), name, disable=None):
        case = Case(name, seed, options.data, options.scale)
        further = [*OURS, *others] if seed == options.seed and not options.only_named else []
        results = {runner: measure(case, runner, options.patience) for runner in found}
        results |= {runner: measure(case, runner, options.limit) for runner in further}
        for runner, result in results.items():
            error = gradient_error(case, result.gradient)
            wrong = result.gradient is not None and not is_right(case, error)
            found.get(runner, []).append([result.seconds, error, wrong])
            if seed == options.seed:
                counted = passes(case) if runner == "otsharp" else ""
                details.append([f"`{name}`", runner, *cells(case, result, error), counted])
    return {runner: np.array(rows).T for runner, rows in found.items()}


def main() -> int:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--workloads", nargs="+", choices=list(RIVALS), default=list(RIVALS))
    parser.add_argument("--rivals", nargs="+", help="runners to compare with, for the usual ones")
    parser.add_argument("--seed", type=int, default=1, help="the first; 0 was used for tuning")
    parser.add_argument("--seeds", type=int, default=3, help="how many")
    parser.add_argument("--scale", type=float, default=1.0, help="of the matrices' entries")
    parser.add_argument("--limit", type=float, default=30, help="seconds for each further runner")
    parser.add_argument("--patience", type=float, default=120, help="and for each of the others")
    parser.add_argument("--only-named", action="store_true", help="leave further runners out")
    options = parser.parse_args()
    print(report.machine())
    rows, details, ratios, failed = [], [], {}, False
    for name in options.workloads:
        if not workloads.can_build(name, options.data):
            print(f"Skipped {name}: it needs --data.")
            continue
        found = compare(name, options, details)
        ours, errors, wrong = found.pop("otsharp")
        failed |= wrong.any() or np.isnan(ours).any()
        first = [f"`{name}`", f"{np.median(ours):.3g}", f"{errors.max():.0e}"]
        for rival, (theirs, _, faults) in found.items():
            ratio = theirs / ours * (np.nan if wrong.any() else 1)
            ratios.setdefault(name, (rival.split(" + ")[0], np.median(ratio)))
            rival += f" (gradient wrong on {faults.sum():.0f} of {len(ours)})" * bool(faults.any())
            speed_up = f"**{np.median(ratio):.1f}×**"
            speed_up += f" ({ratio.min():.1f} to {ratio.max():.1f})" * (len(ratio) > 1)
            shown = [f"{np.median(theirs):.3g}", speed_up]
            rows.append([*first, rival, *(["no result", ""] if np.isnan(theirs).any() else shown)])
            first = [""] * 3
    header = ["Workload", "Seconds", "Gradient's error", "Beside", "Its seconds", "Times faster"]
    report.write_table(options.out / "speed.md", header, rows)
    header = ["Workload", "Runner", "Seconds", "Peak MB", "Gradient's error", "Passes"]
    report.write_table(options.out / "runners.md", header, details)
    medians = {f"{name} ({rival})": ratio for name, (rival, ratio) in ratios.items()}
    report.bars(options.out / "speed.png", medians, "times faster", "{:.1f}×")
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
