"""What the CPU's kernels and their callers agree on: names, flags, and places in scratch memory."""

import numpy as np

from .tuning import ANDERSON_DEPTH

WIDTH = 8  # float64 lanes

# Reading a cost, in ``source/rows.py``. The first are the kinds of source.
DOUBLE, SINGLE, SQUARED, EUCLIDEAN = range(4)
TILE = 8  # rows gathered at once from a transposed matrix: one cache line of each column
LOWEST = -650.0  # exp of this, times a modest factor, is still a normal number

# The board on which threads share a product, in ``source/team.py``.
LINE = 16  # entries of the board between two that different threads write
ROUND = 0
POWER = 1
HAS_V = 2
HAS_W = 3
FINISHED = LINE
PARTS = 2 * LINE

# The phases of the kernels in ``source/steps.py``. The last has the bits of the two before.
RESTART, WEIGH, ADVANCE, BOTH = range(4)
START, GUESS = 0, 4  # where the columns' results of ``source/whole.py`` bring psi and the adjoint

# An item's state is the blocks s and r, which ``source/vectors.py`` describes.
# The places of the numbers in s.
TARGET, STATUS, PASSES, ERROR = range(4)  # the marginal error to reach, and the one reached
KAPPA_A, KAPPA_B, FLOOR = range(4, 7)  # reg / rho on each side; the least marginal that is stepped
OBJECTIVE, DRIFT, TRUST = range(7, 10)  # as `Iterate` and `Anderson` have them
SEEN, FRESH = 10, 11  # the steps remembered so far; 1 if the trial is psi itself, on a new kernel
MILESTONE, DEADLINE = 12, 13  # the error to get under, and by which pass, or it has stalled
TRIAL_DRIFT, ROWS_TERM, GAIN, ACCEPTED = range(14, 18)  # of the trial: GAIN is in the objective
RZ = 18  # the residual times the preconditioned residual, in conjugate gradients
HEAD = 24
# The vectors on the columns. Anderson's history follows them.
PSI, TRIAL, ANCHOR = range(3)  # the accepted potential, the next one to try, and the kernel's
MOVE, SCALING, COLUMNS = range(3, 6)  # TRIAL - ANCHOR less its maximum; exp of that; a product
RESIDUAL, NEXT, STEP = range(6, 9)  # Sinkhorn's step at PSI and at TRIAL; the step to take
MASS, LOGS, BASE = range(9, 12)  # b; if unbalanced, the marginal wanted at ANCHOR and its log
WANTED, ROOT = 12, 13  # the marginal wanted at TRIAL; the root of the weights of Anderson's norm
COLUMN_VECTORS = 14
SOLUTION, CG_RESIDUAL, DIRECTION, MARGINAL, OUT = TRIAL, RESIDUAL, MOVE, WANTED, STEP
# The vectors in r. The four after SUMS are to the rows what MASS to WANTED are to the columns.
SUMS, ROW_MASS, ROW_LOGS, ROW_BASE, ROW_SHARE, WEIGHTS, SHIFT, SPARE = range(8)
ROW_VECTORS = 8
STRIDE = 24  # of Anderson's Gram matrix: its depth in whole lanes
SQUARE = STRIDE * STRIDE


def name_of(stem: str, *dtypes: np.dtype) -> str:
    """That of a kernel."""
    return "_".join([stem, *(dtype.name for dtype in dtypes)])


def padded(size: int) -> int:
    return (size + WIDTH - 1) // WIDTH * WIDTH


def state_size(m: int, depth: int) -> int:
    return HEAD + (COLUMN_VECTORS + 2 * depth) * padded(m) + 2 * SQUARE * bool(depth)


def whole_scratch_size(n: int, m: int) -> int:
    n, m = padded(n), padded(m)
    return state_size(m, ANDERSON_DEPTH) + ROW_VECTORS * n + 2 * n * m + m * m + 2 * m


def projections_scratch_size(k: int, n: int, m: int) -> int:
    n, m = padded(n), padded(m)
    return state_size(k * n, ANDERSON_DEPTH) + n * m + k * m + 2 * m + 5 * n
