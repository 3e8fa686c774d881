"""What a call can ask for."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence

from ..._base.arrays import full
from ..._base.memory import require_memory
from ..._base.types import Array, DType, Shape
from ..._costs import Operand, table_of
from ..._graph import Node
from ..._inputs import Layout, Problem
from ..batch._chunk import Chunk
from ..batch._running import Form, Quantity

NO_DERIVATIVE = (
    "This result of otsharp's cannot be differentiated. Differentiate the loss itself, as often as "
    "you like: `sharp`, `regularized` or `divergence`, or for the exact cost `sharp` at reg=0."
)


class Field(ABC):
    """A result, as a function of a problem. Its extra arrays are among the problem's operands."""

    differentiable = True
    reverse_rule = True  # whether it has a `vjp`, which is quicker than its formula's
    in_logs = False  # as `Problem` has it
    wide = 0  # how many of its results, from the last, are in float32 at least

    @abstractmethod
    def shapes(self, layout: Layout) -> list[Shape]: ...

    @abstractmethod
    def quantity(self, problem: Problem) -> Quantity: ...

    def vjp(self, problem: Problem, operands: Sequence[Operand], cotangent: Array) -> Quantity:
        """The gradients of ``<result, cotangent>``. The cotangent has one axis of items."""
        raise NotImplementedError(NO_DERIVATIVE)

    def posed(self, problem: Problem) -> Problem:
        """The problem, with anything that this field knows about it."""
        return problem._replace(in_logs=True) if self.in_logs else problem

    def _each(self, problem: Problem, compute: Callable[[Chunk], Array]) -> Quantity:
        return Quantity(lambda chunk: [compute(chunk)], [Form(self.shapes(problem.layout)[0])])


class Move(Field):
    """A field that is 0, and has the derivatives of a result that was found on detached arrays."""

    reverse_rule = False

    @property
    def has_logs(self) -> bool:
        """Whether the result has a term in the logs of the masses."""
        return False

    @abstractmethod
    def formula(self, chunk: Chunk, nodes: Mapping[Operand, Node], order: int) -> Node:
        """The result as a function of the operands, for a derivative of this order."""

    def quantity(self, problem: Problem) -> Quantity:
        core = self.shapes(problem.layout)[0][len(problem.layout.batch) :]
        return self._each(problem, lambda x: full((len(x.items), *core), 0.0, problem.device.like))


def dense_dtype(problem: Problem, what: str, count: int) -> DType:
    """The dtype for ``count`` of the cost's tables, if they fit."""
    device = problem.device
    n, m = problem.cost.shape
    wide = problem.rounding.double
    size = (
        count
        * table_of(problem.cost).held
        * (8 if wide else 4)
        * (2 if problem.layout.items > 1 else 1)
    )
    with device.scope(size):
        require_memory(
            size + 8 * problem.cost.footprint,
            device.backend.free_bytes,
            f"{what}, of shape {(count, n, m)[count == 1 :]},",
            "Use `solve(...).apply(values)`, which multiplies by the plan without forming it.",
        )
    return device.like.dtype if wide else device.xp.float32


def gradient_forms(problem: Problem, operands: Sequence[Operand], wide: bool) -> list[Form]:
    """In the shapes of their arguments, summed over the axes that were broadcast."""
    layout, chain = problem.layout, problem.costs.chain

    def form(key: Operand) -> Form:
        finish = functools.partial(chain, key) if chain and key in layout.kind.roles else None
        return Form(layout.shape(key), layout.batches[key], wide, finish=finish)

    return [*map(form, operands)]
