"""The primitives of a sparse cost, with the contracts of otsharp's generic `Runs`."""

import functools
from collections.abc import Callable

import numpy as np

from .._types import Array
from . import primitives
from ._launch import launch
from .kernels import kernel

_ENTRY_WORK = 4  # of an entry with its exponential, over one of a dense product


class Runs:
    def __init__(self, starts: np.ndarray, heads: np.ndarray, m: int) -> None:
        self._starts, self._heads, self._m = starts, heads.view(np.uint32), m

    def absorb(self, costs: Array, reg: float, g: Array) -> tuple[Array, Array]:
        items, n, count = len(g), len(self._starts) - 1, len(self._heads)
        out, shift = np.empty((items, count)), np.empty((items, n))
        costs, g = np.ascontiguousarray(costs), np.ascontiguousarray(g)
        arguments = self._starts, self._heads, costs, 1 / reg, g, out, shift
        launch(kernel("absorb_runs"), arguments, items, n, _ENTRY_WORK * count // n + 1)
        return out, shift

    def multiplier(self, entries: Array) -> Callable[[Array, Array, int], tuple[Array, Array]]:
        items, count = entries.shape
        bounds = np.stack([self._starts[:-1], self._starts[1:]], axis=1)
        bounds = bounds + count * np.arange(items)[:, None, None]
        places = self._heads if items == 1 else np.tile(self._heads, items)
        stored = primitives.Stored((entries.ravel(), places, bounds), (*bounds.shape[:2], self._m))
        return functools.partial(primitives.product, stored)
