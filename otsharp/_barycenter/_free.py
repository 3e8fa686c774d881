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

_WINDOW = 5  # steps over which progress is measured
_REG_RATIO = 4.0  # between the levels of reg on which the points first settle
_JITTER = 0.01  # of the points' spread, since points that coincide would never part
_LEVEL_STEPS = 4  # at each level
_LEVEL_TOL = 3e-2  # the tol of those steps, which are long and need only a rough plan
_MOST_CANDIDATES = 16  # inputs that are tried as a start: each takes as long as a step or two
_FINAL_TOL = 1e-5  # the tol of the objective that is reported
_INNER_TOL = 1e-3  # the tol of the transport problems, whose values are corrected to first order
_STOP_SHARE = 0.75  # of tol. The solver's usual margin under it would be wasted on an estimate
_INNER_OVER_TOL = 50  # a lower tol of the barycenter lowers theirs to this multiple of it,
_LEAST_INNER_TOL = 1e-8  # but no further than this
_LEAST_SIZE = 1e-3  # of reg, which is added to the transport cost since that may be 0
_GROWTH = 1.2  # of the step length after an accepted trial, up to the fixed point's own step
_CUT = 3  # by which it is divided after a rejected trial that had no momentum
_STATE_COST = -2  # where a solution's state has its transport cost
_POINTS, _CLOUDS = CloudKind.places


class _LossAndGradient(Loss):
    """Each cloud's loss, corrected for its marginal error, and their gradient in the points."""

    def __init__(self, name: LossName, weights: Array) -> None:
        super().__init__(name, wrt=[_POINTS])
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
    step: Array  # of each point, to the mean of where it is sent


class _Objective:
    """The clouds are one batch, padded with points of no mass. Each solve starts from the last."""

    def __init__(self, clouds: GivenClouds, backend: str | None) -> None:
        device, xp = clouds.device, clouds.device.xp
        longest = max(x.shape[0] for x in clouds.points)

        def padded(array: Array, filler: Array) -> Array:
            rest = xp.broadcast_to(filler, (longest - array.shape[0], *array.shape[1:]))
            return xp.concat([array, rest])

        self._arrays = {
            MASSES.columns: xp.stack([padded(x, 0 * x[:1]) for x in clouds.masses]),
            _CLOUDS: xp.stack([padded(x, x[:1, :]) for x in clouds.points]),
        }
        self._weights = from_host(clouds.weights, device.like)
        self._backend = backend
        self._start: Arrays = {}

    def _arguments(self, points: Array, reg: float, tol: float) -> Arguments:
        options = read_options({}, reg, tol=tol, backend=self._backend)
        return Arguments(CloudKind(), {**self._arrays, _POINTS: points}, options)

    def of_each(self, candidates: list[Array], loss: LossName, reg: float) -> np.ndarray:
        """The values alone, for several sets of points at once."""
        stack = namespace(self._weights).stack(candidates)[:, None, ...]
        values = Loss(loss).run(self._arguments(stack, reg, _INNER_TOL))[VALUE]
        return to_host(values @ self._weights)

    def __call__(
        self, points: Array, loss: LossName, reg: float, tol: float = _INNER_TOL
    ) -> _Evaluation:
        xp = namespace(points)
        arguments = self._arguments(points, reg, tol).plus(self._start)
        results = _LossAndGradient(loss, self._weights).run(arguments)
        self._start = {INIT: results[STATE]}
        costs = results[STATE][:, 0, _STATE_COST]
        return _Evaluation(
            value=float(xp.vecdot(self._weights, results[VALUE])),
            size=float(xp.vecdot(self._weights, costs)),
            step=results[_POINTS] * (-points.shape[0] / 2),
        )


def _candidates(clouds: GivenClouds) -> list[Array]:
    """A sample of the clouds' mixture, then the heaviest clouds of the right size themselves.

    All are moved to the common mean, which under a squared distance can only lower the objective.
    """
    xp = clouds.device.xp
    means = [masses @ points for points, masses in zip(clouds.points, clouds.masses)]
    middle = sum(float(weight) * mean for weight, mean in zip(clouds.weights, means))
    pooled = xp.concat([points - mean for points, mean in zip(clouds.points, means)])
    ends = np.cumsum(
        np.concatenate([to_host(x) * w for x, w in zip(clouds.masses, clouds.weights)])
    )
    levels = (np.arange(clouds.size) + 0.5) / clouds.size * ends[-1]
    heaviest = (clouds.points[k] for k in np.argsort(-clouds.weights, kind="stable"))
    fitting = [points for points in heaviest if points.shape[0] == clouds.size][:_MOST_CANDIDATES]
    sample = take(pooled, np.searchsorted(ends, levels))
    return [points - xp.mean(points, axis=0) + middle for points in [sample, *fitting]]


def _anneal(objective: _Objective, best: Array, reg: float) -> Array:
    """After a few steps at each of some larger values of reg, which smooth out poor minima."""
    xp = namespace(best)
    noise = from_host(np.random.default_rng(0).normal(size=best.shape), best)
    points = best + noise * (_JITTER * xp.std(best, axis=0))
    # The divergence, since the other losses merge the points for good at a large reg.
    for level in 2, 1, 0:
        for _ in range(_LEVEL_STEPS):
            points = (
                points + objective(points, "divergence", reg * _REG_RATIO**level, _LEVEL_TOL).step
            )
    return points


@dataclass(frozen=True, kw_only=True)
class CloudOptions:
    """How the points are to be moved."""

    loss: LossName
    reg: float
    tol: float
    max_iter: int
    backend: str | None
    progress: bool


class CloudResult(NamedTuple):
    points: Array
    history: np.ndarray  # the objective at the start and after each step
    converged: bool


class _Descent:
    """Steps with momentum. A trial that does not lower the objective is dropped, and so is that."""

    def __init__(
        self, objective: _Objective, options: CloudOptions, inner_tol: float, start: Array
    ) -> None:
        self._objective = objective
        self._options = options
        self._inner_tol = inner_tol
        self._start = start
        self._begin_at(start, self._evaluate(start, inner_tol))
        self._start_value = self._here.value
        self._streak = 0  # trials accepted in a row
        self._length = 1.0
        self.fall = math.inf  # what tol bounds

    def _evaluate(self, points: Array, tol: float) -> _Evaluation:
        return self._objective(points, self._options.loss, self._options.reg, tol)

    def _begin_at(self, points: Array, evaluation: _Evaluation) -> None:
        self._points = points
        self._here = evaluation
        self._anchor = points  # the last step, without its momentum
        self._size = evaluation.size
        self.history = [evaluation.value]

    def try_start(self, points: Array) -> None:
        """Begin at these instead, if they are better."""
        evaluation = self._evaluate(points, self._inner_tol)
        if evaluation.value < self._here.value:
            self._begin_at(points, evaluation)

    def step(self) -> None:
        stepped = self._points + self._length * self._here.step
        momentum = self._streak / (self._streak + 2)
        trial = stepped + (stepped - self._anchor) * momentum
        there = self._evaluate(trial, self._inner_tol)
        if there.value < self._here.value:
            self._points = trial
            self._here = there
            self._anchor = stepped
            self._streak += 1
            self._length = min(_GROWTH * self._length, 1.0)
        else:
            if self._streak == 0:
                self._length /= _CUT
            self._anchor = self._points
            self._streak = 0
        self.history.append(self._here.value)
        self._measure_fall()

    def _measure_fall(self) -> None:
        reg, step = self._options.reg, self._here.step
        if reg == 0:
            xp = namespace(step)
            gain = float(xp.mean(xp.vecdot(step, step)))  # all that is left, while the plans hold
            if gain <= self._options.tol * self._size:
                self.fall = gain / (self._size or 1.0)
                return
        if len(self.history) > _WINDOW:
            size = self._size + _LEAST_SIZE * reg
            self.fall = (self.history[-1 - _WINDOW] - self._here.value) / (size or 1.0)

    def best(self) -> tuple[Array, float]:
        """The last points or the first, and their accurate objective."""
        tol = min(self._inner_tol, _FINAL_TOL)
        value = self._evaluate(self._points, tol).value
        # The steps were judged by estimates, so a gain within their error may be a loss.
        margin = 10 * self._inner_tol * self._size
        if self._points is not self._start and self._start_value < value + margin:
            start_value = self._evaluate(self._start, tol).value
            if start_value < value:
                return self._start, start_value
        return self._points, value


def _begin(clouds: GivenClouds, options: CloudOptions) -> _Descent:
    """At the caller's points, or else at the best candidate, annealed if that helps."""
    least_tol = max(_LEAST_INNER_TOL, 100 * precision(clouds.device.like).eps)
    inner_tol = min(max(_INNER_OVER_TOL * options.tol, least_tol), _INNER_TOL)
    objective = _Objective(clouds, options.backend)
    if clouds.start is not None:
        return _Descent(objective, options, inner_tol, clouds.start)
    candidates = _candidates(clouds)
    values = objective.of_each(candidates, options.loss, options.reg)
    start = candidates[int(values.argmin())]
    descent = _Descent(objective, options, inner_tol, start)
    if options.reg > 0:
        descent.try_start(_anneal(objective, start, options.reg))
    return descent


def move_points(clouds: GivenClouds, options: CloudOptions) -> CloudResult:
    """Descend until `_WINDOW` steps lower the objective by at most tol of its size."""
    with (
        clouds.device.scope(),
        progress_bar(options.progress, None, "step") as bar,
        collecting() as messages,
    ):
        descent = _begin(clouds, options)
        while len(descent.history) <= options.max_iter and descent.fall > options.tol:
            descent.step()
            if bar is not None:
                bar.set_postfix_str(f"objective {descent.history[-1]:.6g}", refresh=False)
                bar.update()
        messages.clear()  # a trial that failed was judged by its value, like any other
        points, value = descent.best()
    measure = f"objective's relative fall over {_WINDOW} steps"
    advice = "Raise max_iter or tol."
    warn_short("The barycenter", measure, np.array([descent.fall]), options.tol, advice)
    for message in messages:
        warn(message)
    return CloudResult(
        points=points,
        history=np.append(descent.history[:-1], value),
        converged=descent.fall <= options.tol and not messages,
    )
