"""The optional primitives for point clouds, with the contracts of otsharp's generic ones."""

import numpy as np

from .._types import Array, DType
from ._launch import launch, matmul
from .kernels import kernel

_c = np.ascontiguousarray


def centre(points: Array, middle: Array, dtype: DType) -> tuple[Array, Array]:
    items = max(len(points), len(middle))
    n, d = points.shape[1:]
    out = np.empty((items, n, d), dtype)
    norms = np.empty((items, n))
    run = kernel("centre", points.dtype, out.dtype)
    launch(run, (_c(points), _c(middle), out, norms), items, n, work=d)
    return out, norms


def distances(x: tuple[Array, ...], y: tuple[Array, ...], near: Array, root: bool) -> Array:
    x_points, x_centred, x_norms = x
    y_points, y_centred, y_norms = y
    out = matmul(x_centred, y_centred.mT)
    items, n, m = out.shape
    run = kernel("polish", x_points.dtype, out.dtype)
    launch(run, (_c(x_points), _c(y_points), (x_norms, y_norms), near, root, out), items, n, work=m)
    return out


def part_near(
    x: Array,
    y: Array,
    costs: Array,
    weights: Array,
    near: Array,
    root: bool,
    to_columns: bool,
) -> tuple[Array, Array]:
    weights = _c(weights)
    items, n, m = weights.shape
    _, bins, d = y.shape if to_columns else x.shape
    gradient = np.zeros((items, bins, d), weights.dtype)
    run = kernel("part_near", x.dtype, costs.dtype, weights.dtype)
    arguments = _c(x), _c(y), costs, near, root, to_columns, weights
    if to_columns:  # which all rows add to
        launch(run, arguments, items, n, work=m, sums=gradient)
    else:
        launch(run, (*arguments, gradient), items, n, work=m)
    return weights, gradient


def pull_far(weights: Array, x: Array, y: Array, near: Array, scale: Array) -> Array:
    out = matmul(weights, y)
    items, n, d = out.shape
    sums = _c(weights.sum(axis=2), float)
    launch(kernel("close", out.dtype), (x, sums, near, _c(scale), out), items, n, work=d)
    return out


def cityblock(x: Array, y: Array) -> Array:
    items = max(len(x), len(y))
    n = x.shape[2]
    _, d, m = y.shape
    out = np.empty((items, n, m))
    launch(kernel("cityblock"), (_c(x), _c(y), out), items, n, work=d * m)
    return out


def cityblock_pull(x: Array, y: Array, weights: Array) -> Array:
    items = len(weights)
    n = x.shape[2]
    _, d, m = y.shape
    out = np.empty((items, d, n))
    launch(kernel("cityblock_pull"), (_c(x), _c(y), _c(weights), out), items, n, work=d * m)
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
    _, _, parent_counts = lists
    # Each cell has room for the whole of its parent's list.
    room = np.repeat(parent_counts, fan)[: len(probes)]
    ends = np.cumsum(room)
    places = np.empty(ends[-1], np.int32)
    starts = ends - room
    counts = np.empty_like(room)
    launch(
        kernel("narrow"),
        arguments=(
            _c(y),
            _c(g),
            1 / reg,
            floor,
            squared,
            _c(probes),
            _c(halves),
            fan,
            tuple(lists),
            (places, starts, counts),
        ),
        items=1,
        n=len(parent_counts),
        work=int(parent_counts.mean()) * (4 + fan * probes.shape[1]) + 1,
        tile=int(parent_counts.max()) + 1,
    )
    return places, starts, counts


def add_at(sums: Array, places: Array, values: Array) -> Array:
    kernel("add_at")(_c(places), _c(values), sums, 0, len(sums))
    return sums
