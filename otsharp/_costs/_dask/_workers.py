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
from .._stacked import Each, Work


def _mapped(function: Callable[[Array], Array], value: Unchecked) -> Unchecked:
    """Each array in a nest of tuples."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(_mapped(function, part) for part in value)
    return (
        function(value) if is_array(value) and not isinstance(value, type | np.generic) else value
    )


class _Held:
    """A piece or a kernel on a worker. It travels as the way to make it from its ``source``.

    That is another one, or a chunk. With a chunk, ``make`` gets the device first.
    """

    def __init__(self, backend: str | None, make: Work, given: Unchecked, source: Array) -> None:
        self._recipe = backend, make, given, source

    def __reduce__(self) -> tuple[type, tuple[Unchecked, ...]]:
        return _Held, self._recipe

    def __sizeof__(self) -> int:
        """By which Dask sends the tasks to it, and not it to the tasks."""
        value = vars(self).get("value", self._recipe[-1])
        return int(
            getattr(value.source.values if isinstance(value, Stored) else value, "nbytes", 0)
        )

    @cached_property
    def device(self) -> ComputeDevice:
        backend, *_, source = self._recipe
        if isinstance(source, _Held):
            return source.device
        return ComputeDevice(backend, gather({"cost": source})[1])

    @cached_property
    def value(self) -> Unchecked:
        _, make, given, source = self._recipe
        first = (source.value,) if isinstance(source, _Held) else (self.device, source)
        return self._on_device(make, first, given)

    def _on_device(self, work: Work, first: Unchecked, given: Unchecked) -> Unchecked:
        device = self.device
        with device.scope(), device.backend.one_thread():  # Dask gives each core a task
            return work(*first, *_mapped(lambda x: from_host(to_host(x), device.like), given))

    def run(self, work: Work, given: Unchecked) -> Unchecked:
        return self._on_device(work, (self.value,), given)


def _hold(backend: str | None, make: Work, given: Unchecked, source: Array) -> _Held:
    held = _Held(backend, make, given, source)
    _ = held.value
    return held


def _run(work: Work, given: Unchecked, held: _Held, *blocks: Array) -> Unchecked:
    found = held.run(work, (*given, *blocks))
    with held.device.scope():
        return _mapped(to_host, found)


def _band(work: Work, given: Unchecked, held: _Held) -> Array:
    found = held.run(work, given)
    with held.device.scope():
        return held.device.output.receive(found)


def _task(function: Work, constants: Sequence[Unchecked], *inputs: Unchecked) -> Unchecked:
    """The constants are bound, so that Dask neither searches nor hashes them."""
    from dask import delayed

    return delayed(functools.partial(function, *constants), pure=False)(*inputs)


def _less(piece: Stored, offset: Array, cost_range: float) -> Stored:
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

    run, own = (
        asyncio.get_running_loop().run_in_executor,
        [x for x in jobs if x in dask_worker.data],
    )
    each = (run(dask_worker.executor, _run, work, jobs[x], dask_worker.data[x]) for x in own)
    return dict(zip(own, await asyncio.gather(*each)))


class Remote(NamedTuple):
    held: Sequence[Unchecked]  # each piece, persisted
    edges: Sequence[int]
    columns: int
    sample: Array  # an empty array of the chunks' library
    stored: float = 0.0

    @classmethod
    def of(cls, rows: Array, columns: int, backend: str | None, make: Work, each: Each) -> "Remote":
        """From a Dask array that is chunked only along its first axis."""
        from dask import persist

        chunks = rows.to_delayed().ravel()
        held = persist(*(_task(_hold, (backend, make, x), z) for x, z in zip(each, chunks)))
        return cls(held, np.cumsum([0, *rows.chunks[0]]).tolist(), columns, rows._meta)

    def derived(self, make: Work, each: Each) -> "Remote":
        """What ``make`` gives from each piece, kept in its place."""
        tasks = (_task(_hold, (None, make, own), held) for own, held in zip(each, self.held))
        return self._replace(held=sys.modules["dask"].persist(*tasks, optimize_graph=False))

    def less(self, offset: np.ndarray, cost_range: float) -> "Remote":
        return self.derived(_less, [(offset, cost_range)] * len(self.held))

    def map(self, work: Work, each: Each) -> list[Unchecked]:
        """The last argument may be lazy.

        Scheduling a task takes tens of milliseconds, and a call to all workers three. So the pieces
        that are in place are called directly. Tasks make up for any that are missing or that fail.
        """
        jobs = {held.key: own for held, own in zip(self.held, each)}
        found: dict[str, Unchecked] = {}
        lazy = bool(each[0]) and compat.is_dask_array(each[0][-1])
        if not lazy and (client := _client()):
            for reply in client.run(_run_here, work, jobs, on_error="ignore").values():
                found |= reply
        tasks = {}
        for held, own in zip(self.held, each):
            if held.key not in found:
                split = len(own) - lazy
                tasks[held.key] = _task(_run, (work, own[:split]), held, *own[split:])
        found |= zip(tasks, sys.modules["dask"].compute(*tasks.values(), optimize_graph=False))
        return [found[key] for key in jobs]

    def kernels(self, build: Work, each: Each) -> tuple[list[Array], Callable[[Work, Each], list]]:
        kernels = self.derived(build, each)
        return kernels.map(getattr, [("shift",)] * len(each)), kernels.map

    def matrix(self, work: Work, each: Each) -> Array:
        return np.concatenate(self.map(work, each), axis=1)

    def lazy_matrix(self, work: Work, each: Each, dtype: DType) -> Array:
        import dask.array as da

        meta = da.utils.meta_from_array(self.sample, 3, dtype)
        parts = zip(each, self.held, np.diff(self.edges).tolist())
        bands = (
            da.from_delayed(_task(_band, (work, own), held), (1, height, self.columns), meta=meta)
            for own, held, height in parts
        )
        return da.concatenate([*bands], axis=1)

    def take(self, *items: np.ndarray) -> Unchecked:
        raise TypeError("There is one problem, so its cost takes no items.")
