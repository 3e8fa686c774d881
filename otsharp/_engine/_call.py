"""One call on concrete arrays, which the public functions and the adapters share."""

from typing import Literal, NamedTuple

from .._base import Array, Loss, Shape
from .._costs import COST, Operand
from .._inputs import Arguments, Layout, Options, Problem, check
from ._batch import Quantity, compute_all
from ._quantities import dense_plan, gradients, values
from ._record import Record, warm_start


class Call(NamedTuple):
    """Everything about a call but its arrays."""

    result: Loss | Literal["plan"]
    options: Options
    init: Record | None = None
    wrt: tuple[Operand, ...] = ()  # gradients to return after the value

    def shapes(self, layout: Layout) -> list[Shape]:
        """Of the result, then of each gradient."""
        core = layout.cores[COST] if self.result == "plan" else ()
        return [layout.batch + core, *map(layout.shape, self.wrt)]

    def quantities(self, problem: Problem) -> list[Quantity]:
        if self.result == "plan":
            return [dense_plan(problem)]
        return [values(problem, [self.result]), gradients(problem, self.wrt, self.result)]

    def compute(self, arguments: Arguments) -> list[Array]:
        problem = check(arguments, self.options)
        start = warm_start(problem, self.init)
        return compute_all(problem, self.quantities(problem), start, self.options.progress)
