"""Start from a greedy plan, and pivot until no reduced cost is negative.

Mass that the greedy plan cannot place goes by the root, at a *penalty*. The textbook makes that
huge, which would swamp the digits of every potential below it. Here it starts at the size of the
costs in use, and is raised only for as long as mass stays on those arcs. So a cost of 1e32 that the
optimum avoids never enters the tree.
"""

import math

import numpy as np

from .._types import Value
from .arcs import NOISE, Arcs, find, head, least, shifted
from .tree import Tree, attach, link, pivot, refresh

# An amount is *dust* if rounding may have left it over: it is under `_DUST` of the total mass for
# each bin of the problem, and also under `_SLIGHT` of the masses of the bins that it is between.
_DUST = 2.0**-51
_SLIGHT = 2.0**-30
_OUTLIER = 1024.0  # times the dearest reduced cost so far, from which the start leaves an arc out
_SAMPLED_ROWS = 8  # that give the first of those
_LEAST_BLOCK = 32  # arcs; fewer would save less time than their worse pivots take
_FEW_PIVOTS = 16  # between two looks at whether a plan that is out of budget is feasible yet
_STUBBORN = 128  # pivots for each node, after which rounding may be making them: its bar doubles


PIVOTS, NEXT_ROW = range(2)  # the places in the ``counts`` of `optimise`


def _is_dust(tree: Tree, amount: float, first: float, second: float) -> bool:
    return amount <= min(_DUST * (tree.root + 2), _SLIGHT * min(first, second))


def _least_gap(tree: Tree, arcs: Arcs) -> float:
    """The least positive reduced cost in a few rows, as a first scale."""
    gap = np.inf
    columns = shifted(tree.potential, tree.n)
    for i in range(0, tree.n, tree.n // _SAMPLED_ROWS + 1):
        best = least(arcs, i, columns)
        for arc in range(arcs.starts[i], arcs.starts[i + 1]):
            reduced = arcs.costs[arc] + columns[head(arcs, i, arc)] - best
            if 4 * NOISE * abs(best) < reduced < gap:
                gap = reduced
    return gap if gap < np.inf else 0.0


def start(tree: Tree, arcs: Arcs) -> float:
    """Build the tree, from the masses and a guess at the columns' potentials. Gives the penalty.

    Each row in turn fills the columns with the least reduced costs. A node that is used up hangs
    from the partner that did it, and those that are left hang from the root.
    """
    n = tree.n
    root = tree.root
    columns = shifted(tree.potential, n)
    dearest = _least_gap(tree, arcs)
    for node in range(root + 1):
        tree.parent[node] = root
        tree.last[node] = node
        tree.size[node] = 1
        tree.flow[node] = tree.mass[node]  # what is left of it
        cost = least(arcs, node, columns) if node < n else -tree.potential[node]
        tree.cost[node] = cost if cost < np.inf else 0.0
    tree.parent[root] = -1
    for i in range(n):
        while tree.parent[i] == root and tree.flow[i] > 0:
            value = least(arcs, i, columns)
            reduced = value - tree.cost[i]
            if not reduced <= _OUTLIER * dearest:
                break
            dearest = max(dearest, reduced)
            arc = find(arcs, i, columns, value)
            j = n + head(arcs, i, arc)
            excess = tree.flow[i] - tree.flow[j]
            # On a tie the row is left, so that the arc with no flow points up.
            if _is_dust(tree, abs(excess), tree.mass[i], tree.mass[j]):
                excess = 0.0
            used_up, partner = (j, i) if excess >= 0 else (i, j)
            tree.parent[used_up] = partner
            tree.cost[used_up] = arcs.costs[arc]
            tree.flow[partner] = abs(excess)
            tree.potential[used_up] = np.inf  # which hides a column from `least`
            attach(tree, used_up)
    for node in range(root):
        if tree.parent[node] == root:
            attach(tree, node)
    link(tree, tree.last[root], root)
    raise_penalty(tree, dearest)
    return dearest


def resume(tree: Tree, arcs: Arcs) -> float:
    """Like `start`, from the parents and flows of a basis for the same masses and dense arcs."""
    n = tree.n
    root = tree.root
    columns = shifted(tree.potential, n)
    penalty = _least_gap(tree, arcs)
    for node in range(root):
        parent = tree.parent[node]
        if parent == root:
            tree.cost[node] = least(arcs, node, columns) if node < n else -tree.potential[node]
        else:
            tree.cost[node] = arcs.costs[arcs.starts[min(node, parent)] + max(node, parent) - n]
    # A subtree is threaded once all its children are. The potentials count those that are not.
    for node in range(root + 1):
        tree.last[node] = node
        tree.size[node] = 1
        tree.potential[node] = 0.0
    for node in range(root):
        tree.potential[tree.parent[node]] += 1
    for leaf in range(root):
        node = leaf
        while node != root and tree.potential[node] == 0:
            attach(tree, node)
            tree.potential[node] = -1
            node = tree.parent[node]
            tree.potential[node] -= 1
    tree.parent[root] = -1
    link(tree, tree.last[root], root)
    raise_penalty(tree, penalty)
    return penalty


def raise_penalty(tree: Tree, step: float) -> None:
    for node in range(tree.n, tree.root):
        if tree.parent[node] == tree.root:
            tree.cost[node] += step


def stranded(tree: Tree) -> float:
    """The mass that goes by the root. What one side has over the other is only rounding."""
    sent = received = 0.0
    for node in range(tree.root):
        if tree.parent[node] != tree.root:
            continue
        if node < tree.n:
            sent += tree.flow[node]
        elif not _is_dust(tree, tree.flow[node], tree.mass[node], 1.0):
            received += tree.flow[node]
    return min(sent, received)


def _improve(tree: Tree, arcs: Arcs, i: int, bar: float, most: int) -> tuple[int, int]:
    """Pivot on the best arc of each block of rows from row i on (Grigoriadis 1986).

    Gives the number of pivots, which is under ``most`` only if none is left, and the next row.
    """
    n = tree.n
    columns = shifted(tree.potential, tree.n)
    # A dense arc is priced in about a quarter of the time of a sparse one.
    block = max(int(math.sqrt(arcs.starts[n]) * (2.0 if arcs.dense else 0.5)), _LEAST_BLOCK)
    for pivots in range(most):
        best = -bar
        value = 0.0
        entering = -1
        priced = 0
        for _ in range(n):
            cheapest = least(arcs, i, columns)
            reduced = cheapest - (tree.potential[i] - NOISE * abs(tree.potential[i]))
            if reduced < best:
                best = reduced
                value = cheapest
                entering = i
            priced += arcs.starts[i + 1] - arcs.starts[i]
            i = i + 1 if i + 1 < n else 0
            if entering >= 0 and priced >= block:
                break
        if entering < 0:
            return pivots, i
        arc = find(arcs, entering, columns, value)
        pivot(tree, entering, n + head(arcs, entering, arc), arcs.costs[arc])
    return most, i


def optimise(tree: Tree, arcs: Arcs, counts: Value, budget: int, pause: int) -> bool:
    """Pivot, and say whether the tree is optimal at the present penalty.

    It stops at ``budget`` pivots if the plan is feasible, and at ``pause`` in any case. ``counts``
    carries its progress from one call to the next.
    """
    while True:
        spent = counts[PIVOTS]
        bar = NOISE * refresh(tree) * 2.0 ** (spent // (_STUBBORN * tree.root))
        if spent >= pause or (spent >= budget and not stranded(tree)):
            return False
        most = min(2 * tree.root, pause - spent, max(budget - spent, _FEW_PIVOTS))
        if spent < budget:
            most = min(most, budget - spent)
        pivots, next_row = _improve(tree, arcs, counts[NEXT_ROW], bar, most)
        counts[NEXT_ROW] = next_row
        counts[PIVOTS] += pivots
        if not pivots:
            return True


def next_penalty(tree: Tree, penalty: float, limits: tuple[float, float, float]) -> float:
    """Raise it if that could place more mass, and give the new one, or else 0.

    The ``limits`` are the first penalty, the cost's range, and the masses' own rounding. Mass
    within that is not worth a far dearer arc, which would be there only to absorb it.
    """
    first, cost_range, rounding = limits
    mass = stranded(tree)
    ceiling = tree.root * cost_range  # no path is dearer
    if not mass > rounding:
        ceiling = min(ceiling, _OUTLIER**2 * first)
    if not mass or penalty > ceiling:
        return 0.0
    # Eight times the penalty, or from 0 the least that counts as a reduced cost.
    step = 7 * penalty if penalty else max(min(cost_range, 1.0) * NOISE, 1e-300)
    raise_penalty(tree, step)
    return penalty + step


def settle(tree: Tree, unplaced: Value) -> tuple[float, float]:
    """Drop the artificial arcs and the dust. Gives the plan's cost, and its marginal error."""
    value = error = 0.0
    for node in range(tree.root):
        unplaced[node] = tree.mass[node]
    for node in range(tree.root):
        parent = tree.parent[node]
        flow = tree.flow[node]
        if parent == tree.root or _is_dust(tree, flow, tree.mass[node], tree.mass[parent]):
            tree.flow[node] = 0.0
        else:
            # A light bin must not carry the rounding of heavy ones, perhaps at a huge cost.
            tree.flow[node] = min(flow, min(tree.mass[node], tree.mass[parent]))
            value += tree.flow[node] * tree.cost[node]
            unplaced[node] -= tree.flow[node]
            unplaced[parent] -= tree.flow[node]
    for node in range(tree.root):
        error += abs(unplaced[node])
    return value, error


def duality_gap(tree: Tree) -> float:
    """``<T, M - f - g>`` over the size of its terms, once the rows' potentials are feasible."""
    gap = size = 0.0
    for node in range(tree.root):
        if tree.flow[node]:
            i, j = (node, tree.parent[node]) if node < tree.n else (tree.parent[node], node)
            gap += tree.flow[node] * abs(tree.cost[node] - tree.potential[i] + tree.potential[j])
            size += tree.flow[node] * (abs(tree.potential[i]) + abs(tree.potential[j]))
    return gap / size if gap else 0.0
