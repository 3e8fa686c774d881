"""The backend that stands in for Numba's until compiling has come to be worth its wait.

A small problem takes the generic backend milliseconds, and the compiler seconds. So a call whose
kernels are not cached runs here, and its work is counted. Once that has taken about as long as
compiling will, or one problem is large, the process compiles whatever it needs from then on.
Counting work, and not time, makes a program switch at the same place on every run.
"""

import dataclasses
import functools
import math

from otsharp_kernels import may_compile

from .._base.arrays import to_host
from .._base.types import Array, Unchecked
from . import _builtin, _reference
from ._backend import Backend, Primitive, Simplices
from ._runs import Runs

_PATIENCE = 2e9  # entries of a stored matrix, which take about two seconds with their overheads
_LARGE = 1 << 20  # entries of a problem on which one call would use up a good part of that
_CALL = 1e5  # what the interpreter adds to each primitive, in those entries
_EXPONENTIAL = 10  # the work of an entry that is computed, and not stored
_PIVOTING = 2e6  # the work of each bin in the simplex, when that is interpreted
_PUSHING = 5e3  # and of each arc in the maximum flow
_SPARSE = 3  # and of an entry of a sparse kernel
_spent = 0.0


class TimeToCompile(Exception):
    """Unwinds a call on the interim backend, so that it starts again on Numba's."""


def _spend(entries: int, each: float) -> None:
    global _spent
    _spent += entries * each + _CALL
    if _spent > _PATIENCE or entries >= _LARGE:
        may_compile.set()
    if may_compile.is_set():
        raise TimeToCompile


def _metered(primitive: Primitive) -> Primitive:
    def run(cost: Unchecked, reg: float, g: Array, *rest: Unchecked) -> Unchecked:
        _spend(g.shape[0] * math.prod(_reference.shape_of(cost)), _EXPONENTIAL)
        return primitive(cost, reg, g, *rest)

    return run


def _product(kernel: Array, *vectors: Unchecked) -> Unchecked:
    _spend(kernel.size, 1)
    return _reference.product(kernel, *vectors)


@functools.cache
def interim_backend() -> Backend:
    """The generic one, but on NumPy whatever the caller's library, as Numba's is."""
    generic = _builtin.load_array_api()
    names = "reduce", "absorb", "stream"
    metered: dict[str, Unchecked] = {name: _metered(getattr(generic, name)) for name in names}

    def solve_small(costs: Array, a: Array, b: Array, *rest: Unchecked) -> Unchecked:
        _spend(a.size + b.size, _PIVOTING)
        return generic.simplex.solve_small(costs, a, b, *rest)

    def on_arcs(a: Array, b: Array) -> Unchecked:
        _spend(_LARGE, 1)
        return generic.simplex.on_arcs(a, b)

    def stranded(starts: Array, heads: Array, *masses: Array) -> Unchecked:
        _spend(len(heads), _PUSHING)
        return generic.simplex.stranded(starts, heads, *masses)

    class MeteredRuns(Runs):
        def multiplier(self, entries: Array) -> Primitive:
            product = super().multiplier(entries)

            def run(*vectors: Unchecked) -> Unchecked:
                _spend(entries.size, _SPARSE)
                return product(*vectors)

            return run

    simplex = Simplices(solve_small, on_arcs, stranded)
    changes = {**metered, "product": _product, "simplex": simplex, "receive": to_host}
    return dataclasses.replace(generic, runs=MeteredRuns, **changes)
