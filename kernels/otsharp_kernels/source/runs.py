"""The stabilized kernel of a sparse cost."""

import numpy as np
from numba import types

from .._types import Array
from ..layout import LOWEST
from .declare import kernel, reads, writes
from .lanes import WIDTH, exp, load, row, store


@kernel(
    reads(1, types.int64),
    reads(1, types.uint32),
    reads(2),
    types.float64,
    reads(2),
    writes(2),
    writes(2),
)
def absorb_runs(
    starts: Array,
    heads: Array,
    costs: Array,
    inverse_reg: float,
    g: Array,
    out: Array,
    shift: Array,
    start: int,
    stop: int,
) -> None:
    for flat in range(start, stop):
        item, i = divmod(flat, shift.shape[1])
        item_costs = row(costs, (min(item, len(costs) - 1),))
        potential = row(g, (item,))
        entries = row(out, (item,))
        first = starts[i]
        end = starts[i + 1]
        top = -np.inf
        for k in range(first, end):
            entries[k] = potential[heads[k]] - item_costs[k] * inverse_reg
            top = max(top, entries[k])
        shift[item, i] = top
        for k in range(first, end, WIDTH):
            store(entries, k, end, exp(load(entries, k, end, 0.0) - top, LOWEST))
