"""Map points by an exact plan.

A point of x goes to the mean of its partners. Any other goes to the column that is cheapest for it
under the duals, and so does a point of x that sends nothing.
"""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import ratio, to_host
from .._interface import NewPoints
from ._entries import at, summed_into
from ._forest import Entries
from ._vertex import Vertex, c_transform


class Averages(NamedTuple):
    """A sparse matrix from the distinct points to the columns, whose rows sum to 1."""

    weights: Entries
    asked: np.ndarray  # for each new point, its row
    columns: int

    def of(self, places: np.ndarray) -> np.ndarray:
        """The new points' averages of the columns' (items, m, d) places."""
        rows, columns, shares = self.weights
        terms = at(places, columns) * shares[:, :, None]
        return at(summed_into(rows.shape[1], rows, terms), self.asked)

    def transposed(self, cotangent: np.ndarray) -> np.ndarray:
        rows, columns, shares = self.weights
        terms = at(summed_into(rows.shape[1], self.asked, cotangent), rows) * shares[:, :, None]
        return summed_into(self.columns, columns, terms)


def exact_map(vertex: Vertex, arcs: Entries, new: NewPoints) -> Averages:
    n, m = vertex.problem.bins
    # Points are told apart by their bytes. Adding 0 leaves no -0.0 among them.
    points = np.concatenate([to_host(new.places.rows), to_host(new.points)], axis=1) + 0.0
    keys = np.ascontiguousarray(points).view(f"V{points.itemsize * points.shape[2]}")[:, :, 0]
    distinct = np.stack([np.unique(item, return_inverse=True)[1] for item in keys])
    count = distinct.shape[1]
    senders, asked = at(distinct, arcs.rows), distinct[:, n:]

    sent = summed_into(count, senders, arcs.masses[:, :, None])[:, :, 0]
    g = vertex.split(vertex.duals).columns[:, :m]
    _, cheapest = c_transform(new.cost, g, vertex.like)
    rows = np.concatenate([senders, asked], axis=1)
    columns = np.concatenate([arcs.columns, cheapest], axis=1)
    masses = np.concatenate([arcs.masses, np.where(at(sent, asked) == 0, 1.0, 0.0)], axis=1)
    totals = summed_into(count, rows, masses[:, :, None])[:, :, 0]
    return Averages(Entries(rows, columns, ratio(masses, at(totals, rows))), asked, m)
