"""The barycenter experiments of Luise et al.: two deltas, nested ellipses, and their Table 1."""

from pathlib import Path

import numpy as np
from tqdm import tqdm

import otsharp

from . import report
from .workloads import unit_mass

LOSSES = "regularized", "sharp", "divergence"
PAPER = {1: "14.914 ± 0.076", 2: "12.482 ± 0.135", 10: "2.736 ± 0.569", 50: "0.258 ± 0.012"}
BINS = np.arange(100.0)
COST = np.subtract.outer(BINS, BINS) ** 2


def deltas(out: Path) -> None:
    spikes, line = np.eye(21)[[4, 16]], otsharp.Grid(21, 1.0)
    canvas, axes = report.figure(1, 4, size=(10, 2.2), sharey=True)
    axes[0].bar(range(21), spikes.sum(axis=0))
    axes[0].set_title("two inputs")
    for axis, loss in zip(axes[1:], LOSSES):
        axis.bar(range(21), otsharp.barycenter(spikes, line, 10.0, loss=loss).histogram)
        axis.set_title(loss)
    report.save(canvas, out / "deltas.png")


def nested_ellipse(rng: np.random.Generator, side: int) -> np.ndarray:
    angles, image = np.linspace(0, 2 * np.pi, 600), np.zeros((side, side))
    centre, radii = rng.uniform(0.35, 0.65, 2), rng.uniform(0.18, 0.32, 2)
    inner = centre + radii * rng.uniform(-0.25, 0.25, 2), radii * rng.uniform(0.3, 0.55, 2)
    for (row, column), (height, width) in (centre, radii), inner:
        ring = np.array([row + height * np.sin(angles), column + width * np.cos(angles)])
        image[tuple((ring * (side - 1)).round().astype(int))] = 1
    return image / image.sum()


def ellipses(out: Path) -> None:
    rng = np.random.default_rng(0)
    images, grid = np.array([nested_ellipse(rng, 50) for _ in range(30)]), otsharp.Grid((50, 50))
    pictures = {"9 of the 30 inputs": np.block([[*images[k : k + 3]] for k in (0, 3, 6)])}
    for loss in LOSSES:
        pictures[loss] = otsharp.barycenter(images, grid, 1e-3, loss=loss, progress=True).histogram
    canvas, axes = report.figure(1, 4, size=(10, 2.8))
    for axis, (title, picture) in zip(axes, pictures.items()):
        axis.imshow(picture, "gray_r")
        axis.set(title=title, xticks=[], yticks=[])
    report.save(canvas, out / "ellipses.png")


def exact_barycenter(histograms: np.ndarray) -> np.ndarray:
    """On a line, the mean of the quantile functions, rounded to the nearest bin."""
    levels = np.cumsum(histograms, axis=1)
    edges = np.unique(np.r_[0, levels.ravel().clip(0, 1)])
    quantiles = [np.searchsorted(row, (edges[1:] + edges[:-1]) / 2).clip(0, 99) for row in levels]
    return np.bincount(np.mean(quantiles, axis=0).round().astype(int), np.diff(edges), len(BINS))


def data_set(rng: np.random.Generator, width: int) -> np.ndarray:
    inputs = np.zeros((10, len(BINS)))
    for row, first in zip(inputs, rng.integers(0, len(BINS) - width + 1, len(inputs))):
        row[first : first + width] = unit_mass(rng.random(width))
    return inputs


def papers_reg(inputs: np.ndarray) -> float:
    """The least at which 1000 of Sinkhorn's steps bring the plans within 1e-6 of the polytope.

    The paper does not say which plans. These are from equal masses, its start, to each input.
    """
    for reg in 2.0 ** np.arange(0, 8, 0.125):
        kernel, v = np.exp(-COST / reg), np.ones_like(inputs)
        with np.errstate(all="ignore"):
            for _ in range(1000):
                u = 1 / len(BINS) / (v @ kernel)
                v = np.where(inputs > 0, inputs / (u @ kernel), 0.0)
            if abs(u * (v @ kernel) - 1 / len(BINS)).sum(axis=1).max() <= 1e-6:
                return float(reg)
    raise ValueError("No reg meets the rule.")


def excesses(inputs: np.ndarray, reg: float) -> np.ndarray:
    """How far each loss's barycenter is above the least exact objective.

    The last is the sharp one that descends from the exact barycenter. Then comes how much lower
    that one's sharp objective is.
    """
    best = exact_barycenter(inputs)
    found = [otsharp.barycenter(inputs, COST, reg, loss=loss) for loss in LOSSES]
    found.append(otsharp.barycenter(inputs, COST, reg, init=best))
    exact = [
        np.mean([report.exact_cost(centre, row, COST) for row in inputs])
        for centre in (*(x.histogram for x in found), best)
    ]
    ours, theirs = (otsharp.sharp(x.histogram, inputs, COST, reg).mean() for x in found[1::2])
    return np.array([*(np.array(exact[:-1]) - exact[-1]), ours - theirs])


def table(out: Path, repeats: int) -> None:
    rng, rows = np.random.default_rng(0), [["The paper's gain", *PAPER.values()]]
    sets = np.array([[data_set(rng, k) for _ in range(repeats)] for k in PAPER])
    ruled = np.array([[*map(papers_reg, own)] for own in sets])
    names = [f"Excess of {x}" for x in (*LOSSES, "sharp, from the exact one")]
    for title, regs in ("By its rule", ruled), ("At 30", 30 + 0 * ruled), ("At 1", 1 + 0 * ruled):
        found = np.array([[*map(excesses, *own)] for own in zip(tqdm(sets), regs)])
        rows.append([f"**{title}**: `reg`", *(f"{x:.3g}" for x in regs.mean(axis=1))])
        gains = found[..., 0] - found[..., 1]
        rows.append(["Our gain", *(f"{x.mean():.3f} ± {x.std():.3f}" for x in gains)])
        for name, excess in zip([*names, "Sharp objective that this saves"], found.mean(axis=1).T):
            rows.append([name, *(f"{x:.3f}" for x in excess)])
    report.write_table(out / "table1.md", ["Bins with mass", *map(str, PAPER)], rows)


def main() -> None:
    parser, names = report.parser(__doc__), ["deltas", "ellipses", "table"]
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--repeats", type=int, default=10, help="data sets for each entry")
    options = parser.parse_args()
    jobs = dict(zip(names, (deltas, ellipses, lambda out: table(out, options.repeats))))
    for name in options.only:
        jobs[name](options.out)


if __name__ == "__main__":
    raise SystemExit(main())
