"""Guess the gradient at the fixed point from the last few steps (Anderson 1965)."""

import numpy as np

from .._base.arrays import from_host, namespace, precision, ratio, take, to_host
from .._base.fetcher import fetched
from .._base.types import Array
from ._steps import Point, dot, flat

_DEPTH = 5  # earlier steps that an extrapolation draws on. Each holds three plans


class Extrapolation:
    def __init__(self) -> None:
        self._points: list[Point] = []
        self._residuals: list[Array] = []

    def keep(self, items: np.ndarray) -> None:
        self._points = [x.take(items) for x in self._points]
        self._residuals = [take(x, items) for x in self._residuals]

    def after(self, asked: Point, found: Point) -> Point:
        """The mixture of the points found whose residuals, found less asked, cancel best."""
        xp, residual = namespace(found.z), flat(found.gradient - asked.gradient)
        self._points = [*self._points[-_DEPTH:], found]
        self._residuals = [*self._residuals[-_DEPTH:], residual]
        if len(self._points) == 1:
            return found
        changes = xp.stack([residual - x for x in self._residuals[:-1]], axis=1)
        gram, overlap = fetched([changes @ changes.mT, changes @ residual[:, :, None]])
        units = ratio(1.0, np.sqrt(np.diagonal(gram, 0, 1, 2)))[:, :, None]
        gram = gram * units * units.mT + 1e4 * precision(residual).eps * np.eye(len(gram[0]))
        weights = from_host(units * np.linalg.solve(gram, units * overlap), residual)
        mixed = []
        for now, *before in zip(found, *self._points[:-1]):
            mixed.append(
                sum(((x - now) * weights[:, k : k + 1, :] for k, x in enumerate(before)), now)
            )
        # It heads for any fixed point. If that is a saddle behind us, take a double step instead.
        ahead = to_host(dot(mixed[1] - asked.gradient, residual)) > 0
        return Point(*mixed).toward(asked.toward(found, 2.0 * ~ahead), 1.0 * ~ahead)
