"""A large exact problem by column generation (Ford and Fulkerson 1958).

The sharp gradient at a small reg is close to the exact duals, so each row's and column's few arcs
with the least reduced costs under it hold nearly all of an optimal plan. The simplex gets those.
Then one pass prices *all* pairs, on the cost's own device, and the violated arcs join the list. The
basis is kept, and it ends when a pass finds none. That pass is also the proof.
"""

import itertools
import math

import numpy as np

from ..._backends import NOISE, Found, host_simplex
from ..._base.arrays import finite_or, from_host, to_host
from ..._base.types import COLUMNS, Array, Pair
from ..._costs import Cost, oriented
from ..._solver import Settings
from ..solved._duals import Duals
from ..solved._transport import Task, Transport
from ._vertex import offsets_of

_FIRST_ARCS = 5  # of each row and each column. More slow the simplex, and fewer take more passes
_MORE_ARCS = 4  # of each row, in each later pass
_ONE_SIDED = 2  # passes, after which a few starved columns are the likely cause: they choose too
_BINS_PER_DEPTH = 5.0  # at the first reg, points in a plane are spread over about `_WIDTH` others
_DEPTHS = 128.0, 16384.0  # the limits of that depth. In many dimensions a deeper start is slow
_WIDTH = 30.0  # the bins over which one is spread, at which the gradient is near enough,
_SLACK = 1.5  # and the log of the factor by which it may be wider, since a level has its price
_GUIDE_TOL = 1e-3  # a looser one leaves an image's faint background to many more passes
_GUIDE_PASSES = 600  # at each reg
_LEVELS = 12  # of reg, at most. The simplex mends whatever the guide leaves
_DWARFED = 1e-3  # the plan's cost over reg, under which reg says nothing of the costs in use
_STILL = 0.1  # a gain in information that shows no narrowing


def _information(transport: Transport) -> float:
    """``<T, log(T / a⊗b)>``, which grows to the lesser entropy as the plan narrows."""
    scalings = sum(transport.mean_scalings())
    return float(to_host(scalings - transport.solved.sums.cost / transport.reg)[0])


def guide(task: Task, masses: Pair[np.ndarray]) -> np.ndarray:
    """The sharp gradient in b, at a reg where each bin is spread over only a few others."""
    low, high = sorted(-float(np.vecdot(x[0], np.log(x[0] + 1e-300))) for x in masses)
    # A bin of the longer side mostly has one partner, however far the duals are off.
    spread = min(math.log(_WIDTH), low / 2 * math.exp((low - high) / 2))
    settings = Settings(_GUIDE_TOL, _GUIDE_PASSES)
    factor = 4.0
    depth = float(np.clip(math.exp(low) / _BINS_PER_DEPTH, *_DEPTHS))
    reg, start, before = (task.cost.range or 1.0) / depth, None, 0.0
    for _ in range(_LEVELS):
        transport = Transport(task._replace(reg=reg), settings, start)
        used = float(to_host(transport.solved.sums.cost)[0])
        if 0 < used < _DWARFED * reg:  # the range is that of costs which the plan avoids
            reg, start, before = used / 8, None, 0.0
            continue
        information = _information(transport)
        lacking, gained = low - spread - information, information - before
        # Among tied costs the plan never narrows.
        if not lacking > min(_SLACK, spread) or (start is not None and gained < _STILL):
            break
        if start is not None:  # the information grows about as log(1 / reg) does
            factor = min(max(factor ** min(lacking / gained, 4), 2.0), 8.0)
        reg, start, before = reg / factor, transport.potentials, information
    duals = Duals(transport).solved.columns
    return to_host(finite_or(duals, 0.0)).astype(float)


def _arcs(cost: Cost, g: np.ndarray, k: int, like: Array) -> tuple[np.ndarray, ...]:
    """For one item, as (k, n): the cheapest columns, their costs, and those less g."""
    columns, costs = (to_host(x)[0] for x in cost.cheapest(from_host(g[None], like), k))
    columns = columns.astype(np.int64)
    return columns, costs.astype(float), costs - g[columns]


def generate(
    task: Task, masses: Pair[np.ndarray], guess: np.ndarray | None, limits: tuple[int, float]
) -> Found:
    """For one item. ``guess`` is the columns' duals, and the limits are as for `solve_small`."""
    cost, like, (budget, rounding) = task.cost, task.masses.rows, limits
    n, m = cost.shape
    if guess is None:
        # On one thread, since the order of its sums may decide between vertices that tie.
        with cost.backend.one_thread():
            guess = guide(task, masses)
    rows, columns = live = masses.map(lambda x: np.flatnonzero(x[0]))
    places = np.full(n, -1), np.full(m, -1)  # of the bins, among those with mass
    places[0][rows], places[1][columns] = np.arange(len(rows)), np.arange(len(columns))
    simplex = host_simplex().on_arcs(masses.rows[0, rows], masses.columns[0, columns])

    def on_all(size: int, bins: np.ndarray, values: np.ndarray) -> np.ndarray:
        whole = np.full(size, -math.inf)
        whole[bins] = values
        return whole

    def add(i: np.ndarray, j: np.ndarray, costs: np.ndarray, wanted: np.ndarray) -> int:
        i, j = np.broadcast_arrays(places[0][i], places[1][j])
        wanted = wanted & (i >= 0) & (j >= 0)
        return simplex.add(i[wanted], j[wanted], costs[wanted])

    # Two c-transforms make the guess feasible, and find the first arcs on their way.
    g = on_all(m, columns, finite_or(guess[0, columns], 0.0))
    partners, costs, reduced = _arcs(cost, g, _FIRST_ARCS, like)
    add(np.arange(n), partners, costs, reduced < math.inf)
    f = on_all(n, rows, finite_or(reduced[0, rows], 0.0))
    partners, costs, reduced = _arcs(oriented(cost, COLUMNS), f, _FIRST_ARCS, like)
    add(partners, np.arange(m), costs, reduced < math.inf)
    simplex.start(finite_or(reduced[0, columns], 0.0), cost.range, rounding)

    for passes in itertools.count(1):
        optimal = simplex.optimise(budget)
        f, g = map(on_all, (n, m), live, simplex.duals)
        partners, costs, reduced = _arcs(cost, g, _MORE_ARCS, like)
        cost.backend.note("passes", "pricing", 1)
        if not optimal:
            break
        noise = 2 * NOISE * (abs(f) + abs(g[partners]))
        added = add(np.arange(n), partners, costs, reduced - f < -noise)
        if passes > _ONE_SIDED and added:
            partners, costs, across = _arcs(oriented(cost, COLUMNS), f, _MORE_ARCS, like)
            noise = 2 * NOISE * (abs(g) + abs(f[partners]))
            add(partners, np.arange(m), costs, across - g < -noise)
        # A penalty that rose before the list was complete would throw the duals far off.
        if not (added or simplex.penalise()):
            break

    f = on_all(n, rows, finite_or(reduced[0, rows], 0.0))
    parents, flows, numbers = simplex.finish(f[rows])
    offset = offsets_of(cost, like)[0]
    nodes = np.concatenate([rows, n + columns])
    found = np.full((1, n + m), -1), np.zeros((1, n + m))
    found[0][0, nodes] = np.where(parents < 0, -1, nodes[parents])
    found[1][0, nodes] = flows
    numbers[0] += offset
    return Found(np.append(f + offset, g)[None], *found, numbers[:, None])
