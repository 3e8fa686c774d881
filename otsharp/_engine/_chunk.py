"""Some items of a batch, solved together."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base import Array, Pair, Shape, from_host, take, to_host
from .._inputs import Problem
from .._solver import Settings
from ._duals import Duals
from ._transport import Transport


class Start(NamedTuple):
    """Potentials to start from, with their batch axes flattened."""

    potentials: Pair[Array]
    batch: Shape
    frozen: bool = False  # take them as the solution


def start_from(problem: Problem, potentials: Array, frozen: bool = False) -> Start:
    """A start from both sides' potentials in any library, shaped (..., n + m)."""
    site, n, batch = problem.site, problem.layout.bins.rows, tuple(potentials.shape[:-1])
    with site.scope():
        if type(potentials) is not np.ndarray and type(potentials) is not type(site.like):
            potentials = to_host(potentials)
        flat = site.xp.reshape(site.receive(potentials), (-1, potentials.shape[-1]))
    return Start(Pair(flat[:, :n], flat[:, n:]), batch, frozen)


class Chunk:
    """Solves on construction."""

    def __init__(
        self, problem: Problem, items: np.ndarray, settings: Settings, start: Start | None
    ) -> None:
        self.problem, self.items, cost = problem, items, problem.cost
        if problem.layout.items > 1:
            cost = cost.take(*(problem.layout.sources(own, items) for own in problem.costs.batches))
        masses = problem.masses.map(lambda side: self.rows_of(side.shares, side.totals.shape))
        warm = start and start.potentials.map(lambda side: self.rows_of(side, start.batch))
        frozen = start is not None and start.frozen
        self.transport = Transport(cost, masses, problem.reg, settings, warm, frozen)

    def rows_of(self, array: Array, own: Shape) -> Array:
        """One row per item, from an array whose batch axes ``own`` are flattened."""
        layout = self.problem.layout
        return array if layout.items == 1 else take(array, layout.sources(own, self.items))

    @cached_property
    def mass(self) -> Array:
        """The items' total masses, which are those of ``a``."""
        totals = self.problem.masses.rows.totals
        return from_host(self.rows_of(totals.reshape(-1), totals.shape), self.problem.site.like)

    @cached_property
    def duals(self) -> Duals:
        return Duals(self.transport)
