"""A call as a plain function from arrays to arrays, which is what autograd frameworks wrap."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _backends, _quantities
from .._arrays import Array, namespace
from .._call import Call, compute, main_quantity
from .._geometry import without_arrays
from .._layout import Layout, Shape
from .._libraries import mixed_libraries, snapshot, untraced
from .._solution import warm_start

NO_DERIVATIVE = (
    "otsharp has first derivatives of sharp, regularized, plan and pairwise, in reverse mode, and "
    "no others. For a Hessian-vector product in a, use `otsharp.solve(...).hvp`."
)


@dataclass(frozen=True, eq=False)
class Job:
    """Takes the operands ``names`` and gives the call's results, then what `saved` lists.

    If it ``pulls_back``, it also takes a cotangent and perhaps potentials, and gives gradients.
    """

    call: Call
    cost: Any
    constants: Mapping[str, Any]
    names: tuple[str, ...]
    layout: Layout
    wrt: tuple[str, ...] = ()  # the operands that autograd wants gradients in
    pulls_back: bool = False

    @classmethod
    def of(cls, call: Call, cost: Any, arrays: Mapping[str, Any], owns: Callable) -> "Job":
        """The job whose operands are the arrays that a framework ``owns``."""
        names = tuple(name for name, array in arrays.items() if owns(array))
        constants = {name: array for name, array in arrays.items() if name not in names}
        for name, array in constants.items():
            if not isinstance(array, np.ndarray):
                raise mixed_libraries(names[0], arrays[names[0]], name, array)
        # The work may run later, on a thread that `use_backend` does not reach.
        call = call._replace(backend=_backends.named(call.backend))
        return cls(call, without_arrays(cost), constants, names, call.layout(cost, arrays))

    def deferred(self) -> "Job":
        """The job for a later time, by when the user may have changed the constants in place."""
        return replace(self, constants={k: snapshot(x) for k, x in self.constants.items()})

    @property
    def saved(self) -> tuple[str, ...]:
        """Each item's gradients where they are small, or else its potentials.

        `pairwise` keeps nothing and solves again, so that its memory does not grow with the pairs.
        """
        if not self.wrt or self.call.outer:
            return ()
        small = self.layout.items == 1 or set(self.wrt) <= {"a", "b"}
        return self.wrt if small and self.call.result != "plan" else ("potentials",)

    @property
    def shapes(self) -> list[Shape]:
        if self.pulls_back:
            return [self.layout.shape(name) for name in self.wrt]
        saved = [_saved_shape(self.layout, name) for name in self.saved]
        return [*self.call.shapes(self.layout), *saved]

    @untraced
    def run(self, *operands: Array) -> list[Array]:
        """The outputs. Under ``vmap`` the operands have leading axes, which broadcast."""
        depth = operands[0].ndim - len(self.layout.shape(self.names[0]))
        if not depth:
            return self._run(operands)
        xp = namespace(operands[0])
        lead = np.broadcast_shapes(*(operand.shape[:depth] for operand in operands))
        whole = [xp.broadcast_to(x, lead + tuple(x.shape[depth:])) for x in operands]
        summed = self.wrt if self.pulls_back else self.call.wrt
        if set(summed) <= set(self.names):
            # As batch axes. An operand stays shared unless each item needs its own gradient in it.
            batched = [
                self._batched(name, whole[k] if name in summed else operands[k], depth)
                for k, name in enumerate(self.names)
            ]
            outputs = self._run([*batched, *whole[len(batched) :]])
        else:
            each = [self._run([x[index] for x in whole]) for index in np.ndindex(lead)]
            outputs = [xp.stack(parts) for parts in zip(*each)]
        return [xp.reshape(output, lead + shape) for output, shape in zip(outputs, self.shapes)]

    def _batched(self, name: str, operand: Array, depth: int) -> Array:
        layout = self.layout
        core = layout.cores[name] + (1,) * (name in "xy" and len(layout.cores[name]) == 1)
        return operand.reshape(tuple(operand.shape[:depth]) + layout.padded(name) + core)

    def _run(self, operands: Sequence[Array]) -> list[Array]:
        call, arrays = self.call, {**self.constants, **dict(zip(self.names, operands))}
        if call.wrt:
            return compute(call, self.cost, arrays)
        problem = call.problem(self.cost, arrays)
        start = warm_start(problem, call.init)
        if self.pulls_back:
            cotangent, *potentials = operands[len(self.names) :]
            quantities = _quantities.pullbacks(problem, call.result, self.wrt, cotangent)
            # Not frozen: potentials that were saved in float32 need a few more passes.
            start = _quantities.start_from(problem, *potentials) if potentials else start
        else:
            quantities = {"result": main_quantity(call, problem)}
            for name in self.saved:
                output = _quantities.POTENTIALS
                if name != "potentials":
                    output = _quantities.gradient(problem, name, call.result, finite=True).output
                shape = _saved_shape(problem.layout, name)
                quantities[name] = _quantities.Quantity(
                    output._replace(summed_to=None), shape, wide=True
                )
        results = _quantities.evaluate(problem, quantities, start, call.progress)
        return [results[name] for name in quantities]

    def gradients(
        self,
        wanted: tuple[str, ...],
        operands: Sequence[Array],
        saved: Sequence[Array],
        cotangent: Array,
        execute: Callable[..., Sequence[Array]],
    ) -> list[Array | None]:
        """For each operand, its gradient if it is ``wanted``. ``execute`` runs a job."""
        kept = dict(zip(self.saved, saved))
        if set(wanted) <= set(kept):
            found = {name: self._scaled(name, kept[name], cotangent) for name in wanted}
        else:
            job = replace(self, wrt=wanted, pulls_back=True)
            potentials = [kept["potentials"]] if "potentials" in kept else []
            found = dict(zip(wanted, execute(job, *operands, cotangent, *potentials)))
        return [found.get(name) for name in self.names]

    def _scaled(self, name: str, gradients: Array, cotangent: Array) -> Array:
        layout = self.layout
        # The gradients are in float32 at least, and the framework narrows the product.
        product = gradients * cotangent.reshape(layout.batch + (1,) * len(layout.cores[name]))
        axes = layout.broadcast_axes(name)
        return (product.sum(axes) if axes else product).reshape(layout.shape(name))


def _saved_shape(layout: Layout, name: str) -> Shape:
    return layout.batch + ((layout.n + layout.m,) if name == "potentials" else layout.cores[name])
