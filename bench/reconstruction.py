"""The learning experiments of Luise et al.: predict the lower half of an image from the upper.

An SVM trained on separate images judges the result. Every finished step is saved, so the same
command resumes an interrupted run.
"""

import functools
import hashlib
import itertools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.stats
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import euclidean_distances, rbf_kernel
from sklearn.svm import SVC
from tqdm import tqdm

import otsharp
from otsharp.learn import SinkhornRegressor

from . import report
from .workloads import grid_nodes, unit_mass

HALF = 14 * 28
GRID = otsharp.Grid((14, 28), spacing=1.0)
REGS = 1.0, 4.0, 16.0  # squared pixels
LOSSES = "sharp", "divergence", "regularized"
Method = tuple[str, float | None]
METHODS: list[Method] = [*itertools.product(LOSSES, REGS), ("Hellinger", None), ("KDE", None)]
CANDIDATES = list(itertools.product((0.01, 0.03, 0.1), (0.1, 1.0)))  # gamma, and alpha times ℓ
ROUGH = 2e-2  # the estimator's default tol, at which they are compared
TASKS = ("quickdraw2", "quickdraw4", "quickdraw10", "mnist")


class Split(NamedTuple):
    images: np.ndarray  # flat, in [0, 1]
    labels: np.ndarray


def split_task(task: str, data: Path, sizes: Any) -> list[Split]:
    """Validation, training, judge and test images, of which no two are the same."""
    if task == "mnist":
        file, classes, train, judge = report.load(data, "mnist_test"), [1, 2, 5, 8, 9], 200, 400
    else:
        count = int(task.removeprefix("quickdraw"))
        file, classes, train, judge = report.load(data, "quickdraw"), [*range(count)], 1000, 600
    images, labels = file["images"].reshape(-1, 2 * HALF) / 255, file["labels"]
    inked, parts = images[:, HALF:].any(axis=1), []
    for label in classes:
        rows = np.random.default_rng(0).permutation(np.flatnonzero(inked & (labels == label)))
        held, tested = sizes.validation // len(classes), sizes.test // len(classes)
        ends = np.cumsum([held, sizes.train or train, judge, tested])
        if ends[-1] > len(rows):
            raise SystemExit(f"Class {label} of {task} has too few images: lower --test.")
        parts.append(np.split(rows, ends)[:4])
    return [Split(images[rows], labels[rows]) for rows in map(np.concatenate, zip(*parts))]


def ridge_weights(train: np.ndarray, inputs: np.ndarray, gamma: float, ridge: float) -> np.ndarray:
    gram = rbf_kernel(train, gamma=gamma)
    gram[np.diag_indices(len(gram))] += ridge
    factor = scipy.linalg.cho_factor(gram.T, overwrite_a=True)
    return scipy.linalg.cho_solve(factor, rbf_kernel(train, inputs, gamma=gamma)).T


def predict(
    method: Method, train: Split, images: np.ndarray, gamma: float, ridge: float, tol: float
) -> np.ndarray:
    """The lower halves, as histograms."""
    X, Y, inputs = train.images[:, :HALF], unit_mass(train.images[:, HALF:]), images[:, :HALF]
    name, reg = method
    if reg is not None:
        model = SinkhornRegressor(GRID, reg, name, gamma=gamma, alpha=ridge / len(X), tol=tol)
        return model.fit(X, Y).predict(inputs)
    weights = ridge_weights(X, inputs, gamma, ridge)
    if name == "Hellinger":
        return unit_mass(np.maximum(weights @ np.sqrt(Y), 0) ** 2 + 1e-300)
    # A Gaussian kernel on the outputs, at their median distance; the best training output wins.
    width = np.median(euclidean_distances(Y[:: len(Y) // 200 + 1], squared=True))
    return Y[(weights @ rbf_kernel(Y, gamma=1 / width)).argmax(axis=1)]


def as_images(histograms: np.ndarray, images: np.ndarray, train: Split) -> np.ndarray:
    """Join each upper half to its histogram, with the ink that a linear fit predicts."""
    upper, ink = images[:, :HALF], train.images.reshape(-1, 2, HALF).sum(axis=2)
    amount = np.polyval(np.polyfit(ink[:, 0], ink[:, 1], 1), upper.sum(axis=1))
    return np.hstack([upper, np.clip(histograms * amount[:, None], 0, 1)])


@functools.cache
def pixel_cost() -> np.ndarray:
    return cdist(*[grid_nodes((14, 28))] * 2, "sqeuclidean")


def exact_losses(histograms: np.ndarray, images: np.ndarray) -> np.ndarray:
    pairs = zip(histograms, images[:, HALF:])
    return np.array([report.exact_cost(*pair, pixel_cost()) for pair in pairs])


def effective_pixels(histograms: np.ndarray) -> float:
    """The exponential of the entropy, which grows with blur."""
    return float(np.exp(scipy.stats.entropy(histograms, axis=1)).mean())


class Store:
    """Results on disk, under everything that they depend on."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def get(self, key: tuple[Any, ...], compute: Callable[[], np.ndarray]) -> np.ndarray:
        path = self.folder / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:20]}.npy"
        if not path.exists():
            partial = path.with_suffix(".partial.npy")
            np.save(partial, compute())
            partial.replace(path)
        return np.load(path)


class Outcome(NamedTuple):
    """Of one method, with a row for each image."""

    wrong: np.ndarray
    losses: np.ndarray
    histograms: np.ndarray
    images: np.ndarray


def run_task(task: str, options: Any, store: Store) -> tuple[Split, dict[Method, Outcome]]:
    validation, train, judged, test = split_task(task, options.data, options)
    # The MNIST judge sees only lower halves, as in the paper.
    seen = slice(HALF if task == "mnist" else 0, None)
    judge = SVC().fit(judged.images[:, seen], judged.labels)

    def assess(split: Split, method: Method, setting: tuple[float, float], tol: float) -> Outcome:
        def compute() -> np.ndarray:
            histograms = predict(method, train, split.images, *setting, tol)
            return np.c_[histograms, exact_losses(histograms, split.images)]

        digest = hashlib.sha256(train.images.tobytes() + split.images.tobytes()).hexdigest()
        found = store.get((digest, method, setting, tol), compute)
        images = as_images(found[:, :-1], split.images, train)
        wrong = judge.predict(images[:, seen]) != split.labels
        return Outcome(100.0 * wrong, found[:, -1], found[:, :-1], images)

    outcomes = {}
    for method in tqdm(METHODS, task):
        # By the exact loss, since a count of errors on so few images would choose by chance.
        losses = [assess(validation, method, x, ROUGH).losses.mean() for x in CANDIDATES]
        chosen = CANDIDATES[np.argmin(losses)]
        tqdm.write(f"{task}, {method}: validation chose (gamma, ridge) = {chosen}")
        outcomes[method] = assess(test, method, chosen, options.tol)
    return test, outcomes


def summary(outcomes: dict[Method, Outcome], method: Method) -> list[str]:
    """Each ± is the standard error of the difference from the first method, image by image."""
    first, found = outcomes[METHODS[0]], outcomes[method]
    cells = [
        f"{ours.mean():.{digits}f}"
        + f" ± {scipy.stats.sem(ours - theirs):.{digits}f}" * (found is not first)
        for ours, theirs, digits in zip(found[:2], first[:2], (1, 2))
    ]
    return [*cells, f"{effective_pixels(found.histograms):.0f}"]


def draw(path: Path, results: dict[str, tuple[Split, dict[Method, Outcome]]]) -> None:
    names = [name + (f", reg {reg:g}" if reg else "") for name, reg in METHODS]
    canvas, axes = report.figure(1, len(results), size=(1.5 + 3 * len(results), 5), squeeze=False)
    for axis, (task, (test, outcomes)) in zip(axes[0], results.items()):
        picks = np.linspace(0, len(test.images) - 1, 7).astype(int)
        sheet = [images[picks] for images in (test.images, *(x.images for x in outcomes.values()))]
        axis.imshow(np.block([[image.reshape(28, 28) for image in row] for row in sheet]), "gray_r")
        axis.set(title=task, xticks=[])
        axis.set_yticks(14 + 28 * np.arange(len(sheet)), ["truth", *names])
        axis.label_outer()
    report.save(canvas, path)


def approximation(options: Any, store: Store) -> None:
    """What the default `n_neighbors` and `tol` cost, on all ten MNIST digits."""
    digits = report.load(options.data, "mnist_test")["images"].reshape(-1, 2 * HALF) / 255
    digits = np.random.default_rng(0).permutation(digits)
    train, test = digits[:1000], digits[1000:1200]
    X, Y, few = train[:, :HALF], unit_mass(train[:, HALF:]), options.exact_rows

    def timed(name: str, value: float | None) -> np.ndarray:
        model = SinkhornRegressor(GRID, 1.0, progress=True, **{name: value}).fit(X, Y)
        rows, start = test[: len(test) if value else few, :HALF], time.perf_counter()
        histograms = model.predict(rows)
        return np.c_[histograms, np.full(len(rows), (time.perf_counter() - start) / len(rows))]

    clipped = np.maximum(ridge_weights(X, test[:, :HALF], 1 / HALF, 1.0) @ Y, 0)
    runs = {"clipped kernel ridge": np.c_[clipped, np.full(len(test), np.nan)]}
    changes = [("tol", 2e-2), ("tol", 5e-3), ("tol", 1e-3)]
    for change in *changes, ("n_neighbors", 64), ("n_neighbors", None):
        found = store.get((few, *change), functools.partial(timed, *change))
        runs["`{}={}`".format(*change)] = found
    rows = []
    for name, run in runs.items():
        losses, seconds = exact_losses(run[:, :-1], test), run[0, -1]
        whole = f"{losses.mean():.3f}", f"{effective_pixels(run[:, :-1]):.0f}"
        whole = whole if len(run) == len(test) else ("", "")
        each = "" if np.isnan(seconds) else f"{seconds:.3f}"
        rows.append([name, *whole, f"{losses[:few].mean():.2f}", each])
    header = ["Estimator", "Loss", "Pixels", f"Loss, first {few}", "Seconds each"]
    report.write_table(options.out / "approximation.md", header, rows)


def main() -> None:
    parser, names = report.parser(__doc__, data=True), [*TASKS, "approximation"]
    parser.add_argument("--tasks", nargs="+", choices=names, default=["quickdraw10", "mnist"])
    parser.add_argument("--test", type=int, default=300, help="images")
    parser.add_argument("--validation", type=int, default=60, help="images")
    parser.add_argument("--train", type=int, help="images of each class; by default the paper's")
    parser.add_argument("--tol", type=float, default=1e-3, help="at which each descent stops")
    parser.add_argument("--exact-rows", type=int, default=20, help="predictions in exact mode")
    options = parser.parse_args()
    store = Store(options.out / "reconstruction")
    if "approximation" in options.tasks:
        approximation(options, store)
    results = {task: run_task(task, options, store) for task in options.tasks if task in TASKS}
    if not results:
        return
    header, truth = ["Method", "`reg`"], ["the truth", ""]
    rows = [[name, f"{reg:g}" if reg else ""] for name, reg in METHODS]
    for task, (test, outcomes) in results.items():
        header += [f"{task}: errors, %", "Loss", "Pixels"]
        truth += ["", "0", f"{effective_pixels(test.images[:, HALF:]):.0f}"]
        for row, method in zip(rows, METHODS):
            row += summary(outcomes, method)
    report.write_table(options.out / "reconstruction.md", header, [*rows, truth])
    draw(options.out / "reconstruction.png", results)


if __name__ == "__main__":
    raise SystemExit(main())
