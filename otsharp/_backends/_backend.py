"""What a backend is, and the plain data that its primitives take."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

from .._base import Array, available_bytes, full
from ._sparse import Sparse, sparse_of

if TYPE_CHECKING:
    from ._clouds import CloudPrimitives
    from ._steps import FusedSteps

Primitive: TypeAlias = Callable[..., Any]
Scope: TypeAlias = contextlib.AbstractContextManager[object]
_T = TypeVar("_T")
_R = TypeVar("_R")
Logged: TypeAlias = tuple[Callable[[Array, Array], tuple[Array, Array]], float]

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

    def transposed(self) -> "Weighting":
        return Weighting(self.g, self.f, self.v, self.u, self.slope)


def plain_weighting(f: Array, g: Array, scale: Array | float = 1.0) -> Weighting:
    """The matrix ``scale_i * exp(f_i + g_j - M_ij / reg)``."""
    zeros = full(g.shape, 0.0, g)
    return Weighting(f, g, full(f.shape, 1.0, f) * scale, zeros, zeros[:, 0])


def in_turn(function: Callable[[_T], _R], tasks: Sequence[_T]) -> list[_R]:
    return [function(task) for task in tasks]


@dataclass(frozen=True)
class Backend:
    """The primitives, whose contracts are in `_reference`, and how to run them."""

    name: str
    extent: Primitive
    reduce: Primitive
    absorb: Primitive
    product: Primitive
    stream: Primitive
    weigh: Primitive
    pull: Primitive
    clouds: type["CloudPrimitives"]
    entry_bytes: Callable[[float, float], int] = lambda accuracy, floor: 8  # of a stored kernel
    # For a stored kernel that has dropped nothing that counts: a function of v and w that gives
    # (K log K) v and (K log K)ᵀ w, and K's relative error. Without it, `reduce` makes the check.
    logged: Callable[[Array], "Logged | None"] = lambda kernel: None
    # Stored kernels one above the other, as one, where that is quicker than a product with each.
    stacked: Callable[[list[Array]], Array | None] = lambda kernels: None
    # A stored kernel's entries over a floor, if they are few.
    sparse: Callable[[Array, float], Sparse | None] = sparse_of
    # A quicker `stream`, if there is one whose entries have this accuracy.
    rough_stream: Callable[[float], Primitive | None] = lambda accuracy: None
    # From symmetric factors, and the scalings after and before their Kronecker product, for the
    # rows and for the columns: a `product` with that kernel, where one is quicker than matrices'.
    separable: Callable[..., Primitive | None] = lambda *arguments: None
    steps: "FusedSteps | None" = None
    receive: Callable[[Array], Array] = lambda array: array  # into the backend's array library
    scope: Callable[[Array], Scope] = lambda array: contextlib.nullcontext()  # around each call
    on_buffers: Callable[..., None] | None = None  # runs a function on JAX's device buffers
    run_all: Callable[..., list[Any]] = in_turn  # maps over chunks of small problems
    width: Callable[[], int] = lambda: 1  # the tasks that `run_all` runs at once
    one_thread: Callable[[], Scope] = contextlib.nullcontext  # around calls that share the cores
    free_bytes: Callable[[], float] = available_bytes
    chunk_entries: int = 1 << 22  # what the problems that are solved together may store
    check_every: int = 1  # passes between two looks at the residual, in the generic steps

    @property
    def waits(self) -> bool:
        """Whether the host must wait for a device whenever it reads a result."""
        return self.check_every > 1
