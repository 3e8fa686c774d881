"""The names of the things that pass between layers."""

from collections.abc import Callable, Iterable
from enum import Enum
from typing import Any, Generic, Literal, NamedTuple, TypeAlias, TypeVar, get_args

# No static type covers the arrays of all libraries, and their operators too.
Array: TypeAlias = Any
Namespace: TypeAlias = Any  # the Array API's functions for one library
DType: TypeAlias = Any
Unchecked: TypeAlias = Any  # whatever the user passed
ArrayLike: TypeAlias = Array | Iterable[float]  # or a nested list, a table, a sparse matrix
Scalar: TypeAlias = float | Array  # or an array with no axes
Unbalanced: TypeAlias = float | tuple[float, float] | None
Shape: TypeAlias = tuple[int, ...]

Loss: TypeAlias = Literal["sharp", "regularized", "divergence"]
Wrt: TypeAlias = Literal["a", "b", "cost", "x", "y"]
MetricName: TypeAlias = Literal["sqeuclidean", "euclidean", "cosine", "cityblock"]
LOSSES: tuple[Loss, ...] = get_args(Loss)

_T = TypeVar("_T")
_U = TypeVar("_U")


class Side(Enum):
    """Of the cost: ``a`` is on its rows, and ``b`` on its columns."""

    ROWS = "rows"
    COLUMNS = "columns"
    __hash__ = object.__hash__  # which, unlike Enum's, runs no Python

    @property
    def other(self) -> "Side":
        return COLUMNS if self is ROWS else ROWS


ROWS, COLUMNS = Side.ROWS, Side.COLUMNS


class Pair(NamedTuple, Generic[_T]):
    """One thing for each `Side`."""

    rows: _T
    columns: _T

    def on(self, side: Side) -> _T:
        return self.rows if side is ROWS else self.columns

    def oriented(self, side: Side) -> "Pair[_T]":
        """With ``side`` first. Doing it twice undoes it."""
        return self if side is ROWS else Pair(self.columns, self.rows)

    def map(self, function: Callable[[_T], _U]) -> "Pair[_U]":
        return Pair(function(self.rows), function(self.columns))


SIDES = Pair(ROWS, COLUMNS)
