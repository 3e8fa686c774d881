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


def _aligned(height: int, width: int) -> np.ndarray:
    """Rows for a kernel to work in. Long ones start on a cache line, so that no load spans two."""
    if width < (256 if height > 1 else 8192):
        return np.empty((height, width))
    width += -width % 8
    memory = np.empty(height * width + 8)
    skip = -memory.__array_interface__["data"][0] % 64 // 8
    return memory[skip : skip + height * width].reshape(height, width)


def _workspace(sums: np.ndarray | None, tile: int, scratch: int) -> tuple[np.ndarray, ...]:
    extra: tuple[np.ndarray, ...] = () if sums is None else (sums,)
    extra += (_aligned(TILE + 1, tile),) if tile else ()
    return (*extra, _aligned(1, scratch)) if scratch else extra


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
    """Run a kernel over all rows, each of ``work`` entries; true if any part gave up.

    ``sums`` is added to by all rows of an item, and ``tile`` is the width of the scratch rows.
    ``scratch`` is the size of one more.
    """
    rows = items * n
    if rows * work < _THREADED_FROM or rows == 1:
        threads.checkpoint()
        return bool(run(*arguments, *_workspace(sums, tile, scratch), 0, rows))
    tallest = max(_SLAB // work, 1 if scratch else 16)

    def run_part(part: tuple[int, int, np.ndarray | None]) -> bool:
        start, stop, own_sums = part
        workspace = _workspace(own_sums, tile, scratch)
        slab = math.ceil((stop - start) / math.ceil((stop - start) / tallest))
        for first in range(start, stop, slab):
            threads.checkpoint()
            if run(*arguments, *workspace, first, min(first + slab, stop)):
                return True
        return False

    parts = min(threads.count(), rows, 2 * rows * work // _THREADED_FROM)
    whole_items = items >= 8 * parts or items % parts == 0
    edges = [items * k // parts * n if whole_items else rows * k // parts for k in range(parts + 1)]
    if sums is None or whole_items:
        return any(threads.run_all(run_part, [(*ends, sums) for ends in itertools.pairwise(edges)]))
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
    work = items * n * k * m // 16
    if work < _THREADED_FROM:
        return left @ right
    out = np.empty((items, n, m), left.dtype)
    width = threads.count()
    parts = width * math.ceil(work / (8 * _SLAB * width))

    def multiply(part: int) -> None:
        if items >= 4 * parts:
            some = slice(items * part // parts, items * (part + 1) // parts)
            first, second = (x if len(x) == 1 else x[some] for x in (left, right))
            np.matmul(first, second, out=out[some])
        else:
            some = slice(n * part // parts, n * (part + 1) // parts)
            np.matmul(left[:, some], right, out=out[:, some])

    threads.run_all(multiply, range(parts))
    return out
