"""Run an operation chunk by chunk, so that memory is bounded whatever the batch's size."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from .._backends import ComputeDevice, in_turn
from .._base.arrays import full, namespace, precision, take, to_host
from .._base.progress import progress_bar
from .._base.types import Array
from .._inputs import (
    Arguments,
    Batch,
    Call,
    Chunk,
    Inputs,
    Layout,
    Method,
    footprint_of,
    layout_of,
    prepare,
)
from ._op import Dtype, Name, Op, Result, Results

_Inputs = TypeVar("_Inputs", bound=Inputs)
_WINDOW = 32  # chunks whose items are sorted together, and whose results are held at once
_VECTORS = 30  # per bin: what the solver keeps beside the kernel
_SHARED = 16  # items, from which a shared cost can use matrix products
_ONLY_ITEM = np.zeros(1, int)


class BatchedOp(Op, Generic[_Inputs]):
    """An operation whose items are independent. Its steps run within the device's scope."""

    @abstractmethod
    def shapes(self, layout: Layout, method: Method) -> Mapping[Name, Result]:
        """Its `results`."""

    @abstractmethod
    def check(self, call: Call) -> _Inputs:
        """Refuse all that is wrong, before any work."""

    @abstractmethod
    def compute(self, inputs: _Inputs, shapes: Mapping[Name, Result], bar: Any) -> Results:
        """On the device, as `in_chunks` gives them. ``bar`` is a progress bar, or None."""

    def results(self, arguments: Arguments) -> Mapping[Name, Result]:
        return self.shapes(layout_of(arguments), arguments.options.method)

    def run(self, arguments: Arguments) -> Results:
        call = prepare(arguments)
        layout = call.spec.layout
        with call.device.scope(layout.entries):
            inputs = self.check(call)
            shapes = self.shapes(layout, call.spec.method)
            if not call.options.progress:
                return deliver(call.device, shapes, self.compute(inputs, shapes, None))
            with progress_bar(True, layout.items, "problem") as bar:
                return deliver(call.device, shapes, self.compute(inputs, shapes, bar))


def deliver(device: ComputeDevice, shapes: Mapping[Name, Result], computed: Results) -> Results:
    """In the caller's library, dtype and shapes. A result with no shape here is left as it is."""
    for name, (shape, dtype, _) in shapes.items():
        if dtype is Dtype.RAW:
            computed[name] = namespace(computed[name]).reshape(computed[name], shape)
        else:
            computed[name] = device.output.restore(computed[name], shape, dtype is Dtype.WIDE)
    return computed


@dataclass(frozen=True)
class Chunking:
    """How a batch is cut."""

    inputs: Inputs
    footprint: int  # the entries that one item stores
    by_supports: bool = True  # whether items with about as many bins should go together
    together: int = 0  # if so many items in a row must be one chunk

    @property
    def size(self) -> int:
        """The most items of a chunk."""
        budget = self.inputs.device.backend.policy.chunk_entries
        each = self.footprint + _VECTORS * sum(self.inputs.layout.bins)
        return max(budget // each, min(_SHARED, 8 * budget // each), 1)

    @property
    def run_all(self) -> Callable[..., list[Any]]:
        """Threads go across chunks of small items, and across the rows of large ones."""
        backend = self.inputs.device.backend
        return backend.run_all if self.footprint <= backend.policy.chunk_entries // 2 else in_turn

    def windows(self) -> Iterator[list[np.ndarray]]:
        """The items of each chunk, a few chunks at a time."""
        layout, size = self.inputs.layout, self.size
        if self.together:
            yield from ([items] for items in np.arange(layout.items).reshape(-1, self.together))
            return
        if layout.items <= size:
            yield [np.arange(layout.items)]
            return
        span = size if self.run_all is in_turn else size * _WINDOW
        widths = [(_live_bins(side.shares), side.batch) for side in self.inputs.masses]
        for first in range(0, layout.items, span):
            items = np.arange(first, min(first + span, layout.items))
            count = math.ceil(len(items) / size)
            if count > 1:  # as many for each thread
                count = min(count + -count % self.inputs.device.backend.width(), len(items))
            n, m = (width[layout.sources(own, items)] for width, own in widths)
            if self.by_supports and (np.ptp(n) or np.ptp(m)):
                yield [items[np.sort(chunk)] for chunk in _alike(n, m, count)]
            else:
                yield np.array_split(items, count)


def chunking_of(batch: Batch, together: int = 0) -> Chunking:
    by_supports = batch.spec.method.pads_supports(batch.costs.cost)
    return Chunking(batch, footprint_of(batch), by_supports, together)


def _live_bins(shares: Array) -> np.ndarray:
    xp = namespace(shares)
    return to_host(xp.sum(xp.astype(shares > precision(shares).negligible, shares.dtype), axis=1))


def _alike(n: np.ndarray, m: np.ndarray, count: int) -> list[np.ndarray]:
    """A chunk is padded to its widest supports. So sort into bands by n, and each band by m."""
    pieces = np.array_split(np.argsort(-n, kind="stable"), count)
    across = round(count**0.5)
    chunks = []
    for first in range(0, count, across):
        band = pieces[first : first + across]
        items = np.concatenate(band)
        chunks += np.array_split(items[np.argsort(-m[items], kind="stable")], len(band))
    return chunks


def _by_reg(inputs: Inputs, chunks: list[np.ndarray]) -> list[np.ndarray]:
    """The items of one chunk must share their reg."""
    if inputs.regs is None:
        return chunks
    split = []
    for items in chunks:
        regs = inputs.regs.ravel()[inputs.layout.sources(inputs.regs.shape, items)]
        split += [items[regs == reg] for reg in np.unique(regs)]
    return split


def _by_source(values: Array, sources: np.ndarray) -> dict[int, Array]:
    """The sum of the rows that have each source."""
    if values.shape[0] == 1:
        return {int(sources[0]): values[0, ...]}
    xp = namespace(values)
    return {
        int(source): xp.sum(take(values, np.flatnonzero(sources == source)), axis=0)
        for source in np.unique(sources)
    }


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else namespace(parts[0]).concat(parts)


def _of_no_items(device: ComputeDevice, result: Result) -> Array:
    dtype = {Dtype.BOOL: bool, Dtype.INT: int}.get(result.dtype)
    return np.zeros(result.shape, dtype) if dtype else full(result.shape, 0.0, device.like)


def in_chunks(
    inputs: _Inputs,
    chunking: Callable[[_Inputs], Chunking],
    compute: Callable[[Chunk[_Inputs]], Results],
    shapes: Mapping[Name, Result],
    bar: Any = None,
) -> Results:
    """Join what ``compute`` gives for each chunk, which has a row for each of its items.

    A gradient in an operand that items share is added up as they come, which bounds the memory.
    """
    layout = inputs.spec.layout
    if layout.items == 1 and bar is None:
        return compute(Chunk(inputs, _ONLY_ITEM))
    if layout.items == 0:
        return {name: _of_no_items(inputs.device, result) for name, result in shapes.items()}
    shared = {
        name: result.summed_to
        for name, result in shapes.items()
        if result.summed_to is not None and math.prod(result.summed_to) < layout.items
    }

    def compute_and_sum(items: np.ndarray) -> Results:
        with np.errstate(all="ignore"):  # which a thread does not inherit
            results = compute(Chunk(inputs, items))
            for name, own in shared.items():
                results[name] = _by_source(results[name], layout.sources(own, items))
        if bar is not None:
            bar.update(len(items))
        return results

    cut = chunking(inputs)
    stacks: dict[Name, list[Array]] = {}
    sums: dict[Name, dict[int, Array]] = {name: {} for name in shared}
    for window in cut.windows():
        chunks = _by_reg(inputs, window)
        each = cut.run_all(compute_and_sum, chunks)
        for name in [*each[0]]:
            parts = [results.pop(name) for results in each]
            if name in shared:
                _add_up(sums[name], parts)
            else:
                stack = _joined(parts)
                if len(chunks) > 1:
                    stack = take(stack, np.argsort(np.concatenate(chunks)))
                stacks.setdefault(name, []).append(stack)
    for name, totals in sums.items():
        stacks[name] = [totals[source][None, ...] for source in sorted(totals)]
    return {name: _joined(stacks.pop(name)) for name in [*stacks]}


def _add_up(totals: dict[int, Array], parts: list[dict[int, Array]]) -> None:
    for part in parts:
        for source, value in part.items():
            totals[source] = totals[source] + value if source in totals else value
