"""One call on concrete arrays, which the public functions and the adapters share."""

from typing import NamedTuple, cast

from ..._base.arrays import to_host
from ..._base.libraries import detached, is_wrapped
from ..._base.types import Array, Shape
from ..._costs import Operand
from ..._inputs import MOVED, STATE, Arguments, Layout, Options, Problem, check, fitted, layout_of
from ..batch._chunk import Start
from ..batch._running import Quantity, compute_all
from ..fields._field import Field
from ..fields._state import start_from
from ..fields._values import Value
from ._record import Record
from ._variants import variant_of


class Call(NamedTuple):
    """Everything about a call but its arrays."""

    field: Field
    options: Options
    init: Record | None = None  # or the operand `STATE`
    wrt: tuple[Operand, ...] = ()  # gradients to return after a `Value`
    frozen: bool = False  # whether the start is the solution

    def starting(self, record: Record | None, arguments: Arguments) -> tuple["Call", Arguments]:
        """The call as it is to be run, from the potentials of a ``record`` if there is one."""
        exact, partial = self.options.reg == 0, MOVED in arguments.arrays
        if exact or partial:
            self = Call(variant_of(self.field, exact, partial), *self[1:])
        if record is None:
            return self, arguments
        if not self.frozen:
            layout = layout_of(arguments)
            batch = tuple(record.potentials.shape[: -2 if record.witness is None else -1])
            if (bins := tuple(record.bins)) != layout.bins:
                raise ValueError(
                    f"init solves a problem of shape {bins}, not {tuple(layout.bins)}."
                )
            if partial != (record.mass is not None):
                raise ValueError("init and this call must both have a `mass`, or neither.")
            fitted("init", batch, layout.batch)
        if record.witness is not None:
            return self._replace(init=record), arguments
        state = detached(record.potentials)
        return self, arguments.plus(STATE, state if is_wrapped(state) else to_host(state))

    def shapes(self, layout: Layout) -> list[Shape]:
        """Of the results, then of each gradient."""
        return [*self.field.shapes(layout), *map(layout.shape, self.wrt)]

    def pose(self, arguments: Arguments) -> tuple[Problem, Start | None]:
        problem = self.field.posed(check(arguments, self.options, has_plan=not self.frozen))
        if STATE in problem.arrays:
            return problem, start_from(problem, problem.arrays[STATE], self.frozen)
        return problem, self.init and self.init.start(problem, self.frozen)

    def quantity(self, problem: Problem) -> Quantity:
        if self.wrt:
            return cast(Value, self.field).with_gradients(problem, self.wrt)
        return self.field.quantity(problem)

    def compute(self, arguments: Arguments) -> list[Array]:
        problem, start = self.pose(arguments)
        return compute_all(problem, [self.quantity(problem)], start, self.options.progress)
