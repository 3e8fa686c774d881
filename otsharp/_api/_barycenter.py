"""The public `barycenter` and its result."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from .._adapters import hides_a_metric
from .._barycenter import Inputs, move_points, search
from .._base.arrays import from_host
from .._base.checks import one_of, positive, whole_number
from .._base.libraries import untraced
from .._base.reading import kept, read
from .._base.types import LOSSES, Array, ArrayLike, Loss
from .._costs import Arrays, CloudKind, CostLike, FunctionKind, describe
from .._inputs import (
    MASSES,
    UNKNOWN,
    WEIGHTS,
    Arguments,
    Options,
    check_averaged,
    checked_size,
    common_mass,
    layout_of,
    listed,
    read_arguments,
    read_averaged,
    read_clouds,
    read_start,
    read_weights,
    require_inputs,
    require_weights,
)
from ._followed import followed, is_followed, stacked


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
        The objective after each step, on the last axis, as far as that step needed to know it.
        Descent lowers it; for ``"regularized"``, Bregman projections raise a lower bound to it.
        An item that stopped early repeats its last value. Under ``jit``, ``vmap`` and
        ``torch.func`` it has only the last.
    """

    histogram: Array
    objective: Array
    converged: Array
    n_iter: Array
    history: Array


Barycenter.__module__ = "otsharp"


@dataclass(frozen=True, eq=False)
class CloudBarycenter:
    """The result of `cloud_barycenter`.

    Attributes
    ----------
    points : array
        Shape (size, d). They have equal masses.
    objective : array
        The weighted mean of the loss from ``points`` to the clouds.
    converged : array of bool
    n_iter : array of int
        The steps that were tried.
    history : array
        The objective after each step, as far as that step needed to know it.
    """

    points: Array
    objective: Array
    converged: Array
    n_iter: Array
    history: Array


CloudBarycenter.__module__ = "otsharp"


@untraced
def cloud_barycenter(
    clouds: Iterable[ArrayLike],
    reg: float,
    masses: Iterable[ArrayLike | None] | None = None,
    weights: ArrayLike | None = None,
    size: int | None = None,
    loss: Loss = "sharp",
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    init: CloudBarycenter | ArrayLike | None = None,
    backend: str | None = None,
    progress: bool = False,
) -> CloudBarycenter:
    """The points that minimise the weighted mean loss to some clouds, at the squared distance.

    The objective is not convex in the points, so the result is a local minimum. PyTorch and
    JAX can differentiate its points and its objective.

    Parameters
    ----------
    clouds : list of arrays
        Each of shape (count, d), with any count.
    reg : float
        The strength of the entropy, in the units of the squared distance. At 0 it is exact.
    masses : list of arrays, optional
        One for each cloud, or None for equal masses. Each is scaled to mass 1.
    weights : array, optional
        One for each cloud, equal by default. They are divided by their sum, and none is negative.
    size : int, optional
        The number of points: by default that of ``init``, or of the largest cloud.
    loss : {"sharp", "regularized", "divergence"}
    tol : float, optional
        It has converged once 5 steps lower the objective by at most ``tol`` of the mean
        transport cost: 2e-5 by default. At ``reg=0``, also once the next step would gain less.
    max_iter : int, optional
        The most steps: 500 by default.
    init : CloudBarycenter or array, optional
        The points to start from. By default, the best of a sample of all the clouds and of up
        to 16 clouds that have ``size`` points, the heaviest first. The result is no worse.
    backend, progress
        As in `solve`.

    Examples
    --------
    >>> import otsharp
    >>> middle = otsharp.cloud_barycenter([[[0.0], [1.0]], [[4.0], [7.0]]], reg=0.01)
    >>> sorted(middle.points.round(3).ravel().tolist())
    [2.0, 4.0]
    """
    loss = one_of("loss", loss, LOSSES)
    tol = 2e-5 if tol is None else positive("tol", tol)
    max_iter = whole_number("max_iter", max_iter, 500)
    options = Options(reg, tol, max_iter, backend, progress)
    init = init.points if isinstance(init, CloudBarycenter) else init
    clouds, masses, weights, init = map(kept, (clouds, masses, weights, init))

    clouds = [read(f"clouds[{k}]", x) for k, x in enumerate(listed("clouds", clouds))]
    masses = [None] * len(clouds) if masses is None else listed("masses", masses)
    masses = [x if x is None else read(f"masses[{k}]", x) for k, x in enumerate(masses)]
    weights = None if weights is None else read("weights", weights)
    init = None if init is None else read("init", init)
    size = checked_size(clouds, masses, weights, size, init)
    find = _of_followed_clouds if is_followed(*clouds, *masses, weights, init, reg) else _of_clouds
    return CloudBarycenter(*find(clouds, masses, weights, init, size, loss, options))


def _of_followed_clouds(
    clouds: Sequence[Array],
    masses: Sequence[Array],
    weights: Array,
    init: Array,
    size: int,
    loss: Loss,
    options: Options,
) -> list[Array]:
    points = [x.reshape(x.shape[0], -1) for x in clouds]
    shares = [np.ones(len(x)) if own is None else own for x, own in zip(points, masses)]
    weights = np.ones(len(points)) if weights is None else weights

    def search(given: Arrays, start: Array, options: Options) -> list[Array]:
        stacks = given[CloudKind.places.columns], given[MASSES.columns]
        first, second = ([x[k, : len(y)] for k, y in enumerate(points)] for x in stacks)
        start = None if start is None else start.reshape(size, -1)
        return _of_clouds(first, second, given[WEIGHTS], start, size, loss, options)

    arguments, shape = (
        stacked(points, shares, weights, init, options.reg),
        (size, points[0].shape[1]),
    )
    found, *rest = followed(search, arguments, CloudKind.places.rows, shape, init, loss, options)
    return [found.reshape(shape[: clouds[0].ndim]), *rest]


def _of_clouds(
    clouds: Sequence[ArrayLike],
    masses: Sequence[ArrayLike | None],
    weights: ArrayLike | None,
    init: ArrayLike | None,
    size: int,
    loss: Loss,
    options: Options,
) -> list[Array]:
    options = options.checked()
    given = read_clouds(clouds, masses, weights, size, init, options.backend)
    points, history, converged = move_points(given, loss, options)
    device = given.device
    with device.scope():
        hosted = history[-1], np.array(converged), np.array(len(history) - 1), history
        shape = tuple(points.shape[: given.ndim])
        fields = (
            device.output.restore(from_host(np.asarray(x), device.like), np.shape(x))
            for x in hosted
        )
        return [device.output.restore(points, shape), *fields]


@untraced
def barycenter(
    histograms: ArrayLike,
    cost: CostLike,
    reg: float,
    weights: ArrayLike | None = None,
    loss: Loss = "sharp",
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Barycenter | ArrayLike | None = None,
    backend: str | None = None,
    progress: bool = False,
) -> Barycenter:
    """The histogram ``a`` that minimises ``Σ_k weights[k] * loss(a, histograms[k])``.

    The sharp objective is not convex, so the result is a local minimum, and no worse than the
    start. PyTorch and JAX can differentiate its histogram and its objective.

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
    loss : {"sharp", "regularized", "divergence"}
    tol : float, optional
        Descent has converged once 10 steps lower the objective by at most ``tol`` of the
        mean transport cost: by default 1e-7 times the number of bins, up to 1.5e-4.
        Bregman projections, which serve the other two losses if no weight is negative,
        bound the mean marginal error as `solve` does: for ``"divergence"``, by 1e-2 by default.
    max_iter : int, optional
        The most descent steps (5,000) or passes of projections (50,000).
    init : Barycenter or array, optional
        Where to start. By default, the regularized barycenter of the positive weights, or
        one at a smaller ``reg`` if its sharp objective is clearly lower.
    backend, progress
        As in `solve`.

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
    one_of("loss", loss, LOSSES)
    tol = None if tol is None else positive("tol", tol)
    max_iter = None if max_iter is None else whole_number("max_iter", max_iter)
    init = init.histogram if isinstance(init, Barycenter) else init
    histograms, cost, weights, init = map(kept, (histograms, cost, weights, init))
    options = Options(reg, tol, max_iter, backend, progress)
    kind, arrays = describe(cost)
    if isinstance(kind, FunctionKind) and hides_a_metric(read_arguments(None, histograms, cost)):
        raise NotImplementedError(
            "A barycenter takes no metric function that is being differentiated or traced. Pass "
            "its matrix as the cost."
        )
    if not is_followed(histograms, weights, init, reg, *arrays.values()):
        return Barycenter(*_of_histograms(histograms, cost, weights, init, loss, options))

    def search(given: Arrays, start: Array, options: Options) -> list[Array]:
        own = given[MASSES.columns], kind.rebuild(given), given[WEIGHTS], start
        return _of_histograms(*own, loss, options)

    named = read_averaged("histograms", histograms, cost)
    require_inputs(layout := layout_of(named))
    weights = np.ones(layout.items) if weights is None else read("weights", weights)
    require_weights(tuple(weights.shape), layout.items)
    given = {MASSES.columns if key.side else key: x for key, x in named.arrays.items()}
    arguments = Arguments(kind, MASSES, {**given, WEIGHTS: weights})
    shape = tuple(weights.shape[:-1]) + layout.cores[UNKNOWN]
    return Barycenter(*followed(search, arguments, MASSES.rows, shape, init, loss, options))


def _of_histograms(
    histograms: ArrayLike,
    cost: CostLike,
    weights: ArrayLike | None,
    init: ArrayLike | None,
    loss: Loss,
    options: Options,
) -> list[Array]:
    reg, tol, max_iter, backend, progress, *_ = options
    problem = check_averaged("histograms", histograms, cost, Options(reg, backend=backend))
    mass = common_mass(problem.masses.columns)
    layout, device = problem.layout, problem.device
    shares = read_weights(problem, weights)
    batch = shares.shape[:-1]
    shares = shares.reshape(-1, layout.items)
    inputs = Inputs(problem, np.broadcast_to(np.arange(layout.items), shares.shape), shares)
    start = None if init is None else read_start(problem, init, batch)
    found, converged = search(inputs, loss, tol, max_iter, start, progress)
    entropy = problem.reg * math.log(mass) if loss == "regularized" else 0
    history = mass * (found.history + entropy)
    with device.scope():
        hosted = history[:, -1], converged, found.n_iter, history
        fields = found.histogram * mass, *(from_host(field, device.like) for field in hosted)
        shapes = batch + layout.cores[UNKNOWN], batch, batch, batch, batch + history.shape[1:]
        return [device.output.restore(*pair) for pair in zip(fields, shapes)]
