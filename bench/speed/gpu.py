"""The workloads on a CUDA device, beside the other backends and the peers that are installed."""

from otsharp._backends import diagnose

from .. import report, workloads
from . import bandwidth
from .measure import Case, cells, gradient_error, is_right, measure

OURS = ["otsharp cupy", "otsharp array-api on CuPy", "otsharp"]
PEERS = ["POT on CuPy + Cholesky", "OTT tuned", "GeomLoss + Cholesky"]


def main() -> int:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--workloads", nargs="+", choices=workloads.NAMES, default=workloads.NAMES)
    parser.add_argument("--scales", nargs="+", type=float, default=[1, 4], help="of the entries")
    parser.add_argument("--runners", nargs="+", choices=OURS + PEERS, default=OURS + PEERS)
    parser.add_argument("--limit", type=float, default=300, help="seconds for each runner")
    parser.add_argument("--height", type=int, default=64_000, help="of the bandwidth test's matrix")
    options = parser.parse_args()
    if reason := diagnose()["cupy"]:
        print(f"No GPU to measure: {reason}")
        return 2
    rows, seconds, wrong = [], {}, False
    for name in options.workloads:
        if not workloads.can_build(name, options.data):
            print(f"Skipped {name}: it needs --data.")
            continue
        for scale in options.scales:
            case, label = Case(name, 1, options.data, scale), f"{name} ×{scale:g}"
            for runner in options.runners:
                if runner.startswith("GeomLoss") and name != "cloud":
                    continue  # it takes points, not a matrix
                # Every job ends by copying its gradient to the host, which waits for the device.
                result = measure(case, runner, options.limit)
                error = gradient_error(case, result.gradient)
                rows.append([label, runner, *cells(case, result, error)])
                print(*rows[-1], sep=" | ")
                wrong |= runner == OURS[0] and not is_right(case, error)
                if is_right(case, error):
                    seconds[f"{label}, {runner}"] = result.seconds
    header = ["Workload", "Runner", "Seconds", "Peak host MB", "Gradient's error"]
    report.write_table(options.out / "gpu.md", header, rows)
    report.bars(options.out / "gpu.png", seconds, "seconds", "{:.3g}")
    speeds = bandwidth.rows("cupy", options.height)
    report.write_table(options.out / "gpu_bandwidth.md", bandwidth.HEADER, speeds)
    return int(wrong)
