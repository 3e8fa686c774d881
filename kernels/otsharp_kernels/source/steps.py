"""The vector work between two products: Anderson's step, and that of conjugate gradients."""

from numba import types

from .. import layout
from .._types import Array
from ..layout import ADVANCE, RESTART, WEIGH
from ..tuning import DONE
from . import vectors as v
from .declare import kernel, reads, writes
from .lanes import at, row

_INT = types.intp


@kernel(_INT, _INT, reads(2), reads(2), writes(2), writes(2), writes(2), writes(2))
def ascend(
    phase: int,
    depth: int,
    sums: Array,
    columns: Array,
    states: Array,
    rows: Array,
    weights: Array,
    scaling: Array,
    start: int,
    stop: int,
) -> None:
    height = weights.shape[1]
    width = scaling.shape[1]
    n = v.padded(height)
    m = v.padded(width)
    for item in range(start, stop):
        s = row(states, (item,))
        r = row(rows, (item,))
        if s[layout.STATUS] == DONE:
            continue
        if phase == RESTART:
            v.restart(s, r, n, m)
        if phase & WEIGH:
            v.copy(r, n, row(sums, (item,)), height)
            v.weigh_rows(s, r, n)
            v.copy(row(weights, (item,)), height, at(r, layout.WEIGHTS * n), n)
        if phase & ADVANCE:
            v.copy(v.column(s, layout.COLUMNS, m), m, row(columns, (item,)), width)
            v.safeguard(s, m)
            v.anderson(s, depth, m)
        v.copy(row(scaling, (item,)), width, v.column(s, layout.SCALING, m), m)


@kernel(_INT, reads(2), writes(2), writes(2))
def iterate(phase: int, columns: Array, states: Array, out: Array, start: int, stop: int) -> None:
    """The phases are as for `ascend`: a coarse step goes between `WEIGH` and `ADVANCE`."""
    width = out.shape[1]
    m = v.padded(width)
    for item in range(start, stop):
        s = row(states, (item,))
        if s[layout.STATUS] == DONE:
            continue
        if len(columns):
            v.copy(v.column(s, layout.COLUMNS, m), m, row(columns, (item,)), width)
        if phase & WEIGH:
            v.cg_update(s, m)
        if phase != WEIGH:
            v.cg_direction(s, 1.0 * (phase == ADVANCE), m)
            v.copy(row(out, (item,)), width, v.column(s, layout.OUT, m), m)
