"""What a backend is."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

from otsharp_kernels import flow
from otsharp_kernels.simplex import small
from otsharp_kernels.simplex import sparse as sparse_simplex

from .._base.memory import available_bytes
from .._base.types import Array
from .._policy import GENERIC, Policy
from . import _reference
from ._clouds import CloudPrimitives
from ._runs import Runs
from ._sparse import Triplets, sparse_of
from ._steps import FusedSteps

Primitive: TypeAlias = Callable[..., Any]
Scope: TypeAlias = contextlib.AbstractContextManager[object]
_T = TypeVar("_T")
_R = TypeVar("_R")
Logged: TypeAlias = tuple[Callable[[Array, Array], tuple[Array, Array]], float]

PRIMITIVES = ("extent", "reduce", "absorb", "product", "stream", "weigh", "pull")


def in_turn(function: Callable[[_T], _R], tasks: Sequence[_T]) -> list[_R]:
    return [function(task) for task in tasks]


class Simplices(NamedTuple):
    """The network simplex and the maximum flow, compiled or not."""

    solve_small: Callable[..., small.Found]
    on_arcs: Callable[[Array, Array], sparse_simplex.Simplex]
    stranded: Callable[..., tuple[float, Array]]


_INTERPRETED = Simplices(small.solve_small, sparse_simplex.Simplex, flow.stranded)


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
    clouds: type[CloudPrimitives]
    entry_bytes: Callable[[float, float], int] = lambda accuracy, floor: 8  # of a stored kernel
    # For a stored kernel that has dropped nothing that counts: a function of v and w that gives
    # (K log K) v and (K log K)ᵀ w, and K's relative error. Without it, `reduce` makes the check.
    logged: Callable[[Array], "Logged | None"] = lambda kernel: None
    # Stored kernels one above the other, as one, where that is quicker than a product with each.
    stacked: Callable[[list[Array]], Array | None] = lambda kernels: None
    # A stored kernel's entries over a floor, if they are few.
    sparse: Callable[[Array, float], Triplets | None] = sparse_of
    # A quicker `stream`, if there is one whose entries have this accuracy.
    rough_stream: Callable[[float], Primitive | None] = lambda accuracy: None
    # From symmetric factors, and the scalings after and before their Kronecker product, for the
    # rows and for the columns: a `product` with that kernel, where one is quicker than matrices'.
    separable: Callable[..., Primitive | None] = lambda *arguments: None
    # From pieces, the vectors' lengths, and whether the pieces share columns: a `product` that does
    # its own gathering, where that is quicker. A piece is a stored batch, and its rows' and
    # columns' int32 places in the flattened vectors, with -1 for padding.
    placed: Callable[..., Primitive | None] | None = None
    # From a sparse (groups, m) R, (items, groups) scales s and a bandwidth: what makes the function
    # ``Rᵀ s (L Lᵀ)⁻¹ s R`` of a banded factor L, where that is quicker than the host's.
    coarse_solver: Callable[..., Primitive | None] | None = None
    # In one pass over (items, bins) masses on the host: their shares, their totals, and the least
    # and the greatest share. Those are NaN unless every total is positive and finite.
    normalise: Callable[[Array], tuple[Array, Array, float, float]] | None = None
    cheapest: Primitive = _reference.cheapest
    runs: Callable[..., Runs] = Runs
    simplex: Simplices = _INTERPRETED  # on the host
    steps: FusedSteps | None = None
    receive: Callable[[Array], Array] = lambda array: array  # into the backend's array library
    scope: Callable[[Array], Scope] = lambda array: contextlib.nullcontext()  # around each call
    on_buffers: Callable[..., None] | None = None  # runs a function on JAX's device buffers
    run_all: Callable[..., list[Any]] = in_turn  # maps over chunks of small problems
    width: Callable[[], int] = lambda: 1  # the tasks that `run_all` runs at once
    one_thread: Callable[[], Scope] = contextlib.nullcontext  # around calls that share the cores
    free_bytes: Callable[[], float] = available_bytes
    policy: Policy = GENERIC
    # Told of every route that is taken: a field of `Stats`, what ran, and for a method its passes.
    note: Callable[..., None] = lambda topic, name, passes=0: None
