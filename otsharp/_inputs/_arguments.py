"""A call's arguments, read but not yet checked against each other."""

from collections.abc import Mapping
from typing import NamedTuple, cast

from .._base.checks import flag, one_of, positive, whole_number
from .._base.libraries import Rounding, is_differentiated
from .._base.reading import read
from .._base.stats import Note
from .._base.types import COLUMNS, ROWS, Array, ArrayLike, Pair, Unchecked
from .._costs import COST, Arrays, CostLike, Kind, Operand, describe

MAX_ITER = 50_000
_UNLIMITED = 1 << 60  # pivots
MASSES = Pair(Operand("a", ROWS), Operand("b", COLUMNS))
STACKS = Pair(Operand("A", ROWS), Operand("B", COLUMNS))  # of `pairwise`
UNKNOWN = Operand("the barycenter", ROWS)
REG = Operand("reg", depth=0)  # where it is being differentiated, or has batch axes
MOVED = Operand("mass", depth=0)  # of a partial problem
PRICES = Pair(Operand("unbalanced[0]", depth=0), Operand("unbalanced[1]", depth=0))  # as for REG
STATE = Operand("init", depth=2)  # potentials that a transformation hides
_BY_NAME = {operand.name: operand for operand in (*MASSES, COST)}
VALUES = Operand("values", depth=2)
WEIGHTS = Operand("weights", depth=0)  # of a barycenter, one for each item
NEW_POINTS = Operand("new_x", depth=2)


def direction_in(operand: Operand) -> Operand:
    """That of a Hessian product."""
    return Operand(f"direction in {operand.name}", depth=2)


def _for_each_side(unbalanced: Unchecked) -> tuple[Unchecked, Unchecked]:
    both = isinstance(unbalanced, tuple | list) or getattr(unbalanced, "ndim", 0) == 1
    if both and len(unbalanced) != 2:
        raise ValueError(f"unbalanced must be one number or two, got {unbalanced!r}.")
    return (unbalanced[0], unbalanced[1]) if both else (unbalanced, unbalanced)


def _penalties(unbalanced: Unchecked) -> tuple[float, float] | None:
    if unbalanced is None:
        return None
    first, second = _for_each_side(unbalanced)
    return positive("unbalanced", first, finite=False), positive("unbalanced", second, finite=False)


class Options(NamedTuple):
    """What all the solving functions take beside their arrays."""

    reg: float | None  # None where it is the operand `REG`
    tol: float | None = None
    max_iter: int | None = None
    backend: str | None = None
    progress: bool = False
    unbalanced: Unchecked = None
    relative: bool = False  # whether reg is in units of the cost's range
    note: Note | None = None  # hears of the routes that are taken

    def checked(self) -> "Options":
        """With plain numbers."""
        reg = None if self.reg is None else positive("reg", self.reg, or_zero=True)
        if reg == 0 and self.unbalanced is not None:
            raise ValueError(
                "unbalanced needs a positive reg. For an exact plan that leaves some mass out, "
                "keep reg=0 and give `mass` in its place."
            )
        return Options(
            reg,
            None if self.tol is None else positive("tol", self.tol),
            whole_number("max_iter", self.max_iter, _UNLIMITED if reg == 0 else MAX_ITER),
            self.backend,
            flag("progress", self.progress),
            _penalties(self.unbalanced),
            self.relative,
            self.note,
        )

    def tol_for(self, rounding: Rounding) -> float:
        """An exact plan is right to rounding, whatever was asked."""
        return (self.reg != 0 and self.tol) or (1e-8 if rounding.double else 1e-5)


class Arguments(NamedTuple):
    """The arrays of a call. Uniform masses have none."""

    kind: Kind
    masses: Pair[Operand]
    arrays: Arrays
    # Where an adapter has widened the arrays: how they were rounded, and how the results will be.
    rounding: Mapping[Operand, Rounding] = {}
    result_rounding: Rounding | None = None

    def plus(self, operand: Operand, array: Array) -> "Arguments":
        return self._replace(arrays={**self.arrays, operand: array})


def with_mass(arguments: Arguments, options: Options, mass: Unchecked) -> Arguments:
    if mass is None:
        return arguments
    if options.unbalanced is not None:
        raise ValueError("mass and unbalanced both say how much is moved. Give only one of them.")
    if "bool" in str((moved := read("mass", mass)).dtype):
        raise TypeError(f"mass must be real numbers, got {mass!r}.")
    return arguments.plus(MOVED, moved)


def _with_prices(arguments: Arguments, options: Options) -> tuple[Arguments, Options]:
    """A price that a framework is following joins the arrays, and 1 holds its place."""
    numbers = []
    for key, price in zip(PRICES, _for_each_side(options.unbalanced)):
        if followed := is_differentiated(price) and price.ndim == 0:
            arguments = arguments.plus(key, price)
        numbers.append(1.0 if followed else price)
    return arguments, options._replace(unbalanced=tuple(numbers))


def with_reg(arguments: Arguments, options: Options) -> tuple[Arguments, Options]:
    """With ``reg`` among the arrays, if it has batch axes or a framework is following it."""
    if options.unbalanced is not None and type(options.unbalanced) is not float:
        arguments, options = _with_prices(arguments, options)
    if type(reg := cast(Array, options.reg)) is float:
        return arguments, options
    if isinstance(reg, list | tuple) or getattr(reg, "ndim", 0) > 0:
        reg = read("reg", reg)
    elif not is_differentiated(reg):
        return arguments, options._replace(reg=positive("reg", reg, or_zero=True))
    return arguments.plus(REG, reg), options._replace(reg=None)


def wanted(kind: Kind, wrt: Unchecked) -> tuple[Operand, ...]:
    """The operands that ``wrt`` names."""
    if type(wrt) is str and wrt in _BY_NAME:  # which every kind has
        return (_BY_NAME[wrt],)
    names = tuple(wrt) if isinstance(wrt, tuple | list) else (wrt,)
    if not names:
        raise ValueError("wrt must name at least one argument, got none.")
    allowed = _BY_NAME | {operand.name: operand for operand in kind.roles}
    what = f"With a {kind.title}, wrt"
    operands = tuple(allowed[one_of(what, name, list(allowed))] for name in names)
    for operand in operands:
        kind.require_gradient(operand)
    return operands


def read_arguments(
    a: ArrayLike, b: ArrayLike, cost: CostLike, masses: Pair[Operand] = MASSES
) -> Arguments:
    kind, given = describe(cost)
    arrays = {}
    for key, x in (*zip(masses, (a, b)), *given.items()):
        if x is not None or not key.side:
            arrays[key] = read(key.name, x)
    return Arguments(kind, masses, arrays)
