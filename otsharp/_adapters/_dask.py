"""Lazy results for Dask arrays: one task for each chunk of the batch, unless a cost is spread."""

import functools
import math
import sys
import warnings
from collections.abc import Mapping

import dask
import dask.array as da
import numpy as np

from .._backends import choose_backend, requested_backend
from .._base.arrays import namespace
from .._base.libraries import Loose, snapshot
from .._base.output import OutputDevice, gather, mixed_libraries
from .._base.types import Array, DType, Shape
from .._base.warnings import ConvergenceWarning, collecting
from .._costs import Operand, chunked_operand
from .._inputs import MOVED, REG, SOLUTION, STATES, Arguments, Layout, can_spread, layout_of
from .._ops import Dtype, Name, Op, Result, Results


def _forward(message: str) -> None:
    """Warn here, and on the clients too if this is a cluster's worker."""
    getattr(sys.modules.get("distributed"), "warn", warnings.warn)(message, ConvergenceWarning)


def _solve_chunk(op: Op, bare: Arguments, keys: list[Operand], *chunks: Array) -> Results:
    output = gather({key.name: chunk for key, chunk in zip(keys, chunks)})[1]
    backend = choose_backend(bare.options.backend, output.sample)
    # Dask gives each core a task of its own.
    with backend.one_thread(), collecting() as messages:
        try:
            results = op.run(bare.with_arrays(dict(zip(keys, chunks))))
        except ValueError as error:
            error.add_note("Places along batch axes count from the start of one Dask chunk.")
            raise
    for message in messages:
        _forward(message)
    return results


def _pick(name: Name, core: Shape, depth: int, dtype: DType, results: Results) -> Array:
    result = results[name]
    own = result.shape[: result.ndim - len(core)]
    return result.astype(dtype, copy=False).reshape((1,) * (depth - len(own)) + own + core)


def _is_immediate(arguments: Arguments) -> bool:
    """Whether the call asks for something that work at a later time cannot give."""
    return arguments.options.progress or any(key in arguments.arrays for key in STATES)


def _home(arrays: Mapping[str, Array]) -> OutputDevice:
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


def _is_spread(arguments: Arguments) -> bool:
    """Whether to solve it now, across the workers. A small problem is quicker as one task."""
    key = chunked_operand(arguments.kind, arguments.arrays)
    if key is None or not can_spread(arguments):
        return False
    least = choose_backend("array-api", None).policy.spread_from
    has_chunks = arguments.arrays[key].numblocks[0] > 1
    return (has_chunks and math.prod(layout_of(arguments).bins) >= least) or _is_immediate(
        arguments
    )


def _as_lazy(result: Array, sample: Array) -> Array:
    if isinstance(result, da.Array):
        return result
    lazy = da.from_array(np.asarray(result), -1, name=False)
    return lazy.map_blocks(
        functools.partial(np.asarray, like=sample),
        meta=da.utils.meta_from_array(sample, lazy.ndim, lazy.dtype),
    )


def _lazy_result(
    solved: Array, name: Name, result: Result, layout: Layout, dtype: DType, sample: Array
) -> Array:
    """One result, out of the array that has each task's `Results` as an element."""
    depth = len(layout.batch)
    axes = _labels("batch", depth)
    core = result.shape[depth if result.summed_to is None else len(result.summed_to) :]
    shared_axes = layout.broadcast_axes(name) if isinstance(name, Operand) else ()
    new_axes = dict(zip(_labels("out", len(core)), core))
    wide = np.promote_types(dtype, np.float32)
    dtype = {Dtype.WIDE: wide, Dtype.BOOL: bool, Dtype.INT: np.int64}.get(result.dtype, dtype)
    parts = da.blockwise(
        functools.partial(_pick, name, core, depth, dtype),
        (*axes, *new_axes),
        solved,
        axes,
        new_axes=new_axes,
        adjust_chunks={axes[k]: 1 for k in shared_axes},
        meta=da.utils.meta_from_array(sample, depth + len(core), dtype),
        token=f"otsharp-{name.name if isinstance(name, Operand) else 'result'}",
    )
    return (parts.sum(shared_axes) if shared_axes else parts).reshape(result.shape)


def run(op: Op, arguments: Arguments) -> Results:
    arrays, options = arguments.arrays, arguments.options
    sample = next(array for array in arrays.values() if isinstance(array, da.Array))
    if _is_spread(arguments):
        results = op.run(arguments)
        if SOLUTION in arrays:  # whose fields are not lazy, unless they are tables
            return results
        return {name: _as_lazy(result, sample._meta) for name, result in results.items()}
    if _is_immediate(arguments):
        raise ValueError(
            "init and progress do not apply to Dask arrays, whose work is done later. Leave them "
            "out, and watch it with Dask's own progress bar."
        )

    output = _home({key.name: array for key, array in arrays.items()})
    layout = layout_of(arguments)
    bare = arguments.with_arrays({}).with_options(
        tol=options.method.tol(options.tol, output.rounding),
        backend=requested_backend(options.backend),
    )
    solved = da.blockwise(
        functools.partial(_solve_chunk, op, bare, list(arrays)),
        _labels("batch", len(layout.batch)),
        *(part for key, array in arrays.items() for part in _operand(key, array, layout)),
        concatenate=True,
        meta=np.empty((0,) * len(layout.batch), object),
        token="otsharp",
    )
    return {
        name: _lazy_result(solved, name, result, layout, output.dtype, sample)
        for name, result in op.results(arguments).items()
    }
