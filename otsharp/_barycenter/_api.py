"""The public `barycenter` and its result."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _options
from .._arrays import Array, from_host, take, to_host
from .._geometry import Grid
from .._labels import batch_roles
from .._layout import bin_roles, bins_of, fitted
from .._libraries import untraced
from .._problem import Problem, normalised, require_finite
from .._reading import place
from ._search import search


@dataclass(frozen=True, eq=False)
class Barycenter:
    """The result of `barycenter`. Every field has the batch axes of the weights.

    Attributes
    ----------
    histogram : array
        The barycenter, with the inputs' total mass.
    objective : array
        The weighted mean of the loss from ``histogram`` to the inputs.
    converged : array of bool
    n_iter : array of int
        Descent steps, or passes of Bregman projections.
    history : array
        The objective after each step, on the last axis. Descent lowers it; Bregman projections
        raise a lower bound to it. An item that stopped early repeats its last value.
    """

    histogram: Array
    objective: Array
    converged: Array
    n_iter: Array
    history: Array


Barycenter.__module__ = "otsharp"


def inputs_problem(histograms: Any, cost: Any, reg: Any, backend: Any, name: str) -> Problem:
    """The checked inputs of a barycenter, as the columns' masses of a problem."""
    if histograms is None:
        raise TypeError(f"{name} must be a stack of histograms, got None.")
    problem = Problem(
        None, histograms, cost, reg, backend=backend, names=("", name), balanced=False
    )
    layout = problem.layout
    if len(layout.batches["b"]) != 1 or not layout.batches["b"][0]:
        raise ValueError(
            f"{name} must be a stack with one histogram a row, got {layout.shape('b')}."
        )
    for key, axes in layout.batches.items():
        if key not in "ab" and axes:
            raise ValueError(f"A barycenter takes one cost, but {key} has the batch axes {axes}.")
    return problem


def _read_weights(problem: Problem, weights: Any) -> np.ndarray:
    count = problem.layout.items
    if weights is None:
        return np.full(count, 1 / count)
    with problem.scope():
        given = problem.beside("weights", weights)
        values = to_host(given if isinstance(given, np.ndarray) else problem.receive(given))
    values = values.astype(float)
    if values.shape[-1:] != (count,) or not values.size:
        raise ValueError(
            f"weights has shape {values.shape}, but it needs one weight for each of the {count} "
            "histograms on its last axis, and at least one such row."
        )
    problem.align("weights", given, batch_roles(values.ndim))
    require_finite("weights", values)
    sums = values.sum(axis=-1, keepdims=True)
    bad = ~(sums > 1e-12 * abs(values).sum(axis=-1, keepdims=True))
    if bad.any():
        index = np.unravel_index(np.argmax(bad), bad.shape)
        raise ValueError(
            f"{place('weights', index[:-1])} sums to {sums[index]:.6g}, but weights are divided "
            "by their sum, which must be positive."
        )
    return values / sums


def _read_init(problem: Problem, init: Any, batch: tuple[int, ...]) -> Array:
    if init is None:
        return None
    given = problem.beside("init", init.histogram if isinstance(init, Barycenter) else init)
    shape, what = tuple(given.shape), "the number of rows of cost"
    core = bins_of("init", shape, problem.layout.n, problem.geometry, what)
    own = fitted("init", shape[: -len(core)], batch)
    problem.align("init", given, [""] * len(own) + bin_roles("a", core, problem.geometry))
    with problem.scope():
        masses, _ = normalised("init", problem.receive(given), own)
        return take(masses, np.broadcast_to(np.arange(math.prod(own)).reshape(own), batch).ravel())


@untraced
def barycenter(
    histograms: Array,
    cost: Any,
    reg: float,
    weights: Array = None,
    loss: str = "sharp",
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Barycenter | Array = None,
    backend: str | None = None,
    progress: bool = False,
) -> Barycenter:
    """The histogram ``a`` that minimises ``Σ_k weights[k] * loss(a, histograms[k])``.

    The sharp objective is not convex, so the result is a local minimum, and no worse than the
    start. It is not differentiable by PyTorch or JAX.

    Parameters
    ----------
    histograms : array
        Shape (k, m), all of the same total mass. On a `Grid`, its shape may stand for m.
    cost : array, Grid or PointCloud
        Shape (n, m): its rows are the barycenter's bins.
    reg : float
        The strength of the entropy, in the units of the cost.
    weights : array, optional
        Shape (..., k), equal by default. Leading axes give a batch of barycenters. They are
        divided by their sum, which must be positive; single weights may be negative.
    loss : {"sharp", "regularized"}
    tol : float, optional
        Descent has converged once 10 steps lower the objective by at most ``tol`` of the
        mean transport cost: by default 1e-7 times the number of bins, up to 1.5e-4.
        Bregman projections, which serve ``"regularized"`` with no negative
        weight, bound the mean marginal error as `solve` does.
    max_iter : int, optional
        The most descent steps (5,000) or passes of projections (50,000).
    init : Barycenter or array, optional
        Where to start. By default, the regularized barycenter of the positive weights, or
        one at a smaller ``reg`` if its sharp objective is clearly lower.
    backend : str, optional
    progress : bool
        Whether to show a progress bar, with the objective.

    Returns
    -------
    Barycenter

    Examples
    --------
    >>> import otsharp
    >>> spikes = [[1, 0, 0, 0, 0], [0, 0, 0, 0, 1]]
    >>> otsharp.barycenter(spikes, otsharp.Grid(5, 1.0), reg=2.0).histogram.tolist()
    [0.0, 0.0, 1.0, 0.0, 0.0]
    """
    _options.choice("loss", loss, _options.LOSSES)
    tol = None if tol is None else _options.positive("tol", tol)
    max_iter = None if max_iter is None else _options.count("max_iter", max_iter)
    problem = inputs_problem(histograms, cost, reg, backend, "histograms")
    masses, layout = problem.totals[1], problem.layout
    if np.ptp(masses) > problem.slack("b").max():
        raise ValueError(
            f"histograms[{masses.argmin()}] sums to {masses.min():.9g} but histograms"
            f"[{masses.argmax()}] to {masses.max():.9g}. They must have the same total mass: "
            "divide each by its sum."
        )
    shares = _read_weights(problem, weights)
    batch, shares = shares.shape[:-1], shares.reshape(-1, layout.items)
    members = np.broadcast_to(np.arange(layout.items), shares.shape)
    start = _read_init(problem, init, batch)
    found, converged = search(problem, members, shares, loss, tol, max_iter, start, progress)
    mass = float(masses.mean())
    history = mass * (found.history + (0 if loss == "sharp" else problem.reg * math.log(mass)))
    bins = layout.cores["b"] if isinstance(cost, Grid) else (layout.n,)
    with problem.scope():
        hosted = history[:, -1], converged, found.n_iter, history
        fields = found.histogram * mass, *(from_host(field, problem.like) for field in hosted)
        shapes = batch + bins, batch, batch, batch, batch + history.shape[1:]
        return Barycenter(*(problem.home.restore(*pair) for pair in zip(fields, shapes)))
