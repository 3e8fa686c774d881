"""One call on concrete arrays: the core that the public functions and the adapters share."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from . import _options, _quantities
from ._arrays import Array
from ._geometry import cost_arrays, shape_of, with_arrays
from ._layout import Layout, layout_of
from ._libraries import as_numpy, is_array
from ._problem import Problem
from ._solution import Solution, warm_start


class Call(NamedTuple):
    """Everything about a call but its arrays."""

    result: str  # a loss, or "plan"
    reg: float
    tol: float | None
    max_iter: int | None
    init: Solution | None
    backend: str | None
    progress: bool
    wrt: tuple[str, ...] = ()  # gradients to return after the value
    outer: bool = False  # pair every histogram of `a` with every one of `b`

    @property
    def names(self) -> tuple[str, str]:
        return ("A", "B") if self.outer else ("a", "b")

    def checked(self) -> "Call":
        """With plain numbers for options, checked now although the work may come later."""
        return self._replace(
            reg=_options.positive("reg", self.reg),
            tol=None if self.tol is None else _options.positive("tol", self.tol),
            max_iter=_options.count("max_iter", self.max_iter, _options.MAX_ITER),
            progress=_options.flag("progress", self.progress),
        )

    def layout(self, cost: Any, arrays: Mapping[str, Any]) -> Layout:
        shapes = {name: shape_of(name, array) for name, array in arrays.items()}
        return layout_of(cost, shapes, self.names)

    def problem(self, cost: Any, arrays: Mapping[str, Any]) -> Problem:
        options = self.reg, self.tol, self.max_iter, self.backend, self.names
        return Problem(arrays.get("a"), arrays.get("b"), with_arrays(cost, dict(arrays)), *options)


def arrays_of(a: Any, b: Any, cost: Any) -> dict[str, Any]:
    return {k: x for k, x in {"a": a, "b": b, **cost_arrays(cost)}.items() if x is not None}


def crossed(call: Call, cost: Any, arrays: dict[str, Any]) -> dict[str, Any]:
    """The arrays of `pairwise`, with an axis added to ``a`` so that broadcasting pairs them."""
    for key, name in zip("ab", call.names):
        if key not in arrays:
            raise TypeError(f"{name} must be a stack of histograms, got None.")
        alone = {k: x for k, x in arrays.items() if k == key or k not in "ab"}
        for other, axes in call.layout(cost, alone).batches.items():
            if other == key and len(axes) != 1:
                shape = shape_of(name, arrays[key])
                raise ValueError(f"{name} must be a stack with one histogram a row, got {shape}.")
            if other not in "ab" and axes:
                raise ValueError(f"pairwise takes one cost, but {other} has the batch axes {axes}.")
    first = arrays["a"]
    if not is_array(first):
        return {**arrays, "a": as_numpy("A", first)[:, None].tolist()}
    return {**arrays, "a": first[:, None, ...]}


def _main(call: Call, problem: Problem) -> _quantities.Quantity:
    if call.result == "plan":
        return _quantities.plan(problem)
    return _quantities.value(problem, call.result)


def compute(call: Call, cost: Any, arrays: Mapping[str, Any]) -> Any:
    """The result, or a list of it and its gradients."""
    problem = call.problem(cost, arrays)
    quantities = {name: _quantities.gradient(problem, name, call.result) for name in call.wrt}
    quantities["result"] = _main(call, problem)
    results = _quantities.evaluate(
        problem, quantities, warm_start(problem, call.init), call.progress
    )
    return [results[name] for name in ("result", *call.wrt)] if call.wrt else results["result"]


def saved_shapes(call: Call, layout: Layout, wrt: Sequence[str]) -> dict[str, tuple[int, ...]]:
    """What `forward` keeps for `backward`. `pairwise` keeps nothing, and solves again."""
    if not wrt or call.outer:
        return {}
    if call.result != "plan" and layout.items == 1:
        return {name: layout.shape(name) for name in wrt}
    if call.result != "plan" and set(wrt) <= {"a", "b"}:
        return {name: layout.batch + layout.cores[name] for name in wrt}
    return {"potentials": (*layout.batch, layout.n + layout.m)}


def forward(call: Call, cost: Any, arrays: Mapping[str, Any], wrt: Sequence[str]) -> list[Array]:
    """The result, then the arrays of `saved_shapes`: each item's gradients, or its potentials."""
    problem = call.problem(cost, arrays)
    quantities = {"result": _main(call, problem)}
    for name, shape in saved_shapes(call, problem.layout, wrt).items():
        if name == "potentials":
            quantities[name] = _quantities.Quantity(_quantities.POTENTIALS, shape)
        else:
            output = _quantities.gradient(problem, name, call.result, finite=True).output
            quantities[name] = _quantities.Quantity(output._replace(summed_to=None), shape)
    results = _quantities.evaluate(
        problem, quantities, warm_start(problem, call.init), call.progress
    )
    return [results[name] for name in quantities]


def scaled(layout: Layout, name: str, gradients: Array, cotangent: Array) -> Array:
    """Each item's saved gradient times its cotangent, summed to the shape of the argument."""
    if layout.items == 1:
        return gradients * cotangent.reshape(())
    product = gradients * cotangent.reshape(layout.batch + (1,) * len(layout.cores[name]))
    own = (1,) * (len(layout.batch) - len(layout.batches[name])) + layout.batches[name]
    axes = tuple(axis for axis, size in enumerate(own) if size != layout.batch[axis])
    return (product.sum(axes) if axes else product).reshape(layout.shape(name))


def backward(
    call: Call,
    cost: Any,
    arrays: Mapping[str, Any],
    wrt: Sequence[str],
    cotangent: Array,
    potentials: Array = None,
) -> list[Array]:
    """The gradients of ``<result, cotangent>``."""
    problem = call.problem(cost, arrays)
    core = problem.cost.shape if call.result == "plan" else ()
    with problem.scope():
        weights = problem.xp.reshape(
            problem.receive(cotangent), (math.prod(problem.layout.batch), *core)
        )
    if call.result == "plan":
        quantities = _quantities.plan_pullbacks(problem, wrt, weights)
    else:
        quantities = {k: _quantities.gradient(problem, k, call.result, weights, True) for k in wrt}
    # Not frozen: potentials saved in float32 need a few more passes.
    start = (
        warm_start(problem, call.init)
        if potentials is None
        else _quantities.start_from(problem, potentials)
    )
    results = _quantities.evaluate(problem, quantities, start, call.progress)
    return [results[name] for name in wrt]
