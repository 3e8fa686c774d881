"""Lazy results for Dask arrays: one task for each chunk of the batch, unless a cost is spread."""

import functools
import math
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import cast

import dask
import dask.array as da
import numpy as np

from .._backends import choose_backend, requested_backend
from .._base.arrays import namespace
from .._base.libraries import Loose, snapshot
from .._base.output import OutputDevice, gather, mixed_libraries
from .._base.types import Array, DType
from .._base.warnings import ConvergenceWarning, collecting
from .._costs import Operand, chunked_operand
from .._engine import Call
from .._inputs import MOVED, REG, Arguments, Layout, can_spread, layout_of


def _forward(message: str) -> None:
    """Warn here, and on the clients too if this is a cluster's worker."""
    getattr(sys.modules.get("distributed"), "warn", warnings.warn)(message, ConvergenceWarning)


def _solve_chunk(call: Call, bare: Arguments, keys: list[Operand], *chunks: Array) -> list[Array]:
    output = gather({key.name: chunk for key, chunk in zip(keys, chunks)})[1]
    backend = choose_backend(call.options.backend, output.sample)
    # Dask gives each core a task of its own.
    with backend.one_thread(), collecting() as messages:
        try:
            results = call.compute(bare._replace(arrays=dict(zip(keys, chunks))))
        except ValueError as error:
            error.add_note("Places along batch axes count from the start of one Dask chunk.")
            raise
    for message in messages:
        _forward(message)
    return results


def _pick(
    index: int, core: tuple[int, ...], depth: int, dtype: DType, results: list[Array]
) -> Array:
    result = results[index]
    own = result.shape[: result.ndim - len(core)]
    return result.astype(dtype, copy=False).reshape((1,) * (depth - len(own)) + own + core)


def _home(call: Call, arrays: Mapping[str, Array]) -> OutputDevice:
    if call.init is not None or call.options.progress:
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
    return gather({name: x for name, x in samples.items() if name not in (REG.name, MOVED.name)})[1]


def _labels(stem: str, count: int) -> tuple[str, ...]:
    return tuple(f"{stem}{k}" for k in range(count))


def _operand(key: Operand, array: Array, layout: Layout) -> tuple[Array, tuple[str, ...] | None]:
    """An argument of `da.blockwise`, and the labels of its axes."""
    own, core = layout.batches[key], layout.cores[key]
    if not isinstance(array, da.Array):
        array = snapshot(np.asarray(array) if type(array) is Loose else array)
        if not own:
            # One key in the graph, so that each worker fetches it once.
            return dask.delayed(array, traverse=False), None
        array = da.from_array(array, name=False)
    array = array.rechunk(dict.fromkeys(range(len(own), array.ndim), -1))
    batch = _labels("batch", len(layout.batch))
    return array, batch[len(batch) - len(own) :] + _labels(key.name, len(core))


def _is_spread(call: Call, arguments: Arguments) -> bool:
    """Whether to solve it now, across the workers. A small problem is quicker as one task."""
    if not can_spread(arguments):
        return False
    rows = arguments.arrays[cast(Operand, chunked_operand(arguments.kind, arguments.arrays))]
    least = choose_backend("array-api", None).policy.spread_from
    large = rows.numblocks[0] > 1 and math.prod(layout_of(arguments).bins) >= least
    return large or call.init is not None or call.options.progress


def _as_lazy(result: Array, sample: Array) -> Array:
    if isinstance(result, da.Array):
        return result
    lazy = da.from_array(np.asarray(result), -1, name=False)
    return lazy.map_blocks(
        functools.partial(np.asarray, like=sample),
        meta=da.utils.meta_from_array(sample, lazy.ndim, lazy.dtype),
    )


def run(call: Call, arguments: Arguments) -> Sequence[Array]:
    if _is_spread(call, arguments):
        found = call.compute(arguments)
        sample = next(x._meta for x in arguments.arrays.values() if isinstance(x, da.Array))
        return found if call.frozen else [_as_lazy(x, sample) for x in found]
    arrays, options = arguments.arrays, call.options
    _, dtype, rounding = _home(call, {key.name: array for key, array in arrays.items()})
    layout = layout_of(arguments)
    backend = requested_backend(options.backend)
    call = call._replace(options=options._replace(tol=options.tol_for(rounding), backend=backend))
    depth = len(layout.batch)
    sample = next(x for x in arrays.values() if isinstance(x, da.Array))
    axes = _labels("batch", depth)
    solved = da.blockwise(
        functools.partial(_solve_chunk, call, arguments._replace(arrays={}), list(arrays)),
        axes,
        *(part for key, array in arrays.items() for part in _operand(key, array, layout)),
        concatenate=True,
        meta=np.empty((0,) * depth, object),
        token="otsharp",
    )
    outputs = []
    keys = *[None] * len(call.field.shapes(layout)), *call.wrt
    for index, (key, shape) in enumerate(zip(keys, call.shapes(layout))):
        own = layout.batches[key] if key else layout.batch
        core = shape[len(own) :]
        summed = layout.broadcast_axes(key) if key else ()
        new = dict(zip(_labels("out", len(core)), core))
        output = da.blockwise(
            functools.partial(_pick, index, core, depth, dtype),
            (*axes, *new),
            solved,
            axes,
            new_axes=new,
            adjust_chunks={axes[k]: 1 for k in summed},
            meta=da.utils.meta_from_array(sample, depth + len(core), dtype),
            token=f"otsharp-{key.name if key else 'result'}",
        )
        outputs.append((output.sum(summed) if summed else output).reshape(shape))
    return outputs
