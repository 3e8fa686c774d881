"""Costs as the solver sees them, and the plan operator that each of them supplies."""

from ._cost import Cost, Kernel, Sums
from ._entries import Entries, spread_of
from ._grid import Separable
from ._operator import Exact, PlanOperator, Point

__all__ = [
    "Cost",
    "Entries",
    "Exact",
    "Kernel",
    "PlanOperator",
    "Point",
    "Separable",
    "Sums",
    "spread_of",
]
