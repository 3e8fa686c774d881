"""A call's arguments, read but not yet checked against each other."""

from collections.abc import Mapping
from typing import NamedTuple

from .._base import (
    COLUMNS,
    ROWS,
    ArrayLike,
    Pair,
    Rounding,
    Unchecked,
    flag,
    one_of,
    positive,
    read,
    whole_number,
)
from .._costs import COST, Arrays, CostLike, Kind, Operand, describe

MAX_ITER = 50_000
MASSES = Pair(Operand("a", ROWS), Operand("b", COLUMNS))
STACKS = Pair(Operand("A", ROWS), Operand("B", COLUMNS))  # of `pairwise`
UNKNOWN = Operand("the barycenter", ROWS)


class Options(NamedTuple):
    """What all the solving functions take beside their arrays."""

    reg: float
    tol: float | None = None
    max_iter: int | None = None
    backend: str | None = None
    progress: bool = False

    def checked(self) -> "Options":
        """With plain numbers."""
        return Options(
            positive("reg", self.reg),
            None if self.tol is None else positive("tol", self.tol),
            whole_number("max_iter", self.max_iter, MAX_ITER),
            self.backend,
            flag("progress", self.progress),
        )

    def tol_for(self, rounding: Rounding) -> float:
        return self.tol or (1e-8 if rounding.double else 1e-5)


class Arguments(NamedTuple):
    """The arrays of a call. Uniform masses have none."""

    kind: Kind
    masses: Pair[Operand]
    arrays: Arrays
    # Where an adapter has widened the arrays: how they were rounded, and how the results will be.
    rounding: Mapping[Operand, Rounding] = {}
    result_rounding: Rounding | None = None


def wanted(kind: Kind, wrt: Unchecked) -> tuple[Operand, ...]:
    """The operands that ``wrt`` names."""
    names = tuple(wrt) if isinstance(wrt, tuple | list) else (wrt,)
    if not names:
        raise ValueError("wrt must name at least one argument, got none.")
    allowed = {operand.name: operand for operand in (*MASSES, COST, *kind.roles)}
    what = f"With a {kind.title}, wrt"
    return tuple(allowed[one_of(what, name, list(allowed))] for name in names)


def read_arguments(
    a: ArrayLike, b: ArrayLike, cost: CostLike, masses: Pair[Operand] = MASSES
) -> Arguments:
    kind, given = describe(cost)
    given = {key: x for key, x in zip(masses, (a, b)) if x is not None} | {**given}
    return Arguments(kind, masses, {key: read(key.name, x) for key, x in given.items()})
