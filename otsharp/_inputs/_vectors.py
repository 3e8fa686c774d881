"""Check the arrays that a solved problem is asked to act on, and put each in one shape."""

import math
from typing import NamedTuple

import array_api_compat as compat
import numpy as np

from .._base.arrays import namespace
from .._base.checks import require_finite
from .._base.libraries import as_float, concrete, detached, is_wrapped, on_device
from .._base.reading import read
from .._base.types import Array, ArrayLike, Pair, Shape, Side, Unchecked
from .._costs import COST, GridKind, Kind, Operand
from ._labels import align, batch_roles
from ._layout import Layout, bins_of, fitted


class Vectors(NamedTuple):
    array: Array  # in the caller's library, with the core axes that its operand has
    result: Shape  # the core axes of what comes back


def _read(name: str, value: Unchecked) -> Array:
    if value is None:
        raise TypeError(f"{name} must be an array, got None.")
    array = read(name, value.compute() if compat.is_dask_array(value) else value)
    if not is_wrapped(array):
        hosted = isinstance(array, np.ndarray)
        with on_device(array):
            plain = np.asarray(array) if hosted else concrete(name, detached(array))
            require_finite(name, as_float(plain))
    return array


def _reshaped(array: Array, shape: Shape) -> Array:
    with on_device(array):
        hosted = isinstance(array, np.ndarray)
        return array.reshape(shape) if hosted else namespace(array).reshape(array, shape)


def read_direction(kind: Kind, layout: Layout, key: Operand, direction: ArrayLike) -> Vectors:
    """A change in an operand, with the core axes that a formula gives that."""
    direction = kind.as_table("direction", direction) if key == COST else direction
    given = _read("direction", direction)
    shape, core = tuple(given.shape), layout.cores[key]
    if key.side:
        core = bins_of("direction", shape, layout.geometry, key.side, layout.bins.on(key.side))
    elif shape[-len(core) :] != core:
        raise ValueError(f"direction has shape {shape}, but in {key.name} it must end in {core}.")
    own = fitted("direction", shape[: -len(core)], layout.batch)
    roles = (
        layout.geometry.bin_roles(key.side, core)
        if key.side
        else layout.geometry.roles.get(key, ())
    )
    align("direction", given, [*batch_roles(len(own)), *roles], layout.labels)
    return Vectors(_reshaped(given, own + layout.node_core(key)), core)


def read_values(layout: Layout, values: ArrayLike, side: Side) -> Vectors:
    """Values on the bins of ``side``, as (..., bins, k)."""
    given = _read("values", values)
    size, other = layout.bins.oriented(side)
    letter = Pair("n", "m").on(side)
    shape = tuple(given.shape)
    forms = layout.geometry.forms(size)
    columns = () if shape in forms else shape[-1:]
    bins = shape[: len(shape) - len(columns)]
    core = next((form for form in forms if bins[-len(form) :] == form), None)
    if core is None:
        allowed = " or ".join(str(form if len(form) > 1 else form[0]) for form in forms[::-1])
        raise ValueError(
            f"values has shape {shape}, but it must be ({letter},) or (..., {letter}, k), "
            f"where {letter} is {allowed}."
        )
    own = fitted("values", bins[: -len(core)], layout.batch)
    if 0 in columns:
        raise ValueError(f"values has shape {shape}, with no columns. Give it at least one.")
    align(
        "values",
        given,
        batch_roles(len(own)) + layout.geometry.bin_roles(side, core),
        layout.labels,
    )
    result = (core if layout.geometry.one_space else (other,)) + columns
    return Vectors(_reshaped(given, (*own, size, math.prod(columns))), result)


def _dimension(kind: Kind, layout: Layout) -> int:
    """That of the points that the cost is between."""
    if isinstance(kind, GridKind):
        return len(kind.grid.shape)
    if kind.places is None:
        raise TypeError(
            f"map needs a PointCloud or a Grid, but the cost is a {kind.title}. For the bins of a, "
            "divide `apply(places)` by their masses."
        )
    first, second = (layout.node_core(key)[1] for key in kind.places)
    if first != second:
        raise ValueError("map needs x and y of one dimension. Divide `apply(y)` by the masses.")
    return first


def read_points(kind: Kind, layout: Layout, points: ArrayLike) -> Vectors:
    """Places like the rows', as (..., count, d)."""
    d = _dimension(kind, layout)
    given = _read("new_x", points)
    shape = tuple(given.shape)
    if not shape or (shape[-1] if len(shape) > 1 else 1) != d:
        raise ValueError(f"new_x must hold points as (..., count, {d}), got the shape {shape}.")
    # The first axes are batch axes, for as long as the solution has such. The rest hold points.
    depth = min(len(layout.batch), max(len(shape) - 2, 0))
    own = fitted("new_x", shape[:depth], layout.batch)
    core = shape[depth:]
    roles = [f"axis {k} of the new points" for k in range(max(len(core) - 1, 1))]
    align("new_x", given, [*batch_roles(depth), *roles, "coordinates"], layout.labels)
    with on_device(given):
        flat = _reshaped(given, (*own, math.prod(core) // d, d))
        if not flat.shape[-2]:
            flat = 1 + namespace(flat).sum(flat, axis=-2, keepdims=True)
    return Vectors(flat, core)
