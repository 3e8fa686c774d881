"""Find a batch of barycenters, chunk by chunk, by the method that each one's weights allow."""

import math

import numpy as np

from .. import _options
from .._arrays import Array, take
from .._batch import chunk_size, progress_bar, runner
from .._convergence import Shortfall
from .._problem import Problem
from ._bregman import project
from ._descent import WINDOW, descend
from ._inputs import Found, Inputs, Report, padded
from ._objective import evaluate

_DESCENT_STEPS = 5000
_START_TOL, _START_PASSES = 1e-3, 500  # the regularized barycenter as a start


def _without_zeros(inputs: Inputs) -> Inputs:
    """With inputs of weight 0 left out, so that they neither cost nor forbid anything."""
    problem, members, weights = inputs
    order = np.argsort(weights == 0, axis=1, kind="stable")[:, : (weights != 0).sum(axis=1).max()]
    members, weights = (np.take_along_axis(part, order, axis=1) for part in (members, weights))
    return Inputs(problem, np.where(weights == 0, members[:, :1], members), weights)


def _one_chunk(
    inputs: Inputs,
    loss: str,
    projects: bool,
    init: Array,
    limits: tuple[float, int],
    report: Report,
) -> Found:
    problem = inputs.problem
    if projects:
        start = None
        if init is not None:
            # The potentials towards a slightly blurred `init`, which leaves no bin shut out.
            n, blurred = problem.layout.n, init * (1 - 1e-9) + 1e-9 / problem.layout.n
            soft = evaluate(inputs, loss, blurred, max(limits[0], 1e-6), None).warm[:, :, :n]
            start = problem.xp.maximum(soft / problem.reg, -1e9)
        return project(inputs, start, *limits, report)
    if init is None:
        positive = np.maximum(inputs.weights, 0)
        clipped = _without_zeros(inputs._replace(weights=positive / positive.sum(1, keepdims=True)))
        tol = min(max(100 * limits[0], _START_TOL), 0.1)
        init = project(clipped, None, tol, _START_PASSES, None).histogram
    return descend(inputs, loss, init, *limits, report)


def search(
    problem: Problem,
    members: np.ndarray,
    weights: np.ndarray,
    loss: str,
    tol: float | None,
    max_iter: int | None,
    init: Array = None,
    progress: bool = False,
) -> tuple[Found, np.ndarray]:
    """Barycenters of mass 1, and which converged. Warns of the others."""
    inputs, xp = Inputs(problem, members, weights), problem.xp
    projects = np.asarray((weights >= 0).all(axis=1) & (loss == "regularized"))
    # Fine grids go on rearranging single bins, for very little, long after the shape is found.
    descent_tol = min(1e-7 * problem.layout.n, 1.5e-4)
    defaults = {True: (problem.tol, _options.MAX_ITER), False: (descent_tol, _DESCENT_STEPS)}
    limits = {kind: (tol or usual, max_iter or most) for kind, (usual, most) in defaults.items()}
    size, chunks = max(2 * chunk_size(problem) // members.shape[1], 1), []
    for kind in True, False:
        if len(items := np.flatnonzero(projects == kind)):
            chunks += np.array_split(items, math.ceil(len(items) / size))

    def report(objectives: np.ndarray) -> None:
        bar.set_postfix_str(f"objective {objectives.mean():.6g}", refresh=False)
        bar.update(int(len(chunks) == 1))

    def find(items: np.ndarray) -> Found:
        kind, start = bool(projects[items[0]]), None if init is None else take(init, items)
        with np.errstate(all="ignore"):
            part, shown = _without_zeros(inputs.take(items)), report if progress else None
            found = _one_chunk(part, loss, kind, start, limits[kind], shown)
        if bar is not None and len(chunks) > 1:
            bar.update(len(items))
        return found

    total, unit = (None, "step") if len(chunks) == 1 else (len(weights), "barycenter")
    with progress_bar(progress, total, unit) as bar, problem.scope():
        parts = runner(problem)(find, chunks)
        order, steps = np.argsort(np.concatenate(chunks)), max(p.history.shape[1] for p in parts)
        found = Found(
            take(xp.concat([part.histogram for part in parts]), order),
            np.concatenate([padded(part.history, steps) for part in parts])[order],
            np.concatenate([part.error for part in parts])[order],
            np.concatenate([part.n_iter for part in parts])[order],
        )
    errors = np.where(projects, np.maximum(found.error, problem.least_error), found.error)
    measures = {True: "marginal error", False: f"objective's relative fall over {WINDOW} steps"}
    for kind in set(projects.tolist()):
        shortfall = Shortfall("The barycenter", measures[kind], limits[kind][0])
        shortfall.add(errors[projects == kind])
        shortfall.warn("Raise max_iter, tol or reg. With forbidden pairs, check that one exists.")
    return found, errors <= np.where(projects, limits[True][0], limits[False][0])
