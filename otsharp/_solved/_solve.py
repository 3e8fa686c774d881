"""The one way from a `Problem` to its `Solved`."""

from .._inputs import Problem
from .._solver import Settings
from ._interface import Solved
from ._state import Start
from .entropic._entropic import solve_entropic
from .exact._exact import solve_exact


def solve(problem: Problem, settings: Settings, start: Start | None = None) -> Solved:
    """With a ``start`` that has a witness, that is the solution, and no step is taken."""
    method = solve_exact if problem.reg == 0 else solve_entropic
    return method(problem, settings, start)
