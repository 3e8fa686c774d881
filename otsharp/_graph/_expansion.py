"""Multiply a function of all pairs out into monomials of the form

    kernel_ij · M_ij^power · Σ_k coefficient_ik other_jk

where j is the index that is summed over. A cost's own primitives sum those in one pass, and a
grid's along one axis at a time.
"""

import operator
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

from .._base.arrays import namespace
from .._base.types import Array, Pair, Side
from ._node import powered
from ._terms import Combined, Costs, Gibbs, Outer, Term

# Factors on the side that is summed over, by their `id`. They stand for their `khatri_rao` product.
Others: TypeAlias = tuple[int, ...]


class Monomial(NamedTuple):
    kernel: Gibbs | None = None
    power: int = 0
    others: Others = ()


# Each monomial's coefficient, which is on the side that remains: (items, bins, the others' width).
Polynomial: TypeAlias = Mapping[Monomial, Array]


class TooWide(Exception):
    """The expression has no such monomials, or too many."""


def khatri_rao(first: Array, second: Array) -> Array:
    """Each column of the first times each of the second."""
    product = first[:, :, :, None] * second[:, :, None, :]
    return namespace(product).reshape(product, (*product.shape[:2], -1))


def _width(polynomial: Polynomial) -> int:
    return sum(coefficient.shape[2] for coefficient in polynomial.values())


def _sum(first: Polynomial, second: Polynomial) -> Polynomial:
    result = dict(first)
    for monomial, coefficient in second.items():
        result[monomial] = first[monomial] + coefficient if monomial in first else coefficient
    return result


class Expansion:
    """For a sum that leaves ``side``. The ``factors`` are those of M, if it has low rank."""

    def __init__(self, side: Side, one: Array, factors: Pair[Array] | None, widest: int) -> None:
        self._side = side
        self._one = one
        self._factors = factors
        self._widest = widest
        self._cache: dict[Term, Polynomial] = {}
        self.others: dict[int, Array] = {}  # by their `id`, in the order of their first use
        self.expanded_powers = 0  # the most powers of M that were written by its factors

    def expanded(self, term: Term) -> Polynomial:
        if term not in self._cache:
            self._cache[term] = self._expand(term)
        return self._cache[term]

    def _expand(self, term: Term) -> Polynomial:
        if isinstance(term, Gibbs):
            return {Monomial(kernel=term): self._one}
        if isinstance(term, Costs):
            return {Monomial(power=1): self._one}
        if isinstance(term, Outer) and term.signs is None:
            return self._outer(term.factors)
        if not isinstance(term, Combined) or term.operation is powered:
            raise TooWide
        first = self.expanded(term.first)
        if not isinstance(term.second, Term):
            return {monomial: coefficient * term.second for monomial, coefficient in first.items()}
        second = self.expanded(term.second)
        if term.operation is operator.add:
            return _sum(first, second)
        return self._product(first, second)

    def _outer(self, factors: Pair[Array]) -> Polynomial:
        coefficient, other = factors.oriented(self._side)
        if other.shape[1] == 1:  # the same on all bins, so it can join the coefficient
            return {Monomial(): coefficient @ other.mT}
        self.others[id(other)] = other
        return {Monomial(others=(id(other),)): coefficient}

    def _product(self, first: Polynomial, second: Polynomial) -> Polynomial:
        if _width(first) * _width(second) > self._widest:
            raise TooWide
        result: Polynomial = {}
        for left, left_coefficient in first.items():
            for right, right_coefficient in second.items():
                if left.kernel and right.kernel:
                    raise TooWide
                coefficient = khatri_rao(left_coefficient, right_coefficient)
                others, coefficient = self._sorted(left.others + right.others, coefficient)
                monomial = Monomial(
                    kernel=left.kernel or right.kernel,
                    power=left.power + right.power,
                    others=others,
                )
                result = _sum(result, self._lowered(monomial, coefficient))
        return result

    def _sorted(self, others: Others, coefficient: Array) -> tuple[Others, Array]:
        """The same monomial with its factors in one fixed order, so that like terms add up."""
        xp = namespace(coefficient)
        first_uses = list(self.others)
        order = sorted(range(len(others)), key=lambda k: first_uses.index(others[k]))
        widths = [self.others[key].shape[2] for key in others]
        cube = xp.reshape(coefficient, (*coefficient.shape[:2], *widths))
        cube = xp.permute_dims(cube, (0, 1, *(2 + k for k in order)))
        return tuple(others[k] for k in order), xp.reshape(cube, coefficient.shape)

    def _lowered(self, monomial: Monomial, coefficient: Array) -> Polynomial:
        """Write a second power of M by its factors, since the primitives sum only the first."""
        if monomial.power < 2:
            return {monomial: coefficient}
        if self._factors is None:
            raise TooWide
        linear = Monomial(kernel=monomial.kernel, power=1, others=monomial.others)
        lowered = self._product({linear: coefficient}, self._outer(self._factors))
        factor = id(self._factors.on(self._side.other))
        powers = max(x.others.count(factor) for x in lowered)
        self.expanded_powers = max(self.expanded_powers, powers)
        return lowered
