"""Check the vectors that a solved problem is asked to multiply."""

import math
from typing import NamedTuple

from .._base import COLUMNS, ROWS, Array, ArrayLike, Shape, Side, norm1, require_finite, to_host
from ._labels import align, batch_roles
from ._layout import bins_of, fitted
from ._problem import Problem


class Vectors(NamedTuple):
    flat: Array  # with its batch axes as one
    batch: Shape
    result: Shape  # of the product


def _received(
    problem: Problem, name: str, array: Array, side: Side, own: Shape, core: Shape
) -> Array:
    layout = problem.layout
    align(name, array, batch_roles(len(own)) + layout.kind.bin_roles(side, core), layout.labels)
    array = problem.site.receive(array)
    require_finite(name, array)
    return array


def read_direction(problem: Problem, direction: ArrayLike) -> Vectors:
    """A change in ``a``, as (count, n)."""
    given, layout, xp = problem.beside("direction", direction), problem.layout, problem.site.xp
    core = bins_of("direction", tuple(given.shape), layout.kind, ROWS, layout.bins.rows)
    own = fitted("direction", tuple(given.shape[: -len(core)]), layout.batch)
    with problem.site.scope():
        given = _received(problem, "direction", given, ROWS, own, core)
        flat = xp.reshape(given, (math.prod(own), layout.bins.rows))
        sums, sizes = to_host(xp.sum(flat, axis=1)), to_host(norm1(flat))
    if (abs(sums) > max(1e-5, 4 * problem.rounding.eps) * sizes).any():
        raise ValueError(
            f"direction must sum to 0, since the total mass is fixed, but it sums to "
            f"{sums[abs(sums).argmax()]:.6g}. Subtract its mean."
        )
    return Vectors(flat, own, layout.batch + core)


def read_values(problem: Problem, values: ArrayLike) -> Vectors:
    """The right-hand side of ``T @ values``, as (count, k, m)."""
    given, layout = problem.beside("values", values), problem.layout
    (n, m), shape = layout.bins, tuple(given.shape)
    forms = layout.kind.forms(m)
    columns = () if shape in forms else shape[-1:]
    bins = shape[: len(shape) - len(columns)]
    core = next((form for form in forms if bins[-len(form) :] == form), None)
    if core is None:
        raise ValueError(
            f"values has shape {shape}, but it must be (m,) or (..., m, k), where m is "
            f"{' or '.join(str(form if len(form) > 1 else form[0]) for form in forms[::-1])}."
        )
    own = fitted("values", bins[: -len(core)], layout.batch)
    if 0 in columns:
        raise ValueError(f"values has shape {shape}, with no columns. Give it at least one.")
    with problem.site.scope():
        given = _received(problem, "values", given, COLUMNS, own, core)
        flat = problem.site.xp.reshape(given, (math.prod(own), m, math.prod(columns))).mT
    return Vectors(flat, own, layout.batch + (core if layout.kind.one_space else (n,)) + columns)
