"""What a `Solution` is made of: plain data, from which any field follows without solving again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import array_api_compat as compat
import numpy as np

from .._backends import named_backend, requested_backend
from .._base.arrays import read_only, to_host
from .._base.checks import non_negative
from .._base.libraries import (
    Axis,
    Loose,
    as_float,
    concrete,
    copied,
    detached,
    rounding_of,
)
from .._base.stats import Event, Stats
from .._base.types import Array, Scalar, Unchecked
from .._costs import CostLike, Kind, Operand, chunked_operand, describe
from .._inputs import (
    INIT,
    MASSES,
    MOVED,
    PRICES,
    REG,
    SOLUTION,
    Arguments,
    Layout,
    Method,
    fitted,
    layout_of,
    method_for,
    read_arguments,
)
from .._ops import STATE, Results

_FORMAT = 3  # of `Record.stored`. It differs from 2 only in allowing exact and partial ones
_SUMMARY = "sharp", "regularized", "marginal_error", "converged", "n_iter"


@dataclass(slots=True, kw_only=True)
class Record:
    # The arguments. To JAX, these and the results are the leaves of a tree.
    a: Array
    b: Array
    cost: CostLike
    reg: Scalar
    mass: Array = None  # of a partial problem
    prices: tuple[Array, Array] | None = None  # those of `unbalanced` that a framework is following

    # The results.
    state: Array  # as ``_solved/_state.py`` describes it
    sharp: Array
    regularized: Array
    marginal_error: Array
    converged: Array
    n_iter: Array

    # What is the same for every item.
    bins: tuple[int, int]
    method: Method
    tol: float
    max_iter: int
    backend: str | None
    unbalanced: tuple[float, float] | None = None
    labels: Mapping[str, Mapping[str, tuple[Unchecked, ...]]] = field(default_factory=dict)
    stats: Mapping[str, Unchecked] | Sequence[Event] = ()  # the fields of a `Stats`, or its events

    def arrays(self) -> list[Array]:
        """The arguments, any of which a framework may be following."""
        cost_arrays = describe(self.cost)[1].values()
        return [self.a, self.b, self.reg, self.mass, *(self.prices or ()), *cost_arrays]

    def _unbalanced(self) -> tuple[Scalar, ...] | None:
        if self.prices is None or self.unbalanced is None:
            return self.unbalanced
        return tuple(y if x is None else x for x, y in zip(self.prices, self.unbalanced))

    def arguments(self) -> Arguments[Kind]:
        """Those of the problem, with its state as the solution."""
        arguments = read_arguments(
            self.a,
            self.b,
            self.cost,
            reg=self.method.reg(self.reg),
            tol=self.tol,
            max_iter=self.max_iter,
            backend=self.backend,
            unbalanced=self._unbalanced(),
            mass=self.mass,
        )
        return arguments.plus({SOLUTION: detached(self.state)})

    def layout(self) -> Layout:
        layout = layout_of(self.arguments())
        if not self.labels:
            return layout
        labels = {
            name: {role: Axis(*axis) for role, axis in axes.items()}
            for name, axes in self.labels.items()
        }
        return replace(layout, labels=labels)

    def as_start_of(self, arguments: Arguments[Kind]) -> Arguments[Kind]:
        """Those arguments, with this state to start from."""
        layout = layout_of(arguments)
        if self.bins != layout.bins:
            raise ValueError(
                f"init solves a problem of shape {self.bins}, not {tuple(layout.bins)}."
            )
        if (MOVED in arguments.arrays) != (self.mass is not None):
            raise ValueError("init and this call must both have a `mass`, or neither.")
        fitted("init", tuple(self.state.shape[:-2]), layout.batch)
        return arguments.plus({INIT: detached(self.state)})

    def read_stats(self) -> Stats:
        if not isinstance(self.stats, Mapping):
            return Stats.of(self.stats)
        return Stats(**{**self.stats, "passes": dict(self.stats.get("passes", {}))})

    def stored(self) -> dict[str, object]:
        """For a pickle. Whoever loads it may lack the backend, and has no use for a graph."""
        cost = self.cost
        kind, arrays = describe(cost)
        if any(map(compat.is_torch_array, arrays.values())):
            cost = kind.described({key: detached(array) for key, array in arrays.items()})
        reg = detached(self.method.reg(self.reg))
        unbalanced = self._unbalanced()
        state = to_host(self.state).astype(float).sum(axis=-2)
        return {
            "format": self.method.pickle_format if self.mass is None else _FORMAT,
            "a": detached(self.a),
            "b": detached(self.b),
            "cost": cost,
            "reg": reg if getattr(reg, "ndim", 0) else non_negative("reg", reg),
            "mass": detached(self.mass),
            "potentials": state[..., :-2],
            "witness": state[..., -2].reshape(-1),
            **{name: getattr(self, name) for name in _SUMMARY},
            "bins": self.bins,
            "tol": self.tol,
            "max_iter": self.max_iter,
            "backend": None,
            "unbalanced": unbalanced and tuple(float(detached(price)) for price in unbalanced),
            "labels": self.labels,
            "stats": self.read_stats()._asdict() if self.stats else {},
        }

    @classmethod
    def loaded(cls, stored: Mapping[str, Unchecked]) -> "Record":
        """From any format. What an older one lacks has its default."""
        if stored["format"] > _FORMAT:
            raise ValueError("This Solution was stored by a newer otsharp. Upgrade to load it.")
        potentials = to_host(stored["potentials"])
        numbers = stored["witness"], to_host(as_float(stored["marginal_error"][...]))
        columns = [np.reshape(x, (*potentials.shape[:-1], 1)) for x in numbers]
        reg = stored["reg"]
        return cls(
            a=stored["a"],
            b=stored["b"],
            cost=stored["cost"],
            reg=reg,
            mass=stored.get("mass"),
            state=np.concatenate([potentials, *columns], axis=-1, dtype=float)[..., None, :],
            **{name: stored[name] for name in _SUMMARY},
            bins=tuple(stored["bins"]),
            method=method_for(reg if isinstance(reg, float) else None),
            tol=stored["tol"],
            max_iter=stored["max_iter"],
            backend=stored["backend"],
            unbalanced=stored.get("unbalanced"),
            labels=stored.get("labels", {}),
            stats=stored.get("stats", {}),
        )


def _as_kept(key: Operand, array: Array, is_followed: bool) -> Array:
    """A cost's array is large, and is not copied. Any other may be changed in place afterwards."""
    if type(array) is Loose:
        array = array[...]  # without its labels
    elif not (type(array) is np.ndarray or is_followed or compat.is_dask_array(array)):
        array = array if isinstance(array, np.ndarray) else concrete(key.name, array)
    return copied(array) if key.side or key.depth == 0 else array


def record_of(
    arguments: Arguments[Kind], summary: Results, is_followed: bool, events: Sequence[Event] = ()
) -> Record:
    """From the results of a `Summary`. Unless ``is_followed``, tensors leave autograd's graph."""
    kind, options = arguments.kind, arguments.options
    layout = layout_of(arguments)
    arrays = {key: _as_kept(key, array, is_followed) for key, array in arguments.arrays.items()}
    prices = arrays.get(PRICES.rows), arrays.get(PRICES.columns)
    # Dask's workers may have a backend that this process lacks.
    name_backend = requested_backend if chunked_operand(kind, arrays) else named_backend
    return Record(
        a=arrays.get(MASSES.rows),
        b=arrays.get(MASSES.columns),
        cost=kind.described(arrays),
        reg=arrays.get(REG, options.reg),
        mass=arrays.get(MOVED),
        prices=None if prices[0] is None and prices[1] is None else prices,
        state=summary[STATE],
        sharp=read_only(summary["sharp"]),
        regularized=read_only(summary["regularized"]),
        marginal_error=read_only(summary["marginal_error"]),
        converged=read_only(summary["converged"]),
        n_iter=read_only(summary["n_iter"]),
        bins=(layout.bins.rows, layout.bins.columns),
        method=options.method,
        tol=options.method.tol(options.tol, rounding_of(summary["sharp"][...])),
        max_iter=options.max_iter,
        backend=name_backend(options.backend),
        unbalanced=options.prices and (options.prices.rows, options.prices.columns),
        labels={
            name: {role: tuple(axis) for role, axis in axes.items()}
            for name, axes in layout.labels.items()
        },
        stats=events,
    )
