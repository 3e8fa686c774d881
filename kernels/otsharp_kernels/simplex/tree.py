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

LINKS, VALUES = 5, 4  # the rows of the two arrays that hold a tree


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
    thread = vector(links, 1), vector(links, 2), vector(links, 3), vector(links, 4)
    numbers = vector(values, 0), vector(values, 1), vector(values, 2), vector(values, 3)
    return Tree(vector(links, 0), *thread, *numbers, n, n + m)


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
    tree.potential[tree.root] = size = 0.0
    node = tree.after[tree.root]
    while node != tree.root:
        step = tree.cost[node] if node < tree.n else -tree.cost[node]
        tree.potential[node] = tree.potential[tree.parent[node]] + step
        size += tree.mass[node] * abs(tree.potential[node])
        node = tree.after[node]
    return size


def pivot(tree: Tree, i: int, j: int, cost: float) -> None:
    """Bring in the arc from node i to node j, and send flow round its cycle till an arc empties."""
    parent, flow, n = tree.parent, tree.flow, tree.n
    # Climb from both ends to the apex. The flow falls at rows on i's side, and at columns on j's.
    # Of several arcs that empty, the last one round the cycle from the apex must leave.
    left, right = i, j
    least_left = least_right = np.inf
    out_left = out_right = -1
    while left != right:
        if tree.size[left] < tree.size[right]:
            if left < n and flow[left] < least_left:
                least_left, out_left = flow[left], left
            left = parent[left]
        else:
            if right >= n and flow[right] <= least_right:
                least_right, out_right = flow[right], right
            right = parent[right]
    apex, amount = left, min(least_left, least_right)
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
    """Up the tree."""
    while node != apex:
        tree.flow[node] += amount if node < tree.n else -amount
        node = tree.parent[node]


def _shift(tree: Tree, top: int, change: float) -> None:
    """The potentials of a subtree, or the other way those of the rest, whichever are fewer."""
    first, last, count = top, tree.last[top], tree.size[top]
    if 2 * count > tree.root:
        first, last = tree.after[last], tree.before[first]
        count, change = tree.root + 1 - count, -change
    # From both ends at once, since each step along the thread must wait for the one before.
    for _ in range(count // 2):
        tree.potential[first] += change
        tree.potential[last] += change
        first, last = tree.after[first], tree.before[last]
    tree.potential[first] += change * (count % 2)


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
    child, tail = inner, tree.last[inner]
    before, after = tree.before[inner], tree.after[tail]  # the child's subtree, in the old thread
    while child != top:
        node = tree.parent[child]
        next_before = tree.before[node]
        link(tree, tail, node)
        tail = before
        if tree.last[node] != tree.last[child]:
            link(tree, tail, after)
            tail = tree.last[node]
            after = tree.after[tail]
        child, before = node, next_before
    return tail


def _rehang(
    tree: Tree, top: int, inner: int, outer: int, apex: int, flow: float, cost: float
) -> None:
    """Cut off the subtree of ``top``, and hang it from ``outer`` by its node ``inner``."""
    count, before, end = tree.size[top], tree.before[top], tree.last[top]
    link(tree, before, tree.after[end])
    _replace_last(tree, tree.parent[top], end, before)
    _resize(tree, tree.parent[top], apex, -count)
    tail = _rethread(tree, top, inner)
    # The path from `inner` to `top` turns round, and each of its arcs moves to its other end.
    node, above, size = inner, outer, count
    while above != top:
        old_parent, old_size = tree.parent[node], tree.size[node]
        tree.parent[node], tree.size[node], tree.last[node] = above, size, tail
        tree.flow[node], flow = flow, tree.flow[node]
        tree.cost[node], cost = cost, tree.cost[node]
        node, above, size = old_parent, node, count - old_size
    link(tree, tail, tree.after[outer])
    link(tree, outer, inner)
    _replace_last(tree, outer, outer, tail)
    _resize(tree, outer, apex, count)
