"""Bounds on the exact cost of transport, from any potentials at all.

    lower = <a, f> + <b, g>                 for f_i + g_j ≤ M_ij, made so by two c-transforms
    upper = <T, M> + misplaced · price      for a plan T with the right row sums

The first is weak duality. The second is the cost of rounding T onto the polytope (Altschuler,
Weed and Rigollet 2017, lemma 7): *misplaced* is the mass in the wrong columns, and *price* bounds
the cost of moving a unit of it. Both allow for the worst rounding. All is at mass 1, for the cost
less its offset.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base.arrays import finite_or, from_host, full, norm1, precision, to_host
from ..._base.types import ROWS, Array, Pair
from ..._costs import Cost, Costs, Explicit, offsets_on_host, oriented
from ..._solved import Support, Transport

_STAND_IN = 1e4  # times the dearest pair in use, from which a route is better avoided
_SAMPLED_ROWS = 15  # enough for a median that no few distant bins can move
_FEW_PAIRS = 1 << 20  # of a cost that is not stored, up to which a detour is looked for
_NEAR = 0.01  # the share of a row's columns that count as near it


class CostBounds(NamedTuple):
    """On the host, with one number for each item."""

    lower: np.ndarray
    upper: np.ndarray
    cost: np.ndarray  # of the plan as it stands
    price: np.ndarray  # no less than that of sending a unit of its mass to another column
    rounding: np.ndarray  # the part of their gap that no solve could close


def _hosted(array: Array) -> np.ndarray:
    return to_host(array).astype(float)


def _lower(transport: Transport, potentials: Array) -> tuple[np.ndarray, np.ndarray]:
    """From the solver's columns: the bound before its allowance for rounding, and that."""
    xp, eps, side = transport.xp, precision(potentials).eps, transport.leading
    live = transport.solved_logs(side.other) > -math.inf
    dual = xp.where(live, finite_or(potentials, 0.0), 0.0)
    dual = dual - xp.vecdot(transport.masses.on(side.other), dual)[:, None]
    # A soft minimum is never over the minimum. A power of two divides without rounding.
    least = max(2.0**-24 * transport.reg, 4096 * eps * float(xp.max(xp.abs(dual), axis=(0, 1))))
    reg = 2.0 ** math.ceil(math.log2(max(least, 1e-290 * transport.cost.range)))
    value = size = 0.0 * dual[:, 0]
    for turn in side, side.other:
        sums = oriented(transport.cost, turn).reduce(reg, xp.where(live, dual / reg, -math.inf))
        masses = transport.masses.on(turn)
        live = masses > 0
        dual = xp.where(live, finite_or(-reg * sums.log_sums, 0.0), 0.0)
        value = value + xp.vecdot(masses, dual)
        size = size + xp.vecdot(masses, xp.abs(dual))
    rounding = (32 + 2 * sum(transport.cost.shape)) * eps * (_hosted(size) + reg)
    return _hosted(value), rounding + reg * transport.cost.dropped


def _entries(cost: Explicit, like: Array) -> np.ndarray:
    """The matrices, less their offsets, for as many items as ``like`` has."""
    entries = _hosted(cost.matrices(like)) - offsets_on_host(cost, like)[:, None, None]
    return np.broadcast_to(entries, (like.shape[0], *cost.shape))


def short_move(cost: Cost, masses: Array) -> np.ndarray:
    """For each item, a typical cost of moving mass to a near bin. No distant bin can raise it."""
    ends = np.cumsum(_hosted(masses), axis=1)
    levels = (np.arange(_SAMPLED_ROWS) + 0.5) / _SAMPLED_ROWS
    rows = np.array([np.searchsorted(item, levels * item[-1]) for item in ends])
    columns = np.tile(np.arange(cost.shape[1]), (len(rows), 1))
    sample = cost.explicit().restricted(from_host(rows, masses), from_host(columns, masses))
    offsets = offsets_on_host(cost, masses)
    sizes = np.abs(_entries(sample, masses) + offsets[:, None, None])
    sizes = np.sort(np.where(sizes > 0, sizes, math.inf), axis=2)
    places = (_NEAR * np.isfinite(sizes).sum(axis=2, keepdims=True)).astype(int)
    near = np.sort(np.take_along_axis(sizes, places, axis=2)[:, :, 0], axis=1)
    middle = np.maximum(np.isfinite(near).sum(axis=1, keepdims=True) - 1, 0) // 2
    return np.nan_to_num(np.take_along_axis(near, middle, axis=1)[:, 0], posinf=0.0)


def _detour(transport: Transport, error: np.ndarray) -> np.ndarray:
    """The price of moving ``error`` along cheap pairs, and back along those that carry as much."""
    from scipy import sparse
    from scipy.sparse.csgraph import shortest_path

    plan = transport.conditional(ROWS, transport.masses.rows)
    plans = to_host(transport.cost.explicit().weigh(transport.reg, plan))
    entries = _entries(transport.cost.explicit(), transport.masses.rows)
    prices = np.full(len(error), math.inf)
    masses = transport.masses.map(to_host)
    for k, plan in enumerate(plans):
        live = np.ix_(masses.rows[k] > 0, masses.columns[k] > 0)
        costs = 2 * entries[k][live]
        back = plan[live] > 4 * error[k]
        cheap = costs <= _STAND_IN * max(costs[back].max(initial=0), transport.reg)
        if not back.any():
            continue
        arcs = [[None, sparse.csr_array(cheap)], [sparse.csr_array(back.T), None]]
        graph = sparse.block_array(arcs)
        # Any row reaches any column by way of one well-linked row.
        hub = int(back.sum(axis=1).argmax())
        inward = shortest_path(graph.T.tocsr(), unweighted=True, indices=hub)
        outward = shortest_path(graph.tocsr(), unweighted=True, indices=hub)
        n = len(back)
        if (hops := inward[:n].max() + outward[n:].max()) < math.inf:
            prices[k] = hops * costs[cheap].max()
    return prices


def _plan(transport: Transport) -> tuple[np.ndarray, np.ndarray, float]:
    """The plan's cost, the mass that it misplaces, and the rounding error of that."""
    xp, side = transport.xp, transport.leading
    a, b = transport.masses.oriented(side)
    logs = transport.solved_logs(side.other)
    ones = full(b.shape, 1.0, b)[:, None, :]
    sums = oriented(transport.cost, side).reduce(transport.reg, logs, ones, a[:, None, :])
    lost = xp.vecdot(a, xp.abs(1 - sums.rows[:, 0, :]))
    misplaced = norm1(sums.columns[:, 0, :] - b) / 2 + lost + 2 * transport.cost.dropped
    # A sum of k terms is off by at most k eps / 2 of their sizes, in any order (Higham 2002, 4.2).
    # Each side is summed to scale its masses, and again to normalise or add up the plan.
    rounding = precision(a).eps * (8 + sum(transport.cost.shape))
    return _hosted(xp.vecdot(a, sums.rows_costed[:, 0, :])), _hosted(misplaced), rounding


def _negligible(transport: Transport, bearable: float) -> np.ndarray:
    """The most that it costs to move the mass of the bins that the solver leaves out."""
    xp, cost = transport.xp, transport.cost
    mass = _hosted(sum(xp.sum(xp.where(x.live, 0.0, x.masses), axis=1) for x in transport.supports))
    if mass.max() * cost.range > bearable and cost.can_gather:
        # The range may be all in the empty bins.
        cost = cost.explicit().restricted(*(Support(x, 0.0).compact() for x in transport.masses))
    return mass * cost.range


def bounds_of(
    transport: Transport, duals: Pair[Array], costs: Costs, wanted: np.ndarray
) -> CostBounds:
    """``duals`` are a guess at the exact potentials, and ``wanted`` is the gap that would do."""
    cost, misplaced, noise = _plan(transport)
    lower, allowance = _lower(transport, duals.on(transport.leading.other))
    # Between forbidden pairs, mass may have to be handed on from bin to bin.
    hops = 1 if costs.forbids is None else min(transport.cost.shape)
    cost_range = transport.fit.operator.cost.range  # between the supports
    price = np.full(len(cost), hops * cost_range)
    pairs = math.prod(transport.cost.shape)
    fits = pairs == transport.cost.footprint or pairs <= _FEW_PAIRS
    if costs.entry_error is None and fits and (1e3 * noise * price > wanted).any():
        price = np.minimum(price, _detour(transport, misplaced + noise))
    entries = costs.entry_error(cost_range + float(cost.max())) if costs.entry_error else 0.0
    above = noise * (price + cost) + hops * _negligible(transport, noise * cost_range) + entries
    lower = np.maximum(lower - allowance - entries, 0.0)
    upper = np.minimum(
        cost + misplaced * price + above, transport.cost.range * (1 + noise) + cost + entries
    )
    return CostBounds(lower, upper, cost, price, rounding=above + allowance + entries)
