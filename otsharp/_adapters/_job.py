"""A call, or any derivative of it, as a plain function from arrays to arrays.

That is what autograd frameworks wrap. ``_rules.py`` says which job is the derivative of which.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from .._backends import named_backend
from .._base.arrays import namespace
from .._base.caching import cached_property
from .._base.libraries import concrete, snapshot, untraced
from .._base.output import mixed_libraries
from .._base.types import Array, Shape
from .._costs import COST, Operand
from .._engine import (
    Call,
    Quantity,
    Value,
    compute_all,
    derivative,
    start_from,
    state_of,
    state_shape,
)
from .._inputs import PRICES, STACKS, Arguments, Layout, Problem, layout_of
from ._hosted import Hosted


class Order(NamedTuple):
    """Which derivative: a gradient in ``wrt``, or without those one shaped like the result."""

    directions: tuple[tuple[Operand, ...], ...]  # the operands that each one moves
    wrt: tuple[Operand, ...]


class Slots(NamedTuple):
    """A job's arrays, or one thing for each of them."""

    operands: Sequence[Array]
    saved: Sequence[Array]
    cotangent: Array  # or None
    directions: Sequence[dict[Operand, Array]]

    def flat(self) -> list[Array]:
        moves = (x for direction in self.directions for x in direction.values())
        return [
            *self.operands,
            *self.saved,
            *[self.cotangent] * (self.cotangent is not None),
            *moves,
        ]


@dataclass(frozen=True, eq=False, repr=False)
class Job:
    """Without an ``order``, it takes the operands and gives the results, then what it saves.

    With one, it takes all its `Slots`, and gives that derivative.
    """

    call: Call
    constants: Arguments
    operands: tuple[Operand, ...]
    layout: Layout
    followed: tuple[Operand, ...] = ()  # the operands that autograd is known to want gradients in
    order: Order | None = None
    described: object = None  # as plain values, if it came through a registered operator

    def __repr__(self) -> str:
        return f"otsharp.{self.call.field}"  # `torch.jit.trace` compares these

    @classmethod
    def of(cls, call: Call, arguments: Arguments, owns: Callable[[Array], bool]) -> "Job":
        """The job whose operands are the arrays that a framework ``owns``."""
        arrays = arguments.arrays
        operands = tuple(key for key, array in arrays.items() if owns(array))
        constants = {key: array for key, array in arrays.items() if key not in operands}
        for key, array in constants.items():
            if not isinstance(array, np.ndarray):
                raise mixed_libraries(operands[0].name, arrays[operands[0]], key.name, array)
        # The work may run later, on a thread that `use_backend` does not reach.
        job = cls(call, arguments._replace(arrays=constants), operands, layout_of(arguments))
        return job.on(named_backend(call.options.backend))

    def on(self, backend: str | None) -> "Job":
        if backend == self.call.options.backend:
            return self
        options = self.call.options._replace(backend=backend)
        return replace(self, call=self.call._replace(options=options))

    def deferred(self, but: Operand | None = None) -> "Job":
        """The job for a later time, by when the user may have changed the constants in place."""
        if not (given := self.constants.arrays):
            return self
        arrays = {key: x if key == but else snapshot(x) for key, x in given.items()}
        return replace(self, constants=self.constants._replace(arrays=arrays))

    @property
    def is_opaque(self) -> bool:
        return bool(self.call.wrt) or not self.call.field.differentiable

    @cached_property
    def kept(self) -> tuple[Operand, ...]:
        """The operands in which each item's gradient is saved: all that are followed, if small."""
        layout = self.layout

        def small(key: Operand) -> bool:
            unshared = key != COST and not layout.broadcast_axes(key)
            return key not in PRICES and bool(
                layout.items == 1 or key.side or key.depth == 0 or unshared
            )

        valued = isinstance(self.call.field, Value) and layout.masses != STACKS
        return self.followed if valued and all(map(small, self.followed)) else ()

    @cached_property
    def saved_shapes(self) -> list[Shape]:
        """Of those gradients, and then of the state."""
        layout, call = self.layout, self.call
        shapes = [layout.batch + layout.cores[key] for key in self.kept]
        # `pairwise` keeps nothing and solves again, so its memory does not grow with the pairs.
        if self.followed and layout.masses != STACKS and not call.frozen:
            shapes.append(state_shape(layout, call.options.reg == 0))
        return shapes

    @property
    def shapes(self) -> list[Shape]:
        if self.order is None:
            return [*self.call.shapes(self.layout), *self.saved_shapes]
        return [*map(self.layout.shape, self.order.wrt)] or self.call.shapes(self.layout)

    @property
    def narrow_results(self) -> int:
        """How many, from the first, have the caller's dtype. The rest are in float32 at least."""
        if self.order and self.order.wrt:
            return 0
        return len(self.call.shapes(self.layout)) - self.call.field.wide

    def slots(self, arrays: Sequence[Array]) -> Slots:
        rest = iter(arrays)
        operands = [next(rest) for _ in self.operands]
        if self.order is None:
            return Slots(operands, [*rest], None, [])
        saved = [next(rest) for _ in self.saved_shapes]
        cotangent = next(rest) if self.order.wrt else None
        directions = [{key: next(rest) for key in keys} for keys in self.order.directions]
        return Slots(operands, saved, cotangent, directions)

    def depth(self, arrays: Sequence[Array]) -> int:
        """Under ``vmap`` all arrays have this many leading axes, which broadcast."""
        return len(arrays[0].shape) - len(self.layout.shape(self.operands[0]))

    @property
    def is_saved(self) -> bool:
        """Whether it is a first derivative that only multiplies by the saved gradients."""
        if self.order is None:
            return False
        groups = [x for x in (*self.order.directions, self.order.wrt) if x]
        return len(groups) == 1 and set(groups[0]) <= set(self.kept)

    def from_saved(self, *arrays: Array) -> list[Array]:
        """By the framework's own operations. They are in float32 at least, and it narrows them."""
        layout, depth = self.layout, self.depth(arrays)
        _, saved, cotangent, directions = self.slots(arrays)
        gradients = dict(zip(self.kept, saved))
        found = []
        for key in cast(Order, self.order).wrt:
            core = layout.cores[key]
            product = gradients[key] * cotangent.reshape(tuple(cotangent.shape) + (1,) * len(core))
            axes = tuple(depth + axis for axis in layout.broadcast_axes(key))
            lead = tuple(product.shape[:depth])
            found.append((product.sum(axes) if axes else product).reshape(lead + layout.shape(key)))
        for key, move in directions[0].items() if directions else ():
            core = layout.cores[key]
            product = gradients[key] * move.reshape(
                tuple(move.shape[:depth]) + layout.padded(key) + core
            )
            found.append(product.sum(tuple(range(-len(core), 0))) if core else product)
        return [sum(found[1:], found[0])] if directions else found

    @untraced
    def run(self, *arrays: Array) -> list[Array]:
        if not (depth := self.depth(arrays)):
            return self._run(arrays, ())
        xp = namespace(arrays[0])
        lead = np.broadcast_shapes(*(array.shape[:depth] for array in arrays))
        whole = [xp.broadcast_to(x, lead + tuple(x.shape[depth:])) for x in arrays]
        summed = self.order.wrt if self.order else self.call.wrt
        given = dict(zip(self.operands, arrays))
        priced = any(math.prod(given[key].shape) > 1 for key in PRICES if key in given)
        one_by_one = priced or isinstance(self.call.field, Hosted)
        if set(summed) <= set(self.operands) and not one_by_one:
            # As batch axes. An operand stays shared unless each item needs its own gradient in it.
            # And one has them all, since the cotangent or a direction alone may be mapped.
            smallest = min(given, key=lambda key: math.prod(given[key].shape[depth:]))
            full = (*summed, smallest) if self.order else summed
            batched = [
                self._batched(key, whole[k] if key in full else arrays[k], depth)
                for k, key in enumerate(self.operands)
            ]
            outputs = self._run([*batched, *whole[len(batched) :]], lead)
        else:
            each = [self._run([x[(*index, ...)] for x in whole], ()) for index in np.ndindex(lead)]
            outputs = [xp.stack(parts) for parts in zip(*each)]
        return [xp.reshape(output, lead + shape) for output, shape in zip(outputs, self.shapes)]

    def _batched(self, key: Operand, array: Array, depth: int) -> Array:
        core = self.layout.kind.explicit_core(key, self.layout.cores[key])
        return array.reshape(tuple(array.shape[:depth]) + self.layout.padded(key) + core)

    def _run(self, arrays: Sequence[Array], lead: Shape) -> list[Array]:
        call, slots = self.call, self.slots(arrays)
        given = {**self.constants.arrays, **dict(zip(self.operands, arrays))}
        if isinstance(call.field, Hosted):
            return call.field.function(given, call.options)
        problem, start = call.pose(self.constants._replace(arrays=given))
        keeps_state = len(self.saved_shapes) > len(self.kept)
        if self.order:
            start = start_from(problem, slots.saved[-1], frozen=True) if keeps_state else start
            return compute_all(problem, [self._derivative(problem, self.order, slots, lead)], start)
        if self.kept:
            layout = problem.layout
            compute, (first, *rest), duals = cast(Value, call.field).with_gradients(
                problem, self.kept, True
            )
            shapes = (layout.batch + layout.cores[key] for key in self.kept)
            each = [x._replace(shape=shape, summed_to=None) for x, shape in zip(rest, shapes)]
            quantities = [Quantity(compute, [first, *each], duals)]
        else:
            quantities = [call.quantity(problem)]
        quantities += [state_of(problem)] if keeps_state else []
        return compute_all(problem, quantities, start, call.options.progress)

    def _derivative(self, problem: Problem, order: Order, slots: Slots, lead: Shape) -> Quantity:
        device, layout, field = problem.device, problem.layout, self.call.field

        def received(array: Array, batch: Shape, core: Shape) -> Array:
            plain = device.receive(concrete("A cotangent or a tangent", array))
            return device.xp.reshape(plain, (math.prod(batch), *core))

        def move(key: Operand, array: Array) -> tuple[Array, Shape]:
            batch = lead + self.layout.padded(key)
            return received(array, batch, layout.node_core(key)), batch

        with device.scope():
            core = field.shapes(layout)[0][len(layout.batch) :]
            cotangent = received(slots.cotangent, layout.batch, core) if order.wrt else None
            directions = [{key: move(key, x) for key, x in d.items()} for d in slots.directions]
        if field.reverse_rule and not directions and not set(order.wrt) & set(PRICES):
            return field.vjp(problem, order.wrt, cotangent)
        return derivative(field, problem, cotangent, directions, order.wrt)
