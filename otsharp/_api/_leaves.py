"""A solution's record as the leaves of a JAX pytree, and back.

``vmap`` and ``scan`` put new axes in front of every leaf. An argument that relied on broadcasting,
or a vector of points on a line, would then be misread, so its own form goes with the tree.
"""

import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.libraries import Loose, is_traced, rounding_of
from .._base.types import Array, Unchecked
from .._costs import Operand, describe
from .._engine import Record
from .._inputs import MASSES, Layout

_LEAVES = Record._fields.index("witness")  # the fields before it are arrays


class _Form(NamedTuple):
    ndim: int
    before: int  # the batch axes that it lacks
    after: int  # 1 for a vector of points


class Tree(NamedTuple):
    leaves: tuple[Unchecked, ...]
    static: tuple[Unchecked, ...]  # the forms, then the rest of the record


def _form(layout: Layout, key: Operand) -> _Form | None:
    core = layout.cores[key]
    before = len(layout.batch) - len(layout.batches[key])
    after = len(layout.kind.explicit_core(key, core)) - len(core)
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


def flattened(record: Record) -> Tree:
    layout = record.layout()
    if record.witness is not None:
        double = rounding_of(record.sharp[...]).double
        record = record.closed(sys.modules["jax"].config.jax_enable_x64 and double)
    mass = None if record.mass is None else _for_each_item(record, record.mass)
    record = record._replace(reg=_for_each_item(record, record.reg), mass=mass)
    forms = tuple((key, _form(layout, key)) for key in (*MASSES, *layout.kind.roles))
    leaves = (np.asarray(x) if type(x) is Loose else x for x in record[:_LEAVES])
    return Tree(tuple(leaves), (forms, *record._replace(labels=(), stats=())[_LEAVES:]))  # type: ignore[arg-type]


def rebuilt(leaves: Sequence[Unchecked], static: tuple[Unchecked, ...]) -> Record:
    record = Record._make((*leaves, *static[1:]))
    forms = dict(static[0])
    a, b = (_realigned(x, forms[key]) for key, x in zip(MASSES, record))
    if (cost := record.cost) is not None:
        kind, arrays = describe(cost)
        moved = {key: _realigned(x, forms.get(key)) for key, x in arrays.items()}
        if any(moved[key] is not x for key, x in arrays.items()):
            cost = kind.rebuild(moved)
    return record._replace(a=a, b=b, cost=cost, labels={}, stats={})
