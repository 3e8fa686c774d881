"""How the two losses near the exact cost as reg falls: on a small problem, and on DOTmark."""

import itertools
from pathlib import Path

import numpy as np
from tqdm import tqdm

import otsharp

from . import report
from .workloads import unit_mass


def errors(regs: np.ndarray) -> np.ndarray:
    """For sharp, then regularized: the distance from the exact cost at each reg."""
    rng = np.random.default_rng(0)
    a, b = unit_mass(rng.random((2, 10)))
    cost = np.subtract.outer(np.arange(10.0), np.arange(10.0)) ** 2 / 2
    solutions = [otsharp.solve(a, b, cost, reg, tol=1e-12) for reg in regs]
    values = np.array([[solution.sharp, solution.regularized] for solution in solutions])
    return abs(values.T - report.exact_cost(a, b, cost))


def plot_errors(out: Path) -> None:
    inverse = np.linspace(0.5, 22, 44)
    canvas, axis = report.figure(size=(6, 3.4))
    for name, error in zip(("sharp", "regularized"), errors(1 / inverse)):
        axis.semilogy(inverse, error, label=name)
    axis.set(xlabel="1 / reg", ylabel="distance from the exact cost")
    axis.legend()
    report.save(canvas, out / "convergence.png")


def dotmark(data: Path, out: Path, images: int) -> None:
    """Every pair among the first images of each class, against the published exact costs."""
    file, rows = report.load(data, "dotmark"), []
    if "published_cost32" not in file:
        print("Skipped DOTmark: dotmark.npz has no published costs.")
        return
    first, second = np.array([*itertools.combinations(range(images), 2)]).T
    for k, name in enumerate(tqdm(file["class_names"])):
        masses = unit_mass(file["images32"][k].reshape(10, -1) + 1.0)
        exact = file["published_cost32"][k, first, second] / (100001 * 32**2)
        solved = otsharp.solve(masses[first], masses[second], otsharp.Grid((32, 32), 1.0), 0.1)
        worst = (abs(value / exact - 1).max() for value in (solved.sharp, solved.regularized))
        rows.append(
            [name, f"{solved.converged.sum()} of {len(exact)}", *(f"{x:.2%}" for x in worst)]
        )
    header = ["Class", "Converged", "`sharp`, worst error", "`regularized`, worst error"]
    report.write_table(out / "dotmark.md", header, rows)


def main() -> None:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--images", type=int, default=5, help="of each DOTmark class")
    options = parser.parse_args()
    plot_errors(options.out)
    if not report.has(options.data, "dotmark"):
        print("Skipped DOTmark: it needs dotmark.npz in --data.")
    else:
        dotmark(options.data, options.out, options.images)


if __name__ == "__main__":
    raise SystemExit(main())
