"""The objective by its definition, for where the descent's own formula has lost its digits.

The descent has it as a constant less a cross term, both of the size of X². That cancels when the
two sides nearly match, and leaves nothing at all when a few costs dwarf the others. With the plan's
entries p = (i, j) and q = (k, l), the definition is a sum of squares:

    Σ_pq T_p T_q (X_ik - Y_jl)²
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import take, to_host
from .._base.types import Array, Pair
from ._quadratic import OnMoments, Quadratic
from ._sides import Matrix, Within

MOST_ENTRIES = 1 << 20  # of a dense plan between clouds, to be listed
_MOST_TERMS = 1 << 26  # of the sum, which then takes about a second, unless the matrices have more
_FEW_ENTRIES = 512  # between clouds, up to which the sum is as quick as its factored form
_BAND = 1 << 20  # terms that are held at once
_SAMPLED_ROWS = 15  # bounds the rows of costs from which the ordinary size is judged
_JUMP = 1e3  # between two neighbours among the sorted costs, which parts ordinary ones from huge
_ORDINARY_SHARE = 0.05  # of the costs, at the least. Fewer and smaller ones are near duplicates


class Entries(NamedTuple):
    """Of one item's plan, on the host."""

    rows: np.ndarray
    columns: np.ndarray
    masses: np.ndarray

    @classmethod
    def of(cls, plan: Array) -> "Entries":
        plan = to_host(plan).astype(float)
        rows, columns = np.nonzero(plan)
        return cls(rows, columns, plan[rows, columns])


def _on_host(values: Array, item: int) -> np.ndarray:
    return to_host(values[min(item, values.shape[0] - 1), ...]).astype(float, copy=False)


class _Costs:
    """One item's, within one side, on the host."""

    def __init__(self, side: Within, item: int) -> None:
        self.is_matrix = isinstance(side, Matrix)
        node = side.values if isinstance(side, Matrix) else side.points
        self.numbers = _on_host(node.value, item)

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        if self.is_matrix:
            return self.numbers[first[:, None], second]
        axes = zip(self.numbers[first].T, self.numbers[second].T)
        return sum((np.subtract.outer(x, y) ** 2 for x, y in axes), np.zeros(1))


def _by_terms(x: _Costs, y: _Costs, plan: Entries) -> float:
    rows, columns, masses = plan
    height = max(_BAND // len(masses), 1)
    total = 0.0
    for first in range(0, len(masses), height):
        band = slice(first, first + height)
        gaps = x.between(rows[band], rows) - y.between(columns[band], columns)
        total += masses[band] @ (gaps * gaps) @ masses
    return total


def _by_factors(x: np.ndarray, y: np.ndarray, plan: Entries) -> float:
    """Between squared distances ``X - Y = L Rᵀ``, whose triangular factors have its norm."""
    x, y = x[plan.rows], y[plan.columns]
    roots = np.sqrt(plan.masses)[:, None]
    lengths = (np.vecdot(x, x) - np.vecdot(y, y))[:, None]
    ones = np.ones_like(roots)
    left: Array = np.linalg.qr(roots * np.hstack([lengths, ones, -2 * x, 2 * y]), mode="r")
    right: Array = np.linalg.qr(roots * np.hstack([ones, lengths, x, y]), mode="r")
    return float(np.sum((left @ right.T) ** 2))


def sharp_by_definition(form: Quadratic, item: int, plan: Entries) -> float | None:
    """None if that would take too long."""
    x, y = (_Costs(side, item) for side in form.within)
    count = len(plan.masses)
    if count > _FEW_ENTRIES and not (x.is_matrix or y.is_matrix):
        quadratic = _by_factors(x.numbers, y.numbers, plan)
    elif count**2 <= max(_MOST_TERMS, 2 * (x.numbers.size + y.numbers.size)):
        quadratic = _by_terms(x, y, plan)
    else:
        return None
    across = np.zeros(count)
    if isinstance(form, OnMoments) and form.across:
        first, second = (_on_host(points.value, item) for points in form.across)
        gaps = first[plan.rows] - second[plan.columns]
        across = (1 - form.alpha) * np.vecdot(gaps, gaps)
    elif not isinstance(form, OnMoments) and form.linear:
        across = _on_host(form.linear.value, item)[plan.rows, plan.columns]
    return form.alpha * quadratic + plan.masses @ across


def _rows_of(side: Within, item: int, rows: np.ndarray) -> np.ndarray:
    """Of a matrix, only those leave the device."""
    if not isinstance(side, Matrix):
        costs = _Costs(side, item)
        return costs.between(rows, np.arange(len(costs.numbers)))
    values = side.values.value
    return to_host(take(values[min(item, values.shape[0] - 1), ...], rows)).astype(float)


def ordinary_cost(within: Pair[Within], shares: Pair[Array], item: int) -> float:
    """The greatest of the costs within the sides, without any that dwarf the others."""
    greatest = []
    for side, masses in zip(within, shares):
        live = np.flatnonzero(_on_host(masses, item))
        rows = live[:: math.ceil(len(live) / _SAMPLED_ROWS)]
        sizes = abs(_rows_of(side, item, rows)[:, live])[rows[:, None] != live]
        sizes = np.sort(sizes[sizes > 0])
        sizes = sizes[int(_ORDINARY_SHARE * len(sizes)) :]
        jumps = np.flatnonzero(sizes[1:] > _JUMP * sizes[:-1])
        if len(sizes):
            last_ordinary = jumps[0] if len(jumps) else -1
            greatest.append(float(sizes[last_ordinary]))
    return max(greatest, default=0.0)
