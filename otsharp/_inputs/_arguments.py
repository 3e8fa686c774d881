"""A call's arguments: each is read and checked by itself, but not yet against the others."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Generic, Self, TypeVar

from .._base.checks import flag, one_of, positive, whole_number
from .._base.libraries import Rounding, is_differentiated
from .._base.reading import read
from .._base.stats import Listener
from .._base.types import Array, ArrayLike, Pair, Unchecked
from .._costs import COST, Arrays, CostLike, Geometry, Kind, Operand, describe
from ._method import Method, method_for
from ._operands import MASSES, MOVED, PRICES, REG

_Geometry = TypeVar("_Geometry", bound=Geometry)
_IN_EVERY_KIND = {operand.name: operand for operand in (*MASSES, COST)}


@dataclass(slots=True, kw_only=True)
class Options:
    """All that an operation takes beside its arrays, as plain numbers."""

    method: Method
    reg: float | None  # None where it is the array `REG`
    max_iter: int
    tol: float | None = None
    prices: Pair[float] | None = None  # of `unbalanced`. (inf, inf) is not the same as None
    backend: str | None = None
    progress: bool = False
    listener: Listener | None = None  # hears of the routes that are taken


@dataclass(slots=True)
class Arguments(Generic[_Geometry]):
    """What an `Op` is run on. Uniform masses have no array."""

    kind: _Geometry  # of the cost
    arrays: Arrays
    options: Options
    masses: Pair[Operand] = MASSES  # the names of the two histograms
    # Where an adapter has widened the arrays: how they were rounded, and how the results will be.
    rounding: Mapping[Operand, Rounding] | None = None
    result_rounding: Rounding | None = None

    def with_arrays(self, arrays: Arrays) -> "Arguments[_Geometry]":
        # `replace` would take several times as long.
        return Arguments(
            self.kind, arrays, self.options, self.masses, self.rounding, self.result_rounding
        )

    def plus(self, arrays: Arrays) -> "Arguments[_Geometry]":
        return self.with_arrays({**self.arrays, **arrays})

    def with_options(self, **changes: Unchecked) -> Self:
        return replace(self, options=replace(self.options, **changes))


def _read_reg(reg: Unchecked, arrays: dict[Operand, Array]) -> float | None:
    has_axes = isinstance(reg, list | tuple) or getattr(reg, "ndim", 0) > 0
    if not (has_axes or is_differentiated(reg)):
        return positive("reg", reg, or_zero=True)
    arrays[REG] = read("reg", reg)
    return None


def _read_prices(unbalanced: Unchecked, arrays: dict[Operand, Array]) -> Pair[float]:
    is_pair = isinstance(unbalanced, tuple | list) or getattr(unbalanced, "ndim", 0) == 1
    if is_pair and len(unbalanced) != 2:
        raise ValueError(f"unbalanced must be one number or two, got {unbalanced!r}.")
    prices = []
    for k, key in enumerate(PRICES):
        price = unbalanced[k] if is_pair else unbalanced
        if is_differentiated(price) and price.ndim == 0:
            arrays[key] = price
            price = 1.0  # which only holds its place
        prices.append(positive("unbalanced", price, finite=False))
    return Pair(*prices)


def read_options(
    arrays: dict[Operand, Array],
    reg: Unchecked,
    tol: Unchecked = None,
    max_iter: Unchecked = None,
    backend: str | None = None,
    progress: Unchecked = False,
    unbalanced: Unchecked = None,
) -> Options:
    """A number that has batch axes, or that a framework is following, is added to ``arrays``."""
    prices = None if unbalanced is None else _read_prices(unbalanced, arrays)
    is_number = type(reg) is float or type(reg) is int
    reg = positive("reg", reg, or_zero=True) if is_number else _read_reg(reg, arrays)
    method = method_for(reg, is_unbalanced=prices is not None)
    return Options(
        method=method,
        reg=reg,
        max_iter=method.default_max_iter
        if max_iter is None
        else whole_number("max_iter", max_iter),
        tol=None if tol is None else positive("tol", tol),
        prices=prices,
        backend=backend,
        progress=progress is not False and flag("progress", progress),
    )


def read_arguments(
    a: ArrayLike | None,
    b: ArrayLike | None,
    cost: CostLike,
    reg: Unchecked,
    *,
    tol: Unchecked = None,
    max_iter: Unchecked = None,
    backend: str | None = None,
    progress: Unchecked = False,
    unbalanced: Unchecked = None,
    mass: Unchecked = None,
    names: Pair[Operand] = MASSES,
) -> Arguments[Kind]:
    """Those of `otsharp.solve`, but for ``init``. The ``names`` are those of ``a`` and ``b``."""
    kind, cost_arrays = describe(cost)
    arrays = {}
    if a is not None:
        arrays[names.rows] = read(names.rows.name, a)
    if b is not None:
        arrays[names.columns] = read(names.columns.name, b)
    for key, array in cost_arrays.items():
        arrays[key] = read(key.name, array)
    if mass is not None:
        if unbalanced is not None:
            raise ValueError(
                "mass and unbalanced both say how much is moved. Give only one of them."
            )
        arrays[MOVED] = read("mass", mass)
        if "bool" in str(arrays[MOVED].dtype):
            raise TypeError(f"mass must be real numbers, got {mass!r}.")
    options = read_options(arrays, reg, tol, max_iter, backend, progress, unbalanced)
    return Arguments(kind, arrays, options, names)


def wanted(kind: Kind, wrt: Unchecked) -> tuple[Operand, ...]:
    """The operands that ``wrt`` names."""
    if type(wrt) is str and wrt in _IN_EVERY_KIND:
        return (_IN_EVERY_KIND[wrt],)
    names = tuple(wrt) if isinstance(wrt, tuple | list) else (wrt,)
    if not names:
        raise ValueError("wrt must name at least one argument, got none.")
    allowed = _IN_EVERY_KIND | {operand.name: operand for operand in kind.roles}
    what = f"With a {kind.title}, wrt"
    operands = tuple(allowed[one_of(what, name, list(allowed))] for name in names)
    for operand in operands:
        kind.require_gradient(operand)
    return operands
