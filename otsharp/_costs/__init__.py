"""Costs as the solver sees them, and the plan operator that each of them supplies."""

from ._cost import Cost, Kernel, Sums
from ._entries import Entries
from ._grid import Separable
from ._operator import PlanOperator, Point

__all__ = ["Cost", "Entries", "Kernel", "PlanOperator", "Point", "Separable", "Sums"]
