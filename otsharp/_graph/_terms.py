"""The value of a function of all pairs: an expression that is not evaluated until it is summed.

There are two ways to sum one. `Bands` gives its entries on a few rows at a time, and serves any
expression. An `Expansion` multiplies it out into terms

    own_i · kernel_ij · M_ij^power · other_j

which a cost's own primitives sum in one pass, and a grid's along one axis at a time.
"""

import collections
import functools
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from .._base.arrays import finite_or, namespace
from .._base.types import Array, Pair, Side
from ._node import capped_exp, powered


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
class Stored(Term):
    matrix: Array


@dataclass(eq=False)
class Gibbs(Term):
    """``exp(rows_i + columns_j - M_ij / reg)``."""

    logs: Pair[Array]
    reg: float


class Costs(Term):
    """M, with 0 at a forbidden pair."""


def on_rows(array: Array, rows: slice) -> Array:
    return array if array.shape[1] == 1 else array[:, rows, :]


def signs_on(points: Pair[Array], rows: slice, axis: int) -> Array:
    x, y = on_rows(points.rows, rows), points.columns
    return namespace(x).sign(x[:, :, axis, None] - y[:, None, :, axis])


class Bands:
    """An expression's entries, on a run of rows at a time."""

    def __init__(self, term: Term) -> None:
        self._term, self._uses, pending = term, collections.Counter([term]), [term]
        while pending:
            if isinstance(node := pending.pop(), Combined):
                for part in (x for x in (node.first, node.second) if isinstance(x, Term)):
                    self._uses[part] += 1
                    pending += [part] * (self._uses[part] == 1)

    def entries(self, rows: slice, tile: Callable[[], Array]) -> Array:
        """``tile`` gives M on these rows. The result may need broadcasting."""
        return self._of(self._term, rows, functools.cache(tile), {})

    def _of(self, term: Term | float, rows: slice, tile: Callable[[], Array], held: dict) -> Array:
        """A part that is used again is ``held``, with its uses that are left, and no longer."""
        if not isinstance(term, Term):
            return term
        found, left = held.pop(term, (None, self._uses[term]))
        if found is None and isinstance(term, Combined):
            found = term.operation(
                *(self._of(x, rows, tile, held) for x in (term.first, term.second))
            )
        elif found is None:
            found = _leaf(term, rows, tile)
        if left > 1:
            held[term] = found, left - 1
        return found


def _leaf(term: Term, rows: slice, tile: Callable[[], Array]) -> Array:
    if isinstance(term, Gibbs):
        f, g = on_rows(term.logs.rows, rows), term.logs.columns.mT
        return capped_exp(tile() * (-1 / term.reg) + f + g)
    if isinstance(term, Stored):
        return on_rows(term.matrix, rows)
    if not isinstance(term, Outer):
        return finite_or(tile(), 0.0)
    left, right = on_rows(term.factors.rows, rows), term.factors.columns.mT
    if not term.signs:
        return left * right if left.shape[2] == 1 else left @ right
    pairs = (left[:, :, k, None] * right[:, None, k, :] for k in range(left.shape[2]))
    return sum(x * signs_on(term.signs, rows, k) for k, x in enumerate(pairs))


class Monomial(NamedTuple):
    kernel: Gibbs | None
    power: int
    others: tuple[int, ...]  # the factors on the side that is summed over, by their `id`


# For each monomial, its factor on the side that remains: (items, bins, the others' widths).
Polynomial: TypeAlias = Mapping[Monomial, Array]


class TooWide(Exception):
    """The expression has no such terms, or too many."""


def khatri_rao(first: Array, second: Array) -> Array:
    """Each column of the first times each of the second."""
    product = first[:, :, :, None] * second[:, :, None, :]
    return namespace(product).reshape(product, (*product.shape[:2], -1))


class Expansion:
    """For a sum that leaves ``side``. The ``factors`` are those of M, if it has low rank."""

    def __init__(self, side: Side, one: Array, factors: Pair[Array] | None, widest: int) -> None:
        self._side, self._one, self._factors, self._widest = side, one, factors, widest
        self._known: dict[Term, Polynomial] = {}
        self.others: dict[int, Array] = {}
        self.expanded_powers = 0  # the most powers of M that were written by its factors

    def _outer(self, factors: Pair[Array]) -> Polynomial:
        own, other = factors.oriented(self._side)
        if other.shape[1] == 1:
            return {Monomial(None, 0, ()): own @ other.mT}
        self.others[id(other)] = other
        return {Monomial(None, 0, (id(other),)): own}

    def _sorted(self, others: tuple[int, ...], own: Array) -> tuple[tuple[int, ...], Array]:
        """With the factors in the order in which they were met, so that like terms add up."""
        xp, widths = namespace(own), [self.others[k].shape[2] for k in others]
        ranks = [*self.others]
        order = sorted(range(len(others)), key=lambda k: ranks.index(others[k]))
        cube = xp.reshape(own, (*own.shape[:2], *widths))
        moved = xp.permute_dims(cube, (0, 1, *(2 + k for k in order)))
        return tuple(others[k] for k in order), xp.reshape(moved, own.shape)

    def _product(self, first: Polynomial, second: Polynomial) -> Polynomial:
        found: dict[Monomial, Array] = {}
        if math.prod(sum(x.shape[2] for x in p.values()) for p in (first, second)) > self._widest:
            raise TooWide
        for left, x in first.items():
            for right, y in second.items():
                if left.kernel and right.kernel:
                    raise TooWide
                others, own = self._sorted(left.others + right.others, khatri_rao(x, y))
                key = Monomial(left.kernel or right.kernel, left.power + right.power, others)
                found = _sum(found, self._lowered(key, own))
        return found

    def _lowered(self, key: Monomial, own: Array) -> Polynomial:
        """The primitives sum M to the first power only."""
        if key.power < 2:
            return {key: own}
        if self._factors is None:
            raise TooWide
        found = self._product({key._replace(power=1): own}, self._outer(self._factors))
        count = max(x.others.count(id(self._factors.on(self._side.other))) for x in found)
        self.expanded_powers = max(self.expanded_powers, count)
        return found

    def expanded(self, term: Term) -> Polynomial:
        if term not in self._known:
            self._known[term] = self._expand(term)
        return self._known[term]

    def _expand(self, term: Term) -> Polynomial:
        if isinstance(term, Gibbs | Costs):
            key = Monomial(term, 0, ()) if isinstance(term, Gibbs) else Monomial(None, 1, ())
            return {key: self._one}
        if isinstance(term, Outer) and not term.signs:
            return self._outer(term.factors)
        if not isinstance(term, Combined) or term.operation is powered:
            raise TooWide
        first = self.expanded(term.first)
        if not isinstance(term.second, Term):
            return {key: own * term.second for key, own in first.items()}
        combine = _sum if term.operation is operator.add else self._product
        return combine(first, self.expanded(term.second))


def _sum(first: Polynomial, second: Polynomial) -> dict[Monomial, Array]:
    return {**first, **{key: first[key] + x if key in first else x for key, x in second.items()}}
