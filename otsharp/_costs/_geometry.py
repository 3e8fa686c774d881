"""What the shapes of a cost's arrays say about the bins. No value is read here."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from .._base.types import Array, Pair, Shape, Side
from ._cost import COST, Operand

Shapes: TypeAlias = Mapping[Operand, Shape]
Arrays: TypeAlias = Mapping[Operand, Array]


class Geometry(ABC):
    """An array's last axes are its *core*, and the axes before those are batch axes."""

    title: str  # for messages
    one_space = False  # whether both sides have the same bins, laid out the same way

    @property
    @abstractmethod
    def roles(self) -> Mapping[Operand, Sequence[str]]:
        """The arrays that the cost is made of, and what each of their core axes runs over.

        That is "rows", "columns" or "coordinates". Labels of one role must agree.
        """

    @abstractmethod
    def cores(self, shapes: Shapes) -> Shapes:
        """The core of each of those arrays, and that of `COST`. It refuses shapes that misfit."""

    def bins(self, cores: Shapes) -> Pair[int]:
        """The number of rows and of columns."""
        return Pair(*cores[COST])

    def explicit_core(self, operand: Operand, core: Shape) -> Shape:
        """The core in a form that stays unambiguous when batch axes are put before it."""
        return core

    def forms(self, size: int) -> list[Shape]:
        """The shapes that a histogram of ``size`` bins may come in, the longest first."""
        return [(size,)]

    def misfit(self, side: Side, size: int) -> str:
        """The end of the message for a histogram of another shape."""
        return f"but its last axis must match the number of {side.value} of cost, {size}"

    def bin_roles(self, side: Side, core: Shape) -> list[str]:
        """What the axes of a histogram's bins run over."""
        return [side.value]
