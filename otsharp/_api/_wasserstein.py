"""The public `wasserstein` and its result."""

import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from .._adapters import dispatch
from .._base.arrays import namespace, to_host
from .._base.checks import positive
from .._base.libraries import as_indices, detached, is_wrapped, untraced
from .._base.pytrees import Pytree
from .._base.types import Array, ArrayLike, Namespace
from .._costs import CostLike
from .._inputs import REG, read_arguments
from .._ops import STATE, VALUE, ExactCost, Results
from ._functions import solve
from ._record import record_of
from ._solution import Solution

_LOADED = 1e-12  # the tol that a cost is loaded for, which rules out all its shortcuts


@dataclass(frozen=True, eq=False)
class Wasserstein(Pytree):
    """The result of `wasserstein`. Each array has the batch axes, and is float32 at least.

    Attributes
    ----------
    lower, upper : array
        The exact cost lies between them.
    value : array
        The estimate between them.
    converged : array of bool
        Whether ``upper - lower ≤ rtol * |value|``, or the gap is only the rounding of that value,
        or of the cost of a move between near bins.
    """

    lower: Array
    upper: Array
    value: Array
    converged: Array
    _start: Solution = field(repr=False)
    _rtol: float | None = field(default=None, repr=False)  # if the simplex may have been used

    @classmethod
    def _register(cls, tree_util: Namespace) -> None:
        tree_util.register_dataclass(cls, [x.name for x in fields(cls)[:-1]], ["_rtol"])

    @cached_property
    def solution(self) -> Solution:
        """The entropic problem at the ``reg`` where its bounds meet, for its plan and gradients.

        In a batch that is the least of the items'. It is solved to ``tol=1e-6`` when it is first
        asked for.
        """
        record = self._start._record
        a, b, cost, backend = record.a, record.b, record.cost, record.backend
        # Neither a sort nor the simplex leaves entropic potentials, and the simplex no reg.
        is_hidden = is_wrapped(record.state)
        is_cold = not is_hidden and np.isnan(to_host(record.state)).any()
        if self._rtol is not None and (is_cold or is_hidden):
            solution = _bounds(ExactCost(self._rtol), a, b, cost, backend=backend).solution
        else:
            init = None if is_cold else self._start
            steps = record.max_iter
            solution = solve(
                a, b, cost, record.reg, tol=1e-6, max_iter=steps, init=init, backend=backend
            )
        return Solution(replace(solution._record, labels=record.labels), solution._kept)


Wasserstein.__module__ = "otsharp"


@untraced
def wasserstein(
    a: ArrayLike | None,
    b: ArrayLike | None,
    cost: CostLike,
    rtol: float = 1e-3,
    *,
    max_iter: int | None = None,
    backend: str | None = None,
    progress: bool = False,
) -> Wasserstein:
    """The exact cost of transport ``min <T, M>``, between two proven bounds. No root is taken.

    Points on a line are sorted. Otherwise it runs the simplex or, where that is slower, lowers
    ``reg`` until the bounds meet. The other arguments are those of `solve`. The bounds have no
    derivative: take that of `sharp` at ``reg=0``.

    Parameters
    ----------
    rtol : float
        The gap between the bounds, over the value, at which to stop.
    max_iter : int, optional
        The most passes over the kernel, at all values of ``reg`` together. It rules out the
        simplex. The bounds hold however early it stops.

    Warns
    -----
    ConvergenceWarning
        If any item stops short of ``rtol``.

    Examples
    --------
    >>> import otsharp
    >>> w = otsharp.wasserstein([0.2, 0.3, 0.5], [0.6, 0.4], [[0, 2], [1, 1], [3, 0]], rtol=1e-6)
    >>> print(f"{w.lower:.5f} {w.upper:.5f} {w.converged}")
    0.60000 0.60000 True
    """
    op = ExactCost(positive("rtol", rtol), may_use_simplex=max_iter is None)
    return _bounds(op, a, b, cost, max_iter, backend, progress)


def _bounds(
    op: ExactCost,
    a: Array,
    b: Array,
    cost: CostLike,
    max_iter: int | None = None,
    backend: str | None = None,
    progress: bool = False,
) -> Wasserstein:
    arguments = read_arguments(
        a, b, cost, reg=1.0, tol=_LOADED, max_iter=max_iter, backend=backend, progress=progress
    )
    results = dispatch(op, arguments)

    # `Wasserstein.solution` starts from the last level, at the least reg of any item.
    log_regs = detached(results["log_reg"])
    xp = namespace(log_regs)
    if not is_wrapped(log_regs):
        arguments = arguments.with_options(reg=math.exp(to_host(log_regs).min(initial=700)))
    elif math.prod(log_regs.shape):
        arguments = arguments.plus({REG: xp.exp(xp.clip(xp.min(log_regs), max=80))})
    upper, converged = results["upper"], results["converged"]
    unsolved: Results = {
        **dict.fromkeys(("sharp", "regularized", "marginal_error"), upper),
        "converged": converged,
        "n_iter": as_indices(converged),
        STATE: detached(results[STATE]),
    }
    return Wasserstein(
        lower=results["lower"],
        upper=upper,
        value=results[VALUE],
        converged=converged,
        _start=Solution(record_of(arguments, unsolved, is_followed=True)),
        _rtol=op.rtol if op.may_use_simplex else None,
    )
