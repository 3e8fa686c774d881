"""Which axes of the arguments are batch axes, and which are bins. No value is read here."""

import functools
import itertools
import math
from dataclasses import dataclass, field, replace

import numpy as np

from .._base.libraries import Axis, Loose
from .._base.types import SIDES, Pair, Shape, Side
from .._costs import COST, Arrays, Geometry, Operand, Shapes
from ._arguments import Arguments
from ._labels import Labelled, batch_roles, check_labels
from ._operands import MOVED, STACKS, UNKNOWN


@dataclass(frozen=True, slots=True, kw_only=True)
class Layout:
    """An array's shape is its own batch axes, which broadcast to the batch, and then its core."""

    geometry: Geometry
    masses: Pair[Operand]  # the names of the two histograms
    bins: Pair[int]
    batch: Shape
    items: int  # of the batch
    batches: Shapes  # each operand's own batch axes, and those of `COST` even if it is no operand
    cores: Shapes
    entries: int  # of all the costs as matrices and of all the arrays, as a measure of the work
    labels: Labelled = field(default_factory=dict)

    @property
    def solved_bins(self) -> Pair[int]:
        """A partial problem is solved with one more on each side."""
        return self.bins.map(lambda size: size + 1) if MOVED in self.batches else self.bins

    def shape(self, operand: Operand) -> Shape:
        return self.batches[operand] + self.cores[operand]

    def node_core(self, operand: Operand) -> Shape:
        """An operand's core as two axes, as a formula has it."""
        core = self.geometry.explicit_core(operand, self.cores[operand])
        return (math.prod(core), 1) if operand.side or len(core) < 2 else core

    def padded(self, operand: Operand) -> Shape:
        """An operand's batch axes, with as many as the batch has."""
        own = self.batches[operand]
        return (1,) * (len(self.batch) - len(own)) + own

    def broadcast_axes(self, operand: Operand) -> Shape:
        if self.batches[operand] == self.batch:
            return ()
        return tuple(k for k, size in enumerate(self.padded(operand)) if size != self.batch[k])

    def require_stack(self, operand: Operand, who: str) -> None:
        """Of one histogram a row, under one cost."""
        if len(self.batches[operand]) != 1:
            name = operand.name
            shape = self.shape(operand)
            raise ValueError(f"{name} must be a stack with one histogram a row, got {shape}.")
        for key in self.geometry.roles:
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


def bins_of(name: str, shape: Shape, geometry: Geometry, side: Side, size: int) -> Shape:
    """The axes of a histogram that are its bins."""
    for form in geometry.forms(size):
        if shape[-len(form) :] == form:
            return form
    raise ValueError(f"{name} has shape {shape}, {geometry.misfit(side, size)}.")


def _broadcast(*shapes: Shape) -> Shape:
    """NumPy's would turn a compiler's symbolic sizes into constants."""
    lengths = []
    for sizes in itertools.zip_longest(*(shape[::-1] for shape in shapes), fillvalue=1):
        first, *others = [size for size in sizes if size != 1] or [1]
        if any(size != first for size in others):
            raise ValueError
        lengths.append(first)
    return tuple(lengths[::-1])


def _cores(geometry: Geometry, masses: Pair[Operand], shapes: Shapes) -> dict[Operand, Shape]:
    cores = dict(geometry.cores(shapes))
    bins = geometry.bins(cores)
    for key, side, size in zip(masses, SIDES, bins):
        if key in shapes:
            cores[key] = bins_of(key.name, shapes[key], geometry, side, size)
    # Uniform masses on a grid have the form that the other side's came in.
    for key, other, size in zip(masses, masses[::-1], bins):
        cores.setdefault(key, cores.get(other, (size,)) if geometry.one_space else (size,))
    for key, shape in shapes.items():
        if key.depth is not None:
            cores[key] = shape[len(shape) - key.depth :]
    return cores


@functools.lru_cache(256)
def _of_shapes(
    geometry: Geometry, masses: Pair[Operand], listed: tuple[tuple[Operand, Shape], ...]
) -> Layout:
    shapes = dict(listed)
    cores = _cores(geometry, masses, shapes)
    batches = {}
    for key, core in cores.items():
        shape = shapes.get(key, core)
        batches[key] = shape[: len(shape) - len(core)]
    try:
        batch = _broadcast(*batches.values())
    except ValueError:
        each = ", ".join(f"{key.name} {batches[key]}" for key in shapes)
        raise ValueError(f"The batch axes do not broadcast: {each}.") from None
    if COST not in shapes:
        batches[COST] = _broadcast(*(batches[key] for key in geometry.roles))
    items = math.prod(batch)
    return Layout(
        geometry=geometry,
        masses=masses,
        bins=geometry.bins(cores),
        batch=batch,
        items=items,
        batches=batches,
        cores=cores,
        entries=items * math.prod(cores[COST]) + sum(map(math.prod, shapes.values())),
    )


def unlabelled_layout(arguments: Arguments) -> Layout:
    shapes = tuple([(key, tuple(array.shape)) for key, array in arguments.arrays.items()])
    try:
        return _of_shapes(arguments.kind, arguments.masses, shapes)
    except TypeError:  # a compiler's symbolic sizes have no hash, and nor have some kinds
        return _of_shapes.__wrapped__(arguments.kind, arguments.masses, shapes)


def with_labels(layout: Layout, arrays: Arrays) -> Layout:
    """With the labels that pandas or xarray gave the arrays, which must agree."""
    labels = {}
    for key, array in arrays.items():
        if type(array) is Loose and key.depth is None and array.axes:
            if key.side:
                core_roles = layout.geometry.bin_roles(key.side, layout.cores[key])
            else:
                core_roles = list(layout.geometry.roles[key])
            roles = batch_roles(len(layout.batches[key])) + core_roles
            labels[key.name] = dict(zip(roles, array.axes))
    if not labels:
        return layout
    compared = dict(labels)
    inputs_axis = labels.get(layout.masses.columns.name, {}).get("columns")
    if layout.masses.rows == UNKNOWN and inputs_axis:
        # A barycenter's bins are its inputs', so the inputs' axis may be named after either side.
        compared[""] = {"rows": Axis(inputs_axis.name)}
    check_labels(compared)
    return replace(layout, labels=labels)


def layout_of(arguments: Arguments) -> Layout:
    return with_labels(unlabelled_layout(arguments), arguments.arrays)


def crossed(arguments: Arguments) -> Arguments:
    """The arguments of `pairwise`, with an axis added to ``A`` so that broadcasting pairs them."""
    arrays = arguments.arrays
    cost_arrays = {key: arrays[key] for key in arguments.kind.roles}
    for key in STACKS:
        if key not in arrays:
            raise TypeError(f"{key.name} must be a stack of histograms, got None.")
        alone = arguments.with_arrays({key: arrays[key], **cost_arrays})
        unlabelled_layout(alone).require_stack(key, "pairwise")
    stack = arrays[STACKS.rows]
    widened = stack[:, None, ...]
    if type(stack) is Loose and stack.axes:  # which indexing has dropped
        widened.axes = stack.axes[0], Axis(), *stack.axes[1:]
    return arguments.plus({STACKS.rows: widened})
