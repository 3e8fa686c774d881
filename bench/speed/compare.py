"""The sharp value and its gradient, beside POT, OTT and RegOT."""

from typing import Any

import numpy as np
from tqdm import tqdm

from .. import report, workloads
from .measure import RIGHT, Case, cells, gradient_error, measure, passes

POT, OTT = "POT + Cholesky", "OTT tuned"
SPLR, LBFGS = "RegOT SPLR + Cholesky", "RegOT L-BFGS + Cholesky"
OURS = ["otsharp float32", "otsharp 1 thread"]
# For each workload: the peer that it is compared with, the target ratio, and further runners.
PLAN = {
    "tiny": (POT, 3, [OTT, LBFGS]),
    "easy": (POT, 8, [OTT, LBFGS, "otsharp PyTorch", "POT autograd"]),
    "main": (POT, 25, [OTT, LBFGS, "otsharp PyTorch"]),
    "hard": (SPLR, 100, [POT, OTT]),
    "wide": (OTT, 15, [POT, LBFGS]),
    "tall": (POT, 8, [OTT, LBFGS]),
    "grid": (OTT, 5, [POT]),
    "batch": (POT, 10, []),
    "cloud": (POT, 5, []),
}
_TINY_DRAWS = 5  # times as many seeds: POT's iterations on 16 points vary tenfold


def compare(name: str, options: Any, details: list[list[str]]) -> np.ndarray:
    """For each seed, our seconds and gradient error, then the peer's."""
    peer, _, others = PLAN[name]
    count, found = options.seeds * (_TINY_DRAWS if name == "tiny" else 1), []
    for seed in tqdm(range(options.seed, options.seed + count), name):
        case = Case(name, seed, options.data, options.scale)
        further = [*OURS, *others] if seed == options.seed and not options.only_named else []
        results = {runner: measure(case, runner) for runner in ("otsharp", peer)}
        results |= {runner: measure(case, runner, options.limit) for runner in further}
        errors = {runner: gradient_error(case, r.gradient) for runner, r in results.items()}
        found.append([x for r in ("otsharp", peer) for x in (results[r].seconds, errors[r])])
        if seed == options.seed:
            for runner in sorted(results, key=lambda runner: not runner.startswith("otsharp")):
                counted = passes(case) if runner == "otsharp" else ""
                details.append(
                    [f"`{name}`", runner, *cells(results[runner], errors[runner]), counted]
                )
    return np.array(found).T


def main() -> int:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--workloads", nargs="+", choices=list(PLAN), default=list(PLAN))
    parser.add_argument("--seed", type=int, default=1, help="the first; 0 was used for tuning")
    parser.add_argument("--seeds", type=int, default=3, help="how many")
    parser.add_argument("--scale", type=float, default=1.0, help="of the matrices' entries")
    parser.add_argument("--limit", type=float, default=30, help="seconds for each further runner")
    parser.add_argument("--only-named", action="store_true", help="leave further runners out")
    options = parser.parse_args()
    print(report.machine())
    rows, details, ratios, wrong = [], [], {}, False
    for name in options.workloads:
        if not workloads.can_build(name, options.data):
            print(f"Skipped {name}: it needs --data.")
            continue
        ours, our_errors, theirs, their_errors = compare(name, options, details)
        (peer, target, _), right = PLAN[name], our_errors.max() <= RIGHT
        wrong |= not right
        ratio = ratios[name] = theirs / ours if right else ours * np.nan
        if faults := int((their_errors > RIGHT).sum()):
            peer += f" (gradient wrong on {faults} of {len(ours)})"
        speed_up = f"**{np.median(ratio):.1f}×** ({ratio.min():.1f} to {ratio.max():.1f})"
        times = (f"{np.median(seconds):.3g}" for seconds in (ours, theirs))
        rows.append([f"`{name}`", next(times), peer, next(times), speed_up, f"{target}×"])
        rows[-1].append(f"{our_errors.max():.0e}")
    header = [
        "Workload",
        "otsharp, s",
        "Peer",
        "Peer, s",
        "Ratio",
        "Target",
        "Our gradient's error",
    ]
    report.write_table(options.out / "speed.md", header, rows)
    header = ["Workload", "Runner", "Seconds", "Peak MB", "Gradient's error", "Passes"]
    report.write_table(options.out / "runners.md", header, details)
    medians = {f"{name} ({PLAN[name][0].split()[0]})": np.median(x) for name, x in ratios.items()}
    report.bars(options.out / "speed.png", medians, "times faster than the peer", "{:.1f}×")
    return int(wrong)
