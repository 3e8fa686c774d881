"""Run a kernel over its rows, on as many threads as pay."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from .._types import Array
from ..layout import TILE
from . import threads

_THREADED_FROM = 1 << 18  # entries; below this, waking a thread costs more than it saves
_SLAB = 1 << 25  # entries between two chances to notice Ctrl-C
_LINE_BYTES = 64  # of a cache line
_LINE = _LINE_BYTES // 8  # float64 numbers in it


def _aligned(height: int, width: int) -> np.ndarray:
    """Rows for a kernel to work in. Long ones start on a cache line, so that no load spans two."""
    if width < (256 if height > 1 else 8192):
        return np.empty((height, width))
    width += -width % _LINE
    memory = np.empty(height * width + _LINE)
    address = memory.__array_interface__["data"][0]
    skip = -address % _LINE_BYTES // 8
    return memory[skip : skip + height * width].reshape(height, width)


def _workspace(sums: np.ndarray | None, tile: int, scratch: int) -> tuple[np.ndarray, ...]:
    """The arrays that one thread writes to, in the order in which the kernels take them."""
    arrays: tuple[np.ndarray, ...] = ()
    if sums is not None:
        arrays += (sums,)
    if tile:
        arrays += (_aligned(TILE + 1, tile),)
    if scratch:
        arrays += (_aligned(1, scratch),)
    return arrays


def launch(
    run: Callable[..., bool | None],
    arguments: tuple[Array, ...],
    items: int,
    n: int,
    work: int,
    sums: np.ndarray | None = None,
    tile: int = 0,
    scratch: int = 0,
) -> bool:
    """Run a kernel over ``n`` rows for each item, of ``work`` entries each. True if it gave up.

    The kernel gets its ``arguments``, then each of the following that is asked for, and then its
    range of rows:

    - ``sums``, which all rows of an item add to;
    - a few scratch rows of the width ``tile``;
    - one scratch row of the size ``scratch``.
    """
    rows = items * n
    if rows * work < _THREADED_FROM or rows == 1:
        threads.checkpoint()
        return bool(run(*arguments, *_workspace(sums, tile, scratch), 0, rows))
    tallest = max(_SLAB // work, 1 if scratch else 16)

    def run_part(part: tuple[int, int, np.ndarray | None]) -> bool:
        start, stop, part_sums = part
        workspace = _workspace(part_sums, tile, scratch)
        slabs = math.ceil((stop - start) / tallest)
        height = math.ceil((stop - start) / slabs)
        for first in range(start, stop, height):
            threads.checkpoint()
            if run(*arguments, *workspace, first, min(first + height, stop)):
                return True
        return False

    parts = min(threads.count(), rows, 2 * rows * work // _THREADED_FROM)
    whole_items = items >= 8 * parts or items % parts == 0  # where they share out evenly enough
    if whole_items:
        edges = [items * k // parts * n for k in range(parts + 1)]
    else:
        edges = [rows * k // parts for k in range(parts + 1)]
    if sums is None or whole_items:
        tasks = [(start, stop, sums) for start, stop in itertools.pairwise(edges)]
        return any(threads.run_all(run_part, tasks))
    # Threads that share an item each add to a copy of its sums.
    copies = [sums, *(np.zeros_like(sums) for _ in range(parts - 1))]
    threads.run_all(run_part, list(zip(edges, edges[1:], copies)))
    for copy in copies[1:]:
        sums += copy
    return False


def matmul(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left @ right`` for stacks of matrices. BLAS is held to one thread, so ours share it."""
    items = max(len(left), len(right))
    n, k = left.shape[1:]
    m = right.shape[2]
    work = items * n * k * m // 16  # BLAS does about that many terms in the time of one entry
    if work < _THREADED_FROM:
        return left @ right
    out = np.empty((items, n, m), left.dtype)
    width = threads.count()
    parts = width * math.ceil(work / (8 * _SLAB * width))

    def multiply(part: int) -> None:
        if items >= 4 * parts:
            batch = slice(items * part // parts, items * (part + 1) // parts)
            left_part = left if len(left) == 1 else left[batch]
            right_part = right if len(right) == 1 else right[batch]
            np.matmul(left_part, right_part, out=out[batch])
        else:
            rows = slice(n * part // parts, n * (part + 1) // parts)
            np.matmul(left[:, rows], right, out=out[:, rows])

    threads.run_all(multiply, range(parts))
    return out
