"""An operation: named arrays in, named results out. Every public function runs one.

Batching, PyTorch, JAX and Dask wrap an `Op`, and know nothing else of what it computes.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from enum import Enum
from typing import NamedTuple, TypeAlias

from .._base.types import Array, Shape
from .._costs import Operand
from .._inputs import Arguments, Layout, layout_of

Name: TypeAlias = str | Operand  # of a result. An operand names the gradient in it
Results: TypeAlias = dict[Name, Array]

VALUE = "value"  # the result of an operation that has only one, or one and its gradients
STATE = "state"  # of a solution, as ``_solved/_state.py`` describes it

NO_DERIVATIVE = (
    "This result of otsharp's cannot be differentiated. Differentiate the loss itself, as often as "
    "you like: `sharp`, `regularized` or `divergence`, or for the exact cost `sharp` at reg=0."
)


class Dtype(Enum):
    """What a result is returned as."""

    CALLER = "the float of the inputs"
    WIDE = "that, but float32 at least"
    BOOL = "bool"
    INT = "the integer that the library indexes with"
    RAW = "as it was computed, on the backend's device. No framework takes this"


class Result(NamedTuple):
    """What is known of a result before it is computed."""

    shape: Shape
    dtype: Dtype = Dtype.CALLER
    # The batch axes of the operand that this is the gradient in. Items that share it are added up.
    summed_to: Shape | None = None


class Request(NamedTuple):
    """Which derivative of an operation's value is wanted. ``_derivatives.py`` defines them all.

    The arrays are in the caller's library.
    """

    cotangent: Array  # shaped like the value, or None for a forward derivative
    directions: Sequence[Mapping[Operand, Array]]  # each with batch axes and an explicit core
    wrt: Sequence[Operand]  # to give gradients in, if there is a cotangent


class Op(ABC):
    """It holds options that are plain values. All its arrays come in the `Arguments`."""

    is_differentiable = False  # whether it has one result, `VALUE`, and a `derivative`
    is_lazy = True  # whether Dask may run it later, on each chunk of the batch

    def layout(self, arguments: Arguments) -> Layout | None:
        """None if more batch axes on the arrays would not just give as many on the results."""
        return layout_of(arguments)

    @abstractmethod
    def results(self, arguments: Arguments) -> Mapping[Name, Result]:
        """From the shapes alone, since a framework that is tracing has no values."""

    @abstractmethod
    def run(self, arguments: Arguments) -> Results:
        """On concrete arrays, and in their library.

        It may give more than its `results`, such as a history whose length is not known ahead.
        Those do not pass through a framework.
        """

    def saving(self, arguments: Arguments, followed: Sequence[Operand]) -> "Op":
        """The same, with more results that make derivatives in the ``followed`` operands quicker.

        They are `STATE`, and for an operand the gradient of each item's value in it.
        """
        return self

    def derivative(self, arguments: Arguments, request: Request) -> Results:
        """The gradients by their operands, or a forward derivative as `VALUE`."""
        raise NotImplementedError(NO_DERIVATIVE)
