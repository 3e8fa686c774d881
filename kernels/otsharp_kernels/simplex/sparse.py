"""One problem on arcs that the caller lists, and adds to while the basis is kept."""

from collections.abc import Callable

import numpy as np

from .._types import Array, Value
from .arcs import Arcs, vector
from .method import PIVOTS, duality_gap, next_penalty, optimise, settle, start, stranded
from .tree import LINKS, VALUES, tree_in

_START, _OPTIMISE, _PENALISE, _SETTLE = range(4)
_PAUSE = 1 << 28  # pivots times nodes between two chances to notice Ctrl-C
# The places in a step's ``numbers``. The last step overwrites them with its results.
_PENALTY, _FIRST_PENALTY, _COST_RANGE, _ROUNDING = range(4)
_COST, _ERROR, _GAP = range(3)


def step(
    kind: int,
    n: int,
    state: Value,
    listed: Value,
    numbers: Array,
    budget: int,
    pause: int,
) -> bool:
    """One kernel for all of a `Simplex`'s steps, so that they are compiled together."""
    links, values, counts = state
    costs, heads, starts = listed
    tree = tree_in(links, values, n, links.shape[1] - 1 - n)
    arcs = Arcs(
        costs=vector(costs, 0),
        heads=vector(heads, 0),
        starts=vector(starts, 0),
        dense=False,
    )
    if kind == _START:
        numbers[_PENALTY] = numbers[_FIRST_PENALTY] = start(tree, arcs)
    elif kind == _OPTIMISE:
        return optimise(tree, arcs, vector(counts, 0), budget, pause)
    elif kind == _PENALISE:
        limits = numbers[_FIRST_PENALTY], numbers[_COST_RANGE], numbers[_ROUNDING]
        raised = next_penalty(tree, numbers[_PENALTY], limits)
        numbers[_PENALTY] = max(raised, numbers[_PENALTY])
        return raised > 0
    else:
        numbers[_COST], numbers[_ERROR] = settle(tree, vector(values, VALUES))
        numbers[_GAP] = duality_gap(tree)
    return stranded(tree) > 0


class Simplex:
    """For positive masses a (n) and b (m) of sum 1. ``run`` is `step`, perhaps compiled."""

    def __init__(self, a: Array, b: Array, run: Callable[..., bool] = step) -> None:
        self._n = len(a)
        self._run = run
        nodes = len(a) + len(b) + 1
        self._links = np.empty((LINKS, nodes), np.int32)
        self._values = np.zeros((VALUES + 1, nodes))
        self._counts = np.zeros((1, 2), np.int64)
        self._tree = tree_in(self._links, self._values, len(a), len(b))
        self._tree.mass[:-1] = np.concatenate([a, b])
        self._numbers = np.zeros(4)
        # An arc's key is its row times m, plus its column. They are kept in order.
        self._keys = np.empty(0, np.int64)
        self._costs = np.empty(0)

    @property
    def pivots(self) -> int:
        return int(self._counts[0, PIVOTS])

    @property
    def duals(self) -> tuple[Array, Array]:
        f = self._tree.potential[: self._n].copy()
        g = -self._tree.potential[self._n : -1]
        return f, g

    def _step(self, kind: int, budget: int = 0, pause: int = 0) -> bool:
        state = self._links, self._values, self._counts
        return self._run(kind, self._n, state, self._listed, self._numbers, budget, pause)

    def add(self, rows: Array, columns: Array, costs: Array) -> int:
        """List these arcs too, and count those that are new."""
        m = self._tree.root - self._n
        before = len(self._keys)
        keys = np.concatenate([self._keys, rows * m + columns])
        order = np.argsort(keys, kind="stable")
        order = order[np.diff(keys[order], prepend=-1) > 0]  # the first of each key
        self._keys = keys[order]
        self._costs = np.concatenate([self._costs, costs])[order]
        starts = np.searchsorted(self._keys, np.arange(self._n + 1) * m)
        heads = self._keys - np.repeat(np.arange(self._n) * m, np.diff(starts))
        self._listed = (
            self._costs[None],
            heads.astype(np.int32)[None],
            starts.astype(np.int64)[None],
        )
        return len(self._keys) - before

    def start(self, g: Array, cost_range: float, rounding: float) -> None:
        self._tree.potential[self._n : -1] = -g
        self._numbers[_COST_RANGE] = cost_range
        self._numbers[_ROUNDING] = rounding
        self._step(_START)

    def optimise(self, budget: int) -> bool:
        """Whether it is optimal on the listed arcs. If not, it is feasible, and past ``budget``."""
        while True:
            pause = self.pivots + _PAUSE // self._tree.root + 1
            optimal = self._step(_OPTIMISE, budget, pause)
            if optimal or self.pivots < pause:
                return optimal

    def raise_penalty_if_stranded(self) -> bool:
        """Whether mass is left on artificial arcs, and they have been made dearer."""
        return self._step(_PENALISE)

    def finish(self, f: Array) -> tuple[Array, Array, Array]:
        """Given feasible duals of the rows: the parents, flows and numbers, as `Found` has them."""
        self._tree.potential[: self._n] = f
        self._step(_SETTLE)
        parents = self._tree.parent[:-1].astype(np.int64)
        parents[parents == self._tree.root] = -1
        numbers = np.append(self._numbers[: _GAP + 1], self.pivots)
        return parents, self._tree.flow[:-1], numbers
