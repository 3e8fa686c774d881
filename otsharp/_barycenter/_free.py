"""The barycenter whose points are free to move.

A step of ``-size / 2`` times the regularized gradient puts each point at the mean of where it is
sent, which is the usual fixed point. Every loss takes that step, with momentum and a safeguard.
"""

import math
from typing import cast

import numpy as np

from .._base.arrays import from_host, namespace, precision, take, to_host
from .._base.progress import progress_bar
from .._base.types import Array, Loss, Pair
from .._base.warnings import collecting, warn, warn_short
from .._costs import CloudKind
from .._engine import Call, Chunk, Form, Quantity, Start, Value, compute_all, variant_of
from .._inputs import MASSES, Arguments, GivenClouds, Options, check

_WINDOW = 5
_COARSE = 4.0  # between the levels of reg on which the points first settle
_LEVEL_STEPS = 4
_ROUGH = 3e-2  # the tol of those steps, which are long and need only a rough plan
_MOST_RIVALS = 16  # inputs that are tried as a start: each takes as long as a step or two
_FINAL = 1e-5  # the tol of the objective that is reported
_INNER = 1e-3  # the tol of the transport problems, whose values are corrected to first order


class _Objective:
    def __init__(self, given: GivenClouds, backend: str | None) -> None:
        device, xp = given.device, given.device.xp
        self._given = given
        self._warm = cast(Array, None)
        longest = max(x.shape[0] for x in given.points)

        def padded(array: Array, filler: Array) -> Array:
            rest = xp.broadcast_to(filler, (longest - array.shape[0], *array.shape[1:]))
            return xp.concat([array, rest])

        self._clouds = xp.stack([padded(x, x[:1, :]) for x in given.points])
        self._masses = xp.stack([padded(x, 0 * x[:1]) for x in given.masses])
        self._weights = from_host(given.weights, device.like)
        self._backend = backend

    def _arguments(self, points: Array) -> Arguments:
        x, y = CloudKind.places
        arrays = {MASSES.columns: self._masses, x: points, y: self._clouds}
        return Arguments(CloudKind(), MASSES, arrays)

    def of_each(self, candidates: list[Array], loss: Loss, reg: float) -> np.ndarray:
        """The values alone, for several sets of points at once."""
        stack = namespace(self._clouds).stack(candidates)[:, None, ...]
        call = Call(variant_of(Value(loss), not reg), Options(reg, _INNER, None, self._backend))
        return to_host(call.compute(self._arguments(stack))[0] @ self._weights)

    def __call__(
        self, points: Array, loss: Loss, reg: float, tol: float = _INNER
    ) -> tuple[float, float, Array]:
        """The value, the mean transport cost, and the step."""
        xp = namespace(points)
        problem = check(self._arguments(points), Options(reg, tol, None, self._backend))
        problem = problem._replace(settings=problem.settings._replace(stop_share=0.75))

        def rest(chunk: Chunk) -> list[Array]:
            if not reg:
                duals, value = (
                    from_host(x, points) for x in (chunk.vertex.duals, chunk.vertex.value)
                )
                return [0 * value, value, duals]
            lacking = chunk.duals.marginal_term if loss == "sharp" else 0 * chunk.mass
            return [lacking, chunk.transport.sharp, xp.concat(chunk.transport.potentials, axis=1)]

        count = problem.layout.items
        n = points.shape[0]
        forms = [Form((count,), raw=True)] * 2 + [Form((count, -1), raw=True)]
        field = cast(Value, variant_of(Value(loss), not reg))
        slopes = field.with_gradients(problem, [CloudKind.places.rows], weights=self._weights)
        quantities = slopes, Quantity(rest, forms, not reg)
        warm = self._warm
        start = None if warm is None else Start(Pair(warm[:, :n], warm[:, n:]), (count,))
        values, gradient, lacking, costs, self._warm = compute_all(problem, quantities, start)
        value, size = (float(xp.vecdot(self._weights, z)) for z in (values + lacking, costs))
        return value, size, gradient * (-n / 2)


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
            points = points + objective(points, "divergence", reg * _COARSE**level, _ROUGH)[2]
    return points


def move_points(given: GivenClouds, loss: Loss, options: Options) -> tuple[Array, np.ndarray, bool]:
    """The points, the objective at the start and after each step, and whether they converged."""
    device = given.device
    reg, tol, most = cast(tuple[float, float, int], options[:3])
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
            if (there := objective(annealed, loss, reg, inner))[0] < value:
                points = annealed
                value, size, step = there
        history = [value]
        anchor = points
        streak = 0
        length = 1.0
        fall = math.inf
        while len(history) <= most and fall > tol:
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
        final = objective(points, loss, reg, min(inner, _FINAL))[0]
        # The steps were judged by estimates, so a gain within their error may be a loss.
        if points is not rival and at_rival < final + 10 * inner * size:
            at_rival = objective(rival, loss, reg, min(inner, _FINAL))[0]
            points, final = (rival, at_rival) if at_rival < final else (points, final)
    measure = f"objective's relative fall over {_WINDOW} steps"
    warn_short("The barycenter", measure, np.array([fall]), tol, "Raise max_iter or tol.")
    for message in messages:
        warn(message)
    return points, np.append(history[:-1], final), fall <= tol and not messages
