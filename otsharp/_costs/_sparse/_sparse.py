"""The public `Sparse`, and its kind, to which the cost is only the vector of its stored values."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._backends import ComputeDevice
from ..._base.arrays import finite_or, from_host, greatest, least, namespace, to_host
from ..._base.libraries import detached, on_device, rounding_of, untraced
from ..._base.reading import is_foreign_sparse, is_sparse, place
from ..._base.types import ROWS, Array, Namespace, Pair, Side, Unchecked
from ..._graph import Node, Space
from .._cost import COST, Cost, Operand
from .._extent import cap_for, clipped, extent_or_zero
from .._geometry import Arrays, Shapes
from .._kind import Costs, Kind, Use
from .._public import Described
from ._formats import Format, build_matrix, split_matrix
from ._listed import Listed, ListedTable
from ._pattern import Pattern

_MIRROR_ROUNDINGS = 64  # of the greatest cost, by which an entry may differ from its mirror image
_DIVERGENCE_NEEDS = "The divergence needs the cost from each side to itself, so a Sparse cost must"


def _name_of_entry(pattern: Pattern, entry: int, name: str = "cost") -> str:
    return place(name, (x[entry] for x in pattern.ends))


def _require_unique(pattern: Pattern) -> None:
    if len(pattern.by(ROWS).heads) < pattern.count:
        order = np.lexsort(pattern.ends[::-1])
        rows, columns = (np.diff(x[order]) for x in pattern.ends)
        twice = _name_of_entry(pattern, order[np.argmax((rows == 0) & (columns == 0))], "matrix")
        raise ValueError(
            f"matrix has duplicate entries: {twice} is stored more than once, and a sum of costs "
            "is seldom what is meant. Keep one entry for each pair."
        )


def _require_numbers(pattern: Pattern, values: Array, lowest: np.ndarray) -> None:
    """Refuse NaN and -inf, either of which shows in an item's ``lowest``."""
    if least(lowest) > -math.inf:
        return
    host_values = to_host(values)
    item, entry = np.argwhere(~(host_values > -math.inf))[0]
    value = "NaN" if np.isnan(host_values[item, entry]) else "-inf"
    raise ValueError(f"{_name_of_entry(pattern, entry)} is {value}, but costs must be numbers.")


def _require_symmetric_with_diagonal(pattern: Pattern, values: np.ndarray, eps: float) -> None:
    # A pair that is not listed has the entry -1, which is this last column of inf.
    padded = np.pad(values, ((0, 0), (0, 1)), constant_values=math.inf)
    mirrored = padded[:, pattern.entries_at(rows=pattern.ends.columns, columns=pattern.ends.rows)]
    rounding = _MIRROR_ROUNDINGS * eps * abs(finite_or(padded, 0.0)).max()
    agrees = (mirrored == values) | (abs(mirrored - values) <= rounding)
    if not agrees.all():
        _, entry = np.argwhere(~agrees)[0]
        raise ValueError(
            f"{_DIVERGENCE_NEEDS} be symmetric, but {_name_of_entry(pattern, entry)} differs from "
            "its mirror image."
        )
    bins = np.arange(pattern.shape.rows)
    is_missing = padded[:, pattern.entries_at(bins, bins)] == math.inf
    if is_missing.any():
        _, i = np.argwhere(is_missing)[0]
        raise ValueError(
            f"{_DIVERGENCE_NEEDS} store its diagonal, but lacks {place('cost', [i, i])}."
        )


@dataclass(frozen=True, eq=False)  # with no hash below, so that no cache keeps a pattern alive
class _SparseKind(Kind):
    form: Format
    pattern: Pattern

    __hash__ = None  # type: ignore[assignment]
    title = "Sparse cost"
    table = ListedTable
    roles: ClassVar = {COST: ["entries"]}

    def described(self, arrays: Arrays) -> "Sparse":
        cost = object.__new__(Sparse)
        Described.__setstate__(cost, {"_kind": self, "_values": arrays[COST], "_given": None})
        return cost

    def cores(self, shapes: Shapes) -> Shapes:
        return {COST: (self.pattern.count,)}

    def bins(self, cores: Shapes) -> Pair[int]:
        return self.pattern.shape

    def load(self, device: ComputeDevice, arrays: Arrays, batches: Shapes, use: Use) -> Costs:
        pattern, backend = self.pattern, device.backend
        values = device.receive(arrays[COST])
        values = device.xp.reshape(values, (math.prod(batches[COST]), pattern.count))
        if values.shape[0] == 0:
            return Costs(Listed(backend, pattern, values, offset=device.like, cost_range=0.0))
        lowest, highest, top = use.fetcher.now(backend.extent(values[:, None, :]))
        _require_numbers(pattern, values, lowest)
        lowest, highest = extent_or_zero(lowest, highest)
        cap = cap_for(lowest, highest, use.reg, values)
        if cap:
            values, lowest, highest = (clipped(x, cap) for x in (values, lowest, highest))
        cost = Listed(
            backend=backend,
            pattern=pattern,
            values=values,
            offset=from_host(lowest, values),
            cost_range=greatest(highest - lowest),
        )
        forbids = (top == math.inf) | (pattern.count < math.prod(pattern.shape))
        return Costs(
            cost,
            batches=[batches[COST]],
            forbids=forbids if forbids.any() else None,
            cap=cap,
            origin=rounding_of(arrays[COST]),
        )

    def with_border(self, cost: Cost, like: Array) -> Cost:
        assert isinstance(cost, Listed)
        return cost.with_border()

    def formula(self, space: Space, arrays: Mapping[Operand, Node]) -> Node:
        return space.matrix(arrays[COST])

    def to_itself(self, costs: Costs, side: Side, use: Use) -> Costs:
        pattern, cost = self.pattern, costs.cost
        assert isinstance(cost, Listed)
        if pattern.shape.rows != pattern.shape.columns:
            raise ValueError(f"{_DIVERGENCE_NEEDS} be square, but its shape is {cost.shape}.")
        if side is ROWS:  # which are asked for first, so the check is made once
            _require_symmetric_with_diagonal(pattern, to_host(cost.values), costs.origin.eps)
        return costs

    def shown(self, table: Array) -> Unchecked:
        return build_matrix(self.form, self.pattern, table)

    def as_table(self, name: str, given: Unchecked) -> Unchecked:
        if not (is_sparse(given) or is_foreign_sparse(given)):
            raise TypeError(f"{name} must be a sparse matrix with the same pattern as the cost.")
        _, pattern, values = split_matrix(given)
        _require_unique(pattern)
        alike = (pattern.shape, pattern.count) == (self.pattern.shape, self.pattern.count)
        ends = self.pattern.ends
        entries = pattern.entries_at(ends.rows, ends.columns) if alike else None
        if entries is None or (entries < 0).any():
            raise ValueError(f"{name} must store the same pairs as the cost, zeros included.")
        with on_device(values):
            return namespace(values).take(values, from_host(entries, values), axis=0)


class Sparse(Described):
    """A cost that allows only the pairs that a sparse matrix stores.

    A missing entry is forbidden, and a stored 0 is free. Time and memory are linear in the stored
    entries. The plan and the gradient in the cost come back sparse, with the same pattern.

    Parameters
    ----------
    matrix : sparse matrix
        Of shape (n, m): any of SciPy's or CuPy's formats, a PyTorch tensor in COO, CSR or CSC, or
        JAX's BCOO. No pair may be stored twice. Its values are not copied.

    Examples
    --------
    >>> import otsharp
    >>> from scipy.sparse import coo_array
    >>> cost = otsharp.Sparse(coo_array(([0.0, 1.0, 0.0], ([0, 1, 1], [0, 0, 1]))))
    >>> otsharp.plan([0.3, 0.7], [0.6, 0.4], cost, 0.1).data.round(6).tolist()
    [0.3, 0.3, 0.4]
    """

    __module__ = "otsharp"

    _kind: _SparseKind
    _given: Unchecked  # the user's matrix, whose values an optimiser may change between calls
    _values: Array  # in its absence

    @untraced
    def __init__(self, matrix: Unchecked) -> None:
        form, pattern, _ = split_matrix(matrix)
        _require_unique(pattern)
        super().__setstate__({"_kind": _SparseKind(form, pattern), "_given": matrix})

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A Sparse is immutable, so {name} cannot be set.")

    def __repr__(self) -> str:
        return f"Sparse(shape={self.shape}, entries={self._kind.pattern.count})"

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows and of columns."""
        n, m = self._kind.pattern.shape
        return n, m

    @property
    def matrix(self) -> Unchecked:
        """The sparse matrix."""
        return self._kind.shown(self._values) if self._given is None else self._given

    def mean(self) -> Array:
        """The mean of the stored entries."""
        _, arrays = self._describe()
        values = arrays[COST]
        with on_device(values):
            return 1.0 * values.sum(-1) / values.shape[-1]

    def __getstate__(self) -> dict[str, object]:
        """As plain tuples, so that a pickle names no private class."""
        kind, arrays = self._describe()
        return {
            "form": tuple(kind.form),
            "ends": tuple(kind.pattern.ends),
            "shape": tuple(kind.pattern.shape),
            "values": detached(arrays[COST]),
        }

    def __setstate__(self, state: Mapping[str, Unchecked]) -> None:
        pattern = Pattern(ends=Pair(*state["ends"]), shape=Pair(*state["shape"]))
        kind = _SparseKind(form=Format(*state["form"]), pattern=pattern)
        super().__setstate__({"_kind": kind, "_values": state["values"], "_given": None})

    @classmethod
    def _register(cls, tree_util: Namespace) -> None:
        def flatten(cost: Sparse) -> tuple[Sequence[Array], tuple[Format, Pattern]]:
            kind, arrays = cost._describe()
            return [arrays[COST]], (kind.form, kind.pattern)

        def rebuild(static: tuple[Format, Pattern], leaves: Sequence[Array]) -> Sparse:
            form, pattern = static
            return _SparseKind(form, pattern).described({COST: leaves[0]})

        tree_util.register_pytree_node(cls, flatten, rebuild)

    def _describe(self) -> tuple[_SparseKind, Arrays]:
        if self._given is None:
            return self._kind, {COST: self._values}
        form, pattern, values = split_matrix(self._given)
        if pattern == self._kind.pattern:  # which has been sorted already
            return self._kind, {COST: values}
        _require_unique(pattern)
        return _SparseKind(form, pattern), {COST: values}
