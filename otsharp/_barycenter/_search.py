"""Find a batch of barycenters, chunk by chunk, by the method that each one's weights allow."""

import functools
import math
from dataclasses import replace

import numpy as np

from .._backends import tuning
from .._base.arrays import finite_or, from_host, full, live_places, merge, take, to_host
from .._base.progress import progress_bar
from .._base.types import SIDES, Array, Loss, Pair
from .._base.warnings import warn_short
from .._costs import WIDE
from .._inputs import MAX_ITER, Batch, to_itself
from .._ops import chunking_of
from ._bregman import project
from ._descent import WINDOW, descend, either
from ._members import Averaged, Debiasing, Found, Report, padded
from ._objective import debiasing_terms, evaluate

_DESCENT_STEPS = 5000
_START_PASSES = 2000  # for a regularized barycenter that is only a start
_SHARPENINGS = 3  # smaller values of reg at which to look for a better start
_DEBIASED_TOL = 1e-2  # the debiasing is a deconvolution, whose last digits come slowly
_RIVAL_TOL = 1e-3  # values are corrected to first order, so their error is about its square
_EVALUATED = 1e-4  # the marginal error behind the objective that is reported
_PARTNERS = 1.5  # of a bin on average, from which a plan is no tree
_THOROUGH = 1e-3  # the largest tol for which to look


def _without_zeros(inputs: Averaged) -> Averaged:
    """With inputs of weight 0 left out, so that they neither cost nor forbid anything."""
    _, members, weights, _ = inputs
    if weights.all():
        return inputs
    order = np.argsort(weights == 0, axis=1, kind="stable")[:, : (weights != 0).sum(axis=1).max()]
    members, weights = (np.take_along_axis(part, order, axis=1) for part in (members, weights))
    return inputs._replace(members=np.where(weights == 0, members[:, :1], members), weights=weights)


def _without_padding(batch: Batch) -> Batch:
    """With a cost whose offset and range are those of the bins that some input fills.

    The tolerances are shares of the transport cost above the offset, and annealing starts from the
    range, so padding must set neither.
    """
    n, m = batch.layout.bins
    shares = batch.masses.columns.shares
    filled = batch.device.xp.any(shares > 0, axis=0, keepdims=True)
    if to_host(filled).all():
        return batch
    every_row = full((1, n), 1.0, shares) > 0
    cost = batch.cost.on_supports(Pair(every_row, filled))
    if cost.range > WIDE * batch.reg and cost.can_gather and cost.explicit() is cost:
        # Each empty bin takes the costs of the first filled one.
        live = to_host(filled)
        columns = np.where(live, np.arange(m), live.argmax())
        cost = cost.explicit().restricted(live_places(every_row), from_host(columns, shares))
    return replace(batch, costs=replace(batch.costs, cost=cost))


def _start(inputs: Averaged, loss: Loss, tol: float) -> Array:
    """The regularized barycenter of the positive weights, at reg or at a smaller one."""
    positive = np.maximum(inputs.weights, 0)
    reg = inputs.batch.reg
    clipped = _without_zeros(inputs._replace(weights=positive / positive.sum(1, keepdims=True)))

    def regularized(reg: float, start: Array) -> Found:
        return project(clipped, reg, start, min(max(10 * tol, 1e-5), 0.1), _START_PASSES, None)

    found = regularized(reg, None)
    best = found.histogram
    previous = None
    if loss != "sharp" or tol > _THOROUGH:
        return best
    # Gaps in the inputs put near-kinks in the objective, along which a descent barely moves.
    # Projections follow them, so let those remove the blur for as long as that pays.
    lowest, size, *_ = evaluate(inputs, loss, best, 1e-3, None)
    for level in range(1, _SHARPENINGS + 1):
        # In the cost's units the potentials are nearly linear in reg, so extrapolate.
        scaled = 4 * found.potentials
        start = scaled if previous is None else scaled + (scaled - 4 * previous) / 4
        found = regularized(reg / 4**level, start)
        previous = scaled
        trial = found.histogram
        value = evaluate(inputs, loss, trial, 1e-3, None).value
        gain = lowest - value
        least = 10 * tol * size
        best = either(gain > least, trial, best)
        lowest = np.where(gain > least, value, lowest)
        # The blur is in proportion to reg, so the next level would gain about a quarter as much.
        if not (gain > 3 * least).any():
            break
    return best


def _dual_bound(inputs: Averaged, found: Found, histograms: Array, column: Array) -> np.ndarray:
    """Under the debiased objective of histograms whose own terms are a column of the `halves`."""
    assert found.halves is not None
    own = found.halves[np.arange(len(found.halves)), column]
    means = to_host(inputs.batch.device.xp.vecdot(histograms, found.slopes))
    return means - own - np.vecdot(inputs.weights, found.halves[:, :-1])


def _is_smooth(inputs: Averaged, found: Found) -> bool:
    """Whether each bin exchanges mass with several, so that the dual bound errs in second order."""
    batch, xp = inputs.batch, inputs.batch.device.xp
    assert found.halves is not None
    logs = to_host(xp.vecdot(found.histogram, finite_or(xp.log(found.histogram), 0.0)))
    # The entropy, less the information in the plan to itself, is the log of a number of partners.
    information = (
        2 * found.halves[:, -1] - to_host(batch.cost.offset + 0.0 * batch.device.like)
    ) / batch.reg + 1
    shallow = batch.cost.range <= tuning.LIFT * batch.reg
    return shallow and bool((-logs - information >= math.log(_PARTNERS)).all())


def _one_chunk(
    inputs: Averaged,
    loss: Loss,
    projects: bool,
    init: Array,
    limits: tuple[float, int],
    report: Report,
) -> Found:
    batch = inputs.batch
    if projects:
        start = None
        if init is not None:
            # The potentials towards a slightly blurred `init`, which leaves no bin shut out.
            n = batch.layout.bins.rows
            blurred = init * (1 - 1e-9) + 1e-9 / batch.layout.bins.rows
            soft = evaluate(inputs, loss, blurred, max(limits[0], 1e-6), None).warm[:, :, :n]
            start = batch.device.xp.maximum(soft / batch.reg, -1e9)
            if inputs.debiasing:
                start = start + batch.device.xp.log(blurred)[:, None, :]
        found = project(inputs, batch.reg, start, *limits, report)
        if inputs.debiasing:  # whose history is known only up to a constant
            if found.error.max() <= _EVALUATED and _is_smooth(inputs, found):
                final = _dual_bound(inputs, found, found.histogram, -1)
            else:
                tol = min(limits[0] / 10, _EVALUATED)
                final = evaluate(inputs, loss, found.histogram, tol, None).value
            found = found._replace(history=found.history + (final - found.history[:, -1])[:, None])
        return found
    init = _start(inputs, loss, limits[0]) if init is None else init
    return descend(inputs, loss, init, *limits, report)


def _no_worse_than_an_input(
    inputs: Averaged, loss: Loss, found: Found, projects: bool, limits: tuple[float, int]
) -> Found:
    """The heaviest input is the obvious answer. Where it is the better one, go on from there."""
    batch = inputs.batch
    items = np.arange(len(inputs.weights))
    heaviest = inputs.weights.argmax(axis=1)
    rival = take(batch.masses.columns.shares, inputs.members[items, heaviest])
    # The potentials nearly always rule it out. Between two clouds its own term is another one.
    bounded = found.halves is not None and batch.kind.places is None
    if bounded and (_dual_bound(inputs, found, rival, heaviest) >= found.history[:, -1]).all():
        return found
    value, size, *_ = evaluate(inputs, loss, rival, _RIVAL_TOL, None)
    items = np.flatnonzero(value < found.history[:, -1] - _RIVAL_TOL**2 * size)
    if not len(items):
        return found
    part = inputs.take(items)
    rival = take(rival, items)
    error = found.error.copy()
    n_iter = found.n_iter.copy()
    if projects:  # which would only lead back to where they stopped
        history = evaluate(part, loss, rival, _RIVAL_TOL / 10, None).value[:, None]
    else:
        rival, history, error[items], n_iter[items], *_ = descend(part, loss, rival, *limits, None)
    better = history[:, -1] < found.history[items, -1]
    steps = max(found.history.shape[1], history.shape[1])
    joined = padded(found.history, steps)
    joined[items[better]] = padded(history, steps)[better]
    kept = items[~better]
    error[kept], n_iter[kept] = found.error[kept], found.n_iter[kept]
    rival = either(better, rival, take(found.histogram, items))
    return Found(merge(found.histogram, items, rival), joined, error, n_iter)


def search(
    inputs: Averaged,
    loss: Loss,
    tol: float | None,
    max_iter: int | None,
    init: Array = None,
    progress: bool = False,
) -> tuple[Found, np.ndarray]:
    """Barycenters of mass 1, and which converged. Warns of the others."""
    # Unless it is between clouds, the divergence uses the same cost from the rows to themselves.
    if loss != "divergence" or inputs.batch.kind.places is not None:
        with inputs.batch.device.scope():
            inputs = inputs._replace(batch=_without_padding(inputs.batch))
    batch, members, weights, _ = inputs
    xp, accuracy = batch.device.xp, batch.spec.accuracy
    chunking = chunking_of(batch)
    if loss == "divergence":
        with batch.device.scope():
            rows, columns = (to_itself(batch, side) for side in SIDES)
        rough = accuracy.tol**0.5 / 4

        @functools.cache
        def halves() -> np.ndarray:
            return debiasing_terms(columns, batch.masses.columns.shares, rough)[0]

        inputs = inputs._replace(debiasing=Debiasing(rows, halves, rough))
    projects = np.asarray((weights >= 0).all(axis=1) & (loss != "sharp"))
    # Fine grids go on rearranging single bins, for very little, long after the shape is found.
    descent_tol = min(1e-7 * batch.layout.bins.rows, 1.5e-4)
    projection_tol = max(accuracy.tol, _DEBIASED_TOL) if inputs.debiasing else accuracy.tol
    defaults = {True: (projection_tol, MAX_ITER), False: (descent_tol, _DESCENT_STEPS)}
    limits = {kind: (tol or usual, max_iter or most) for kind, (usual, most) in defaults.items()}
    size = max(2 * chunking.size // members.shape[1], 1)
    chunks = []
    for kind in True, False:
        if len(items := np.flatnonzero(projects == kind)):
            chunks += np.array_split(items, math.ceil(len(items) / size))

    # The regularized objective needs none, and an input may have no plan around forbidden pairs.
    n, m = batch.layout.bins
    has_rivals = init is None and loss != "regularized" and n == m and batch.costs.forbids is None

    def report(objectives: np.ndarray) -> None:
        bar.set_postfix_str(f"objective {objectives.mean():.6g}", refresh=False)
        bar.update(int(len(chunks) == 1))

    def find(items: np.ndarray) -> Found:
        kind = bool(projects[items[0]])
        start = None if init is None else take(init, items)
        with np.errstate(all="ignore"):
            part = _without_zeros(inputs.take(items))
            shown = report if progress else None
            found = _one_chunk(part, loss, kind, start, limits[kind], shown)
            if has_rivals:
                found = _no_worse_than_an_input(part, loss, found, kind, limits[kind])
        if bar is not None and len(chunks) > 1:
            bar.update(len(items))
        return found

    total, unit = (None, "step") if len(chunks) == 1 else (len(weights), "barycenter")
    with progress_bar(progress, total, unit) as bar, batch.device.scope():
        parts = chunking.run_all(find, chunks)
        order = np.argsort(np.concatenate(chunks))
        steps = max(p.history.shape[1] for p in parts)
        found = Found(
            take(xp.concat([part.histogram for part in parts]), order),
            np.concatenate([padded(part.history, steps) for part in parts])[order],
            np.concatenate([part.error for part in parts])[order],
            np.concatenate([part.n_iter for part in parts])[order],
        )
    errors = np.where(projects, np.maximum(found.error, accuracy.least_error), found.error)
    measures = {True: "marginal error", False: f"objective's relative fall over {WINDOW} steps"}
    advice = "Raise max_iter, tol or reg. With forbidden pairs, check that one exists."
    for kind, (limit, _) in limits.items():
        warn_short("The barycenter", measures[kind], errors[projects == kind], limit, advice)
    return found, errors <= np.where(projects, limits[True][0], limits[False][0])
