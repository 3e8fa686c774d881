"""The optional primitives for point clouds, with the contracts of otsharp's generic ones."""

import numpy as np

from .._types import Array, DType
from ._launch import launch, matmul
from .kernels import kernel

_c = np.ascontiguousarray


def centre(points: Array, middle: Array, dtype: DType) -> tuple[Array, Array]:
    items = max(len(points), len(middle))
    n, d = points.shape[1:]
    out, norms = np.empty((items, n, d), dtype), np.empty((items, n))
    launch(
        kernel("centre", points.dtype, out.dtype), (_c(points), _c(middle), out, norms), items, n, d
    )
    return out, norms


def distances(x: tuple[Array, ...], y: tuple[Array, ...], near: Array, root: bool) -> Array:
    out = matmul(x[1], y[1].mT)
    arguments = _c(x[0]), _c(y[0]), (x[2], y[2]), near, root, out
    launch(kernel("polish", x[0].dtype, out.dtype), arguments, *out.shape)
    return out


def part_near(
    x: Array, y: Array, costs: Array, weights: Array, near: Array, root: bool, to_columns: bool
) -> tuple[Array, Array]:
    weights, run = _c(weights), kernel("part_near", x.dtype, costs.dtype, weights.dtype)
    out = np.zeros((len(weights), *(y if to_columns else x).shape[1:]), weights.dtype)
    arguments = _c(x), _c(y), costs, near, root, to_columns, weights
    if to_columns:
        launch(run, arguments, len(out), weights.shape[1], weights.shape[2], out)
    else:
        launch(run, (*arguments, out), *weights.shape)
    return weights, out


def pull_far(weights: Array, own: Array, other: Array, near: Array, scale: Array) -> Array:
    out = matmul(weights, other)
    sums = _c(weights.sum(axis=2), float)
    launch(kernel("close", out.dtype), (own, sums, near, _c(scale), out), *out.shape)
    return out


def cityblock(x: Array, y: Array) -> Array:
    out = np.empty((max(len(x), len(y)), x.shape[2], y.shape[2]))
    launch(kernel("cityblock"), (_c(x), _c(y), out), len(out), x.shape[2], y[0].size)
    return out


def cityblock_pull(x: Array, y: Array, weights: Array) -> Array:
    out = np.empty((len(weights), *x.shape[1:]))
    launch(
        kernel("cityblock_pull"), (_c(x), _c(y), _c(weights), out), len(out), x.shape[2], y[0].size
    )
    return out


def narrow(
    y: Array,
    g: Array,
    reg: float,
    floor: float,
    squared: bool,
    cells: tuple[Array, Array],
    lists: tuple[Array, np.ndarray, np.ndarray],
    fan: int,
) -> tuple[Array, np.ndarray, np.ndarray]:
    probes, halves = cells
    counts = lists[2]
    room = np.repeat(counts, fan)[: len(probes)]
    ends = np.cumsum(room)
    found = np.empty(ends[-1], np.int32), ends - room, np.empty_like(room)
    arguments = (
        _c(y),
        _c(g),
        1 / reg,
        floor,
        squared,
        _c(probes),
        _c(halves),
        fan,
        tuple(lists),
        found,
    )
    work = int(counts.mean()) * (4 + fan * probes.shape[1]) + 1
    launch(kernel("narrow"), arguments, 1, len(counts), work, tile=int(counts.max()) + 1)
    return found


def add_at(sums: Array, places: Array, values: Array) -> Array:
    kernel("add_at")(_c(places), _c(values), sums, 0, len(sums))
    return sums
