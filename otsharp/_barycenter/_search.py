"""Find a batch of barycenters, chunk by chunk, by the method that each one's weights allow."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.arrays import from_host, full, live_places, namespace, take, to_host
from .._base.progress import progress_bar
from .._base.types import COLUMNS, ROWS, Array, Loss, Pair
from .._base.warnings import warn_short
from .._costs import WIDE
from .._inputs import MAX_ITER, Batch, to_itself
from .._ops import Chunking, chunking_of
from ._chunk import Method, find, no_worse_than_an_input
from ._descent import WINDOW
from ._objective import debiasing_terms
from ._problem import Averages, Barycenters, Debiasing, Limits, padded

# The defaults. Fine grids go on rearranging single bins, for very little, long after the shape is
# found, so a descent's tol grows with the bins.
_DESCENT_TOL_PER_BIN = 1e-7
_DESCENT_TOL_MAX = 1.5e-4
_DESCENT_STEPS = 5000
_DEBIASED_TOL = 1e-2  # the debiasing is a deconvolution, whose last digits come slowly

_MEASURES = {  # what tol bounds
    Method.PROJECTIONS: "marginal error",
    Method.DESCENT: f"objective's relative fall over {WINDOW} steps",
}


class _Group(NamedTuple):
    """Barycenters that take the same method."""

    method: Method
    limits: Limits
    items: np.ndarray


def search(
    inputs: Averages,
    loss: Loss,
    *,
    tol: float | None,
    max_iter: int | None,
    init: Array = None,
    progress: bool = False,
) -> tuple[Barycenters, np.ndarray]:
    """Barycenters of mass 1, and which converged. Warns of the others."""
    # Unless it is between clouds, the divergence uses the same cost from the rows to themselves.
    if loss != "divergence" or inputs.batch.kind.places is not None:
        with inputs.batch.device.scope():
            inputs = inputs._replace(batch=_without_padding(inputs.batch))
    batch = inputs.batch
    chunking = chunking_of(batch)
    if loss == "divergence":
        inputs = inputs._replace(debiasing=_debiasing(batch))
    groups = _groups(inputs, loss, tol, max_iter)
    chunks = _chunks(groups, chunking, members=inputs.members.shape[1])

    # The regularized objective needs none, and an input may have no plan around forbidden pairs.
    n, m = batch.layout.bins
    has_rivals = init is None and loss != "regularized" and n == m and batch.costs.forbids is None
    counts_steps = len(chunks) == 1  # or else the bar counts barycenters

    def report(objectives: np.ndarray) -> None:
        bar.set_postfix_str(f"objective {objectives.mean():.6g}", refresh=False)
        bar.update(1 if counts_steps else 0)

    def solve_chunk(chunk: _Group) -> Barycenters:
        method, limits, items = chunk
        start = None if init is None else take(init, items)
        with np.errstate(all="ignore"):
            part = inputs.take(items).without_zeros()
            result = find(part, loss, method, limits, start, report if progress else None)
            if has_rivals:
                result = no_worse_than_an_input(part, loss, method, limits, result)
        if bar is not None and not counts_steps:
            bar.update(len(items))
        return result

    total = None if counts_steps else len(inputs.weights)
    unit = "step" if counts_steps else "barycenter"
    with progress_bar(progress, total, unit) as bar, batch.device.scope():
        result = _in_order(chunking.run_all(solve_chunk, chunks), chunks)
    return result, _check_convergence(result.error, groups, batch.spec.accuracy.least_error)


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


def _debiasing(batch: Batch) -> Debiasing:
    with batch.device.scope():
        rows = to_itself(batch, ROWS)
        columns = to_itself(batch, COLUMNS)
    tol = batch.spec.accuracy.tol**0.5 / 4

    @functools.cache
    def halves() -> np.ndarray:
        return debiasing_terms(columns, batch.masses.columns.shares, tol).halves

    return Debiasing(batch=rows, halves=halves, tol=tol)


def _groups(inputs: Averages, loss: Loss, tol: float | None, max_iter: int | None) -> list[_Group]:
    """One for each method, which may be empty."""
    batch = inputs.batch
    projection_tol = batch.spec.accuracy.tol
    if inputs.debiasing:
        projection_tol = max(projection_tol, _DEBIASED_TOL)
    descent_tol = min(_DESCENT_TOL_PER_BIN * batch.layout.bins.rows, _DESCENT_TOL_MAX)
    can_project = (inputs.weights >= 0).all(axis=1) & (loss != "sharp")
    projections = _Group(
        method=Method.PROJECTIONS,
        limits=Limits(tol=tol or projection_tol, max_iter=max_iter or MAX_ITER),
        items=np.flatnonzero(can_project),
    )
    descents = _Group(
        method=Method.DESCENT,
        limits=Limits(tol=tol or descent_tol, max_iter=max_iter or _DESCENT_STEPS),
        items=np.flatnonzero(~can_project),
    )
    return [projections, descents]


def _chunks(groups: list[_Group], chunking: Chunking, members: int) -> list[_Group]:
    """Each has about two chunks' worth of transport problems, at ``members`` to a barycenter."""
    size = max(2 * chunking.size // members, 1)
    chunks = []
    for group in groups:
        if len(group.items):
            pieces = np.array_split(group.items, math.ceil(len(group.items) / size))
            chunks += [group._replace(items=items) for items in pieces]
    return chunks


def _in_order(parts: list[Barycenters], chunks: list[_Group]) -> Barycenters:
    """The chunks' results as one, in the caller's order."""
    xp = namespace(parts[0].histogram)
    order = np.argsort(np.concatenate([chunk.items for chunk in chunks]))
    steps = max(part.history.shape[1] for part in parts)
    return Barycenters(
        histogram=take(xp.concat([part.histogram for part in parts]), order),
        history=np.concatenate([padded(part.history, steps) for part in parts])[order],
        error=np.concatenate([part.error for part in parts])[order],
        n_iter=np.concatenate([part.n_iter for part in parts])[order],
    )


def _check_convergence(errors: np.ndarray, groups: list[_Group], least_error: float) -> np.ndarray:
    """Which barycenters met their tol. Warns of the others."""
    advice = "Raise max_iter, tol or reg. With forbidden pairs, check that one exists."
    converged = np.zeros(len(errors), bool)
    for method, limits, items in groups:
        group_errors = errors[items]
        if method is Method.PROJECTIONS:
            group_errors = np.maximum(group_errors, least_error)
        warn_short("The barycenter", _MEASURES[method], group_errors, limits.tol, advice)
        converged[items] = group_errors <= limits.tol
    return converged
