"""The public `wasserstein` and its result."""

import math
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from .._adapters import dispatch, is_followed
from .._base.arrays import namespace, to_host
from .._base.checks import positive
from .._base.libraries import detached, is_wrapped, untraced
from .._base.pytrees import Pytree
from .._base.types import Array, ArrayLike, Namespace
from .._costs import CostLike
from .._engine import Call, ExactCost, record_of
from .._inputs import REG, Options, read_arguments
from ._functions import solve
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
        a, b, cost, reg = record[:4]
        # Neither a sort nor the simplex leaves entropic potentials, and the simplex no reg.
        hidden = is_wrapped(record.potentials)
        cold = not hidden and np.isnan(to_host(record.potentials)).any()
        if self._rtol is not None and (cold or hidden):
            options = Options(1.0, _LOADED, None, record.backend)
            plain = _between(a, b, cost, ExactCost(self._rtol), options).solution
            return Solution(plain._record._replace(labels=record.labels))
        init = None if cold else self._start
        steps = record.max_iter
        backend = record.backend
        found = solve(a, b, cost, reg, tol=1e-6, max_iter=steps, init=init, backend=backend)
        return Solution(found._record._replace(labels=record.labels))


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
    bounds = ExactCost(positive("rtol", rtol), by_simplex=max_iter is None)
    return _between(a, b, cost, bounds, Options(1.0, _LOADED, max_iter, backend, progress))


def _between(
    a: Array, b: Array, cost: CostLike, bounds: ExactCost, options: Options
) -> Wasserstein:
    arguments = read_arguments(a, b, cost)
    options = options.checked()
    call = Call(bounds, options)
    followed = is_followed(arguments)
    results = dispatch(call, arguments) if followed else call.compute(arguments)
    lower, upper, value, met, regs, state = results
    xp = namespace(state)
    regs = detached(regs)
    if is_wrapped(regs) and math.prod(regs.shape):
        arguments = arguments.plus(REG, xp.exp(xp.clip(xp.min(regs), max=80)))
    else:
        last_reg = 1.0 if is_wrapped(regs) else math.exp(to_host(regs).min(initial=700))
        options = options._replace(reg=last_reg)
    summary = upper, upper, upper, 0 * met, 0 * met, detached(state)
    record = record_of(arguments, options, summary, False)
    rtol = bounds.rtol if bounds.by_simplex else None
    return Wasserstein(lower, upper, value, met > 0, Solution(record), rtol)
