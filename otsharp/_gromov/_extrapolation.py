"""Guess the gradient at the fixed point from the last few steps (Anderson 1965).

A step maps a query's gradient to an answer's, and their difference is its residual. The guess is
the affine combination of the last answers whose residuals cancel best, by least squares.
"""

import numpy as np

from .._base.arrays import from_host, namespace, precision, ratio, take, to_host
from .._base.fetcher import fetched
from .._base.types import Array
from ._steps import Iterate, dot, flat

_DEPTH = 5  # earlier steps that an extrapolation draws on. Each holds three plans
_RIDGE = 1e4  # roundings, added to the Gram matrix's unit diagonal so that it is never singular


class Extrapolation:
    def __init__(self) -> None:
        self._answers: list[Iterate] = []
        self._residuals: list[Array] = []

    def keep(self, items: np.ndarray) -> None:
        self._answers = [x.take(items) for x in self._answers]
        self._residuals = [take(x, items) for x in self._residuals]

    def guess(self, query: Iterate, answer: Iterate) -> Iterate:
        """Record one more step, and extrapolate."""
        residual = flat(answer.gradient - query.gradient)
        self._answers = [*self._answers[-_DEPTH:], answer]
        self._residuals = [*self._residuals[-_DEPTH:], residual]
        if len(self._answers) == 1:
            return answer
        weights = self._weights()
        z, gradient = answer
        for k, earlier in enumerate(self._answers[:-1]):
            weight = weights[:, k : k + 1, :]
            z = z + (earlier.z - answer.z) * weight
            gradient = gradient + (earlier.gradient - answer.gradient) * weight
        # It heads for any fixed point. If that is a saddle behind us, take a double step instead.
        is_ahead = to_host(dot(gradient - query.gradient, residual)) > 0
        double_step = query.towards(answer, np.where(is_ahead, 0.0, 2.0))
        return Iterate(z, gradient).towards(double_step, np.where(is_ahead, 0.0, 1.0))

    def _weights(self) -> Array:
        """Of the earlier answers, as (items, answers, 1). The last has the rest."""
        *earlier, residual = self._residuals
        changes = namespace(residual).stack([residual - x for x in earlier], axis=1)
        gram, overlap = fetched([changes @ changes.mT, changes @ residual[:, :, None]])
        units = ratio(1.0, np.sqrt(np.diagonal(gram, axis1=1, axis2=2)))[:, :, None]
        gram = gram * units * units.mT + _RIDGE * precision(residual).eps * np.eye(len(earlier))
        return from_host(units * np.linalg.solve(gram, units * overlap), residual)
