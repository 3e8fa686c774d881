"""The basis: a spanning tree on the n rows, then the m columns, then one artificial root.

Each node holds the arc to its parent. Flow always leaves a row and enters a column, so a row's arc
points up the tree and a column's down. Arcs at the root are artificial. An arc from i to j has the
reduced cost ``M_ij - potential_i + potential_j``, which is 0 in the tree: f is the rows' potential,
and g is minus the columns'.

The tree is *strongly feasible* (Cunningham 1976): every arc with no flow points up. That rules out
cycling. The nodes are threaded in preorder, in a ring, so a subtree is one run of the thread.
"""

from typing import NamedTuple

import numpy as np

from .._types import Value
from .arcs import vector

# A tree is held in two arrays, which have so many rows.
LINKS = 5  # of integers
VALUES = 4  # of floats


class Tree(NamedTuple):
    parent: Value  # -1 at the root
    after: Value  # in the thread
    before: Value
    last: Value  # of the node's subtree, in the thread
    size: Value  # of that subtree
    potential: Value
    flow: Value
    cost: Value
    mass: Value
    n: int
    root: int


def tree_in(links: Value, values: Value, n: int, m: int) -> Tree:
    """A tree whose arrays are the first rows of these two."""
    return Tree(
        parent=vector(links, 0),
        after=vector(links, 1),
        before=vector(links, 2),
        last=vector(links, 3),
        size=vector(links, 4),
        potential=vector(values, 0),
        flow=vector(values, 1),
        cost=vector(values, 2),
        mass=vector(values, 3),
        n=n,
        root=n + m,
    )


def link(tree: Tree, first: int, second: int) -> None:
    tree.after[first] = second
    tree.before[second] = first


def attach(tree: Tree, node: int) -> None:
    """Thread a finished subtree into that of its parent, which is not yet in any other."""
    parent = tree.parent[node]
    link(tree, tree.last[parent], node)
    tree.last[parent] = tree.last[node]
    tree.size[parent] += tree.size[node]


def refresh(tree: Tree) -> float:
    """Compute the potentials anew, free of the pivots' rounding. Gives their mean size."""
    tree.potential[tree.root] = 0.0
    size = 0.0
    node = tree.after[tree.root]
    while node != tree.root:
        step = tree.cost[node] if node < tree.n else -tree.cost[node]
        tree.potential[node] = tree.potential[tree.parent[node]] + step
        size += tree.mass[node] * abs(tree.potential[node])
        node = tree.after[node]
    return size


def pivot(tree: Tree, i: int, j: int, cost: float) -> None:
    """Bring in the arc from node i to node j, and send flow round its cycle till an arc empties."""
    parent = tree.parent
    flow = tree.flow
    n = tree.n
    # Climb from both ends to the apex. The flow falls at rows on i's side, and at columns on j's.
    # Of several arcs that empty, the last one round the cycle from the apex must leave.
    left = i
    right = j
    least_left = least_right = np.inf
    out_left = out_right = -1
    while left != right:
        if tree.size[left] < tree.size[right]:
            if left < n and flow[left] < least_left:
                least_left = flow[left]
                out_left = left
            left = parent[left]
        else:
            if right >= n and flow[right] <= least_right:
                least_right = flow[right]
                out_right = right
            right = parent[right]
    apex = left
    amount = min(least_left, least_right)
    if amount > 0:
        _send(tree, i, apex, -amount)
        _send(tree, j, apex, amount)
    reduced = cost - tree.potential[i] + tree.potential[j]
    if least_right <= least_left:
        _rehang(tree, out_right, j, i, apex, amount, cost)
        _shift(tree, j, -reduced)
    else:
        _rehang(tree, out_left, i, j, apex, amount, cost)
        _shift(tree, i, reduced)


def _send(tree: Tree, node: int, apex: int, amount: float) -> None:
    """Send this amount up the tree, from the node to the apex."""
    while node != apex:
        tree.flow[node] += amount if node < tree.n else -amount
        node = tree.parent[node]


def _shift(tree: Tree, top: int, change: float) -> None:
    """Add ``change`` to a subtree's potentials, or take it from the others if they are fewer."""
    first = top
    last = tree.last[top]
    count = tree.size[top]
    if 2 * count > tree.root:
        first, last = tree.after[last], tree.before[first]
        count = tree.root + 1 - count
        change = -change
    # From both ends at once, since each step along the thread must wait for the one before.
    for _ in range(count // 2):
        tree.potential[first] += change
        tree.potential[last] += change
        first = tree.after[first]
        last = tree.before[last]
    tree.potential[first] += change * (count % 2)  # the middle one, without a branch to mispredict


def _replace_last(tree: Tree, node: int, old: int, new: int) -> None:
    while node >= 0 and tree.last[node] == old:
        tree.last[node] = new
        node = tree.parent[node]


def _resize(tree: Tree, node: int, apex: int, change: int) -> None:
    while node != apex:
        tree.size[node] += change
        node = tree.parent[node]


def _rethread(tree: Tree, top: int, inner: int) -> int:
    """Thread the subtree of ``top`` as it will be under its node ``inner``, and give its last.

    That is the subtree of ``inner``, then each of its ancestors with what else hung from it.
    """
    child = inner
    tail = tree.last[inner]
    # The nodes on either side of the child's subtree, in the old thread.
    before = tree.before[inner]
    after = tree.after[tail]
    while child != top:
        node = tree.parent[child]
        next_before = tree.before[node]
        link(tree, tail, node)
        tail = before
        if tree.last[node] != tree.last[child]:
            link(tree, tail, after)
            tail = tree.last[node]
            after = tree.after[tail]
        child = node
        before = next_before
    return tail


def _rehang(
    tree: Tree,
    top: int,
    inner: int,
    outer: int,
    apex: int,
    flow: float,
    cost: float,
) -> None:
    """Cut off the subtree of ``top``, and hang it from ``outer`` by its node ``inner``."""
    count = tree.size[top]
    before = tree.before[top]
    end = tree.last[top]
    link(tree, before, tree.after[end])
    _replace_last(tree, tree.parent[top], end, before)
    _resize(tree, tree.parent[top], apex, -count)
    tail = _rethread(tree, top, inner)
    # The path from `inner` to `top` turns round, and each of its arcs moves to its other end.
    node = inner
    above = outer
    size = count
    while above != top:
        old_parent = tree.parent[node]
        old_size = tree.size[node]
        tree.parent[node] = above
        tree.size[node] = size
        tree.last[node] = tail
        tree.flow[node], flow = flow, tree.flow[node]
        tree.cost[node], cost = cost, tree.cost[node]
        above = node
        node = old_parent
        size = count - old_size
    link(tree, tail, tree.after[outer])
    link(tree, outer, inner)
    _replace_last(tree, outer, outer, tail)
    _resize(tree, outer, apex, count)
