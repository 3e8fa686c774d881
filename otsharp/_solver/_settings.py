"""When the solver stops."""

from collections.abc import Callable
from typing import NamedTuple


class Settings(NamedTuple):
    """When to stop. With no iterations at all, the start is only evaluated."""

    tol: float
    max_iter: int
    report: Callable[[float], None] | None = None
    aim: float = 0.75  # the share of tol at which iterations stop
    adjoint: int = 0  # if the sharp value's adjoint will be wanted, the passes that it may take
