"""A maximum flow from the rows to the columns, by push and relabel (Goldberg and Tarjan 1988).

The nodes are the n rows and then the m columns. An arc carries any amount, so a row may always push
along it, and a column may push back what it has carried. A node's *label* is at most its distance
from a column with room. Nodes are discharged first in, first out, and the labels are made exact now
and then by a search (Cherkassky and Goldberg 1997).

It is plain Python on arrays, like the simplex, and ``source/simplex.py`` compiles it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._types import Array, Value

_DUST = 2.0**-50  # of a node's own mass: what rounding may leave over, which is not worth moving
_FAR = 1 << 30  # the label of a node that can reach no column with room


class Network(NamedTuple):
    starts: Array  # of each node's links. The rows' are the arcs themselves
    ends: Array  # the node that each link leads to
    arcs: Array  # the arc of each link of a column
    flows: Array
    masses: Array
    excess: Array  # of each node. A column with room has less than 0
    labels: Array
    current: Array  # the first of a node's links that may still lead downhill
    queue: Array
    n: int


def _arc(net: Network, link: int) -> int:
    return link if link < len(net.flows) else net.arcs[link - len(net.flows)]


def _is_active(net: Network, node: int) -> bool:
    return net.excess[node] > _DUST * net.masses[node]


def _link_columns(net: Network) -> None:
    """List each column's arcs, by a counting sort."""
    for i in range(net.n):
        for arc in range(net.starts[i], net.starts[i + 1]):
            link = net.current[net.ends[arc]]
            net.current[net.ends[arc]] += 1
            net.ends[link] = i
            net.arcs[link - len(net.flows)] = arc


def _search(net: Network, from_room: bool) -> None:
    """Label the nodes by their distance to room, or else by that from an excess."""
    count = 0
    for node in range(len(net.labels)):
        has_room = net.excess[node] < -_DUST * net.masses[node]
        is_origin = has_room if from_room else _is_active(net, node)
        net.labels[node] = 0 if is_origin else _FAR
        net.current[node] = net.starts[node]
        net.queue[count] = node
        if is_origin:
            count += 1
    first = 0
    while first < count < len(net.labels):
        node = net.queue[first]
        first += 1
        # A step from a row to a column is always open. One back is open only where there is flow.
        always_open = (node >= net.n) == from_room
        for link in range(net.starts[node], net.starts[node + 1]):
            other = net.ends[link]
            if net.labels[other] == _FAR and (always_open or net.flows[_arc(net, link)] > 0):
                net.labels[other] = net.labels[node] + 1
                net.queue[count] = other
                count += 1


def _relabel(net: Network, node: int) -> None:
    least = _FAR - 1
    for link in range(net.starts[node], net.starts[node + 1]):
        label = net.labels[net.ends[link]]  # first, since a column's flows are far apart in memory
        if label < least and (node < net.n or net.flows[_arc(net, link)] > 0):
            least = label
    net.labels[node] = least + 1 if least < len(net.labels) else _FAR
    net.current[node] = net.starts[node]


def _discharge(net: Network, node: int, last: int) -> int:
    """Push until the excess is gone, or no link leads downhill. Gives the queue's new end."""
    while net.current[node] < net.starts[node + 1] and _is_active(net, node):
        link = net.current[node]
        other = net.ends[link]
        amount = 0.0
        if net.labels[other] == net.labels[node] - 1:
            amount = net.excess[node]
            if node >= net.n:
                amount = min(amount, net.flows[_arc(net, link)])
            elif net.excess[other] < -_DUST * net.masses[other]:
                amount = min(amount, -net.excess[other])  # more would only have to come back
        if amount > 0:
            was_active = _is_active(net, other)
            net.flows[_arc(net, link)] += amount if node < net.n else -amount
            net.excess[node] -= amount
            net.excess[other] += amount
            if _is_active(net, other) and not was_active:
                net.queue[last % len(net.queue)] = other
                last += 1
        if _is_active(net, node):
            net.current[node] += 1
    return last


def push_round(arrays: Value, n: int, is_first: int) -> bool:
    """Exact labels, then about as much work in pushes. Says whether any excess could reach room.

    ``arrays`` are those of a `Network`. A kernel takes them as a plain tuple.
    """
    starts, ends, arcs, flows, masses, excess, labels, current, queue = arrays
    net = Network(starts, ends, arcs, flows, masses, excess, labels, current, queue, n)
    if is_first:
        _link_columns(net)
    _search(net, True)
    first = last = work = 0
    for node in range(len(net.labels)):
        if _is_active(net, node) and net.labels[node] < _FAR:
            net.queue[last] = node
            last += 1
    movable = last > 0
    while first < last and work < len(net.ends):
        node = net.queue[first % len(net.queue)]
        first += 1
        last = _discharge(net, node, last)
        work += 1
        if _is_active(net, node):
            _relabel(net, node)
            work += net.starts[node + 1] - net.starts[node]
            net.queue[last % len(net.queue)] = node
            if net.labels[node] < _FAR:
                last += 1
    if not movable:
        _search(net, False)
    return movable


def stranded(
    starts: Array,
    heads: Array,
    a: Array,
    b: Array,
    run: Callable[..., bool] = push_round,
) -> tuple[float, Array]:
    """The mass of ``a`` that no flow can place, and the nodes that it can reach: a minimum cut.

    Row i has arcs to the columns ``heads[starts[i]:starts[i + 1]]``.
    """
    n = len(a)
    count = len(heads)
    nodes = n + len(b)
    column_ends = count + np.cumsum(np.bincount(heads, minlength=len(b)))
    starts = np.concatenate([starts, column_ends])
    net = Network(
        starts=starts,
        ends=np.empty(2 * count, np.int32),
        arcs=np.empty(count, np.int64),
        flows=np.zeros(count),
        masses=np.concatenate([a, b], dtype=float),
        excess=np.concatenate([a, -b], dtype=float),
        labels=np.empty(nodes, np.int32),
        current=starts.copy(),
        queue=np.empty(nodes + 1, np.int32),
        n=n,
    )
    net.ends[:count] = heads + n  # the columns' links follow, in the first round
    arrays = net[:-1]  # all but n
    is_first = 1
    while run(arrays, n, is_first):
        is_first = 0
    left_over = net.excess[net.excess > _DUST * net.masses]
    return float(left_over.sum()), net.labels < _FAR
