"""The results that a user can ask for, in the caller's mass, shape and array library."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from . import _memory, _options
from ._arrays import Array, finite_or, from_host, full, precision, to_host
from ._backends import Points, Weighting
from ._backends._reference import pull_rows
from ._batch import Output, Start, run
from ._centring import centred, ordinary
from ._geometry import Grid, PointCloud, cost_arrays
from ._libraries import concrete
from ._problem import Problem
from ._transport import Transport


class Quantity(NamedTuple):
    output: Output
    shape: tuple[int, ...]
    wide: bool = False  # for autograd, which scales it before it narrows it


def evaluate(
    problem: Problem,
    quantities: Mapping[str, Quantity],
    start: Start | None = None,
    progress: bool = False,
    raw: Mapping[str, Output] | None = None,
) -> dict[str, Array]:
    """Compute quantities for the caller, and ``raw`` outputs that stay as the backend has them."""
    raw = raw or {}
    if problem.layout.items:
        outputs = {**raw, **{name: quantity.output for name, quantity in quantities.items()}}
        results = run(problem, outputs, start, progress)
    else:
        results = {name: full(q.shape, 0.0, problem.like) for name, q in quantities.items()}
        results.update(dict.fromkeys(raw, full((0,), 0.0, problem.like)))
    with problem.scope():
        for name, (_, shape, wide) in quantities.items():
            results[name] = problem.home.restore(results[name], shape, wide)
    return results


def value(problem: Problem, loss: str) -> Quantity:
    def compute(transport: Transport, items: np.ndarray) -> Array:
        mass = problem.totals_of(items)
        if loss == "sharp":
            return mass * transport.sharp
        return mass * (transport.regularized + problem.reg * problem.xp.log(mass))

    return Quantity(Output(compute), problem.layout.batch)


def potential(problem: Problem, side: int) -> Quantity:
    """``f`` or ``g``, sharing their free constant so that their means under the masses agree."""

    def compute(transport: Transport, items: np.ndarray) -> Array:
        xp, logs = problem.xp, (transport.logs(0), transport.logs(1))
        means = [xp.vecdot(m, finite_or(x, 0.0)) for m, x in zip(transport.masses, logs)]
        shared = problem.reg * (xp.log(problem.totals_of(items)) + means[1 - side] - means[side])
        return problem.reg * logs[side] + (shared + transport.cost.offset)[:, None] / 2

    return Quantity(Output(compute), problem.layout.batch + problem.layout.cores["ab"[side]])


def _dense_dtype(problem: Problem, what: str, count: int) -> Any:
    """The dtype for ``count`` dense matrices, if they fit."""
    xp, (n, m) = problem.xp, problem.cost.shape
    wide = problem.home.eps < 1e-10
    size = count * n * m * (8 if wide else 4) * (2 if problem.layout.items > 1 else 1)
    with problem.scope():
        _memory.require(
            size + 8 * problem.cost.footprint,
            problem.backend.free_bytes,
            f"{what}, of shape {(count, n, m)[count == 1 :]},",
            "Use `solve(...).apply(values)`, which multiplies by the plan without forming it.",
        )
    return problem.like.dtype if wide else xp.float32


def plan(problem: Problem) -> Quantity:
    dtype = _dense_dtype(problem, "The plan", problem.layout.items)

    def compute(transport: Transport, items: np.ndarray) -> Array:
        return transport.matrix(transport.weighting("regularized", problem.totals_of(items)), dtype)

    return Quantity(Output(compute), problem.layout.batch + problem.cost.shape)


def wrt_names(cost: Any, wrt: Any) -> tuple[str, ...]:
    names = tuple(wrt) if isinstance(wrt, tuple | list) else (wrt,)
    if not names:
        raise ValueError("wrt must name at least one argument, got none.")
    kind = type(cost).__name__ if isinstance(cost, Grid | PointCloud) else "cost matrix"
    allowed = list(dict.fromkeys(["a", "b", "cost", *cost_arrays(cost)]))
    return tuple(_options.choice(f"With a {kind}, wrt", name, allowed) for name in names)


def _facing(points: Points, name: str) -> Points:
    return points if name == "x" else Points(points.y, points.x, points.squared)


def _summed(problem: Problem, name: str, compute: Any) -> Quantity:
    """A gradient: in the shape of its argument, summed over the axes that were broadcast."""
    return Quantity(Output(compute, problem.layout.batch_of(name)), problem.layout.shape(name))


def gradient(
    problem: Problem, name: str, loss: str, weights: Array = None, finite: bool = False
) -> Quantity:
    """The gradient of the items' losses, times their ``weights``, in the argument ``name``.

    With ``finite``, the -inf that "regularized" has at an empty bin gives way to its value at
    the least normal mass, since autograd would multiply it by 0.
    """
    xp = problem.xp

    def scale_of(items: np.ndarray, scale: Any) -> Array:
        if weights is None:
            return scale
        return scale * problem.rows_of(weights, problem.layout.batch, items)

    def in_masses(transport: Transport, items: np.ndarray) -> Array:
        result = transport.gradient(name == "b", loss, problem.rounding.eps)
        if finite and loss != "sharp":
            soft = transport.soft(name == "b")
            logs = finite_or(transport.logs(name == "b"), -math.inf)
            level = xp.max(finite_or(problem.reg * logs - result, -math.inf), axis=1, keepdims=True)
            lowest = max(precision(soft).lowest, -708.0 if problem.home.eps < 1e-10 else -87.0)
            result = finite_or(result, finite_or(problem.reg * (soft + lowest) - level, 0.0))
        return result if weights is None else result * scale_of(items, 1.0)[:, None]

    def in_cost(transport: Transport, items: np.ndarray) -> Array:
        weighting = transport.weighting(loss, scale_of(items, problem.totals_of(items)))
        if name == "cost":
            return transport.matrix(weighting, dtype)
        if name == "y":
            f, g, u, v, slope = weighting
            weighting = Weighting(g, f, v, u, slope)
        points = _facing(transport.cost.explicit().source, name)
        return problem.backend.pull(points, problem.reg, weighting).mT

    quantity = _summed(problem, name, in_masses if name in "ab" else in_cost)
    if name == "cost":
        dtype = _dense_dtype(problem, "The gradient in the cost", math.prod(quantity.shape[:-2]))
    return quantity._replace(wide=finite)


def pullbacks(
    problem: Problem, result: str, names: Sequence[str], cotangent: Array
) -> dict[str, Quantity]:
    """The gradients of ``<result, cotangent>``, where ``result`` is a loss or "plan"."""
    xp, core = problem.xp, problem.cost.shape if result == "plan" else ()
    with problem.scope():
        cotangent = xp.reshape(
            problem.receive(concrete("The cotangent", cotangent)), (problem.layout.items, *core)
        )
    if result != "plan":
        return {name: gradient(problem, name, result, cotangent, finite=True) for name in names}

    def pull_back(name: str, transport: Transport, items: np.ndarray) -> Array:
        weights = problem.rows_of(cotangent, problem.layout.batch, items)
        # A loss such as the entropy has no finite derivative where the plan is 0, and needs none.
        lost = 0.0 * transport.sharp
        if not xp.all(xp.isfinite(weights)):
            plan = transport.matrix(transport.weighting("regularized", problem.totals_of(items)))
            least = problem.rounding.least
            # XLA flushes the denormals of float32, and their reciprocals overflow.
            least = least / 2 if least > 1e-10 else least / problem.rounding.eps
            lost = xp.sum(xp.where(plan > least, weights - weights, 0.0), axis=(1, 2))
            weights = finite_or(weights, 0.0)
        duals = transport.plan_duals(weights)
        if name in "ab":
            dual, masses = duals[name == "b"], transport.masses[name == "b"]
            scale = xp.vecdot(masses, xp.abs(finite_or(dual, 0.0)))
            chosen = ordinary(dual, masses, scale, problem.rounding.eps)
            return finite_or(centred(dual, chosen), 0.0) + lost[:, None]
        u, v = (finite_or(dual, 0.0) for dual in duals)
        scaled = transport.weighting("regularized", problem.totals_of(items) / problem.reg)
        matrix = transport.matrix(scaled)
        matrix = xp.where(matrix > 0, matrix * (u[:, :, None] + v[:, None, :] - weights), 0.0)
        matrix = matrix + lost[:, None, None]
        if name == "cost":
            return matrix
        points = _facing(transport.cost.explicit().source, name)
        return pull_rows(points, slice(None), matrix if name == "x" else matrix.mT).mT

    def bound(name: str) -> Any:
        return lambda transport, items: pull_back(name, transport, items)

    return {name: _summed(problem, name, bound(name))._replace(wide=True) for name in names}


def diagnostics(problem: Problem) -> dict[str, Quantity]:
    def error(transport: Transport) -> np.ndarray:
        return np.maximum(transport.solved.error, problem.least_error)

    def hosted(read: Any) -> Quantity:
        output = Output(lambda transport, items: from_host(read(transport), problem.like))
        return Quantity(output, problem.layout.batch)

    return {
        "marginal_error": hosted(error),
        "converged": hosted(lambda transport: error(transport) <= problem.tol),
        "n_iter": hosted(lambda transport: transport.solved.n_iter),
    }


def _potentials(transport: Transport, items: np.ndarray) -> Array:
    return transport.xp.concat(transport.potentials, axis=1)


POTENTIALS = Output(_potentials)  # both sides' in one array, for `start_from`


def start_from(problem: Problem, potentials: Array, frozen: bool = False) -> Start:
    """A start from `POTENTIALS` of any library, shaped (..., n + m)."""
    n, batch = problem.layout.n, tuple(potentials.shape[:-1])
    with problem.scope():
        if type(potentials) is not np.ndarray and type(potentials) is not type(problem.like):
            potentials = to_host(potentials)
        flat = problem.xp.reshape(problem.receive(potentials), (-1, potentials.shape[-1]))
    return Start((flat[:, :n], flat[:, n:]), batch, frozen)
