"""The barycenter whose points are free to move.

A step of ``-size / 2`` times the regularized gradient puts each point at the mean of where it is
sent, which is the usual fixed point. Every loss takes that step, with momentum and a safeguard.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.arrays import from_host, namespace, precision, take, to_host
from .._base.progress import progress_bar
from .._base.types import Array
from .._base.types import Loss as LossName
from .._base.warnings import collecting, warn, warn_short
from .._costs import Arrays, CloudKind
from .._inputs import (
    INIT,
    MASSES,
    Arguments,
    Batch,
    Chunk,
    GivenClouds,
    Layout,
    Method,
    read_options,
)
from .._ops import (
    STATE,
    VALUE,
    Compute,
    Dtype,
    Loss,
    Name,
    Result,
    Results,
    Solver,
    gradient_result,
)
from .._solved import Solved, state_shape
from .._solver import Settings

_WINDOW = 5
_COARSE = 4.0  # between the levels of reg on which the points first settle
_LEVEL_STEPS = 4
_ROUGH = 3e-2  # the tol of those steps, which are long and need only a rough plan
_MOST_RIVALS = 16  # inputs that are tried as a start: each takes as long as a step or two
_FINAL = 1e-5  # the tol of the objective that is reported
_INNER = 1e-3  # the tol of the transport problems, whose values are corrected to first order
_STOP_SHARE = 0.75  # of tol. The solver's usual margin under it would be wasted on an estimate
_POINTS, _CLOUDS = CloudKind.places


class _Pulls(Loss):
    """Each cloud's loss, corrected for its marginal error, and their gradient in the points."""

    def __init__(self, name: LossName, weights: Array) -> None:
        super().__init__(name)
        self._weights = weights

    def shapes(self, layout: Layout, method: Method) -> Mapping[Name, Result]:
        return {
            VALUE: Result(layout.batch, Dtype.RAW),
            _POINTS: gradient_result(layout, _POINTS, Dtype.RAW),
            STATE: Result(state_shape(layout, method, parts=1), Dtype.RAW),
        }

    def settings(self, batch: Batch) -> Settings:
        return super().settings(batch)._replace(stop_share=_STOP_SHARE)

    def computation(self, batch: Batch, solver: Solver) -> Compute:
        loss = self.with_gradients(batch, solver, [_POINTS], weights=self._weights)

        def compute(chunk: Chunk[Batch], solved: Solved) -> Results:
            results = loss(chunk, solved)
            if self.name == "sharp":
                results[VALUE] = results[VALUE] + solved.marginal_term()
            results[STATE] = solved.state()
            return results

        return compute


class _Evaluation(NamedTuple):
    value: float
    size: float  # the mean transport cost
    step: Array


class _Objective:
    """The clouds are one batch, padded with points of no mass. Each solve starts from the last."""

    def __init__(self, given: GivenClouds, backend: str | None) -> None:
        device, xp = given.device, given.device.xp
        longest = max(x.shape[0] for x in given.points)

        def padded(array: Array, filler: Array) -> Array:
            rest = xp.broadcast_to(filler, (longest - array.shape[0], *array.shape[1:]))
            return xp.concat([array, rest])

        self._arrays = {
            MASSES.columns: xp.stack([padded(x, 0 * x[:1]) for x in given.masses]),
            _CLOUDS: xp.stack([padded(x, x[:1, :]) for x in given.points]),
        }
        self._weights = from_host(given.weights, device.like)
        self._backend = backend
        self._start: Arrays = {}

    def _arguments(self, points: Array, reg: float, tol: float) -> Arguments:
        options = read_options({}, reg, tol=tol, backend=self._backend)
        return Arguments(CloudKind(), {**self._arrays, _POINTS: points}, options)

    def of_each(self, candidates: list[Array], loss: LossName, reg: float) -> np.ndarray:
        """The values alone, for several sets of points at once."""
        stack = namespace(self._weights).stack(candidates)[:, None, ...]
        values = Loss(loss).run(self._arguments(stack, reg, _INNER))[VALUE]
        return to_host(values @ self._weights)

    def __call__(
        self, points: Array, loss: LossName, reg: float, tol: float = _INNER
    ) -> _Evaluation:
        xp = namespace(points)
        arguments = self._arguments(points, reg, tol).plus(self._start)
        results = _Pulls(loss, self._weights).run(arguments)
        self._start = {INIT: results[STATE]}
        costs = results[STATE][:, 0, -2]
        return _Evaluation(
            value=float(xp.vecdot(self._weights, results[VALUE])),
            size=float(xp.vecdot(self._weights, costs)),
            step=results[_POINTS] * (-points.shape[0] / 2),
        )


def _candidates(given: GivenClouds) -> list[Array]:
    """A sample of the clouds' mixture, then the heaviest clouds of the right size themselves.

    All are moved to the common mean, which under a squared distance can only lower the objective.
    """
    xp = given.device.xp
    means = [masses @ points for points, masses in zip(given.points, given.masses)]
    middle = sum(float(weight) * mean for weight, mean in zip(given.weights, means))
    pooled = xp.concat([points - mean for points, mean in zip(given.points, means)])
    ends = np.cumsum(np.concatenate([to_host(x) * w for x, w in zip(given.masses, given.weights)]))
    levels = (np.arange(given.size) + 0.5) / given.size * ends[-1]
    heaviest = (given.points[k] for k in np.argsort(-given.weights, kind="stable"))
    fitting = [points for points in heaviest if points.shape[0] == given.size][:_MOST_RIVALS]
    found = [take(pooled, np.searchsorted(ends, levels)), *fitting]
    return [points - xp.mean(points, axis=0) + middle for points in found]


def _annealed(objective: _Objective, best: Array, reg: float) -> Array:
    """After a few steps at each of some larger values of reg, which smooth out poor minima."""
    xp = namespace(best)
    # Points that coincide would never part.
    noise = from_host(np.random.default_rng(0).normal(size=best.shape), best)
    points = best + noise * (0.01 * xp.std(best, axis=0))
    # The divergence, since the other losses merge the points for good at a large reg.
    for level in 2, 1, 0:
        for _ in range(_LEVEL_STEPS):
            points = points + objective(points, "divergence", reg * _COARSE**level, _ROUGH).step
    return points


@dataclass(frozen=True, kw_only=True)
class Moving:
    """How the points are to be moved."""

    loss: LossName
    reg: float
    tol: float
    max_iter: int
    backend: str | None
    progress: bool


def move_points(given: GivenClouds, options: Moving) -> tuple[Array, np.ndarray, bool]:
    """The points, the objective at the start and after each step, and whether they converged."""
    device = given.device
    loss, reg, tol = options.loss, options.reg, options.tol
    inner = min(max(50 * tol, 1e-8, 100 * precision(device.like).eps), _INNER)
    with (
        device.scope(),
        progress_bar(options.progress, None, "step") as bar,
        collecting() as messages,
    ):
        objective = _Objective(given, options.backend)
        rival = given.start
        if rival is None:
            candidates = _candidates(given)
            rival = candidates[int(objective.of_each(candidates, loss, reg).argmin())]
        points = rival
        value, size, step = objective(rival, loss, reg, inner)
        at_rival = value
        if given.start is None and reg:
            annealed = _annealed(objective, rival, reg)
            if (there := objective(annealed, loss, reg, inner)).value < value:
                points = annealed
                value, size, step = there
        history = [value]
        anchor = points
        streak = 0
        length = 1.0
        fall = math.inf
        while len(history) <= options.max_iter and fall > tol:
            stepped = points + length * step
            trial = stepped + (stepped - anchor) * (streak / (streak + 2))
            found, _, slope = objective(trial, loss, reg, inner)
            if found < value:
                points = trial
                anchor = stepped
                value = found
                step = slope
                streak = streak + 1
                length = min(1.2 * length, 1.0)
            else:
                anchor, streak, length = points, 0, length if streak else length / 3
            history.append(value)
            if (
                not reg
                and (gain := float(device.xp.mean(device.xp.vecdot(step, step)))) <= tol * size
            ):
                fall = gain / (size or 1.0)  # all that is left to gain, while the plans hold
            elif len(history) > _WINDOW:
                fall = (history[-1 - _WINDOW] - value) / (size + 1e-3 * reg or 1.0)
            if bar is not None:
                bar.set_postfix_str(f"objective {value:.6g}", refresh=False)
                bar.update()
        messages.clear()  # a trial that failed was judged by its value, like any other
        final = objective(points, loss, reg, min(inner, _FINAL)).value
        # The steps were judged by estimates, so a gain within their error may be a loss.
        if points is not rival and at_rival < final + 10 * inner * size:
            at_rival = objective(rival, loss, reg, min(inner, _FINAL)).value
            points, final = (rival, at_rival) if at_rival < final else (points, final)
    measure = f"objective's relative fall over {_WINDOW} steps"
    warn_short("The barycenter", measure, np.array([fall]), tol, "Raise max_iter or tol.")
    for message in messages:
        warn(message)
    return points, np.append(history[:-1], final), fall <= tol and not messages
