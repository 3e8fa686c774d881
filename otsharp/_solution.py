"""The result of `solve`."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from . import _options, _quantities
from ._arrays import Array, namespace, norm1, to_host
from ._batch import Output, Start
from ._geometry import Grid, with_arrays
from ._labels import batch_roles
from ._layout import bin_roles, bins_of, fitted
from ._libraries import Loose, untraced
from ._problem import Problem, require_finite
from ._quantities import Quantity
from ._reading import Axis
from ._transport import Transport

_FORMAT = 2
_POTENTIALS = {
    name: functools.partial(_quantities.potential, side=k) for k, name in enumerate("fg")
}


def read_only(array: Array) -> Array:
    if isinstance(array, np.ndarray):
        array.flags.writeable = False
    return array


def _field(name: str, doc: str) -> Any:
    return property(lambda self: self._state[name], doc=doc)


class Solution:
    """A solved problem, or a batch of them. Get one from `solve`.

    It keeps the potentials and a reference to the cost, and computes anything larger when it is
    asked for. Do not change the cost in place while you use it. Its results are not
    differentiable by PyTorch or JAX.
    """

    __module__ = "otsharp"
    __slots__ = ("_cache", "_state")
    _state: dict[str, Any]
    _cache: dict[str, Array]

    def __init__(self) -> None:
        raise TypeError("A Solution comes from otsharp.solve.")

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A Solution is immutable, so {name} cannot be set.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A Solution is immutable, so {name} cannot be deleted.")

    def __getstate__(self) -> dict[str, Any]:
        # Whoever loads it may lack the backend, or its device.
        return {**self._state, "backend": None, "potentials": to_host(self._state["potentials"])}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _FORMAT:
            raise ValueError("This Solution was stored by a newer otsharp. Upgrade to load it.")
        object.__setattr__(self, "_state", {"labels": {}, **state, "format": _FORMAT})
        object.__setattr__(self, "_cache", {})

    def __repr__(self) -> str:
        shown = ("sharp", "regularized", "converged", "marginal_error", "n_iter")
        return f"Solution({', '.join(f'{name}={self._state[name]}' for name in shown)})"

    sharp = _field("sharp", "``<T, M>``.")
    regularized = _field("regularized", "``<T, M> + reg * Σ T (log T - 1)``.")
    converged = _field("converged", "Whether `marginal_error` is within ``tol``, item by item.")
    marginal_error = _field("marginal_error", "``‖T1 - a‖₁ + ‖Tᵀ1 - b‖₁`` over the total mass.")
    n_iter = _field("n_iter", "The number of passes over the kernel that the solver made.")

    @property
    def f(self) -> Array:
        """The rows' potential in ``T = exp((f_i + g_j - M_ij) / reg)``; -inf at empty bins."""
        return self._cached("f", **_POTENTIALS)

    @property
    def g(self) -> Array:
        """The columns' potential. It has the same mean under ``b`` as `f` has under ``a``."""
        return self._cached("g", **_POTENTIALS)

    @property
    def plan(self) -> Array:
        """The plan ``T``, of shape (..., n, m). A `MemoryError` if that cannot fit."""
        return self._cached("plan", plan=_quantities.plan)

    @untraced
    def grad(self, wrt: str | tuple[str, ...] = "a", loss: str = "sharp") -> Any:
        """The gradient of ``loss`` in the arguments ``wrt``, as `value_and_grad` gives it."""
        names = _quantities.wrt_names(self._state["cost"], wrt)
        _options.choice("loss", loss, _options.LOSSES)
        problem = self._problem()
        results = self._evaluate(
            problem, {k: _quantities.gradient(problem, k, loss) for k in names}
        )
        return results[wrt] if isinstance(wrt, str) else tuple(results[name] for name in names)

    @untraced
    def hvp(self, direction: Array, loss: str = "sharp") -> Array:
        """The Hessian of ``loss`` in ``a``, times a direction that sums to 0.

        This is the derivative of each item's centred gradient along ``direction``, which is
        shaped like ``a`` or has the solution's batch axes. The result has those axes. For
        ``"regularized"`` it is infinite at an empty bin that the direction moves.
        """
        _options.choice("loss", loss, _options.LOSSES)
        problem = self._problem()
        given = problem.beside("direction", direction)
        layout, xp = problem.layout, problem.xp
        core = bins_of("direction", tuple(given.shape), layout.n, problem.geometry, "the bins of a")
        own = fitted("direction", tuple(given.shape[: -len(core)]), layout.batch)
        roles = batch_roles(len(own)) + bin_roles("a", core, problem.geometry)
        with problem.scope():
            given = self._received(problem, "direction", given, roles)
            flat = xp.reshape(given, (math.prod(own), layout.n))
            sums, sizes = to_host(xp.sum(flat, axis=1)), to_host(norm1(flat))
        if (abs(sums) > max(1e-5, 4 * problem.home.eps) * sizes).any():
            raise ValueError(
                f"direction must sum to 0, since the total mass is fixed, but it sums to "
                f"{sums[abs(sums).argmax()]:.6g}. Subtract its mean."
            )

        def compute(transport: Transport, items: np.ndarray) -> Array:
            moves = problem.rows_of(flat, own, items) / problem.totals_of(items)[:, None]
            return transport.hvp(moves, loss, problem.rounding.eps)

        quantity = Quantity(Output(compute), layout.batch + core)
        return self._evaluate(problem, {"hvp": quantity})["hvp"]

    @untraced
    def apply(self, values: Array) -> Array:
        """``T @ values``, without forming ``T``.

        ``values`` is (m,), (m, k) or (..., m, k), as for ``@``. On a `Grid`, its shape may stand
        for m. Divide by ``a`` for the barycentric map.
        """
        problem = self._problem()
        given, layout, xp = problem.beside("values", values), problem.layout, problem.xp
        shape, cost = tuple(given.shape), problem.geometry
        forms = [(layout.m,), *([cost.shape] if isinstance(cost, Grid) else [])]
        columns = () if shape in forms else shape[-1:]
        bins = shape[: len(shape) - len(columns)]
        core = next((form for form in forms[::-1] if bins[-len(form) :] == form), None)
        if core is None:
            raise ValueError(
                f"values has shape {shape}, but it must be (m,) or (..., m, k), where m is "
                f"{' or '.join(str(form if len(form) > 1 else form[0]) for form in forms)}."
            )
        own = fitted("values", bins[: -len(core)], layout.batch)
        out = layout.batch + (core if isinstance(cost, Grid) else (layout.n,)) + columns
        if 0 in columns:
            raise ValueError(f"values has shape {shape}, with no columns. Give it at least one.")
        with problem.scope():
            roles = batch_roles(len(own)) + bin_roles("b", core, cost)
            given = self._received(problem, "values", given, roles)
            stack = xp.reshape(given, (math.prod(own), layout.m, math.prod(columns))).mT

        def compute(transport: Transport, items: np.ndarray) -> Array:
            product = transport.apply(problem.rows_of(stack, own, items))
            return (product * problem.totals_of(items)[:, None, None]).mT

        return self._evaluate(problem, {"apply": Quantity(Output(compute), out)})["apply"]

    def _problem(self) -> Problem:
        keys = "a", "b", "cost", "reg", "tol", "max_iter", "backend"
        return Problem(**{key: self._state[key] for key in keys}, balanced=False)

    def _received(self, problem: Problem, name: str, array: Array, roles: list[str]) -> Array:
        stored = self._state["labels"].items()
        labels = {key: {role: Axis(*axis) for role, axis in axes.items()} for key, axes in stored}
        problem.align(name, array, roles, labels)
        array = problem.receive(array)
        require_finite(name, array)
        return array

    @untraced
    def _cached(self, name: str, /, **makers: Any) -> Array:
        if name not in self._cache:
            problem = self._problem()
            results = self._evaluate(problem, {key: make(problem) for key, make in makers.items()})
            self._cache.update({key: read_only(results[key]) for key in makers})
        return self._cache[name]

    def _evaluate(self, problem: Problem, quantities: Mapping[str, Quantity]) -> dict[str, Array]:
        """Compute more from the stored potentials, once they are seen to fit the cost still."""
        before, errors = self._state["witness"], to_host(self.marginal_error).reshape(-1)

        def verify(transport: Transport, items: np.ndarray) -> Array:
            slack = 4 * errors[items] + 1e-12
            moved = abs(to_host(transport.sharp) - before[items])
            allowed = slack * (problem.cost.spread + abs(before[items]))
            if (transport.solved.error > slack).any() or (moved > allowed).any():
                raise ValueError(
                    "cost was changed in place after `solve`. Solve again, or copy it."
                )
            return transport.sharp

        start = _quantities.start_from(problem, self._state["potentials"], frozen=True)
        return _quantities.evaluate(problem, quantities, start, raw={"witness": Output(verify)})


def warm_start(problem: Problem, init: Any) -> Start | None:
    if init is None:
        return None
    if not isinstance(init, Solution):
        raise TypeError(f"init must be a Solution from otsharp.solve, got {type(init).__name__}.")
    potentials, bins = init._state["potentials"], tuple(init._state["bins"])
    if bins != problem.cost.shape:
        raise ValueError(f"init solves a problem of shape {bins}, not {problem.cost.shape}.")
    fitted("init", tuple(potentials.shape[:-1]), problem.layout.batch)
    return _quantities.start_from(problem, potentials)


def solution_of(problem: Problem, init: Any, progress: bool) -> Solution:
    layout, start = problem.layout, warm_start(problem, init)
    quantities = {loss: _quantities.value(problem, loss) for loss in _options.LOSSES}
    quantities.update(_quantities.diagnostics(problem))
    raw = {"potentials": _quantities.POTENTIALS, "witness": Output(lambda solved, _: solved.sharp)}
    results = _quantities.evaluate(problem, quantities, start, progress, raw)
    kept = {}
    for name, array in problem.arrays.items():
        kept[name] = namespace(array).asarray(array, copy=True) if name in "ab" else array
        if type(problem.given[name]) is Loose:
            kept[name] = kept[name].view(Loose)
    labels = layout.labels.items()
    solution = object.__new__(Solution)
    solution.__setstate__(
        {
            "format": _FORMAT,
            "a": kept.get("a"),
            "b": kept.get("b"),
            "cost": with_arrays(problem.geometry, kept),
            "bins": problem.cost.shape,
            "labels": {key: {role: tuple(x) for role, x in axes.items()} for key, axes in labels},
            "reg": problem.reg,
            "tol": problem.tol,
            "max_iter": problem.settings.max_iter,
            "backend": problem.backend.name,
            "potentials": problem.xp.reshape(
                results["potentials"], (*layout.batch, layout.n + layout.m)
            ),
            "witness": to_host(results["witness"]),
            **{name: read_only(results[name]) for name in quantities},
        }
    )
    return solution
