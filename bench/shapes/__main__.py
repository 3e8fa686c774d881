"""Time calls of random shapes beside a peer, check each answer, and show the worst ratios."""

import time
import warnings

import numpy as np
from tqdm import tqdm

from otsharp._backends import forced
from otsharp._base.stats import Stats

from .. import report
from ..speed.measure import best_seconds
from .calls import CALLS, Race

_REST = 0.15  # seconds, in which the threads of a peer's BLAS or OpenMP stop spinning


def run(race: Race, budget: float) -> tuple[float, float, float, Stats]:
    """Our seconds, the peer's, the gap between the answers over what is allowed, and what ran."""
    notes: list[tuple[str, str, int]] = []
    with forced(notes.append):
        found = np.asarray(race.ours(), float)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        wanted = np.asarray((race.truth or race.theirs)(), float)
        if race.truth:
            race.theirs()
        theirs = best_seconds(race.theirs, budget)
    time.sleep(_REST)
    gap = abs(found - wanted).sum() / (abs(wanted).sum() or 1.0)
    return best_seconds(race.ours, budget), theirs, gap / race.allowed, Stats.of(notes)


def main() -> int:
    parser = report.parser(__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=16, help="of each call")
    parser.add_argument("--calls", nargs="+", choices=CALLS, default=list(CALLS))
    parser.add_argument("--seconds", type=float, default=0.1, help="of repeats, for each time")
    parser.add_argument("--worst", type=int, default=3, help="rows of each call to show")
    options = parser.parse_args()
    summary, wrong = [], 0
    for name in options.calls:
        rows = []
        for draw in tqdm(range(options.count), name, disable=None, leave=False):
            race = CALLS[name](np.random.default_rng([options.seed, draw, *name.encode()]))
            ours, theirs, gap, stats = run(race, options.seconds)
            rows.append((theirs / ours, race.title, f"{1e3 * ours:.3g} ms", str(stats)))
            if not gap <= 1:
                wrong += 1
                tqdm.write(f"DISAGREES, by {gap:.3g} times what is allowed: {name}, {race.title}")
        rows.sort()
        for ratio, *rest in rows[: options.worst]:
            print(f"{name}, {ratio:.2f}× {race.peer}:", *rest, sep="\n    ", flush=True)
        median = np.median([row[0] for row in rows])
        summary.append([name, race.peer, f"{median:.1f}×", f"{rows[0][0]:.2f}×", rows[0][1]])
    header = "Call", "Beside", "Median", "Worst", "On"
    report.write_table(options.out / "shapes.md", header, summary)
    return int(wrong > 0)


if __name__ == "__main__":
    raise SystemExit(main())
