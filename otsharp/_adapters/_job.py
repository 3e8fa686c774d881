"""An operation, or any derivative of it, as a plain function from a list of arrays to another.

That is what autograd frameworks wrap. ``_rules.py`` says which job is the derivative of which.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._backends import named_backend
from .._base.arrays import namespace
from .._base.libraries import snapshot, untraced
from .._base.output import mixed_libraries
from .._base.types import Array, Shape
from .._costs import Operand
from .._inputs import PRICES, SOLUTION, Arguments, Layout
from .._ops import STATE, Dtype, Name, Op, Request, Result


class Order(NamedTuple):
    """Which derivative: a gradient in ``wrt``, or without those one shaped like the value."""

    directions: tuple[tuple[Operand, ...], ...]  # the operands that each one moves
    wrt: tuple[Operand, ...]


class Slots(NamedTuple):
    """A job's arrays, or one thing for each of them."""

    operands: Sequence[Array]
    saved: Sequence[Array]
    cotangent: Array = None
    directions: Sequence[dict[Operand, Array]] = ()

    def flat(self) -> list[Array]:
        cotangents = [] if self.cotangent is None else [self.cotangent]
        moves = [move for direction in self.directions for move in direction.values()]
        return [*self.operands, *self.saved, *cotangents, *moves]


class _Placeholder(NamedTuple):
    """Stands for an operand, since a job outlives the framework's tracers."""

    shape: Shape


@dataclass(eq=False, repr=False, kw_only=True)
class Job:
    """Without an ``order``, it takes the operands, and gives the results and then what it saves.

    With one, it takes all its `Slots`, and gives that derivative.
    """

    op: Op
    outline: Arguments  # with the constants, and a placeholder for each operand
    operands: tuple[Operand, ...]  # the arrays that are the framework's
    layout: Layout | None
    results: Mapping[Name, Result]

    followed: tuple[Operand, ...] = ()  # the operands that autograd is known to want gradients in
    saving: Op  # the operation that also gives
    saved: Mapping[Name, Result]  # these, as `Op.saving` describes them
    order: Order | None = None
    described: object = None  # as plain values, if it came through a registered operator

    def __repr__(self) -> str:
        return f"otsharp.{type(self.op).__name__}"  # `torch.jit.trace` compares these

    def having(self, **changes: object) -> "Job":
        """A changed copy. `dataclasses.replace` would take a tenth of a small training step."""
        job = object.__new__(Job)
        vars(job).update(vars(self), **changes)
        return job

    @classmethod
    def of(cls, op: Op, arguments: Arguments, owns: Callable[[Array], bool]) -> "Job":
        """The job whose operands are the arrays that a framework ``owns``."""
        arrays = dict(arguments.arrays)
        operands = tuple(key for key, array in arrays.items() if owns(array))
        for key, array in arguments.arrays.items():
            if key in operands:
                arrays[key] = _Placeholder(tuple(array.shape))
            elif not isinstance(array, np.ndarray):
                first = operands[0]
                raise mixed_libraries(first.name, arguments.arrays[first], key.name, array)
        outline = arguments.with_arrays(arrays)
        job = cls(
            op=op,
            outline=outline,
            operands=operands,
            layout=op.layout(outline),
            results=op.results(outline),
            saving=op,
            saved={},
        )
        # The work may run later, on a thread that `use_backend` does not reach.
        return job.on(named_backend(arguments.options.backend))

    @property
    def constants(self) -> dict[Operand, Array]:
        return {key: x for key, x in self.outline.arrays.items() if key not in self.operands}

    def on(self, backend: str | None) -> "Job":
        if backend == self.outline.options.backend:
            return self
        return self.having(outline=self.outline.with_options(backend=backend))

    def deferred(self, but: Operand | None = None) -> "Job":
        """The job for a later time, by when the user may have changed the constants in place."""
        copies = {key: snapshot(array) for key, array in self.constants.items() if key != but}
        return self.having(outline=self.outline.plus(copies)) if copies else self

    def following(self, followed: tuple[Operand, ...]) -> "Job":
        """The job that saves what derivatives in these operands need."""
        if not followed:
            return self
        saving = self.op.saving(self.outline, followed)
        saved = {k: x for k, x in saving.results(self.outline).items() if k not in self.results}
        return self.having(followed=followed, saving=saving, saved=saved)

    def shape(self, operand: Operand) -> Shape:
        return self.outline.arrays[operand].shape

    @property
    def outputs(self) -> Mapping[Name, Result]:
        if self.order is None:
            return {**self.results, **self.saved}
        return {key: Result(self.shape(key), Dtype.WIDE) for key in self.order.wrt} or self.results

    def slots(self, arrays: Sequence[Array]) -> Slots:
        count = len(self.operands)
        if self.order is None:
            return Slots(operands=arrays[:count], saved=arrays[count:])
        rest = iter(arrays[count + len(self.saved) :])
        return Slots(
            operands=arrays[:count],
            saved=arrays[count : count + len(self.saved)],
            cotangent=next(rest) if self.order.wrt else None,
            directions=[{key: next(rest) for key in keys} for keys in self.order.directions],
        )

    def depth(self, arrays: Sequence[Array]) -> int:
        """Under ``vmap`` all arrays have this many leading axes, which broadcast."""
        return len(arrays[0].shape) - len(self.shape(self.operands[0]))

    @property
    def is_saved(self) -> bool:
        """Whether it is a first derivative that only multiplies by the saved gradients."""
        if self.order is None:
            return False
        groups = [keys for keys in (*self.order.directions, self.order.wrt) if keys]
        return len(groups) == 1 and all(key in self.saved for key in groups[0])

    def from_saved(self, *arrays: Array) -> list[Array]:
        """By the framework's own operations. They are in float32 at least, and it narrows them."""
        layout, order, depth = self.layout, self.order, self.depth(arrays)
        assert layout is not None and order is not None
        slots = self.slots(arrays)
        saved = dict(zip(self.saved, slots.saved))

        def gradient(key: Operand) -> Array:
            cotangent, ones = slots.cotangent, (1,) * len(layout.cores[key])
            product = saved[key] * cotangent.reshape(tuple(cotangent.shape) + ones)
            shared_axes = tuple(depth + axis for axis in layout.broadcast_axes(key))
            total = product.sum(shared_axes) if shared_axes else product
            return total.reshape(tuple(product.shape[:depth]) + layout.shape(key))

        def tangent(key: Operand, move: Array) -> Array:
            core = layout.cores[key]
            product = saved[key] * move.reshape(
                tuple(move.shape[:depth]) + layout.padded(key) + core
            )
            return product.sum(tuple(range(-len(core), 0))) if core else product

        if order.wrt:
            return [gradient(key) for key in order.wrt]
        first, *others = (tangent(key, move) for key, move in slots.directions[0].items())
        return [sum(others, first)]

    @untraced
    def run(self, *arrays: Array) -> list[Array]:
        depth = self.depth(arrays)
        if not depth:
            return self._run(self.slots(arrays), depth)
        xp = namespace(arrays[0])
        lead = np.broadcast_shapes(*(array.shape[:depth] for array in arrays))
        whole = [xp.broadcast_to(array, lead + tuple(array.shape[depth:])) for array in arrays]
        if self._takes_batch_axes(arrays):
            outputs = self._run(self._as_batch(arrays, whole, depth), depth)
        else:
            items = ([array[(*index, ...)] for array in whole] for index in np.ndindex(lead))
            each = [self._run(self.slots(item), depth=0) for item in items]
            outputs = [xp.stack(parts) for parts in zip(*each)]
        shapes = (lead + result.shape for result in self.outputs.values())
        return [xp.reshape(output, shape) for output, shape in zip(outputs, shapes)]

    def _summed(self) -> list[Operand]:
        """The operands whose gradients are summed over the items that share them."""
        if self.order:
            return [*self.order.wrt]
        summed = (name for name, result in self.results.items() if result.summed_to is not None)
        return [name for name in summed if isinstance(name, Operand)]

    def _takes_batch_axes(self, arrays: Sequence[Array]) -> bool:
        """Whether one run can take the axes of ``vmap`` as batch axes."""
        given = dict(zip(self.operands, arrays))
        has_several_prices = any(math.prod(given[key].shape) > 1 for key in PRICES if key in given)
        is_summed_in_constant = not set(self._summed()) <= set(self.operands)
        return not (self.layout is None or has_several_prices or is_summed_in_constant)

    def _as_batch(self, arrays: Sequence[Array], whole: Sequence[Array], depth: int) -> Slots:
        """An operand stays shared, unless each item needs its own gradient in it."""
        unshared = self._summed()
        if self.order:  # one must have all the axes, since a cotangent alone may be mapped
            unshared.append(min(self.operands, key=lambda key: math.prod(self.shape(key))))
        operands = [
            self._with_batch_axes(key, whole[k] if key in unshared else arrays[k], depth)
            for k, key in enumerate(self.operands)
        ]
        return self.slots(whole)._replace(operands=operands)

    def _with_batch_axes(self, key: Operand, array: Array, depth: int) -> Array:
        """With all the batch's axes after those of ``vmap``, and a core that is unambiguous."""
        layout = self.layout
        assert layout is not None
        core = layout.geometry.explicit_core(key, layout.cores[key])
        return array.reshape(tuple(array.shape[:depth]) + layout.padded(key) + core)

    def _run(self, slots: Slots, depth: int) -> list[Array]:
        arrays = dict(zip(self.operands, slots.operands))
        if self.order is None:
            results = self.saving.run(self.outline.plus(arrays))
        else:
            if STATE in self.saved:
                arrays[SOLUTION] = dict(zip(self.saved, slots.saved))[STATE]
            directions = [
                {key: self._with_batch_axes(key, move, depth) for key, move in direction.items()}
                for direction in slots.directions
            ]
            request = Request(slots.cotangent, directions, self.order.wrt)
            results = self.op.derivative(self.outline.plus(arrays), request)
        return [results[name] for name in self.outputs]
