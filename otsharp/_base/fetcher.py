"""Bring several small arrays to the host in one wait for the device."""

from collections.abc import Callable, Sequence

import array_api_compat as compat
import numpy as np

from .arrays import namespace, to_host
from .types import Array


def _waits(array: Array) -> bool:
    return type(array) is not np.ndarray and compat.is_cupy_array(array)


def fetched(arrays: Sequence[Array]) -> list[np.ndarray]:
    """Arrays of floats on the host, in float64."""
    on_host = [np.asarray(x, float) for x in arrays if type(x) is np.ndarray]
    if len(on_host) == len(arrays):
        return on_host
    here = iter(on_host)
    downloaded = iter(_downloaded([x for x in arrays if type(x) is not np.ndarray]))
    return [next(here if type(x) is np.ndarray else downloaded) for x in arrays]


def _downloaded(arrays: Sequence[Array]) -> list[np.ndarray]:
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

    # The arrays that are yet to be read, each group with the function that wants it.
    pending: tuple[tuple[Sequence[Array], Callable[..., None]], ...] = ()

    def later(self, arrays: Sequence[Array], use: Callable[..., None]) -> None:
        """Call ``use`` on the arrays, by the next read. The uses run in the order given."""
        if self.pending or _waits(arrays[0]):
            self.pending += ((arrays, use),)
        else:
            use(*fetched(arrays))

    def now(self, arrays: Sequence[Array] = ()) -> list[np.ndarray]:
        """Read these arrays, and all that are pending."""
        if not self.pending:
            return fetched(arrays)
        pending, self.pending = self.pending, ()
        on_host = iter(fetched([*(x for group, _ in pending for x in group), *arrays]))
        for group, use in pending:
            use(*[next(on_host) for _ in group])
        return list(on_host)
