"""What a solve leaves behind: enough to compute anything else without solving again."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import array_api_compat as compat
import numpy as np

from ..._backends import named_backend, requested_backend
from ..._base.arrays import read_only, to_host
from ..._base.checks import non_negative
from ..._base.libraries import (
    Axis,
    Loose,
    as_float,
    as_indices,
    concrete,
    copied,
    detached,
    is_differentiated,
    is_wrapped,
    rounding_of,
)
from ..._base.types import Array, Pair, Scalar, Unchecked
from ..._costs import CostLike, chunked_operand, describe
from ..._inputs import (
    MASSES,
    MOVED,
    PRICES,
    REG,
    Arguments,
    Layout,
    Options,
    Problem,
    layout_of,
    read_arguments,
    with_mass,
    with_reg,
)
from ..batch._chunk import Start
from ..exact._flows import at_mass
from ..exact._vertex import entries_of
from ..fields._exact import shown
from ..fields._state import parted

_FORMAT = 3  # of `Record.stored`. It differs from 2 only in allowing exact and partial ones
_OPTIONAL: Mapping[str, object] = {
    "labels": {},
    "unbalanced": None,
    "stats": {},
    "mass": None,
    "prices": None,
}


class Record(NamedTuple):
    """Plain data, which is also what a pickle holds."""

    a: Array
    b: Array
    cost: CostLike
    reg: Scalar
    potentials: Array  # or, without a witness, the whole state in two parts
    sharp: Array
    regularized: Array
    marginal_error: Array
    converged: Array
    n_iter: Array
    mass: Array  # of a partial problem, or None
    prices: tuple[Array, Array] | None  # those of `unbalanced` that a framework is following
    witness: np.ndarray | None  # the values at mass 1, which show whether the cost has changed
    bins: tuple[int, int]
    labels: Mapping[str, Mapping[str, tuple[Unchecked, ...]]]
    tol: float
    max_iter: int
    backend: str | None
    unbalanced: tuple[float, float] | None
    stats: Mapping[str, Unchecked]  # the fields of a `Stats`. A reader needs none of them

    @property
    def exact(self) -> bool:
        """Whether reg is 0. The state's size tells, even where JAX has made an array of reg."""
        return self.potentials.shape[-1] >= 3 * sum(self.bins)

    @property
    def is_differentiated(self) -> bool:
        numbers = self.reg, self.mass, *(self.prices or ())
        return any(
            map(is_differentiated, (self.a, self.b, *numbers, *describe(self.cost)[1].values()))
        )

    @property
    def has_function(self) -> bool:
        return callable(getattr(self.cost, "metric", None))

    def _prices(self) -> tuple[Scalar, Scalar] | None:
        if self.prices is None or self.unbalanced is None:
            return self.unbalanced
        first, second = (y if x is None else x for x, y in zip(self.prices, self.unbalanced))
        return first, second

    def posed(self) -> tuple[Arguments, Options]:
        options = Options(
            0.0 if self.exact else self.reg,
            self.tol,
            self.max_iter,
            self.backend,
            False,
            self._prices(),
        )
        arguments = with_mass(read_arguments(self.a, self.b, self.cost), options, self.mass)
        return with_reg(arguments, options)

    def entries(self) -> tuple[Array, Array, Array] | None:
        """Of an exact plan in NumPy, which needs no second look at the cost. Or else None."""
        arrays = self.sharp, self.potentials, np.zeros(1) if self.a is None else self.a
        if (
            self.witness is None
            or self.mass is not None
            or not all(isinstance(x, np.ndarray | np.generic) for x in arrays)
        ):
            return None
        n, m = self.bins
        batch, state = self.potentials.shape[:-1], self.potentials.reshape(-1, 3, n + m)
        rows, columns, masses = shown(
            entries_of(state[:, 1].astype(np.int64), state[:, 2], n), Pair(n, m), False
        )
        if self.a is not None:
            flat = (
                self.a
                if self.a.shape[-1] == n
                else self.a.reshape(*self.layout().batches[MASSES.rows], n)
            )
            totals = np.add.reduce(flat, -1, float, keepdims=True)
            masses = at_mass(masses.reshape(*batch, -1), totals)
        shape = *batch, n + m - 1
        return (
            rows.reshape(shape),
            columns.reshape(shape),
            masses.astype(self.sharp.dtype).reshape(shape),
        )

    def layout(self) -> Layout:
        stored = self.labels.items()
        labels = {key: {role: Axis(*axis) for role, axis in axes.items()} for key, axes in stored}
        return layout_of(self.posed()[0])._replace(labels=labels)

    def opened(self) -> "Record":
        """With a witness, unless a transformation hides the state."""
        if self.witness is not None or is_wrapped(self.potentials):
            return self
        state = to_host(self.potentials).astype(float).sum(axis=-2)
        return self._replace(potentials=state[..., :-2], witness=state[..., -2].reshape(-1))

    def closed(self, double: bool) -> "Record":
        """With the state in two parts, on the host."""
        if self.witness is None:
            return self
        rest = np.stack([self.witness, to_host(as_float(self.marginal_error)).reshape(-1)], axis=1)
        potentials = to_host(self.potentials)
        state = np.concatenate([potentials, rest.reshape(*potentials.shape[:-1], 2)], axis=-1)
        with np.errstate(invalid="ignore"):
            return self._replace(
                potentials=parted(state, double).astype("d" if double else "f"), witness=None
            )

    def start(self, problem: Problem, frozen: bool) -> Start:
        device = problem.device
        n, m = problem.layout.solved_bins
        potentials = self.potentials
        with device.scope():
            if type(potentials) is not np.ndarray and type(potentials) is not type(device.like):
                potentials = to_host(potentials)
            flat = device.xp.reshape(device.receive(potentials), (-1, potentials.shape[-1]))
        errors = to_host(as_float(self.marginal_error)).reshape(-1) if frozen else None
        witness = None if errors is None or self.witness is None else (self.witness, errors)
        sides = Pair(flat[:, :n], flat[:, n : n + m])
        return Start(sides, tuple(potentials.shape[:-1]), witness, flat[:, n + m :])

    def stored(self) -> dict[str, object]:
        # Whoever loads it may lack the backend or its device, and has no use for a graph.
        record = self.opened()
        kind, arrays = describe(self.cost)
        if any(compat.is_torch_array(array) for array in arrays.values()):
            cost = kind.rebuild({key: detached(x) for key, x in arrays.items()})
            record = record._replace(cost=cost)
        reg = 0.0 if self.exact else detached(self.reg)
        reg = reg if getattr(reg, "ndim", 0) else non_negative("reg", reg)
        record = record._replace(a=detached(self.a), b=detached(self.b), reg=reg)
        record = record._replace(mass=detached(self.mass))
        plain = record._replace(backend=None, potentials=to_host(record.potentials))
        fields = plain._asdict()
        if fields.pop("prices"):
            fields["unbalanced"] = tuple(float(detached(x)) for x in self._prices() or ())
        return {"format": _FORMAT if self.exact or self.mass is not None else 2, **fields}

    @classmethod
    def loaded(cls, stored: Mapping[str, Unchecked]) -> "Record":
        if stored["format"] > _FORMAT:
            raise ValueError("This Solution was stored by a newer otsharp. Upgrade to load it.")
        return cls._make({**_OPTIONAL, **stored}[name] for name in cls._fields)


def record_of(
    arguments: Arguments, options: Options, summary: Sequence[Array], raw: bool
) -> Record:
    """From the results of a `Summary`."""
    layout = layout_of(arguments)
    arrays = dict(arguments.arrays)
    *fields, state = summary
    for key, array in arrays.items():
        if raw and not (isinstance(array, np.ndarray) or compat.is_dask_array(array)):
            array = concrete(key.name, array)
        elif type(array) is Loose:
            array = array[...]  # without its labels
        if key.side or key.depth == 0:  # which are small, and may be changed in place
            array = copied(array)
        arrays[key] = array
    if raw:
        state, witness = state[..., :-2], to_host(state[..., -2]).reshape(-1)
    else:
        witness = None
        fields[3] = fields[3] > 0
        fields[4] = as_indices(fields[4])
    labels = {
        key: {role: tuple(x) for role, x in axes.items()} for key, axes in layout.labels.items()
    }
    given = *map(arrays.get, MASSES), layout.kind.rebuild(arrays), arrays.get(REG, options.reg)
    tol = options.tol_for(rounding_of(fields[0][...]))
    # Workers may have a backend that this process lacks.
    name = requested_backend if chunked_operand(layout.kind, arrays) else named_backend
    limits = tol, options.max_iter, name(options.backend)
    prices = tuple(map(arrays.get, PRICES)) if any(key in arrays for key in PRICES) else None
    rest = (
        arrays.get(MOVED),
        prices,
        witness,
        tuple(layout.bins),
        labels,
        *limits,
        options.unbalanced,
    )
    return Record._make((*given, state, *map(read_only, fields), *rest, {}))
