"""A cost as the user describes it, apart from its arrays."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np

from .._backends import Site
from .._base import Array, Shape, Side, Unchecked
from ._cost import Cost


class Operand(NamedTuple):
    """An array argument. Histograms have a ``side``."""

    name: str
    side: Side | None = None


COST = Operand("cost")  # the matrix, whether or not it is stored
Shapes: TypeAlias = Mapping[Operand, Shape]
Arrays: TypeAlias = Mapping[Operand, Array]


class Loaded(NamedTuple):
    """The checked costs of a whole batch."""

    cost: Cost
    batches: Sequence[Shape] = ((),)  # the batch axes behind each argument of `Cost.take`
    forbids: np.ndarray | None = None  # which of the costs have a forbidden pair, if any does


class Kind(ABC):
    """What the layers above may ask about a cost before they have a `Cost`."""

    title: str  # for messages
    roles: ClassVar[Mapping[Operand, Sequence[str]]] = {}  # what each array's core axes run over
    one_space = False  # whether both sides have the same bins, laid out the same way

    @abstractmethod
    def rebuild(self, arrays: Arrays) -> Unchecked:
        """What the user would pass for this kind and these arrays."""

    @abstractmethod
    def cores(self, shapes: Shapes) -> Shapes:
        """The axes after the batch axes, of each array and of `COST`."""

    @abstractmethod
    def load(self, site: Site, arrays: Arrays, batches: Shapes, reg: float) -> Loaded:
        """Check the arrays' values, and bring them to the site."""

    def explicit_core(self, operand: Operand, core: Shape) -> Shape:
        """A core that no batch axis before it can be mistaken for a part of."""
        return core

    def forms(self, size: int) -> list[Shape]:
        """The shapes that ``size`` bins may come in, the longest first."""
        return [(size,)]

    def misfit(self, side: Side, size: int) -> str:
        return f"but its last axis must match the number of {side.value} of cost, {size}"

    def bin_roles(self, side: Side, core: Shape) -> list[str]:
        """What the axes of a histogram's bins run over."""
        return [side.value]
