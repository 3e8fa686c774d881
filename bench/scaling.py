"""Time and peak memory against size, up to 512×512 images and clouds of 50,000 points."""

from tqdm import tqdm

from . import report, workloads
from .speed.measure import Case, measure, passes

SCALES = 0.1, 1, 10  # of the entries of the usual cost matrix, or of the pairs
LARGE = {"grid": ("512×512 images", 8**4), "cloud": ("50,000 points", 25)}


def main() -> None:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--workloads", nargs="+", choices=workloads.NAMES, default=workloads.NAMES)
    options = parser.parse_args()
    names = [name for name in options.workloads if workloads.can_build(name, options.data)]
    rows, large = [], []
    for name in tqdm(names):
        rows.append([f"`{name}`"])
        for scale in SCALES:
            case = Case(name, 1, options.data, scale)
            seconds, megabytes, _, failure = measure(case, "otsharp")
            rows[-1].append(failure or f"{seconds:.2g} s, {megabytes:.0f} MB, {passes(case)}")
        if name in LARGE:
            label, scale = LARGE[name]
            seconds, megabytes, _, failure = measure(Case(name, 1, options.data, scale), "otsharp")
            large.append([label, failure or f"{seconds:.3g}", f"{megabytes:.0f}"])
    report.write_table(options.out / "scaling.md", ["Workload", *(f"×{k}" for k in SCALES)], rows)
    report.write_table(options.out / "large.md", ["Pair", "Seconds", "Peak MB"], large)


if __name__ == "__main__":
    raise SystemExit(main())
