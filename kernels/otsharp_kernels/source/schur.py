"""The linear algebra of one small dense problem: products with K, and solves of the Schur system.

``otsharp/_solver/_schur.py`` explains the system. ``s`` and ``r`` are the blocks of `vectors`.
``matrix`` is the n×m kernel K, which in memory is followed by room for an m×m system.
"""

from .. import layout, tuning
from .._types import Value
from ..tuning import EPS, WHOLE_NEWTON_LEADS
from . import vectors as v
from .lanes import WIDTH, at, get, if_less, larger, put, splat, total
from .routines import routine
from .vectors import column, combine

_ROUNDING = 64 * EPS  # a ridge that keeps the system regular despite its own rounding
_REFINEMENTS = 4  # of the adjoint


@routine
def times(matrix: Value, x: Value, out: Value, n: int, m: int) -> None:
    """``out = matrix x``, four rows at a time so that each load of x serves them all."""
    for i in range(0, n, 4):
        first = at(matrix, i * m)
        d0 = d1 = d2 = d3 = splat(0.0)
        for j in range(0, m, WIDTH):
            lanes = get(x, j)
            d0 = d0 + get(first, j) * lanes
            d1 = d1 + get(first, j + m) * lanes
            d2 = d2 + get(first, j + 2 * m) * lanes
            d3 = d3 + get(first, j + 3 * m) * lanes
        out[i] = total(d0)
        out[i + 1] = total(d1)
        out[i + 2] = total(d2)
        out[i + 3] = total(d3)


@routine
def times_transposed(matrix: Value, w: Value, out: Value, n: int, m: int) -> None:
    for i in range(0, n, 4):
        first = at(matrix, i * m)
        w0 = w[i]
        w1 = w[i + 1]
        w2 = w[i + 2]
        w3 = w[i + 3]
        for j in range(0, m, WIDTH):
            lanes = get(first, j) * w0 + get(first, j + m) * w1
            lanes += get(first, j + 2 * m) * w2 + get(first, j + 3 * m) * w3
            put(out, j, get(out, j) + lanes if i else lanes)


@routine
def coupling_of(s: Value) -> float:
    """The share of a change in psi that comes back through the rows: 1 if they are balanced."""
    return 1 / (1 + s[layout.KAPPA_A]) / (1 + s[layout.KAPPA_B])


@routine
def direct_passes(n: int, m: int) -> float:
    """The time of a direct solve over that of a pass. Both are fitted to timings, in cycles."""
    return m * m * (0.1 * n + 0.13 * m + 6) / (0.7 * n * m + 60 * m + 1500)


@routine
def make_consistent(s: Value, right: Value, m: int) -> float:
    """Take the null direction out of a right-hand side, and give its 1-norm."""
    lanes = norm = splat(0.0)
    for j in range(0, m, WIDTH):
        lanes += get(right, j)
    combine(right, 1.0, right, -total(lanes), column(s, layout.MARGINAL, m), m)
    for j in range(0, m, WIDTH):
        norm += larger(get(right, j), 0.0 - get(right, j))
    return total(norm)


@routine
def solve_directly(
    s: Value,
    r: Value,
    matrix: Value,
    damping: float,
    right: Value,
    n: int,
    m: int,
) -> None:
    """Solve ``(diag(Tᵀ1) - (1 - damping) Pᵀ diag(a) P) x = right`` in place (_schur.py)."""
    system = at(matrix, n * m)
    weights = at(r, layout.SPARE * n)
    scaling = column(s, layout.SCALING, m)
    for i in range(0, n, WIDTH):
        put(weights, i, if_less(0.0, get(r, i), get(r, layout.WEIGHTS * n + i) / get(r, i), 0.0))
    for k in range(0, m, 4):  # the upper triangle, four rows at a time
        for j in range(k // WIDTH * WIDTH, m, WIDTH):
            d0 = d1 = d2 = d3 = splat(0.0)
            for i in range(n):
                entries = at(matrix, i * m)
                lanes = get(entries, j) * weights[i]
                d0 = d0 + lanes * entries[k]
                d1 = d1 + lanes * entries[k + 1]
                d2 = d2 + lanes * entries[k + 2]
                d3 = d3 + lanes * entries[k + 3]
            lanes = get(scaling, j) * (damping + _ROUNDING - 1)
            put(system, k * m + j, d0 * lanes * scaling[k])
            put(system, (k + 1) * m + j, d1 * lanes * scaling[k + 1])
            put(system, (k + 2) * m + j, d2 * lanes * scaling[k + 2])
            put(system, (k + 3) * m + j, d3 * lanes * scaling[k + 3])
    for k in range(m):
        system[k * m + k] += column(s, layout.MARGINAL, m)[k]
    v.eliminate(system, m, m, right)


@routine
def _round_trip(s: Value, r: Value, matrix: Value, n: int, m: int) -> None:
    """From x times the scaling in OUT: ``P x`` into SHIFT, and S's second term into COLUMNS."""
    means = at(r, layout.SHIFT * n)
    spare = at(r, layout.SPARE * n)
    times(matrix, column(s, layout.OUT, m), means, n, m)
    for i in range(0, n, WIDTH):
        mean = if_less(0.0, get(r, i), get(means, i) / get(r, i), 0.0)
        put(means, i, mean)
        put(spare, i, mean * get(r, layout.WEIGHTS * n + i) * coupling_of(s))
    times_transposed(matrix, spare, column(s, layout.COLUMNS, m), n, m)


@routine
def adjoint(s: Value, r: Value, matrix: Value, limits: Value, n: int, m: int) -> float:
    """Solve from the guess in SOLUTION, and give the residual that tol bounds (_adjoint.py).

    The right-hand side is made of the sums that `whole._excess` has left in the blocks.
    """
    tol, stop_share, cost_range, noise, budget = limits
    x = column(s, layout.SOLUTION, m)
    residual = column(s, layout.CG_RESIDUAL, m)
    right = column(s, layout.LOGS, m)
    image = column(s, layout.COLUMNS, m)
    out = column(s, layout.OUT, m)
    scaling = column(s, layout.SCALING, m)
    marginal = column(s, layout.MARGINAL, m)
    kappa = s[layout.KAPPA_A]
    tilt = (kappa / (1 + kappa)) ** 2
    size = 1.0  # of W under the plan
    for i in range(n):
        weight = r[layout.WEIGHTS * n + i]
        excess = r[layout.ROW_SHARE * n + i]
        size += weight * r[i] * abs(excess)
        # The rows' right-hand side of `Duals`, less a constant that `make_consistent` would remove.
        row_right = excess / (1 + kappa) + tilt * r[layout.ROW_LOGS * n + i]
        r[layout.SPARE * n + i] = weight * row_right
    times_transposed(matrix, at(r, layout.SPARE * n), right, n, m)
    for j in range(0, m, WIDTH):
        put(right, j, get(column(s, layout.BASE, m), j) - get(right, j) * get(scaling, j))
    target = tol * (min(size, cost_range) + make_consistent(s, right, m)) + noise
    for attempt in range(_REFINEMENTS + 1):
        for j in range(0, m, WIDTH):
            put(out, j, get(x, j) * get(scaling, j))
        _round_trip(s, r, matrix, n, m)
        for j in range(0, m, WIDTH):
            product = get(marginal, j) * get(x, j) - get(scaling, j) * get(image, j)
            put(residual, j, get(right, j) - product)
        error = make_consistent(s, residual, m)
        if error <= target or attempt == _REFINEMENTS or budget <= 0:
            break
        if attempt or direct_passes(n, m) <= 2 * WHOLE_NEWTON_LEADS:
            solve_directly(s, r, matrix, 1 - coupling_of(s) + min(1e-3 * tol, 1e-9), residual, n, m)
            combine(x, 1.0, x, 1.0, residual, m)
            continue
        s[layout.TARGET] = tuning.RESIDUAL_SLACK * stop_share * target
        s[layout.RZ] = 0.0
        for _ in range(int(min(1.5 * direct_passes(n, m), budget))):
            v.cg_direction(s, 0.0, m)
            if s[layout.STATUS] != tuning.BUSY:
                break
            _round_trip(s, r, matrix, n, m)
            v.cg_update(s, m)
            budget -= 1
    for j in range(0, m, WIDTH):  # a last Jacobi step, for the light bins
        wanted = marginal if s[layout.KAPPA_B] else column(s, layout.MASS, m)
        mass = larger(get(marginal, j), get(wanted, j))
        put(x, j, get(x, j) + if_less(0.0, mass, get(residual, j) / mass, 0.0))
    return tol * error / target if error else 0.0
