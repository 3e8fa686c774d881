"""The simplex and the maximum flow, with their steps in kernels."""

import functools

from .. import flow
from .._types import Array, Value
from ..simplex import small, sparse
from . import threads
from ._launch import launch
from .kernels import kernel


def solve_small(costs: Array, a: Array, b: Array, guess: Array, limits: Value) -> small.Found:
    """Each thread takes whole problems."""
    found, solve = small.solver(costs, a, b, guess, limits, kernel("solve_range"))
    launch(solve, (), len(a), 1, 30 * a.shape[1] * b.shape[1] + 1000)
    return found


def _interruptible(*arguments: Value) -> bool:
    threads.checkpoint()
    return kernel("simplex_step")(*arguments)


Simplex = functools.partial(sparse.Simplex, run=_interruptible)


def stranded(*arguments: Array) -> tuple[float, Array]:
    return flow.stranded(*arguments, run=kernel("push_round"))  # type: ignore[misc]
