"""A forest on the *nodes*, which are the n rows and then the m columns, as each node's parent.

Arrays are (items, n + m), on the host. A root has the parent -1.
"""

from typing import NamedTuple

import numpy as np


class Entries(NamedTuple):
    """Each node's arc to its parent, as (items, n + m). One without has the mass 0."""

    rows: np.ndarray
    columns: np.ndarray
    masses: np.ndarray


def entries_of(parents: np.ndarray, flows: np.ndarray, n: int) -> Entries:
    nodes = np.arange(parents.shape[1])
    # A row's number is under any column's.
    rows, columns = np.minimum(nodes, parents), np.maximum(nodes, parents) - n
    return Entries(np.maximum(rows, 0), np.maximum(columns, 0), flows)


def potentials_along(parents: np.ndarray, on_arcs: np.ndarray) -> np.ndarray:
    """u on the nodes, with ``u + u[parent] = on_arcs``, and 0 at each root. By pointer jumping."""
    rooted = parents < 0
    nodes = np.arange(parents.size).reshape(parents.shape)
    above = np.where(rooted, nodes, parents + nodes[:, :1]).ravel()
    # All along, u = total + sign * u[above].
    total, sign = np.where(rooted, 0.0, on_arcs).ravel(), np.where(rooted, 0.0, -1.0).ravel()
    while sign.any():
        total, sign, above = total + sign * total[above], sign * sign[above], above[above]
    return total.reshape(parents.shape)


def flows_along(parents: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """The transpose of that: the flow from each node to its parent that gives it its mass."""
    rooted = parents < 0
    nodes = np.arange(parents.size).reshape(parents.shape)
    above = np.where(rooted, nodes, parents + nodes[:, :1]).ravel()
    flows, sign = masses.astype(float).ravel(), np.where(rooted, 0.0, -1.0).ravel()
    while sign.any():
        flows = flows + np.bincount(above, sign * flows, len(flows))
        sign, above = sign * sign[above], above[above]
    return np.where(rooted, 0.0, flows.reshape(parents.shape))
