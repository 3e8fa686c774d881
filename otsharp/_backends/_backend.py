"""What a backend is, and the plain data that its primitives take."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._arrays import Array
from .._memory import available_bytes

PRIMITIVES = ("extent", "reduce", "absorb", "product", "stream", "weigh", "pull")


class Matrix(NamedTuple):
    """The cost ``values - offset``. Either leading axis may be 1, for a shared cost."""

    values: Array  # (items, n, m), float32 or float64, with any strides
    offset: Array  # (items,)


class Points(NamedTuple):
    """The distances from ``x`` to ``y``. Either leading axis may be 1, for a shared cloud."""

    x: Array  # (items, dimension, n)
    y: Array  # (items, dimension, m)
    squared: bool


class Weighting(NamedTuple):
    """The matrix ``exp(f_i + g_j - M_ij / reg) * (u_i + v_j - slope * M_ij)``."""

    f: Array
    g: Array
    u: Array
    v: Array
    slope: Array  # (items,)


def in_turn(function: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
    return [function(task) for task in tasks]


@dataclass(frozen=True)
class Backend:
    """The primitives, whose contracts are in `_reference`, and how to run them."""

    name: str
    extent: Callable[..., Any]
    reduce: Callable[..., Any]
    absorb: Callable[..., Any]
    product: Callable[..., Any]
    stream: Callable[..., Any]
    weigh: Callable[..., Any]
    pull: Callable[..., Any]
    receive: Callable[[Array], Array] = lambda array: array  # into the backend's array library
    scope: Callable[[Array], Any] = lambda array: contextlib.nullcontext()  # around each call
    run_all: Callable[..., list[Any]] = in_turn  # maps over chunks of small problems
    one_thread: Callable[[], Any] = contextlib.nullcontext  # around calls that share the cores
    free_bytes: Callable[[], float] = available_bytes
    chunk_entries: int = 1 << 22  # what the problems that are solved together may store
    check_every: int = 1  # passes between two looks at the residual
