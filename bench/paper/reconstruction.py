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
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import euclidean_distances, rbf_kernel
from sklearn.svm import SVC
from tqdm import tqdm

import otsharp
from otsharp.learn import SinkhornRegressor

from .. import report
from ..workloads import grid_nodes, unit_mass

HALF = 14 * 28
GRID = otsharp.Grid((14, 28), spacing=1.0)
REG = 1.0
METHODS = ("sharp", "regularized", "Hellinger", "KDE")
CANDIDATES = list(itertools.product((0.01, 0.03, 0.1), (0.1, 1.0)))  # gamma, and alpha times ℓ
TASKS = ("quickdraw2", "quickdraw4", "quickdraw10", "mnist")


class Split(NamedTuple):
    images: np.ndarray  # flat, in [0, 1]
    labels: np.ndarray


def split_task(task: str, data: Path, repeat: int, sizes: Any) -> list[Split]:
    """Validation, training, judge and test images. No repeat uses a validation image otherwise."""
    if task == "mnist":
        file, classes, train, judge = report.load(data, "mnist_test"), [1, 2, 5, 8, 9], 200, 400
    else:
        count = int(task.removeprefix("quickdraw"))
        file, classes, train, judge = report.load(data, "quickdraw"), [*range(count)], 1000, 600
    images, labels = file["images"].reshape(-1, 2 * HALF) / 255, file["labels"]
    inked, parts = images[:, HALF:].any(axis=1), []
    for label in classes:
        rows = np.random.default_rng(0).permutation(np.flatnonzero(inked & (labels == label)))
        held = sizes.validation // len(classes)
        rest = np.random.default_rng(repeat + 1).permutation(rows[held:])
        ends = np.cumsum([sizes.train or train, judge, sizes.test // len(classes)])
        if ends[-1] > len(rest):
            raise SystemExit(f"Class {label} of {task} has too few images: lower --test.")
        parts.append([rows[:held], *np.split(rest, ends)[:3]])
    return [Split(images[rows], labels[rows]) for rows in map(np.concatenate, zip(*parts))]


def ridge_weights(train: np.ndarray, inputs: np.ndarray, gamma: float, ridge: float) -> np.ndarray:
    gram = rbf_kernel(train, gamma=gamma)
    gram[np.diag_indices(len(gram))] += ridge
    factor = scipy.linalg.cho_factor(gram.T, overwrite_a=True)
    return scipy.linalg.cho_solve(factor, rbf_kernel(train, inputs, gamma=gamma)).T


def predict_all(train: Split, images: np.ndarray, gamma: float, ridge: float) -> dict[str, Any]:
    """For each method, a function that predicts the lower halves as histograms."""
    X, Y, inputs = train.images[:, :HALF], unit_mass(train.images[:, HALF:]), images[:, :HALF]
    weights = functools.cache(lambda: ridge_weights(X, inputs, gamma, ridge))

    def sinkhorn(loss: str) -> np.ndarray:
        model = SinkhornRegressor(GRID, REG, loss, gamma=gamma, alpha=ridge / len(X))
        return model.fit(X, Y).predict(inputs)

    def dependency() -> np.ndarray:
        # A Gaussian kernel on the outputs, at their median distance; the best training output wins.
        width = np.median(euclidean_distances(Y[:: len(Y) // 200 + 1], squared=True))
        return Y[(weights() @ rbf_kernel(Y, gamma=1 / width)).argmax(axis=1)]

    return {
        "sharp": lambda: sinkhorn("sharp"),
        "regularized": lambda: sinkhorn("regularized"),
        "Hellinger": lambda: unit_mass(np.maximum(weights() @ np.sqrt(Y), 0) ** 2 + 1e-300),
        "KDE": dependency,
    }


def as_images(histograms: np.ndarray, images: np.ndarray, train: Split) -> np.ndarray:
    """Join each upper half to its histogram, with the ink that a linear fit predicts."""
    upper, ink = images[:, :HALF], train.images.reshape(-1, 2, HALF).sum(axis=2)
    amount = np.polyval(np.polyfit(ink[:, 0], ink[:, 1], 1), upper.sum(axis=1))
    return np.hstack([upper, np.clip(histograms * amount[:, None], 0, 1)])


@functools.cache
def pixel_cost() -> np.ndarray:
    return cdist(*[grid_nodes((14, 28))] * 2, "sqeuclidean")


def mean_exact_loss(histograms: np.ndarray, images: np.ndarray) -> float:
    pairs = zip(histograms, images[:, HALF:])
    return float(np.mean([report.exact_cost(*pair, pixel_cost()) for pair in pairs]))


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


def run_task(task: str, options: Any, store: Store, bar: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each repeat's and method's error and exact loss, and a few reconstructions."""
    # The MNIST judge sees only lower halves, as in the paper.
    seen = slice(HALF if task == "mnist" else 0, None)
    scores, chosen, sheet = [], {}, []
    for repeat in range(options.repeats):
        validation, train, judged, test = split_task(task, options.data, repeat, options)
        judge = SVC().fit(judged.images[:, seen], judged.labels)

        def assess(
            split: Split, settings: dict[str, Any], train=train, judge=judge
        ) -> dict[str, Any]:
            digest = hashlib.sha256(train.images.tobytes() + split.images.tobytes()).hexdigest()
            predictors = {s: predict_all(train, split.images, *s) for s in set(settings.values())}
            results = {}
            for method, setting in settings.items():
                histograms = store.get((digest, method, setting), predictors[setting][method])
                images = as_images(histograms, split.images, train)
                error = 100 * np.mean(judge.predict(images[:, seen]) != split.labels)
                results[method] = error, mean_exact_loss(histograms, split.images), images
                bar.update()
            return results

        if not chosen:
            trials = {s: assess(validation, dict.fromkeys(METHODS, s)) for s in CANDIDATES}
            chosen = {m: min(CANDIDATES, key=lambda s, m=m: trials[s][m][:2]) for m in METHODS}
            tqdm.write(f"{task}: (gamma, ridge) chosen on validation images: {chosen}")
        results = assess(test, chosen)
        scores.append([results[method][:2] for method in METHODS])
        picks = np.linspace(0, len(test.images) - 1, 5).astype(int)
        sheet = [test.images[picks], *(results[method][2][picks] for method in METHODS)]
    return np.array(scores), np.array(sheet)


def approximation(options: Any, store: Store) -> None:
    """What `n_neighbors` costs against the exact estimator, on all ten MNIST digits."""
    digits = report.load(options.data, "mnist_test")["images"].reshape(-1, 2 * HALF) / 255
    digits = np.random.default_rng(0).permutation(digits)
    train, test = digits[:1000], digits[1000:1200]
    X, Y, few = train[:, :HALF], unit_mass(train[:, HALF:]), options.exact_rows

    def timed(neighbors: int | None) -> np.ndarray:
        model = SinkhornRegressor(GRID, REG, n_neighbors=neighbors, progress=True).fit(X, Y)
        rows, start = test[: len(test) if neighbors == 16 else few, :HALF], time.perf_counter()
        histograms = model.predict(rows)
        return np.c_[histograms, np.full(len(rows), (time.perf_counter() - start) / len(rows))]

    clipped = np.maximum(ridge_weights(X, test[:, :HALF], 1 / HALF, 1.0) @ Y, 0)
    runs = {"clipped kernel ridge": np.c_[clipped, np.full(len(test), np.nan)]}
    for neighbors in 16, 64, None:
        runs[f"`n_neighbors={neighbors}`"] = store.get(
            (few, neighbors), lambda k=neighbors: timed(k)
        )
    rows = [
        [
            name,
            f"{mean_exact_loss(run[:, :-1], test):.2f}" if len(run) == len(test) else "",
            f"{mean_exact_loss(run[:few, :-1], test):.2f}",
            "" if np.isnan(run[0, -1]) else f"{run[0, -1]:.2f}",
        ]
        for name, run in runs.items()
    ]
    header = ["Estimator", f"Loss, {len(test)} images", f"Loss, first {few}", "Seconds each"]
    report.write_table(options.out / "approximation.md", header, rows)


def main() -> None:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--tasks", nargs="+", choices=[*TASKS, "approximation"], default=TASKS)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--test", type=int, default=300, help="images in each repeat")
    parser.add_argument("--validation", type=int, default=100, help="images")
    parser.add_argument("--train", type=int, help="images of each class; by default the paper's")
    parser.add_argument("--exact-rows", type=int, default=12, help="predictions in exact mode")
    options = parser.parse_args()
    store = Store(options.out / "reconstruction")
    if "approximation" in options.tasks:
        approximation(options, store)
    tasks = [task for task in options.tasks if task in TASKS]
    if not tasks:
        return
    with tqdm(total=len(tasks) * len(METHODS) * (len(CANDIDATES) + options.repeats)) as bar:
        results = {task: run_task(task, options, store, bar) for task in tasks}
    for index, (name, digits) in enumerate([("errors", 1), ("losses", 2)]):
        rows = [
            [
                task,
                *(
                    f"{x.mean():.{digits}f} ± {x.std(ddof=len(x) > 1):.{digits}f}"
                    for x in scores[:, :, index].T
                ),
            ]
            for task, (scores, _) in results.items()
        ]
        report.write_table(options.out / f"reconstruction_{name}.md", ["Task", *METHODS], rows)
    canvas, axes = report.figure(1, len(tasks), size=(3 * len(tasks), 3), squeeze=False)
    for axis, (task, (_, sheet)) in zip(axes[0], results.items()):
        axis.imshow(np.block([[image.reshape(28, 28) for image in row] for row in sheet]), "gray_r")
        axis.set(title=task, xticks=[])
        axis.set_yticks(14 + 28 * np.arange(len(sheet)), ["truth", *METHODS])
        axis.label_outer()
    report.save(canvas, options.out / "reconstruction.png")
