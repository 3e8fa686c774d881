"""Gradient steps that stay on the simplex, and let an empty bin gain mass.

    Projected    a <- the histogram nearest to a - length D gradient, with D about diag(a)
    Entropic     log a <- (log a - length gradient) / (1 + length reg), scaled to mass 1

The projection is Michelot's. The second is a mirror step that is exact in the entropy.
"""

import math

from .._base.arrays import finite_or, namespace, ratio
from .._base.types import Array

_EMPTY_BIN_SHARE = 1e-3  # of the uniform mass, which an empty bin moves as if it had
_LEAST_LOG_MASS = -30.0  # the log of the least mass that a mirror step starts from


def _project(target: Array, metric: Array) -> Array:
    """The histogram nearest to ``target``, in the norm ``Σ x² / metric``."""
    xp = namespace(target)
    kept = metric > 0
    # Michelot's method: drop what falls below 0, until nothing more does.
    while True:
        excess = xp.sum(xp.where(kept, target, 0.0), axis=1, keepdims=True) - 1
        weight = xp.sum(xp.where(kept, metric, 0.0), axis=1, keepdims=True)
        moved = target - metric * excess / weight
        still = kept & (moved > 0)
        if xp.all(still == kept):
            result = xp.where(kept, moved, 0.0)
            return result / xp.sum(result, axis=1, keepdims=True)
        kept = still


def _metric(masses: Array, gradient: Array, step_scales: Array) -> Array:
    xp = namespace(masses)
    # A floor tail is stiff, so a bin that overshoots loses this allowance first.
    allowance = _EMPTY_BIN_SHARE / masses.shape[1] * step_scales * step_scales
    return xp.where(gradient < math.inf, step_scales * (masses + allowance), 0.0)


class Projected:
    """For the sharp loss. Full bins move in proportion to their mass, as in a mirror step."""

    def step(self, masses: Array, gradient: Array, length: Array, step_scales: Array) -> Array:
        xp = namespace(masses)
        metric = _metric(masses, gradient, step_scales)
        slope = finite_or(gradient, 0.0)
        slope = slope - xp.vecdot(masses, slope)[:, None]
        return _project(masses - length * metric * slope, metric)

    def extrapolate(
        self, new: Array, old: Array, momentum: Array, gradient: Array, step_scales: Array
    ) -> Array:
        return _project(new + momentum * (new - old), _metric(new, gradient, step_scales))


class Entropic:
    """For the regularized loss, whose entropy term is stepped through exactly."""

    def __init__(self, reg: float) -> None:
        self._reg = reg

    @staticmethod
    def _logs(masses: Array) -> Array:
        xp = namespace(masses)
        return xp.maximum(xp.log(masses), _LEAST_LOG_MASS)

    @staticmethod
    def _masses(logs: Array) -> Array:
        xp = namespace(logs)
        masses = xp.exp(logs - xp.max(logs, axis=1, keepdims=True))
        return ratio(masses, xp.sum(masses, axis=1, keepdims=True))

    def step(self, masses: Array, gradient: Array, length: Array, step_scales: Array) -> Array:
        return self._masses((self._logs(masses) - length * gradient) / (1 + length * self._reg))

    def extrapolate(
        self, new: Array, old: Array, momentum: Array, gradient: Array, step_scales: Array
    ) -> Array:
        push = momentum * (self._logs(new) - self._logs(old))
        return self._masses(namespace(new).log(new) + push)
