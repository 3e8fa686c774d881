"""Whether some plan avoids the forbidden pairs: a maximum flow, on the host."""

import functools
from typing import NamedTuple

import numpy as np

from .._backends import host_simplex
from .._base.arrays import to_host
from .._base.reading import place
from .._base.types import COLUMNS, ROWS, Array, Pair, Side
from .._costs import Loaded, table_of
from ._layout import Layout
from ._masses import Histograms

_FIRST_ARCS = 32  # of each row of a dense matrix. So many at random nearly always carry a plan
_MORE_ARCS = 8  # times as many, in each later attempt


class Infeasibility(NamedTuple):
    item: int
    side: Side
    bins: np.ndarray  # of that side, which hold more than their partners can take,
    share: float  # by so much of the total mass


def infeasibility(
    layout: Layout, masses: Pair[Histograms], costs: Loaded, tol: float, held: Pair[bool]
) -> Infeasibility | None:
    """That of the first item that has no plan. ``held`` says which marginals must be met."""
    if costs.forbids is None or not any(held):
        return None
    a, b = (to_host(side.shares) for side in masses)
    like = masses.rows.shares[:1, ...]
    allowed = functools.lru_cache(1)(lambda k: table_of(costs.cost).allowed(int(k), like))
    items = np.arange(layout.items)
    axes = *(side.totals.shape for side in masses), costs.batches[0]
    for item, i, j, k in zip(items, *(layout.sources(own, items) for own in axes)):
        if not costs.forbids[k]:
            continue
        side = ROWS if held.rows else COLUMNS
        if all(held):
            stranded, bins = _stranded_mass(allowed(k), a[i], b[j])
        else:
            own, other = Pair(a[i], b[j]).oriented(side)
            reach = (allowed(k) if side is ROWS else allowed(k).T) @ (other > 0)
            stranded = own[~reach].sum()
            bins = np.flatnonzero(~reach & (own > 0))
        if stranded > tol / 4 + 1e-14:
            return Infeasibility(int(item), side, bins, stranded)
    return None


def require_feasible(
    layout: Layout, masses: Pair[Histograms], costs: Loaded, tol: float, held: Pair[bool]
) -> None:
    if (lack := infeasibility(layout, masses, costs, tol, held)) is None:
        return
    where = place(" in item ", np.unravel_index(lack.item, layout.batch)) if layout.batch else ""
    first, second = (key.name for key in layout.masses.oriented(lack.side))
    raise ValueError(
        f"cost: no plan avoids the forbidden pairs{where}. The bins "
        f"{np.array2string(lack.bins, threshold=8)} of {first} hold {lack.share:.3g} of the "
        f"total mass more than the bins of {second} that they may reach. Allow more "
        "pairs, change the masses, or let both give way with `unbalanced`."
    )


def _stranded_mass(allowed: Array, a: np.ndarray, b: np.ndarray) -> tuple[float, np.ndarray]:
    """The mass that no plan on ``allowed`` can move, and the rows that hold more than fits."""
    (n, m), flow = allowed.shape, host_simplex().stranded
    if not isinstance(allowed, np.ndarray):
        stranded, cut = flow(allowed.indptr, allowed.indices, a, b)
        return stranded, np.flatnonzero(cut[:n] & (a > 0))
    # Hall's condition can fail only on a forbidden block whose rows and columns outweigh 1.
    if np.einsum("ij,j->i", allowed, b).min() + np.einsum("ij,i->j", allowed, a).min() >= 1:
        return 0.0, np.empty(0, int)
    count, rng = np.count_nonzero(allowed), np.random.default_rng(0)
    width = _FIRST_ARCS * max(m // n, 1)
    while True:
        if whole := count <= 2 * n * width:
            rows, columns = np.divmod(np.flatnonzero(allowed), m)
        else:
            drawn = rng.integers(m, size=(n, width))
            rows, places = np.nonzero(np.take_along_axis(allowed, drawn, axis=1))
            columns = drawn[rows, places]
        stranded, cut = flow(np.searchsorted(rows, np.arange(n + 1)), columns, a, b)
        # If no other arc crosses the cut either, it is the least of all.
        if whole or stranded < 1e-14 or not allowed[np.ix_(cut[:n], ~cut[n:])].any():
            return stranded, np.flatnonzero(cut[:n] & (a > 0))
        width *= _MORE_ARCS
