"""The public `barycenter` and its result."""

from collections.abc import Iterable
from dataclasses import dataclass

from .._adapters import hides_a_metric, is_followed
from .._barycenter import AverageClouds, AverageHistograms
from .._base.checks import non_negative, one_of, positive, whole_number
from .._base.libraries import is_differentiated, untraced
from .._base.reading import kept, read
from .._base.types import LOSSES, Array, ArrayLike, Loss, Unchecked
from .._costs import CloudKind, CostLike, Operand
from .._inputs import (
    START,
    UNKNOWN,
    WEIGHTS,
    Arguments,
    checked_size,
    cloud_operands,
    layout_of,
    listed,
    read_averaged,
    read_options,
    require_inputs,
    require_weights,
)
from .._ops import VALUE, Results
from ._followed import found, stacked, with_moves

_CLOUD_TOL = 2e-5
_CLOUD_STEPS = 500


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


def _one_reg(reg: Unchecked) -> Unchecked:
    """A barycenter takes no reg for each item."""
    return reg if is_differentiated(reg) and reg.ndim == 0 else non_negative("reg", reg)


def _fields(results: Results) -> tuple[Array, ...]:
    return tuple(results[name] for name in (VALUE, "objective", "converged", "n_iter", "history"))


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
    tol = _CLOUD_TOL if tol is None else positive("tol", tol)
    max_iter = whole_number("max_iter", max_iter, _CLOUD_STEPS)
    init = init.points if isinstance(init, CloudBarycenter) else init

    clouds = [read(f"clouds[{k}]", x) for k, x in enumerate(listed("clouds", kept(clouds)))]
    masses = [None] * len(clouds) if masses is None else listed("masses", kept(masses))
    masses = [x if x is None else read(f"masses[{k}]", x) for k, x in enumerate(masses)]
    weights = None if weights is None else read("weights", weights)
    init = None if init is None else read("init", init)
    size = checked_size(clouds, masses, weights, size, init)
    given: dict[Operand, Array] = {}
    for k, cloud in enumerate(zip(clouds, masses)):
        given.update(zip(cloud_operands(k), cloud))
    given.update({WEIGHTS: weights, START: init})
    arrays = {key: array for key, array in given.items() if array is not None}
    options = read_options(arrays, _one_reg(reg), backend=backend, progress=progress)
    arguments = Arguments(CloudKind(), arrays, options)

    shape = size, *clouds[0].shape[1:]
    average = AverageClouds(loss=loss, count=len(clouds), shape=shape, tol=tol, max_iter=max_iter)
    results = found(average, arguments)
    if is_followed(arguments):
        results[VALUE] = results[VALUE].reshape(size, -1)
        transport = stacked(arguments, len(clouds))
        results = with_moves(results, transport, CloudKind.places.rows, loss, tol)
        results[VALUE] = results[VALUE].reshape(shape)
    return CloudBarycenter(*_fields(results))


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
    transport = read_averaged("histograms", histograms, cost, _one_reg(reg), backend, progress)
    if hides_a_metric(transport):
        raise NotImplementedError(
            "A barycenter takes no metric function that is being differentiated or traced. Pass "
            "its matrix as the cost."
        )
    layout = layout_of(transport)
    require_inputs(layout)
    weights = read("weights", [1.0] * layout.items if weights is None else weights)
    require_weights(tuple(weights.shape), layout.items)
    transport = transport.plus({WEIGHTS: weights})
    arguments = transport if init is None else transport.plus({START: read("init", init)})

    results = found(AverageHistograms(loss=loss, tol=tol, max_iter=max_iter), arguments)
    if is_followed(arguments):
        results = with_moves(results, transport, UNKNOWN, loss, tol)
    return Barycenter(*_fields(results))
