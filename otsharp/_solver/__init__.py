"""The forward solver and the adjoint, each written once against the plan operator."""

from ._adjoint import solve_adjoint
from ._forward import Route, Settings, Solved, solve
from ._steps import Anderson

__all__ = ["Anderson", "Route", "Settings", "Solved", "solve", "solve_adjoint"]
