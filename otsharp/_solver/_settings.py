"""When the solver stops."""

from collections.abc import Callable
from typing import NamedTuple


def aim_for(tol: float) -> float:
    """A loose tol leaves its error along the slowest directions, which a gradient feels most."""
    return 0.1 if tol > 5e-5 else 0.75


class Settings(NamedTuple):
    """When to stop. With no iterations at all, the start is only evaluated."""

    tol: float
    max_iter: int
    report: Callable[[float], None] | None = None
    aim: float = 0.75  # the share of tol at which iterations stop
    adjoint: int = 0  # if the sharp value's adjoint will be wanted, the passes that it may take
