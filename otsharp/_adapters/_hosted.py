"""A result that is no field of a solved problem, for a framework to run when it has the numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .._base.types import Array, Shape
from .._costs import Arrays
from .._engine import Field, Quantity
from .._inputs import Layout, Options, Problem


@dataclass(frozen=True, eq=False)
class Hosted(Field):
    function: Callable[[Arrays, Options], list[Array]]
    results: Sequence[Shape]
    wide: int = 0

    differentiable = False

    def shapes(self, layout: Layout) -> list[Shape]:
        return [*self.results]

    def quantity(self, problem: Problem) -> Quantity:
        raise TypeError("A Job calls the function itself.")
