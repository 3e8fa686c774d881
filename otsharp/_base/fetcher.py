"""Bring several small arrays to the host in one wait for the device."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import array_api_compat as compat
import numpy as np

from .arrays import namespace, to_host
from .types import Array

_T = TypeVar("_T")


def _waits(array: Array) -> bool:
    return type(array) is not np.ndarray and compat.is_cupy_array(array)


def fetched(arrays: Sequence[Array]) -> list[np.ndarray]:
    """Arrays of floats on the host, in float64."""
    away = [x for x in arrays if type(x) is not np.ndarray]
    if len(away) < len(arrays) or not away:
        rest = iter(fetched(away) if away else ())
        return [np.asarray(x, float) if type(x) is np.ndarray else next(rest) for x in arrays]
    if len(arrays) < 2 or not _waits(arrays[0]):
        return [to_host(x).astype(float) for x in arrays]
    xp = namespace(arrays[0])
    if len({x.shape for x in arrays}) == 1:
        return list(to_host(xp.stack(arrays)).astype(float))
    joined = to_host(xp.concat([xp.reshape(x, (-1,)) for x in arrays])).astype(float)
    parts = np.split(joined, np.cumsum([x.size for x in arrays[:-1]]))
    return [part.reshape(x.shape) for part, x in zip(parts, arrays)]


class Fetcher:
    """Puts off reading a GPU's arrays until one of them is needed, and then reads them all."""

    def __init__(self) -> None:
        self._pending: list[tuple[Sequence[Array], Callable[..., None]]] = []

    def later(self, arrays: Sequence[Array], use: Callable[..., _T]) -> Callable[[], _T]:
        """What ``use`` makes of the arrays. The uses run in the order in which they were given."""
        if not (self._pending or _waits(arrays[0])):
            found = use(*fetched(arrays))
            return lambda: found
        results: list[_T] = []
        self._pending.append((arrays, lambda *hosted: results.append(use(*hosted))))

        def result() -> _T:
            if not results:
                self._read()
            return results[0]

        return result

    def now(self, arrays: Sequence[Array]) -> Sequence[np.ndarray]:
        return self.later(arrays, lambda *hosted: hosted)() if self._pending else fetched(arrays)

    def _read(self) -> None:
        pending = self._pending
        self._pending = []
        hosted = iter(fetched([x for arrays, _ in pending for x in arrays]))
        for arrays, use in pending:
            use(*[next(hosted) for _ in arrays])
