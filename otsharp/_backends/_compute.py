"""Where one call's work is done, and how the caller's arrays get there."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from .._base.arrays import device_of, namespace, to_host
from .._base.libraries import as_float, eagerly, full_precision, widest_float
from .._base.output import OutputDevice
from .._base.stats import Listener
from .._base.types import Array
from ._backend import Scope
from ._registry import choose_backend

_ON_HOST = np.zeros(1)
_UNTHREADED = 1 << 17  # entries of a call's arrays, under which our threads and BLAS's seldom meet


class ComputeDevice:
    """A backend and a device. ``like`` is an array there, of the widest float that it has."""

    def __init__(
        self, backend: str | None, output: OutputDevice, listener: Listener | None = None
    ) -> None:
        self.backend = choose_backend(backend, output.sample, listener)
        self.output = output
        self.like: Array = None
        if self.backend.receive is to_host:
            self.like = _ON_HOST
            self.xp = namespace(self.like)
            return
        with self.scope():
            seed = output.xp.zeros((1,), dtype=output.xp.float32, device=device_of(output.sample))
            seed = self.backend.receive(seed)
            self.xp = namespace(seed)
            self.like = self.xp.astype(seed, widest_float(seed))

    def scope(self, entries: float = math.inf) -> Scope:
        """Around all work here, on so many entries. Logs of empty bins are meant to be -inf."""
        # Beside PyTorch's spinning threads, even one small threaded product takes milliseconds.
        plain = self.like is _ON_HOST and type(self.output.sample) is np.ndarray
        if plain and entries < _UNTHREADED:
            return np.errstate(all="ignore")
        return self._scope()

    @contextlib.contextmanager
    def _scope(self) -> Iterator[None]:
        sample = self.output.sample
        exactly = full_precision(sample)
        with self.backend.scope(sample), eagerly(sample), exactly, np.errstate(all="ignore"):
            yield

    def receive(self, array: Array, widen: bool = True) -> Array:
        """One of the caller's arrays on the backend, as floats."""
        if type(array) is np.ndarray and self.like is _ON_HOST and array.dtype == _ON_HOST.dtype:
            return array
        array = np.asarray(array) if isinstance(array, np.ndarray) else array
        if type(array) is not np.ndarray:
            array = self.backend.receive(as_float(array))
        elif type(self.like) is np.ndarray:
            array = as_float(array)
        else:
            array = self._upload(as_float(array))
        return self.xp.astype(array, self.like.dtype, copy=False) if widen else array

    def _upload(self, array: np.ndarray) -> Array:
        wide = array.dtype == np.float64
        array = np.require(array, requirements=["C", "W"])
        dtype = self.like.dtype if wide else None
        return self.xp.asarray(array, dtype=dtype, device=device_of(self.like))
