"""One call on concrete arrays: the core that the public functions and the adapters share."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from . import _options, _quantities
from ._geometry import with_arrays
from ._layout import Layout, Shape, layout_of
from ._libraries import Loose, Rounding
from ._problem import Problem, read_all
from ._reading import Axis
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
    rounding: Mapping[str, Rounding] = {}  # of the arrays that an adapter has widened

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

    def returning(self, bits: int) -> "Call":
        """With the default ``tol`` of results of this width, whatever the arrays then hold."""
        return self._replace(tol=self.tol or _options.default_tol(bits == 64))

    def shapes(self, layout: Layout) -> list[Shape]:
        """Of the result, then of each gradient."""
        core = (layout.n, layout.m) if self.result == "plan" else ()
        return [layout.batch + core, *map(layout.shape, self.wrt)]

    def layout(self, cost: Any, arrays: Mapping[str, Any]) -> Layout:
        return layout_of(cost, arrays, self.names)

    def problem(self, cost: Any, arrays: Mapping[str, Any]) -> Problem:
        options = self.reg, self.tol, self.max_iter, self.backend, self.names
        cost = with_arrays(cost, dict(arrays))
        return Problem(arrays.get("a"), arrays.get("b"), cost, *options, rounding=self.rounding)


def arrays_of(call: Call, a: Any, b: Any, cost: Any) -> dict[str, Any]:
    arrays = read_all(a, b, cost, call.names)
    return _crossed(call, cost, arrays) if call.outer else arrays


def _crossed(call: Call, cost: Any, arrays: dict[str, Any]) -> dict[str, Any]:
    """The arrays of `pairwise`, with an axis added to ``a`` so that broadcasting pairs them."""
    for key, name in zip("ab", call.names):
        if key not in arrays:
            raise TypeError(f"{name} must be a stack of histograms, got None.")
        alone = {
            k: x[...] if type(x) is Loose else x
            for k, x in arrays.items()
            if k == key or k not in "ab"
        }
        for other, axes in call.layout(cost, alone).batches.items():
            if other == key and len(axes) != 1:
                shape = tuple(arrays[key].shape)
                raise ValueError(f"{name} must be a stack with one histogram a row, got {shape}.")
            if other not in "ab" and axes:
                raise ValueError(f"pairwise takes one cost, but {other} has the batch axes {axes}.")
    first = arrays["a"][:, None, ...]
    if type(first) is Loose and (axes := arrays["a"].axes):
        first.axes = axes[0], Axis(), *axes[1:]
    return {**arrays, "a": first}


def main_quantity(call: Call, problem: Problem) -> _quantities.Quantity:
    if call.result == "plan":
        return _quantities.plan(problem)
    return _quantities.value(problem, call.result)


def compute(call: Call, cost: Any, arrays: Mapping[str, Any]) -> Any:
    """The result, or a list of it and its gradients."""
    problem = call.problem(cost, arrays)
    quantities = {name: _quantities.gradient(problem, name, call.result) for name in call.wrt}
    quantities["result"] = main_quantity(call, problem)
    results = _quantities.evaluate(
        problem, quantities, warm_start(problem, call.init), call.progress
    )
    return [results[name] for name in ("result", *call.wrt)] if call.wrt else results["result"]
