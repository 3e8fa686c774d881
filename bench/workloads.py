"""The problems that are timed. Any seed gives a problem of the same kind."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

import otsharp

from . import report


@dataclass(frozen=True)
class Workload:
    """Two histograms, or two stacks of them, and a cost in one of three forms."""

    a: Any
    b: Any
    reg: float
    matrix: Any = None
    grid: tuple[int, ...] | None = None
    points: tuple[Any, Any] | None = None
    wrt: str = "a"
    tol: float = 1e-6
    right: float = 1e-3  # the largest relative error of a gradient that counts

    def cost(self) -> Any:
        """The cost as otsharp takes it."""
        if self.grid:
            return otsharp.Grid(self.grid)
        return otsharp.PointCloud(*self.points) if self.points else self.matrix

    def dense(self) -> np.ndarray:
        if self.grid:
            nodes = grid_nodes(self.grid, 1 / (np.array(self.grid) - 1))
            return cdist(nodes, nodes, "sqeuclidean")
        return cdist(*self.points, "sqeuclidean") if self.points else self.matrix

    def converted(self, convert: Callable[[Any], Any]) -> "Workload":
        return replace(
            self,
            a=convert(self.a),
            b=convert(self.b),
            matrix=None if self.matrix is None else convert(self.matrix),
            points=self.points and (convert(self.points[0]), convert(self.points[1])),
        )


def grid_nodes(shape: tuple[int, ...], step: Any = 1.0) -> np.ndarray:
    return np.indices(shape).reshape(len(shape), -1).T * np.asarray(step, float)


def unit_mass(masses: np.ndarray) -> np.ndarray:
    return masses / masses.sum(axis=-1, keepdims=True)


def clouds(seed: int, size: int, dimension: int = 3, reg: float = 0.5) -> Workload:
    """A standard normal sample against a mixture of two narrower ones, unevenly weighted."""
    rng = np.random.default_rng(seed)
    source, target = rng.normal(size=(2, size, dimension))
    target = 0.7 * target + rng.choice([-1.0, 1.5], size=(size, 1))
    a, b = unit_mass(rng.uniform(0.5, 1.5, (2, size)))
    return Workload(a, b, reg, points=(source, target))


def matrix(seed: int, size: int, dimension: int, reg: float) -> Workload:
    """`clouds` as a cost matrix whose largest entry is 1."""
    problem = clouds(seed, size, dimension, reg)
    cost = problem.dense()
    cost /= cost.max()
    return replace(problem, points=None, matrix=cost)


def line(seed: int, n: int, m: int) -> Workload:
    """Random histograms on two grids of [0, 1], as in the timings of Luise et al."""
    rng = np.random.default_rng(seed)
    cost = np.subtract.outer(np.linspace(0, 1, n), np.linspace(0, 1, m)) ** 2
    return Workload(unit_mass(rng.random(n)), unit_mass(rng.random(m)), 0.02, matrix=cost)


def image_pair(seed: int, data: Path, side: int, reg: float = 1e-3) -> Workload:
    """Two DOTmark images of one class. At other sides than theirs, the nearest pixels stand."""
    rng, stored = np.random.default_rng(seed), side if side in (32, 64) else 128
    classes = np.load(data / "dotmark.npz")[f"images{stored}"]
    pair = rng.permutation(classes[rng.integers(len(classes))])[:2] + 1.0
    picks = np.arange(side) * stored // side
    a, b = unit_mass(pair[:, picks][:, :, picks].reshape(2, -1))
    return Workload(a, b, reg, grid=(side, side))


def digit_pairs(seed: int, data: Path, count: int) -> Workload:
    """Pairs of MNIST digits, whose bins are mostly empty."""
    digits = np.random.default_rng(seed).permutation(np.load(data / "mnist_test.npz")["images"])
    a, b = unit_mass(digits[: 2 * count].reshape(2, count, -1).astype(float))
    return Workload(a, b, 2e-3, grid=(28, 28))


def embeddings(seed: int, data: Path, size: int) -> Workload:
    """A training step: two minibatches of digits as float32 unit vectors, pulled together."""
    digits = np.random.default_rng(seed).permutation(np.load(data / "mnist_test.npz")["images"])
    pixels = digits[: 2 * size].reshape(2, size, -1)
    x, y = np.float32(pixels / np.linalg.norm(pixels, axis=-1, keepdims=True))
    uniform = np.full(size, 1 / size, np.float32)
    return Workload(uniform, uniform, 0.02, points=(x, y), wrt="x", tol=1e-5)


def cells(seed: int, data: Path, size: int) -> Workload:
    """Two samples of drawings in 30 principal components, whose clusters have other shares."""
    stored, rng = np.load(data / "quickdraw.npz"), np.random.default_rng(seed)
    pixels = stored["images"].reshape(-1, 784) / np.float32(255)
    pixels -= pixels.mean(axis=0)
    points = np.float64(pixels @ np.linalg.eigh(pixels.T @ pixels).eigenvectors[:, -30:])
    ranked = np.argsort(rng.normal(size=len(points)) + rng.normal(size=10)[stored["labels"]] / 2)
    x, y = points[rng.permutation(ranked[:size])], points[rng.permutation(ranked[-size:])]
    uniform, reg = np.full(size, 1 / size), 0.04 * float(points.var(axis=0).sum())
    return Workload(uniform, uniform, reg, points=(x, y), tol=1e-4, right=1e-2)


def surfaces(seed: int, size: int, reg: float) -> Workload:
    """Points of a sphere, pulled onto a bent torus."""
    rng = np.random.default_rng(seed)
    sphere = rng.normal(size=(size, 3))
    sphere *= 0.5 / np.linalg.norm(sphere, axis=1, keepdims=True)
    along, around = rng.uniform(0, 2 * np.pi, (2, size))
    radius, height = 0.35 + 0.12 * np.cos(around), 0.12 * np.sin(around) + 0.1 * np.cos(2 * along)
    torus = np.column_stack([radius * np.cos(along), radius * np.sin(along), height])
    uniform = np.full(size, 1 / size)
    return Workload(uniform, uniform, reg, points=(sphere, torus), wrt="x", tol=1e-3, right=2e-2)


def small_sets(seed: int, count: int, size: int) -> Workload:
    """Many small problems, each with a cost matrix of its own."""
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(2, count, size, 4))
    costs = ((x[:, :, None] - y[:, None]) ** 2).sum(axis=-1)
    a, b = unit_mass(rng.uniform(0.5, 1.5, (2, count, size)))
    return Workload(a, b, 2e-2, matrix=costs / costs.max(axis=(1, 2), keepdims=True))


NAMES = ("tiny", "many", "easy", "main", "hard", "wide", "tall", "grid", "image", "batch")
NAMES += ("cloud", "embed", "cells", "surface")
_FILES = {"grid": "dotmark", "image": "dotmark", "cells": "quickdraw"}
_FILES |= {"batch": "mnist_test", "embed": "mnist_test"}


def can_build(name: str, data: Path | None) -> bool:
    return name not in _FILES or report.has(data, _FILES[name])


def build(name: str, seed: int, data: Path, scale: float = 1.0) -> Workload:
    """The named workload, with ``scale`` times as many entries in its cost matrices."""

    def side(usual: int, power: float = 0.5) -> int:
        return round(usual * scale**power)

    builders = {
        "tiny": lambda: matrix(seed, side(16), 2, 1e-2),
        "easy": lambda: matrix(seed, side(2000), 2, 1e-2),
        "main": lambda: matrix(seed, side(4000), 2, 1e-3),
        "hard": lambda: matrix(seed, side(2000), 2, 1e-4),
        "wide": lambda: matrix(seed, side(2000), 20, 1e-3),
        "tall": lambda: line(seed, side(20_000), side(500)),
        "grid": lambda: image_pair(seed, data, side(64, 0.25)),
        "batch": lambda: digit_pairs(seed, data, side(256, 1)),
        "cloud": lambda: clouds(seed, side(10_000)),
        "embed": lambda: embeddings(seed, data, side(1024)),
        "cells": lambda: cells(seed, data, side(10_000)),
        "surface": lambda: surfaces(seed, side(30_000), 2e-4 / scale**0.5),
        "many": lambda: small_sets(seed, side(10_000, 1), 16),
        "image": lambda: image_pair(seed, data, k := side(128, 0.25), (k - 1) ** -2),
    }
    return builders[name]()
