"""Whether some plan avoids the forbidden pairs: a maximum flow, on the host."""

import math
from typing import cast

import numpy as np

from .._base.arrays import to_host
from .._base.reading import place
from .._base.types import COLUMNS, ROWS, Pair
from .._costs import Loaded, Stored
from ._layout import Layout
from ._masses import Histograms

_EMPTY = 1e-17


def require_feasible(
    layout: Layout, masses: Pair[Histograms], costs: Loaded, tol: float, held: Pair[bool]
) -> None:
    """``held`` says which marginals must be met exactly."""
    if costs.forbids is None or not any(held):
        return
    a, b = (to_host(side.shares) for side in masses)
    allowed = to_host(cast(Stored, costs.cost).source.values < math.inf)
    items = np.arange(layout.items)
    axes = *(side.totals.shape for side in masses), costs.batches[0]
    for item, i, j, k in zip(items, *(layout.sources(own, items) for own in axes)):
        if not costs.forbids[k]:
            continue
        side = ROWS if held.rows else COLUMNS
        if all(held):
            stranded, bins = _stranded_mass(allowed[k], a[i], b[j])
        else:
            own, other = Pair(a[i], b[j]).oriented(side)
            reach = (allowed[k] if side is ROWS else allowed[k].T) @ (other > 0)
            stranded = own[~reach].sum()
            bins = np.flatnonzero(~reach & (own > 0))
        if stranded > tol / 4 + 1e-14:
            where = place(" in item ", np.unravel_index(item, layout.batch)) if layout.batch else ""
            first, second = (key.name for key in layout.masses.oriented(side))
            raise ValueError(
                f"cost: no plan avoids the forbidden pairs{where}. The bins "
                f"{np.array2string(bins, threshold=8)} of {first} hold {stranded:.3g} of the "
                f"total mass more than the bins of {second} that they may reach. Allow more "
                "pairs, change the masses, or let both give way with `unbalanced`."
            )


def _stranded_mass(allowed: np.ndarray, a: np.ndarray, b: np.ndarray) -> tuple[float, np.ndarray]:
    """The mass that no plan on ``allowed`` can move, and the rows that hold more than fits."""
    # Hall's condition can fail only on a forbidden block whose rows and columns outweigh 1.
    blocked = ~allowed
    if np.einsum("ij,j->i", blocked, b).max() + np.einsum("ij,i->j", blocked, a).max() <= 1:
        return 0.0, np.empty(0, int)
    supply = a.astype(float)
    demand = b.astype(float)
    flows: list[dict[int, float]] = [{} for _ in demand]  # by column, then by row
    for i in np.flatnonzero(supply):
        columns = np.flatnonzero(allowed[i] & (demand > _EMPTY))
        for j in columns[: np.searchsorted(np.cumsum(demand[columns]), supply[i]) + 1]:
            flows[j][i] = amount = min(supply[i], demand[j])
            supply[i] -= amount
            demand[j] -= amount
    while True:
        row_from, column_from = _search(allowed, supply, flows)
        ends = np.flatnonzero((column_from >= 0) & (demand > _EMPTY))
        if not len(ends):
            return float(supply.sum()), np.flatnonzero(row_from > -2)
        for end in ends:
            path = [(column_from[end], end)]
            while (column := row_from[path[-1][0]]) >= 0:
                path.append((column_from[column], column))
            undone = [(row, row_from[row]) for row, _ in path[:-1]]
            amount = min(demand[end], supply[path[-1][0]], *(flows[j][i] for i, j in undone))
            for i, j in path:
                flows[j][i] = flows[j].get(i, 0.0) + amount
            for i, j in undone:
                flows[j][i] -= amount
            supply[path[-1][0]] -= amount
            demand[end] -= amount


def _search(
    allowed: np.ndarray, supply: np.ndarray, flows: list[dict[int, float]]
) -> tuple[np.ndarray, np.ndarray]:
    """Breadth-first from rows with mass left: each node's parent, -1 at a root, -2 if unseen."""
    row_from = np.where(supply > _EMPTY, -1, -2)
    column_from = np.full(len(flows), -2)
    frontier = np.flatnonzero(row_from == -1)
    # The richest row first, so that paths carry as much as they can.
    frontier = frontier[np.argsort(-supply[frontier])]
    while len(frontier):
        reach = allowed[frontier]
        columns = np.flatnonzero(reach.any(axis=0) & (column_from == -2))
        column_from[columns] = frontier[reach[:, columns].argmax(axis=0)]
        found = []
        for j in columns:
            for i, amount in flows[j].items():
                if amount > _EMPTY and row_from[i] == -2:
                    row_from[i] = j
                    found.append(i)
        frontier = np.array(found, int)
    return row_from, column_from
