"""Share a short product between threads without waking them each time.

Waking a thread takes as long as a pass over a kernel in the cache. So between passes a helper stays
in compiled code and watches a board, until that has been quiet for a moment. The caller takes any
part that no helper has claimed, so it never waits for one to arrive.
"""

from numba import types

from .._types import Array, Value
from ..layout import FINISHED, HAS_V, HAS_W, LINE, PARTS, POWER, ROUND
from .atomics import fetch_add, give_way, nanoseconds, observe, pause, swap_if
from .declare import DOUBLE, SINGLE, helper, kernel, reads, writes
from .lanes import at, row
from .stabilized import SPARSE, multiply

_PATIENCE = 500_000  # nanoseconds of quiet, which outlast the solver's work between two passes
_SPINS = 256  # between two calls to the system, which then take a small part of the wait


@helper
def _wait(spins: int) -> bool:
    """One turn of a wait. Now and then it lets another thread have the core, and says so."""
    pause()
    if spins % _SPINS:
        return False
    give_way()
    return True


def product(
    matrix: Value,
    v: Array,
    w: Array,
    power: int,
    rows: Array,
    sums: Array,
    notes: Array,
    role: int,
    start: int,
    stop: int,
) -> None:
    """With no ``notes``, a plain product over these rows. Or else a member's share of all."""
    board = row(notes, ())
    parts = len(sums)
    seen = 0
    idle = 0
    alone = len(notes) == 0
    if role == 0 and not alone:
        fetch_add(at(board, ROUND), 1)
    since = 0  # when the board fell quiet
    while True:
        current = 1 if alone else observe(at(board, ROUND))
        if current == seen:
            idle += 1
            if _wait(idle):
                since = nanoseconds() if idle == _SPINS else since
                if abs(nanoseconds() - since) > _PATIENCE:
                    return
            continue
        seen = current
        idle = 0
        for step in range(parts):
            part = (role + step) % parts
            has_v = len(v)
            has_w = len(w)
            if not alone:
                if not swap_if(at(board, PARTS + LINE * part), current - 1, current):
                    continue
                power = board[POWER]
                has_v = board[HAS_V]
                has_w = board[HAS_W]
                start = rows.size * part // parts
                stop = rows.size * (part + 1) // parts
                flat = row(sums, (part, 0))
                for j in range(sums.size // parts):
                    flat[j] = 0.0
            multiply(matrix, (v[:has_v], w[:has_w], power, rows), sums[part], start, stop)
            if alone:
                return
            fetch_add(at(board, FINISHED), 1)
        if role == 0:
            while observe(at(board, FINISHED)) < current * parts:
                idle += 1
                _wait(idle)
            return


_ARGUMENTS = (
    reads(2),
    reads(2),
    types.intp,
    writes(2),
    writes(3),
    writes(1, types.int64),
    types.intp,
)
kernel(SPARSE, *_ARGUMENTS, name="sparse_product")(product)
for _dtype in SINGLE, DOUBLE:
    kernel(reads(3, _dtype), *_ARGUMENTS, dtypes=[_dtype])(product)
