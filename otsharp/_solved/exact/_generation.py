"""A large exact problem by column generation (Ford and Fulkerson 1958).

1. `guide` guesses the columns' duals: the gradient in b of the sharp loss <T, M> at a small reg.
   That is the entropic potential with the adjoint's correction, which brings it much nearer.
2. The simplex gets each row's and each column's few arcs with the least reduced costs under it.
   Those may admit no plan, and the mass that is left over goes along artificial arcs, at a penalty.
3. One pass prices *all* pairs, on the cost's own device. A few violated arcs of each row join the
   list, and the simplex goes on from its basis.
4. If no arc has joined but mass is left over, the penalty rises, up to a ceiling. It ends when
   neither happens. The simplex and its penalty are in ``otsharp_kernels/simplex/sparse.py``.

The last pass gives duals that are feasible on all pairs. `Exact.convergence` takes their gap to the
plan's cost, with the marginals, as the proof. That gap is relative to the duals, so if a poor guess
has inflated them, `_routes` solves again without it.
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._backends import NOISE, Found, host_simplex
from ..._base.arrays import finite_or, from_host, to_host
from ..._base.types import COLUMNS, ROWS, SIDES, Array, Pair, Side
from ..._costs import Cost, offsets_on_host, oriented
from ..._inputs import Problem
from ..._solver import Settings
from ..entropic._duals import solve_duals
from ..entropic._transport import Transport, solve_transport

_FIRST_ARCS = 5  # of each row and each column. More slow the simplex, and fewer take more passes
_MORE_ARCS = 4  # of each row, in each later pass
_ONE_SIDED = 2  # passes, after which a few starved columns are the likely cause: they choose too
_BINS_PER_DEPTH = 5.0  # at the first reg, points in a plane have about `_PARTNERS` partners
_DEPTHS = 128.0, 16384.0  # the limits of that depth. In many dimensions a deeper start is slow
_PARTNERS = 30.0  # the bins over which one is spread, at which the gradient is near enough,
_LOG_EXCESS = 1.5  # and the log of the factor by which it may be wider, since a level has its price
# At each reg. A looser tol leaves an image's faint background to many more passes.
_GUIDE = Settings(tol=1e-3, max_iter=600)
_LEVELS = 12  # of reg, at most. The simplex mends whatever the guide leaves
_DWARFED = 1e-3  # the plan's cost over reg, under which reg says nothing of the costs in use
_STILL = 0.1  # a gain in information that shows no narrowing


def _information(transport: Transport) -> float:
    """``<T, log(T / a⊗b)>``, which grows to the lesser entropy as the plan narrows."""
    scalings = sum(transport.mean_scalings())
    return float(to_host(scalings - transport.fit.sums.cost / transport.reg)[0])


def guide(problem: Problem, masses: Pair[np.ndarray]) -> np.ndarray:
    """The sharp gradient in b, at a reg where each bin is spread over only a few others.

    It lowers reg until the plan's information is about the lesser entropy less ``log_partners``.
    """
    entropies = (-float(np.vecdot(side[0], np.log(side[0] + 1e-300))) for side in masses)
    low, high = sorted(entropies)
    # A bin of the longer side mostly has one partner, however far the duals are off. So the more
    # the entropies differ, the narrower the plan must be. The form of this rule is empirical.
    log_partners = min(math.log(_PARTNERS), low / 2 * math.exp((low - high) / 2))
    depth = float(np.clip(math.exp(low) / _BINS_PER_DEPTH, *_DEPTHS))

    reg = (problem.cost.range or 1.0) / depth
    factor = 4.0  # by which reg falls from one level to the next
    start = None
    last_information = 0.0
    for _ in range(_LEVELS):
        transport = solve_transport(replace(problem, reg=reg), _GUIDE, start)
        plans_cost = float(to_host(transport.fit.sums.cost)[0])
        if 0 < plans_cost < _DWARFED * reg:  # the range is that of costs which the plan avoids
            transport.fit.operator.release()
            reg = plans_cost / 8
            start = None
            last_information = 0.0
            continue
        information = _information(transport)
        lacking = low - log_partners - information
        gained = information - last_information
        # Among tied costs the plan never narrows.
        if not lacking > min(_LOG_EXCESS, log_partners) or (start is not None and gained < _STILL):
            break
        if start is not None:  # the information grows about as log(1 / reg) does
            factor = min(max(factor ** min(lacking / gained, 4), 2.0), 8.0)
        transport.fit.operator.release()  # or two kernels would be held at once
        reg /= factor
        start = transport.start
        last_information = information
    duals = solve_duals(transport).on_supports.columns
    return to_host(finite_or(duals, 0.0)).astype(float)


class _Offers(NamedTuple):
    """Each bin's best partner under the other side's duals, and k - 1 good ones: (k, bins)."""

    partners: np.ndarray
    costs: np.ndarray
    less_dual: np.ndarray  # the costs less the partners' duals. The first is the c-transform


class _Restricted:
    """The simplex on a growing list of arcs, between the bins that have mass."""

    def __init__(self, cost: Cost, like: Array, masses: Pair[np.ndarray]) -> None:
        self._cost = cost
        self._like = like
        self._sizes = Pair(*cost.shape)
        self.bins = masses.map(lambda side: np.flatnonzero(side[0]))
        # Each bin's number in the simplex, or -1.
        self._nodes = SIDES.map(
            lambda side: self.on_all(side, np.arange(len(self.bins.on(side))), -1)
        )
        a, b = (side[0, bins] for side, bins in zip(masses, self.bins))
        self.simplex = host_simplex().on_arcs(a, b)

    def on_all(self, side: Side, values: np.ndarray, fill: float = -math.inf) -> np.ndarray:
        """Values on the bins that have mass, with ``fill`` at the others."""
        whole = np.full(self._sizes.on(side), fill)
        whole[self.bins.on(side)] = values
        return whole

    def on_support(self, side: Side, values: np.ndarray) -> np.ndarray:
        return finite_or(values[self.bins.on(side)], 0.0)

    def offers(self, side: Side, other_duals: np.ndarray, k: int) -> _Offers:
        """One pass over all pairs."""
        duals = from_host(other_duals[None], self._like)
        partners, costs = (to_host(x)[0] for x in oriented(self._cost, side).cheapest(duals, k))
        partners = partners.astype(np.int64)
        return _Offers(partners, costs.astype(float), costs - other_duals[partners])

    def add(self, side: Side, offers: _Offers, is_wanted: np.ndarray) -> int:
        """Put the wanted offers on the list, and count those that are new."""
        own = np.broadcast_to(self._nodes.on(side), is_wanted.shape)
        other = self._nodes.on(side.other)[offers.partners]
        rows, columns = Pair(own, other).oriented(side)
        is_wanted = is_wanted & (rows >= 0) & (columns >= 0)
        return self.simplex.add(rows[is_wanted], columns[is_wanted], offers.costs[is_wanted])

    def add_violated(self, side: Side, offers: _Offers, duals: Pair[np.ndarray]) -> int:
        """Those that cost less than their two duals, by more than rounding."""
        own, other = duals.oriented(side)
        noise = 2 * NOISE * (abs(own) + abs(other[offers.partners]))
        return self.add(side, offers, offers.less_dual - own < -noise)


def generate(
    problem: Problem, masses: Pair[np.ndarray], guess: np.ndarray | None, max_iter: int
) -> Found:
    """For one item. ``guess`` is the columns' duals."""
    cost, like = problem.cost, problem.masses.rows.shares
    if guess is None:
        # On one thread, since the order of its sums may decide between vertices that tie.
        with cost.backend.one_thread():
            guess = guide(problem, masses)
    restricted = _Restricted(cost, like, masses)
    simplex = restricted.simplex

    # Two c-transforms make the guess feasible, and find the first arcs on their way.
    duals = restricted.on_support(COLUMNS, guess[0])
    for side in ROWS, COLUMNS:
        offers = restricted.offers(side, restricted.on_all(side.other, duals), _FIRST_ARCS)
        restricted.add(side, offers, offers.less_dual < math.inf)
        duals = restricted.on_support(side, offers.less_dual[0])
    simplex.start(duals, cost.range, problem.accuracy.unmoved)

    for passes in itertools.count(1):
        is_optimal = simplex.optimise(max_iter)  # on the arcs that it has
        f, g = both = Pair(*map(restricted.on_all, SIDES, simplex.duals))
        offers = restricted.offers(ROWS, g, _MORE_ARCS)
        cost.backend.note("passes", "pricing", 1)
        if not is_optimal:  # it has run out of pivots
            break
        added = restricted.add_violated(ROWS, offers, both)
        if added and passes > _ONE_SIDED:
            restricted.add_violated(COLUMNS, restricted.offers(COLUMNS, f, _MORE_ARCS), both)
        # A penalty that rose before the list was complete would throw the duals far off.
        if not (added or simplex.raise_penalty_if_stranded()):
            break

    # The last pass has the c-transform of g, which makes the duals feasible on all pairs.
    f = restricted.on_support(ROWS, offers.less_dual[0])
    parents, flows, (value, error, gap, pivots) = simplex.finish(f)
    offset = offsets_on_host(cost, like)[0]
    n, m = cost.shape
    nodes = np.concatenate([restricted.bins.rows, n + restricted.bins.columns])
    all_parents, all_flows = np.full((1, n + m), -1), np.zeros((1, n + m))
    all_parents[0, nodes] = np.where(parents < 0, -1, nodes[parents])
    all_flows[0, nodes] = flows
    return Found(
        duals=np.append(restricted.on_all(ROWS, f) + offset, g)[None],
        parents=all_parents,
        flows=all_flows,
        numbers=np.array([[value + offset], [error], [gap], [pivots]]),
    )
