"""The value of a function of all pairs: an expression that is not evaluated until it is summed.

There are two ways to sum one. `Bands` gives its entries on a few rows at a time, and serves any
expression. ``_expansion.py`` is quicker for those that multiply out into a few terms.
"""

import collections
import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from .._base.arrays import finite_or, namespace
from .._base.types import Array, Pair
from ._node import capped_exp, guarded_product, powered


class Term:
    def __add__(self, other: "Term") -> "Term":
        return Combined(operator.add, self, other)

    def __mul__(self, other: "Term | float") -> "Term":
        return Combined(operator.mul, self, other)

    def __pow__(self, exponent: float) -> "Term":
        return Combined(powered, self, exponent)


@dataclass(eq=False)
class Combined(Term):
    operation: Callable[[Array, Array], Array]
    first: Term
    second: Term | float


@dataclass(eq=False)
class Outer(Term):
    """``Σ_k rows_ik columns_jk``. A factor with one bin is the same on all."""

    factors: Pair[Array]
    signs: Pair[Array] | None = None  # points x and y, to multiply by the sign of x_ik - y_jk


@dataclass(eq=False)
class Dense(Term):
    matrix: Array


@dataclass(eq=False)
class Gibbs(Term):
    """``exp(rows_i + columns_j - M_ij / reg)``."""

    logs: Pair[Array]
    reg: float


class Costs(Term):
    """M, with 0 at a forbidden pair."""


def on_rows(array: Array, rows: slice) -> Array:
    """A run of rows, unless the array is the same on all."""
    return array if array.shape[1] == 1 else array[:, rows, :]


def signs_on(points: Pair[Array], rows: slice, axis: int) -> Array:
    """The signs of ``x_i - y_j`` along one axis, for a run of rows."""
    x = on_rows(points.rows, rows)
    y = points.columns
    return namespace(x).sign(x[:, :, axis, None] - y[:, None, :, axis])


class _Shared(NamedTuple):
    """The entries of a part of an expression that will be used again."""

    entries: Array
    uses_left: int


class Bands:
    """An expression's entries, on a run of rows at a time."""

    def __init__(self, term: Term, may_overflow: bool) -> None:
        """If a power of M ``may_overflow``, a pair with no mass still counts for 0."""
        self._term = term
        self._may_overflow = may_overflow
        self._uses = collections.Counter([term])
        pending = [term]
        while pending:
            term = pending.pop()
            if not isinstance(term, Combined):
                continue
            for operand in term.first, term.second:
                if isinstance(operand, Term):
                    if operand not in self._uses:
                        pending.append(operand)
                    self._uses[operand] += 1

    def entries(self, rows: slice, tile: Callable[[], Array]) -> Array:
        """``tile`` gives M on these rows. The result may need broadcasting."""
        return self._evaluate(self._term, rows, functools.cache(tile), {})

    def _evaluate(
        self,
        term: Term | float,
        rows: slice,
        tile: Callable[[], Array],
        shared: dict[Term, _Shared],
    ) -> Array:
        """Each part is computed once, and stays in ``shared`` only until its last use."""
        if not isinstance(term, Term):
            return term
        uses_left = self._uses[term]
        if term in shared:
            entries, uses_left = shared.pop(term)
        elif isinstance(term, Combined):
            is_guarded = self._may_overflow and term.operation is operator.mul
            entries = (guarded_product if is_guarded else term.operation)(
                self._evaluate(term.first, rows, tile, shared),
                self._evaluate(term.second, rows, tile, shared),
            )
        else:
            entries = _leaf(term, rows, tile)
        if uses_left > 1:
            shared[term] = _Shared(entries, uses_left - 1)
        return entries


def _leaf(term: Term, rows: slice, tile: Callable[[], Array]) -> Array:
    if isinstance(term, Gibbs):
        f = on_rows(term.logs.rows, rows)
        g = term.logs.columns.mT
        return capped_exp(tile() * (-1 / term.reg) + f + g)
    if isinstance(term, Dense):
        return on_rows(term.matrix, rows)
    if isinstance(term, Costs):
        return finite_or(tile(), 0.0)
    assert isinstance(term, Outer)
    left = on_rows(term.factors.rows, rows)
    right = term.factors.columns.mT
    width = left.shape[2]
    if term.signs is None:
        return left * right if width == 1 else left @ right
    return sum(
        left[:, :, k, None] * right[:, None, k, :] * signs_on(term.signs, rows, k)
        for k in range(width)
    )
