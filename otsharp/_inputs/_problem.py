"""What is handed to the solver."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base.histograms import Histograms
from .._base.types import Pair
from .._costs import Cost, Positions, Table
from .._graph import Node, Space
from .._solver import Penalty
from ._spec import FULL_ACCURACY, Accuracy


class Line(NamedTuple):
    """The cost ``|x - y| ** power``, with the points (items, bins) on the host."""

    points: Pair[np.ndarray]
    power: int


def _fixed_cost(space: Space) -> Node:
    return space.fixed()


@dataclass(slots=True, kw_only=True)
class Problem:
    """Checked transport problems of one shape and one reg. Each array has a row for each item.

    A partial problem is here as the balanced one that stands for it, which has a border.
    """

    cost: Cost
    masses: Pair[Histograms]
    reg: float
    penalty: Penalty | None = None  # if a marginal may give way
    accuracy: Accuracy = FULL_ACCURACY

    has_border: bool = False
    forbids: bool = False  # whether a pair of the caller's bins may cost inf
    is_symmetric: bool = False  # whether it is known to be from a side to itself
    is_centred: bool = True  # whether a gradient in the masses is only along a fixed total

    # What some results need to know of the cost, beyond its entries.
    make_table: Callable[[Cost], Table] = Table
    positions: Positions | None = None
    cost_formula: Callable[[Space], Node] = _fixed_cost

    @property
    def bins(self) -> Pair[int]:
        """The caller's, which leave out a border."""
        n, m = self.cost.shape
        return Pair(n - 1, m - 1) if self.has_border else Pair(n, m)

    @property
    def line(self) -> Line | None:
        """If mass keeps its order at reg = 0. A border, which is at no place, rules that out."""
        if self.positions is None or not self.positions.is_line or self.has_border:
            return None
        points = self.positions.points().map(lambda side: side[:, :, 0])
        return Line(points, self.positions.metric.power)

    def take(self, items: np.ndarray) -> "Problem":
        """Some of the items, to be solved at mass 1 only."""
        masses = self.masses.map(lambda side: side.take(items))
        return replace(self, cost=self.cost.take(items), masses=masses, positions=None)
