"""The forward solver and the adjoint, each written once against the plan operator."""

from ._adjoint import solve_adjoint
from ._forward import Settings, Solved, solve

__all__ = ["Settings", "Solved", "solve", "solve_adjoint"]
