"""Mend what rounding does to the simplex's flows, which it finds for masses that sum to 1."""

import math

import numpy as np

from ..._base.arrays import finite_or, greatest
from ..._base.types import ROWS, SIDES
from ._vertex import Vertex

_ROUNDINGS = 2.0**-44  # of a number, within which dividing and multiplying by a total leave it
_MOST_UNITS = 2.0**40  # in a total, up to which a flow's error is far under one unit
_LIGHT = 1e-6  # a share of the mass that the simplex may take for the other masses' rounding


def _is_whole(numbers: np.ndarray) -> np.ndarray:
    return abs(numbers - np.rint(numbers)) <= _ROUNDINGS * numbers


def at_mass(flows: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Flows of mass 1 times their totals. Those that were whole numbers are so again."""
    flows = flows * totals
    if greatest(totals) <= 1 + _ROUNDINGS:  # where only a single flow could be whole, and is exact
        return flows
    return np.where(_is_whole(flows), np.rint(flows), flows)


def make_whole(vertex: Vertex, totals: np.ndarray) -> None:
    """Whole masses have whole flows at every vertex (Dantzig 1951), so round to those."""
    totals = totals[:, None]
    masses = np.concatenate(vertex.masses, axis=1) * totals
    whole = _is_whole(masses).all(axis=1, keepdims=True) & (totals > 1) & (totals < _MOST_UNITS)
    if not whole.any():
        return
    flows = np.where(whole, np.rint(vertex.flows * totals) / totals, vertex.flows)
    # An arc of the basis costs the sum of its two duals.
    costs = vertex.duals + np.take_along_axis(vertex.duals, vertex.parents, axis=1)
    vertex.value += np.vecdot(flows - vertex.flows, finite_or(costs, 0.0))
    vertex.flows[:] = flows


def serve_light_bins(vertex: Vertex) -> None:
    """Send each light bin that has no flow at all to its cheapest partner.

    The simplex leaves mass within rounding unmoved if moving it is dear. But where that is all of
    a bin's mass it is no rounding, and at a huge cost it can be most of the value.
    """
    for side, histograms, masses in zip(SIDES, vertex.problem.masses, vertex.masses):
        if histograms.lightest > _LIGHT:
            continue
        light = (masses > 0) & (masses <= _LIGHT)
        if not light.any():
            continue
        rows, columns, flows = vertex.entries
        served = np.zeros(masses.shape, bool)
        items, arcs = np.nonzero(flows)
        served[items, (rows if side is ROWS else columns)[items, arcs]] = True
        if not (unserved := light & ~served).any():
            continue
        duals, partners = vertex.transform(side)
        items, bins = np.nonzero(unserved & (duals < math.inf))
        first, first_other = (0, vertex.n) if side is ROWS else (vertex.n, 0)
        nodes, partners = first + bins, first_other + partners[items, bins]
        # It becomes a leaf. The arcs to it carried nothing.
        moved = np.zeros(vertex.parents.shape, bool)
        moved[items, nodes] = True
        vertex.parents[np.take_along_axis(moved, vertex.parents, axis=1)] = -1
        vertex.parents[items, nodes] = partners
        vertex.flows[items, nodes] = masses[items, bins]
        vertex.duals[items, nodes] = duals[items, bins]
        costs = duals[items, bins] + vertex.duals[items, partners]
        np.add.at(vertex.value, items, masses[items, bins] * costs)
