"""Which axes of the arguments are batch axes, and which are bins. No value is read here."""

import functools
import itertools
import math
from typing import NamedTuple, cast

import numpy as np

from .._base.libraries import Axis, Loose
from .._base.types import SIDES, Pair, Shape, Side
from .._costs import COST, Kind, Operand, Shapes
from ._arguments import MOVED, STACKS, UNKNOWN, Arguments
from ._labels import Labelled, batch_roles, check_labels


class Layout(NamedTuple):
    kind: Kind
    masses: Pair[Operand]
    batch: Shape
    batches: Shapes  # each operand's own batch axes
    cores: Shapes  # and the axes after them
    labels: Labelled
    items: int  # of the batch
    entries: int  # of all its costs as tables, and of its arrays
    bins: Pair[int]

    @property
    def solved_bins(self) -> Pair[int]:
        """A partial problem is solved with one more on each side."""
        return self.bins.map(lambda size: size + (MOVED in self.batches))

    def shape(self, operand: Operand) -> Shape:
        return self.batches[operand] + self.cores[operand]

    def node_core(self, operand: Operand) -> Shape:
        """An operand's core as two axes, as a formula has it."""
        core = self.kind.explicit_core(operand, self.cores[operand])
        return (math.prod(core), 1) if operand.side or len(core) < 2 else core

    def padded(self, operand: Operand) -> Shape:
        """An operand's batch axes, with as many as the batch has."""
        own = self.batches[operand]
        return (1,) * (len(self.batch) - len(own)) + own

    def broadcast_axes(self, operand: Operand) -> Shape:
        return tuple(k for k, size in enumerate(self.padded(operand)) if size != self.batch[k])

    def require_stack(self, operand: Operand, who: str) -> None:
        """Of one histogram a row, under one cost."""
        if len(self.batches[operand]) != 1:
            name = operand.name
            shape = self.shape(operand)
            raise ValueError(f"{name} must be a stack with one histogram a row, got {shape}.")
        for key in self.kind.roles:
            if axes := self.batches[key]:
                raise ValueError(f"{who} takes one cost, but {key.name} has the batch axes {axes}.")

    def sources(self, own: Shape, items: np.ndarray) -> np.ndarray:
        """For each item of the batch, the item that it reads of an array with ``own`` axes."""
        if math.prod(own) == 1:
            return np.zeros_like(items)
        if math.prod(own) == self.items:
            return items
        places = np.unravel_index(items, self.batch)[len(self.batch) - len(own) :]
        return np.ravel_multi_index(places, own, mode="clip")


def fitted(name: str, own: Shape, batch: Shape) -> Shape:
    if len(own) > len(batch) or any(k not in (1, size) for k, size in zip(own[::-1], batch[::-1])):
        raise ValueError(f"{name} has the batch axes {own}, which do not broadcast to {batch}.")
    return own


def bins_of(name: str, shape: Shape, kind: Kind, side: Side, size: int) -> Shape:
    """The axes of a histogram that are its bins."""
    for form in kind.forms(size):
        if shape[-len(form) :] == form:
            return form
    raise ValueError(f"{name} has shape {shape}, {kind.misfit(side, size)}.")


def _broadcast(*shapes: Shape) -> Shape:
    """NumPy's would turn a compiler's symbolic sizes into constants."""
    found = []
    for sizes in itertools.zip_longest(*(shape[::-1] for shape in shapes), fillvalue=1):
        first, *others = [size for size in sizes if size != 1] or [1]
        if any(size != first for size in others):
            raise ValueError
        found.append(first)
    return tuple(found[::-1])


@functools.lru_cache(256)
def _unlabelled(
    kind: Kind, masses: Pair[Operand], listed: tuple[tuple[Operand, Shape], ...]
) -> Layout:
    """It depends only on the shapes, so a program's repeated calls work it out once."""
    shapes = dict(listed)
    cores = dict(kind.cores(shapes))
    bins = kind.bins(cores)
    for key, side, size in zip(masses, SIDES, bins):
        if key in shapes:
            cores[key] = bins_of(key.name, shapes[key], kind, side, size)
    for key, other, size in zip(masses, masses[::-1], bins):
        cores.setdefault(key, cores.get(other, (size,)) if kind.one_space else (size,))
    fixed = ((key, x) for key, x in shapes.items() if key.depth is not None)
    cores |= {key: x[len(x) - cast(int, key.depth) :] for key, x in fixed}
    given = (key for key in cores if key != COST or key in kind.roles)
    batches = {key: shapes.get(key, ())[: -len(cores[key]) or None] for key in given}
    batch = batches[COST] = batches.get(COST, ())
    try:
        if any(batches.values()):
            batch = _broadcast(*batches.values())
            own = [COST] if COST in kind.roles else kind.roles
            batches[COST] = _broadcast(*(batches[key] for key in own))
    except ValueError:
        each = ", ".join(f"{key.name} {batches[key]}" for key in shapes)
        raise ValueError(f"The batch axes do not broadcast: {each}.") from None
    items = math.prod(batch)
    entries = items * math.prod(cores[COST]) + sum(map(math.prod, shapes.values()))
    return Layout(kind, masses, batch, batches, cores, {}, items, entries, bins)


def layout_of(arguments: Arguments) -> Layout:
    kind, masses, arrays, *_ = arguments
    shapes = tuple([(key, tuple(x.shape)) for key, x in arrays.items()])
    try:
        layout = _unlabelled(kind, masses, shapes)
    except TypeError:  # symbolic sizes have no hash, and nor have some kinds
        layout = _unlabelled.__wrapped__(kind, masses, shapes)
    cores, batches = layout.cores, layout.batches
    labels = {}
    for key, array in arrays.items():
        if type(array) is Loose and key.depth is None and (axes := array.axes):
            roles = kind.bin_roles(key.side, cores[key]) if key.side else kind.roles[key]
            labels[key.name] = dict(zip([*batch_roles(len(batches[key])), *roles], axes))
    if labels:
        # A barycenter's bins are its inputs', so the inputs' axis may be named after either side.
        inputs = masses.rows == UNKNOWN and labels.get(masses.columns.name, {}).get("columns")
        check_labels(labels | ({"": {"rows": inputs._replace(labels=None)}} if inputs else {}))
    return layout._replace(labels=labels) if labels else layout


def crossed(arguments: Arguments) -> Arguments:
    """The arguments of `pairwise`, with an axis added to ``A`` so that broadcasting pairs them."""
    for key in STACKS:
        if key not in (arrays := arguments.arrays):
            raise TypeError(f"{key.name} must be a stack of histograms, got None.")
        # Indexing drops the labels, which are compared later.
        kept = ((k, x) for k, x in arrays.items() if k == key or not k.side)
        alone = {k: x[...] if type(x) is Loose else x for k, x in kept}
        layout_of(arguments._replace(arrays=alone)).require_stack(key, "pairwise")
    first = arrays[STACKS.rows][:, None, ...]
    if type(first) is Loose and (axes := arrays[STACKS.rows].axes):
        first.axes = axes[0], Axis(), *axes[1:]
    return arguments._replace(arrays={**arrays, STACKS.rows: first})
