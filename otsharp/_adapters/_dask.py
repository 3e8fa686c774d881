"""Lazy results for Dask arrays: one task for each chunk of the batch."""

import functools
import math
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import dask
import dask.array as da
import numpy as np

from .. import _backends
from .._arrays import namespace
from .._call import Call, compute
from .._convergence import ConvergenceWarning, collecting
from .._geometry import without_arrays
from .._layout import Layout
from .._libraries import Loose, gather, mixed_libraries, snapshot


def _forward(message: str) -> None:
    """Warn here, and on the clients too if this is a cluster's worker."""
    getattr(sys.modules.get("distributed"), "warn", warnings.warn)(message, ConvergenceWarning)


def _solve_chunk(call: Call, cost: Any, names: list[str], *chunks: Any) -> list[Any]:
    arrays = dict(zip(names, chunks))
    backend = _backends.choose(call.backend, gather(arrays)[1].sample)
    # Dask gives each core a task of its own.
    with backend.one_thread(), collecting() as messages:
        try:
            results = compute(call, cost, arrays)
        except ValueError as error:
            error.add_note("Places along batch axes count from the start of one Dask chunk.")
            raise
    for message in messages:
        _forward(message)
    return results if call.wrt else [results]


def _pick(index: int, core: tuple[int, ...], depth: int, dtype: Any, results: list[Any]) -> Any:
    result = results[index]
    own = result.shape[: result.ndim - len(core)]
    return result.astype(dtype, copy=False).reshape((1,) * (depth - len(own)) + own + core)


def _check(call: Call, arrays: Mapping[str, Any]) -> Any:
    """The dtype of the results."""
    if call.init is not None or call.progress:
        raise ValueError(
            "init and progress do not apply to Dask arrays, whose work is done later. Leave them "
            "out, and watch it with Dask's own progress bar."
        )
    lazy = next(name for name, array in arrays.items() if isinstance(array, da.Array))
    samples = {}
    for name, array in arrays.items():
        if any(map(math.isnan, array.shape)):
            raise ValueError(f"{name} has chunks of unknown size. Call `.compute_chunk_sizes()`.")
        samples[name] = da.utils.meta_from_array(array) if isinstance(array, da.Array) else array
    for name, sample in samples.items():
        plain = np.asarray(sample) if isinstance(sample, np.ndarray) else sample
        if type(sample) is not Loose and namespace(plain) is not namespace(samples[lazy]):
            raise mixed_libraries(lazy, arrays[lazy], name, plain)
    return gather(samples)[1].dtype


def _labels(stem: str, count: int) -> tuple[str, ...]:
    return tuple(f"{stem}{k}" for k in range(count))


def _operand(name: str, array: Any, layout: Layout) -> tuple[Any, tuple[Any, ...] | None]:
    """An argument of `da.blockwise`, and the labels of its axes."""
    own, core = layout.batches[name], layout.cores[name]
    if not isinstance(array, da.Array):
        array = snapshot(np.asarray(array) if type(array) is Loose else array)
        if not own:
            # One key in the graph, so that each worker fetches it once.
            return dask.delayed(array, traverse=False), None
        array = da.from_array(array, name=False)
    array = array.rechunk(dict.fromkeys(range(len(own), array.ndim), -1))
    batch = _labels("batch", len(layout.batch))
    return array, batch[len(batch) - len(own) :] + _labels(name, len(core))


def run(call: Call, cost: Any, arrays: Mapping[str, Any]) -> Any:
    dtype = _check(call, arrays)
    layout = call.layout(cost, arrays)
    call = call.returning(8 * dtype.itemsize)._replace(backend=_backends.requested(call.backend))
    depth, sample = len(layout.batch), next(x for x in arrays.values() if isinstance(x, da.Array))
    axes = _labels("batch", depth)
    solved = da.blockwise(
        functools.partial(_solve_chunk, call, without_arrays(cost), list(arrays)),
        axes,
        *(part for name, array in arrays.items() for part in _operand(name, array, layout)),
        concatenate=True,
        meta=np.empty((0,) * depth, object),
        token="otsharp",
    )
    outputs = []
    for index, (name, shape) in enumerate(zip(("result", *call.wrt), call.shapes(layout))):
        own = layout.batch if name == "result" else layout.batch_of(name)
        core, summed = shape[len(own) :], () if name == "result" else layout.broadcast_axes(name)
        new = dict(zip(_labels("out", len(core)), core))
        output = da.blockwise(
            functools.partial(_pick, index, core, depth, dtype),
            (*axes, *new),
            solved,
            axes,
            new_axes=new,
            adjust_chunks={axes[k]: 1 for k in summed},
            meta=da.utils.meta_from_array(sample, depth + len(core), dtype),
            token=f"otsharp-{name}",
        )
        outputs.append((output.sum(summed) if summed else output).reshape(shape))
    return outputs if call.wrt else outputs[0]
