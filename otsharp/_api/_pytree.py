"""A solution's record as the leaves of a JAX pytree, and back.

``vmap`` and ``scan`` put new axes in front of every leaf. An argument that relied on broadcasting,
or a vector of points on a line, would then be misread, so its own form goes with the tree.
"""

import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.arrays import to_host
from .._base.libraries import Loose, is_traced, rounding_of
from .._base.types import Array, Unchecked
from .._costs import Operand, describe
from .._inputs import MASSES, Layout
from .._solved import in_two_parts
from ._record import Record

# The fields of a `Record`. Its labels and stats are lost, so that alike solutions have one type.
_LEAVES = (
    *("a", "b", "cost", "reg", "state"),
    *("sharp", "regularized", "marginal_error", "converged", "n_iter"),
    *("mass", "prices"),
)
_STATIC = "bins", "method", "tol", "max_iter", "backend", "unbalanced"


class _Form(NamedTuple):
    ndim: int
    before: int  # the batch axes that it lacks
    after: int  # 1 for a vector of points


class Tree(NamedTuple):
    leaves: tuple[Unchecked, ...]
    static: tuple[Unchecked, ...]  # the forms, and then the `_STATIC` fields


def _form(layout: Layout, key: Operand) -> _Form | None:
    core = layout.cores[key]
    before = len(layout.batch) - len(layout.batches[key])
    after = len(layout.geometry.explicit_core(key, core)) - len(core)
    return _Form(len(layout.shape(key)), before, after) if before or after else None


def _realigned(leaf: Unchecked, form: _Form | None) -> Unchecked:
    """JAX also puts axis numbers and other objects in a tree's leaves."""
    if form is None or not hasattr(leaf, "reshape") or leaf.ndim <= form.ndim:
        return leaf
    new = leaf.ndim - form.ndim
    before, after = (1,) * form.before, (1,) * form.after
    return leaf.reshape(leaf.shape[:new] + before + leaf.shape[new:] + after)


def _for_each_item(record: Record, number: Array) -> Array:
    """One for each item, whether it was a number or traced, so that a loop's carry has one type."""
    xp = sys.modules["jax"].numpy if is_traced(number) else np
    dtype = np.float64 if rounding_of(record.sharp[...]).double else np.float32
    return xp.broadcast_to(xp.asarray(number, dtype), record.sharp.shape)


def _framework_state(record: Record) -> Array:
    """In two parts, and in a dtype that JAX will leave as it is."""
    if record.state.shape[-2] == 2:
        return record.state
    is_double = sys.modules["jax"].config.jax_enable_x64 and rounding_of(record.sharp[...]).double
    with np.errstate(invalid="ignore"):
        state = in_two_parts(to_host(record.state)[..., 0, :], is_double)
    return state.astype(np.float64 if is_double else np.float32)


def flattened(record: Record) -> Tree:
    layout = record.layout()
    forms = tuple((key, _form(layout, key)) for key in (*MASSES, *layout.geometry.roles))
    record = replace(
        record,
        state=_framework_state(record),
        reg=_for_each_item(record, record.reg),
        mass=None if record.mass is None else _for_each_item(record, record.mass),
    )
    leaves = (getattr(record, name) for name in _LEAVES)
    return Tree(
        leaves=tuple(np.asarray(leaf) if type(leaf) is Loose else leaf for leaf in leaves),
        static=(forms, *(getattr(record, name) for name in _STATIC)),
    )


def rebuilt(leaves: Sequence[Unchecked], static: tuple[Unchecked, ...]) -> Record:
    forms, *options = static
    forms = dict(forms)
    record = Record(**dict(zip(_LEAVES, leaves)), **dict(zip(_STATIC, options)))
    record.a = _realigned(record.a, forms[MASSES.rows])
    record.b = _realigned(record.b, forms[MASSES.columns])
    if record.cost is not None:
        kind, arrays = describe(record.cost)
        realigned = {key: _realigned(array, forms.get(key)) for key, array in arrays.items()}
        if any(realigned[key] is not array for key, array in arrays.items()):
            record.cost = kind.described(realigned)
    return record
