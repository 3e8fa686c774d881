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
    results, solve = small.solver(costs, a, b, guess, limits, kernel("solve_range"))
    work = 30 * a.shape[1] * b.shape[1] + 1000  # about that of a usual solve, to decide on threads
    launch(solve, (), len(a), 1, work)
    return results


def _interruptible(*arguments: Value) -> bool:
    threads.checkpoint()
    return kernel("simplex_step")(*arguments)


Simplex = functools.partial(sparse.Simplex, run=_interruptible)


def stranded(starts: Array, heads: Array, a: Array, b: Array) -> tuple[float, Array]:
    return flow.stranded(starts, heads, a, b, run=kernel("push_round"))
