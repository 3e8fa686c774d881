"""Whether some plan avoids the forbidden pairs: a maximum flow, on the host."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backends import host_simplex
from .._base.arrays import to_host
from .._base.histograms import Histograms
from .._base.reading import place
from .._base.types import COLUMNS, ROWS, Array, Pair
from .._costs import Costs
from ._partial import bordered_masses
from ._spec import Spec

_FIRST_ARCS = 32  # of each row of a dense matrix. So many at random nearly always carry a plan
_MORE_ARCS = 8  # times as many, in each later attempt


class _Item(NamedTuple):
    """One item of the batch, on the host."""

    number: np.ndarray  # of shape (1,)
    where: str  # the words that name it
    allowed: Array  # as `Explicit.allowed` gives it
    masses: Pair[Histograms]


def _items_that_forbid(spec: Spec, masses: Pair[Histograms], costs: Costs) -> Iterator[_Item]:
    assert costs.forbids is not None
    layout = spec.layout
    like = masses.rows.shares[:1, ...]
    a, b = masses.map(lambda side: replace(side, shares=to_host(side.shares)))
    allowed = functools.lru_cache(1)(lambda k: costs.cost.explicit().allowed(k, like))
    items = np.arange(layout.items)
    of_a, of_b, of_cost = (layout.sources(x, items) for x in (a.batch, b.batch, costs.batches[0]))
    for k in np.flatnonzero(costs.forbids[of_cost]):
        yield _Item(
            number=items[k, None],
            where=place(" in item ", np.unravel_index(k, layout.batch)) if layout.batch else "",
            allowed=allowed(int(of_cost[k])),
            masses=Pair(a.take(of_a[k, None]), b.take(of_b[k, None])),
        )


def _bearable(spec: Spec) -> float:
    """The share of the mass that may have nowhere to go."""
    return spec.accuracy.settings.tol / 4 + 1e-14


def require_feasible(
    spec: Spec, masses: Pair[Histograms], costs: Costs, is_fixed: Pair[bool]
) -> None:
    """``is_fixed`` says which marginals must be met. At least one must."""
    side = ROWS if is_fixed.rows else COLUMNS
    for item in _items_that_forbid(spec, masses, costs):
        senders, receivers = (x.shares[0] for x in item.masses.oriented(side))
        if all(is_fixed):
            stranded, bins = _stranded_mass(item.allowed, senders, receivers)
        else:
            has_partner = (item.allowed if side is ROWS else item.allowed.T) @ (receivers > 0)
            stranded = senders[~has_partner].sum()
            bins = np.flatnonzero(~has_partner & (senders > 0))
        if stranded > _bearable(spec):
            first, second = spec.layout.masses.oriented(side)
            raise ValueError(
                f"cost: no plan avoids the forbidden pairs{item.where}. The bins "
                f"{np.array2string(bins, threshold=8)} of {first.name} hold {stranded:.3g} of the "
                f"total mass more than the bins of {second.name} that they may reach. Allow more "
                "pairs, change the masses, or let both give way with `unbalanced`."
            )


def require_movable(spec: Spec, masses: Pair[Histograms], costs: Costs, moved: np.ndarray) -> None:
    """What a partial problem with its border cannot place is what ``mass`` asks for too much."""
    for item in _items_that_forbid(spec, masses, costs):
        asked = moved.ravel()[spec.layout.sources(moved.shape, item.number)]
        a, b = bordered_masses(item.masses, asked)
        stranded, _ = _stranded_mass(_with_border(item.allowed), a.shares[0], b.shares[0])
        if stranded > _bearable(spec):
            most = max(asked[0] - stranded * a.totals[0], 0.0)
            raise ValueError(
                f"mass is {asked[0]:.9g}, but no plan avoids the forbidden pairs{item.where} and "
                f"moves more than {most:.9g}. Lower mass, or allow more pairs."
            )


def _with_border(allowed: Array) -> Array:
    n, m = allowed.shape
    column, row = np.ones((n, 1), bool), np.ones((1, m), bool)
    if isinstance(allowed, np.ndarray):
        return np.block([[allowed, column], [row, np.zeros((1, 1), bool)]])
    from scipy import sparse

    blocks = [[allowed, sparse.csr_array(column)], [sparse.csr_array(row), None]]
    return sparse.block_array(blocks, format="csr")


def _stranded_mass(allowed: Array, a: np.ndarray, b: np.ndarray) -> tuple[float, np.ndarray]:
    """The mass that no plan on ``allowed`` can move, and the rows that hold more than fits."""
    n, m = allowed.shape
    flow = host_simplex().stranded
    if not isinstance(allowed, np.ndarray):
        stranded, cut = flow(allowed.indptr, allowed.indices, a, b)
        return stranded, np.flatnonzero(cut[:n] & (a > 0))
    # Hall's condition can fail only on a forbidden block whose rows and columns outweigh 1.
    if np.einsum("ij,j->i", allowed, b).min() + np.einsum("ij,i->j", allowed, a).min() >= 1:
        return 0.0, np.empty(0, int)
    count = np.count_nonzero(allowed)
    rng = np.random.default_rng(0)
    width = _FIRST_ARCS * max(m // n, 1)
    while True:
        has_all_arcs = count <= 2 * n * width
        if has_all_arcs:
            rows, columns = np.divmod(np.flatnonzero(allowed), m)
        else:
            drawn = rng.integers(m, size=(n, width))
            rows, places = np.nonzero(np.take_along_axis(allowed, drawn, axis=1))
            columns = drawn[rows, places]
        stranded, cut = flow(np.searchsorted(rows, np.arange(n + 1)), columns, a, b)
        # If no other arc crosses the cut either, it is the least of all.
        if has_all_arcs or stranded < 1e-14 or not allowed[np.ix_(cut[:n], ~cut[n:])].any():
            return stranded, np.flatnonzero(cut[:n] & (a > 0))
        width *= _MORE_ARCS
