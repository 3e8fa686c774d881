"""The `Pieces` that Dask's workers hold. Dask places them, and makes again any that are lost."""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

import array_api_compat as compat
import numpy as np

from ..._backends import ComputeDevice
from ..._base.arrays import from_host, to_host
from ..._base.caching import cached_property
from ..._base.libraries import is_array
from ..._base.memory import available_bytes
from ..._base.output import gather
from ..._base.types import Array, DType, Unchecked
from .._matrix import Stored
from .._stacked import Arguments, Mapper, Work


def _map_arrays(function: Callable[[Array], Array], value: Unchecked) -> Unchecked:
    """Apply the function to each array in a nest of tuples, named or not."""
    if isinstance(value, tuple):
        make_tuple = getattr(value, "_make", tuple)
        return make_tuple(_map_arrays(function, part) for part in value)
    if is_array(value) and not isinstance(value, type | np.generic):
        return function(value)
    return value


class _Resident:
    """A piece or a kernel on a worker. It travels as the way to make it from its ``source``.

    That is another one, or a chunk. With a chunk, ``make`` gets the device first.
    """

    def __init__(
        self, backend: str | None, make: Work, arguments: Unchecked, source: Array
    ) -> None:
        self._backend = backend
        self._make = make
        self._arguments = arguments
        self._source = source

    def __reduce__(self) -> tuple[type, tuple[Unchecked, ...]]:
        return _Resident, (self._backend, self._make, self._arguments, self._source)

    def __sizeof__(self) -> int:
        """By which Dask sends the tasks to it, and not it to the tasks."""
        value = vars(self).get("value", self._source)
        if isinstance(value, Stored):
            value = value.source.values
        return int(getattr(value, "nbytes", 0))

    @cached_property
    def device(self) -> ComputeDevice:
        if isinstance(self._source, _Resident):
            return self._source.device
        _, output = gather({"cost": self._source})
        return ComputeDevice(self._backend, output)

    @cached_property
    def value(self) -> Unchecked:
        source = self._source
        inputs = (source.value,) if isinstance(source, _Resident) else (self.device, source)
        return self._on_device(self._make, inputs, self._arguments)

    def _on_device(self, work: Work, inputs: Unchecked, arguments: Unchecked) -> Unchecked:
        """The ``inputs`` are here already, and the ``arguments`` are brought to the device."""
        device = self.device
        with device.scope(), device.backend.one_thread():  # Dask gives each core a task
            arguments = _map_arrays(lambda x: from_host(to_host(x), device.like), arguments)
            return work(*inputs, *arguments)

    def run(self, work: Work, arguments: Unchecked) -> Unchecked:
        return self._on_device(work, (self.value,), arguments)


def _make_resident(
    backend: str | None, make: Work, arguments: Unchecked, source: Array
) -> _Resident:
    held = _Resident(backend, make, arguments, source)
    _ = held.value  # so that it is made now, in this task
    return held


def _run(work: Work, arguments: Unchecked, held: _Resident, *blocks: Array) -> Unchecked:
    result = held.run(work, (*arguments, *blocks))
    with held.device.scope():
        return _map_arrays(to_host, result)


def _band(work: Work, arguments: Unchecked, held: _Resident) -> Array:
    result = held.run(work, arguments)
    with held.device.scope():
        return held.device.output.receive(result)


def _task(function: Work, constants: Sequence[Unchecked], *inputs: Unchecked) -> Unchecked:
    """The constants are bound, so that Dask neither searches nor hashes them."""
    from dask import delayed

    return delayed(functools.partial(function, *constants), pure=False)(*inputs)


def _with_offset(piece: Stored, offset: Array, cost_range: float) -> Stored:
    return Stored(piece.backend, piece.source._replace(offset=offset), cost_range)


def _memory_limit(dask_worker: Unchecked) -> float:
    return dask_worker.memory_manager.memory_limit or available_bytes()


def _client() -> Unchecked:
    """That of a cluster, or None under one of Dask's local schedulers."""
    return getattr(sys.modules["dask"].base.get_scheduler(), "__self__", None)


def memory_of_workers() -> float:
    """All that they may use together."""
    return sum(_client().run(_memory_limit).values()) if _client() else available_bytes()


async def _run_here(work: Work, jobs: dict, dask_worker: Unchecked) -> dict:
    """On the worker's own threads, for the pieces that it has."""
    import asyncio

    loop = asyncio.get_running_loop()
    keys = [key for key in jobs if key in dask_worker.data]
    calls = [
        loop.run_in_executor(dask_worker.executor, _run, work, jobs[key], dask_worker.data[key])
        for key in keys
    ]
    return dict(zip(keys, await asyncio.gather(*calls)))


class Remote(NamedTuple):
    """The `Pieces` of one problem, one for each chunk of rows."""

    held: Sequence[Unchecked]  # each piece, persisted
    edges: Sequence[int]
    columns: int
    sample: Array  # an empty array of the chunks' library
    stored: float = 0.0

    @classmethod
    def of(
        cls, rows: Array, columns: int, backend: str | None, make: Work, each: Arguments
    ) -> "Remote":
        """From a Dask array that is chunked only along its first axis."""
        from dask import persist

        chunks = rows.to_delayed().ravel()
        tasks = [
            _task(_make_resident, (backend, make, arguments), chunk)
            for arguments, chunk in zip(each, chunks)
        ]
        edges = np.cumsum([0, *rows.chunks[0]]).tolist()
        return cls(held=persist(*tasks), edges=edges, columns=columns, sample=rows._meta)

    def derived(self, make: Work, each: Arguments) -> "Remote":
        """What ``make`` gives from each piece, kept in its place."""
        tasks = (
            _task(_make_resident, (None, make, arguments), held)
            for arguments, held in zip(each, self.held)
        )
        return self._replace(held=sys.modules["dask"].persist(*tasks, optimize_graph=False))

    def with_offset(self, offset: np.ndarray, cost_range: float) -> "Remote":
        return self.derived(_with_offset, [(offset, cost_range)] * len(self.held))

    def map(self, work: Work, each: Arguments) -> list[Unchecked]:
        """The last argument may be lazy.

        Scheduling a task takes tens of milliseconds, and a call to all workers three. So the pieces
        that are in place are called directly. Tasks make up for any that are missing or that fail.
        """
        jobs = {held.key: arguments for held, arguments in zip(self.held, each)}
        results: dict[str, Unchecked] = {}
        last_is_lazy = len(each[0]) > 0 and compat.is_dask_array(each[0][-1])
        client = None if last_is_lazy else _client()
        if client:
            for reply in client.run(_run_here, work, jobs, on_error="ignore").values():
                results.update(reply)
        tasks = {}
        for held, arguments in zip(self.held, each):
            if held.key in results:
                continue
            if last_is_lazy:
                tasks[held.key] = _task(_run, (work, arguments[:-1]), held, arguments[-1])
            else:
                tasks[held.key] = _task(_run, (work, arguments), held)
        values = sys.modules["dask"].compute(*tasks.values(), optimize_graph=False)
        results.update(zip(tasks, values))
        return [results[key] for key in jobs]

    def kernels(self, build: Work, each: Arguments) -> tuple[list[Array], Mapper]:
        kernels = self.derived(build, each)
        return kernels.map(getattr, [("shift",)] * len(each)), kernels.map

    def matrix(self, work: Work, each: Arguments) -> Array:
        return np.concatenate(self.map(work, each), axis=1)

    def lazy_matrix(self, work: Work, each: Arguments, dtype: DType) -> Array:
        import dask.array as da

        meta = da.utils.meta_from_array(self.sample, 3, dtype)
        bands = []
        for arguments, held, height in zip(each, self.held, np.diff(self.edges).tolist()):
            task = _task(_band, (work, arguments), held)
            bands.append(da.from_delayed(task, shape=(1, height, self.columns), meta=meta))
        return da.concatenate(bands, axis=1)

    def take(self, *items: np.ndarray) -> Unchecked:
        raise TypeError("There is one problem, so its cost takes no items.")
