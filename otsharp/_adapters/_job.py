"""A call as a plain function from arrays to arrays, which is what autograd frameworks wrap."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from .._backends import falling_back, named_backend
from .._base.arrays import namespace
from .._base.libraries import concrete, snapshot, untraced
from .._base.output import mixed_libraries
from .._base.types import Array, Shape
from .._costs import COST, Operand
from .._engine import Call, Quantity, Value, compute_all, start_from, state_of, state_shape
from .._inputs import STACKS, Arguments, Layout, layout_of


@dataclass(frozen=True, eq=False, repr=False)
class Job:
    """Takes arrays for the ``operands``. Gives the call's results, then what it saves for `wrt`.

    If it ``is_vjp``, it also takes a cotangent and perhaps a state, and gives gradients.
    """

    call: Call
    constants: Arguments
    operands: tuple[Operand, ...]
    layout: Layout
    wrt: tuple[Operand, ...] = ()  # the operands that autograd wants gradients in
    is_vjp: bool = False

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

    def deferred(self) -> "Job":
        """The job for a later time, by when the user may have changed the constants in place."""
        arrays = {key: snapshot(array) for key, array in self.constants.arrays.items()}
        return replace(self, constants=self.constants._replace(arrays=arrays))

    @property
    def is_opaque(self) -> bool:
        return bool(self.call.wrt) or not self.call.field.differentiable

    @property
    def saves_gradients(self) -> bool:
        """Each item's gradients are saved where they are small, or else its state."""
        layout = self.layout

        def small(key: Operand) -> bool:
            unshared = key != COST and not layout.broadcast_axes(key)
            return bool(layout.items == 1 or key.side or key.depth == 0 or unshared)

        valued = isinstance(self.call.field, Value) and layout.masses != STACKS
        return valued and all(map(small, self.wrt))

    @property
    def _saved_shapes(self) -> list[Shape]:
        layout = self.layout
        if self.saves_gradients:
            return [layout.batch + layout.cores[key] for key in self.wrt]
        # `pairwise` keeps nothing and solves again, so its memory does not grow with the pairs.
        keeps = self.wrt and layout.masses != STACKS and not self.call.frozen
        return [state_shape(layout, self.call.options.reg == 0)] if keeps else []

    @property
    def shapes(self) -> list[Shape]:
        if self.is_vjp:
            return [self.layout.shape(key) for key in self.wrt]
        return [*self.call.shapes(self.layout), *self._saved_shapes]

    @untraced
    def run(self, *arrays: Array) -> list[Array]:
        """The outputs. Under ``vmap`` the arrays have leading axes, which broadcast."""
        depth = arrays[0].ndim - len(self.layout.shape(self.operands[0]))
        if not depth:
            return self._run(arrays)
        xp = namespace(arrays[0])
        lead = np.broadcast_shapes(*(array.shape[:depth] for array in arrays))
        whole = [xp.broadcast_to(x, lead + tuple(x.shape[depth:])) for x in arrays]
        summed = self.wrt if self.is_vjp else self.call.wrt
        if set(summed) <= set(self.operands):
            # As batch axes. An operand stays shared unless each item needs its own gradient in it.
            batched = [
                self._batched(key, whole[k] if key in summed else arrays[k], depth)
                for k, key in enumerate(self.operands)
            ]
            outputs = self._run([*batched, *whole[len(batched) :]])
        else:
            each = [self._run([x[(*index, ...)] for x in whole]) for index in np.ndindex(lead)]
            outputs = [xp.stack(parts) for parts in zip(*each)]
        return [xp.reshape(output, lead + shape) for output, shape in zip(outputs, self.shapes)]

    def _batched(self, key: Operand, array: Array, depth: int) -> Array:
        core = self.layout.kind.explicit_core(key, self.layout.cores[key])
        return array.reshape(tuple(array.shape[:depth]) + self.layout.padded(key) + core)

    @falling_back
    def _run(self, arrays: Sequence[Array]) -> list[Array]:
        call = self.call
        given = {**self.constants.arrays, **dict(zip(self.operands, arrays))}
        problem, start = call.pose(self.constants._replace(arrays=given))
        device, layout = problem.device, problem.layout
        if self.is_vjp:
            cotangent, *saved = (concrete("The cotangent", x) for x in arrays[len(self.operands) :])
            core = call.field.shapes(layout)[0][len(layout.batch) :]
            with device.scope():
                cotangent = device.xp.reshape(device.receive(cotangent), (layout.items, *core))
            quantities = [call.field.vjp(problem, self.wrt, cotangent)]
            start = start_from(problem, saved[0], frozen=True) if saved else start
        elif self.saves_gradients and self.wrt:
            quantity = cast(Value, call.field).with_gradients(problem, self.wrt, True)
            compute, (first, *rest), duals = quantity
            shapes = (layout.batch + layout.cores[key] for key in self.wrt)
            each = [x._replace(shape=shape, summed_to=None) for x, shape in zip(rest, shapes)]
            quantities = [Quantity(compute, [first, *each], duals)]
        else:
            quantities = [call.quantity(problem), *(state_of(problem) for _ in self._saved_shapes)]
        return compute_all(problem, quantities, start, call.options.progress)

    def gradients(
        self,
        wanted: tuple[Operand, ...],
        arrays: Sequence[Array],
        saved: Sequence[Array],
        cotangent: Array,
        execute: Callable[..., Sequence[Array]],
    ) -> list[Array | None]:
        """For each operand, its gradient if it is ``wanted``. ``execute`` runs a job."""
        kept = dict(zip(self.wrt, saved)) if self.saves_gradients else {}
        if set(wanted) <= set(kept):
            found = {key: self._scaled(key, kept[key], cotangent) for key in wanted}
        else:
            job = replace(self, wrt=wanted, is_vjp=True)
            state = [] if kept else saved
            found = dict(zip(wanted, execute(job, *arrays, cotangent, *state)))
        return [found.get(key) for key in self.operands]

    def _scaled(self, key: Operand, gradients: Array, cotangent: Array) -> Array:
        layout = self.layout
        # The gradients are in float32 at least, and the framework narrows the product.
        product = gradients * cotangent.reshape(layout.batch + (1,) * len(layout.cores[key]))
        axes = layout.broadcast_axes(key)
        return (product.sum(axes) if axes else product).reshape(layout.shape(key))
