"""The vector work of one item's Anderson step and conjugate-gradient step.

These are ``otsharp/_solver/_anderson.py`` and ``_schur.py``, which explain them and define the
symbols; ``cuda/steps.cu`` has them under the same names. `steps` runs them between two products
with the kernel K, and `whole` a problem at a time. A sweep is

    SUMS = K SCALING -> `weigh_rows` -> COLUMNS = Kᵀ WEIGHTS -> `safeguard` -> `anderson`

and a step of conjugate gradients is `cg_direction`, a product of OUT, and `cg_update`.

The kernels allocate nothing, so an item's state is two blocks of float64. ``s`` has its numbers and
then its vectors on the m columns, and ``r`` its vectors on the n rows. Vectors are padded with
zeros to whole SIMD lanes, and n and m here are the padded sizes.
"""

import math

import numpy as np

from .. import layout, tuning
from .._types import Value
from ..layout import (
    ACCEPTED,
    ANCHOR,
    BASE,
    CG_RESIDUAL,
    COLUMN_VECTORS,
    COLUMNS,
    DEADLINE,
    DIRECTION,
    DRIFT,
    ERROR,
    FLOOR,
    FRESH,
    GAIN,
    HEAD,
    KAPPA_A,
    KAPPA_B,
    LOGS,
    MARGINAL,
    MASS,
    MILESTONE,
    MOVE,
    NEXT,
    OBJECTIVE,
    OUT,
    PASSES,
    PSI,
    RESIDUAL,
    ROOT,
    ROW_BASE,
    ROW_LOGS,
    ROW_MASS,
    ROW_SHARE,
    ROWS_TERM,
    RZ,
    SCALING,
    SEEN,
    SHIFT,
    SOLUTION,
    SPARE,
    SQUARE,
    STATUS,
    STEP,
    STRIDE,
    TARGET,
    TRIAL,
    TRIAL_DRIFT,
    TRUST,
    WANTED,
    WEIGHTS,
)
from ..tuning import BUSY, DONE, DRIFTED, EPS, MAX_DRIFT, TINY
from . import lanes as simd
from .lanes import WIDTH, at, exp, get, if_less, larger, largest, log, put, smaller, splat, total
from .routines import inlined, routine

LOG_TINY = math.log(TINY)
LOG_TERMS = 10  # of the series in `log`, which give all of float64's digits


padded = inlined(layout.padded)


@inlined
def column(s: Value, k: int, m: int) -> Value:
    return at(s, HEAD + k * m)


@routine
def copy(out: Value, stop: int, source: Value, count: int) -> None:
    """Write ``stop`` numbers: the first ``count`` of ``source``, and then zeros."""
    for j in range(0, stop, WIDTH):
        simd.store(out, j, stop, simd.load(source, j, min(count, stop), 0.0))


@routine
def dot(x: Value, y: Value, size: int) -> float:
    lanes = splat(0.0)
    for j in range(0, size, WIDTH):
        lanes += get(x, j) * get(y, j)
    return total(lanes)


@routine
def combine(out: Value, first: float, x: Value, second: float, y: Value, size: int) -> None:
    """``out = first * x + second * y``."""
    for j in range(0, size, WIDTH):
        put(out, j, get(x, j) * first + get(y, j) * second)


@routine
def scale(out: Value, factor: float, x: Value, size: int) -> None:
    for j in range(0, size, WIDTH):
        put(out, j, get(x, j) * factor)


@routine
def logarithms(out: Value, x: Value, at_zero: float, size: int) -> None:
    for j in range(0, size, WIDTH):
        put(out, j, if_less(0.0, get(x, j), log(get(x, j), LOG_TERMS), at_zero))


@routine
def exponentials(out: Value, x: Value, size: int) -> tuple[float, float]:
    """``exp(x - top)``, with that top and their sum."""
    highest = splat(-1e300)
    lanes = splat(0.0)
    for j in range(0, size, WIDTH):
        highest = larger(get(x, j), highest)
    top = largest(highest)
    for j in range(0, size, WIDTH):
        value = exp(get(x, j) - top, -700.0)
        put(out, j, value)
        lanes += value
    return top, total(lanes)


@routine
def softmax(
    out: Value,
    logs: Value,
    base: Value,
    kappa: float,
    x: Value,
    size: int,
) -> tuple[float, float]:
    """The softmax of ``logs + kappa * x``. Gives its level, and that over the kappa."""
    combine(out, 1.0, logs, kappa, x, size)
    top, mass = exponentials(out, out, size)
    level = top + math.log(mass)
    scale(out, 1 / (mass + TINY), out, size)
    if abs(kappa) > 1e-5:
        return level, level / kappa
    # By the trapezoidal rule, since the level has too few digits.
    return level, (dot(base, x, size) + dot(out, x, size)) / 2


@routine
def make_trial(s: Value, length: float, m: int) -> None:
    """Make the next trial, ``length`` steps from psi, and the scaling that sweeps there."""
    psi = column(s, PSI, m)
    step = column(s, STEP, m)
    move = column(s, MOVE, m)
    low = splat(np.inf)
    for j in range(0, m, WIDTH):
        trial = get(psi, j) + smaller(larger(get(step, j), -MAX_DRIFT), MAX_DRIFT) * length
        put(column(s, TRIAL, m), j, trial)
        trial -= get(column(s, ANCHOR, m), j)
        put(move, j, trial)
        low = smaller(trial, low)
    top = exponentials(column(s, SCALING, m), move, m)[0]
    for j in range(0, m, WIDTH):
        put(move, j, get(move, j) - top)
    s[TRIAL_DRIFT] = top + largest(0.0 - low)


@routine
def restart(s: Value, r: Value, n: int, m: int) -> None:
    """Go on from psi with a new kernel, whose anchor and shift are in place."""
    for on_rows in range(2):
        kappa = s[KAPPA_A] / (1 + s[KAPPA_A]) if on_rows else -s[KAPPA_B]
        size = n if on_rows else m
        if kappa:  # then tilt the masses by the kernel's own potential (_unbalanced.py)
            masses = at(r, ROW_MASS * n) if on_rows else column(s, MASS, m)
            logs = at(masses, size)
            base = at(masses, 2 * size)
            potential = at(r, SHIFT * n) if on_rows else column(s, ANCHOR, m)
            logarithms(logs, masses, -np.inf, size)
            combine(logs, 1.0, logs, kappa, potential, size)
            mass = exponentials(base, logs, size)[1]
            scale(base, 1 / (mass + TINY), base, size)
    s[STATUS] = BUSY
    s[FRESH] = 1.0
    make_trial(s, 0.0, m)


@routine
def weigh_rows(s: Value, r: Value, n: int) -> None:
    """From the rows' sums: their marginal, the weights of the second half, and their objective."""
    logs = at(r, SPARE * n)
    share = at(r, ROW_MASS * n)
    kappa = s[KAPPA_A] / (1 + s[KAPPA_A])
    logarithms(logs, r, LOG_TINY, n)
    if kappa:
        share = at(r, ROW_SHARE * n)
        s[ROWS_TERM] = softmax(share, at(r, ROW_LOGS * n), at(r, ROW_BASE * n), kappa, logs, n)[1]
    else:
        s[ROWS_TERM] = dot(share, logs, n)
    for i in range(0, n, WIDTH):
        put(at(r, WEIGHTS * n), i, if_less(0.0, get(r, i), get(share, i) / get(r, i), 0.0))


@routine
def safeguard(s: Value, m: int) -> None:
    """Finish the trial's sweep, and accept it or not. `COLUMNS` becomes its marginal."""
    kappa = s[KAPPA_B]
    least_marginal = s[FLOOR]
    wanted = column(s, MASS, m)
    level = 0.0
    marginal = column(s, COLUMNS, m)
    residual = column(s, NEXT, m)
    move = column(s, MOVE, m)
    if kappa:
        wanted = column(s, WANTED, m)
        level, objective = softmax(wanted, column(s, LOGS, m), column(s, BASE, m), -kappa, move, m)
    else:
        objective = dot(wanted, move, m)
    errors = splat(0.0)
    for j in range(0, m, WIDTH):
        inflow = get(marginal, j) * get(column(s, SCALING, m), j)
        mass = get(wanted, j)
        put(marginal, j, inflow)
        errors += larger(inflow - mass, mass - inflow)
        if kappa:
            log_wanted = get(column(s, LOGS, m), j) - get(move, j) * kappa - level
            step = log_wanted - log(larger(inflow, least_marginal), LOG_TERMS)
            step = if_less(least_marginal, larger(inflow, mass), step / (1 + kappa), 0.0)
        else:
            least = mass * math.exp(-MAX_DRIFT) + TINY
            step = log((mass + TINY) / larger(inflow, least), LOG_TERMS)
        put(residual, j, step)
        if s[PASSES] == 0:
            norm_weight = (inflow + mass) * 0.5 if kappa or s[KAPPA_A] else mass
            put(column(s, ROOT, m), j, simd.sqrt(norm_weight))
    error = total(errors)
    objective = objective - s[ROWS_TERM]
    # An unbalanced objective is a level divided by a small kappa, which loses four digits.
    noise = tuning.OBJECTIVE_NOISE * EPS * (1 + s[DRIFT] + (1e4 if kappa or s[KAPPA_A] else 0.0))
    s[GAIN] = objective - s[OBJECTIVE]
    s[PASSES] += 1
    s[ACCEPTED] = 1.0 if s[FRESH] or s[GAIN] >= -noise else 0.0
    if s[ACCEPTED]:
        s[OBJECTIVE] = objective
        s[ERROR] = error
        s[DRIFT] = s[TRIAL_DRIFT]
    if s[ERROR] < s[MILESTONE]:
        s[MILESTONE] = s[ERROR] / 2
        s[DEADLINE] = s[PASSES] + tuning.ANDERSON_PATIENCE
    if s[DRIFT] > MAX_DRIFT:
        s[STATUS] = DRIFTED
    elif not s[ERROR] > s[TARGET] or s[PASSES] >= s[DEADLINE]:
        s[STATUS] = DONE


@routine
def commit(s: Value, m: int) -> None:
    """Move to the trial, if it is accepted."""
    if s[ACCEPTED]:
        scale(column(s, PSI, m), 1.0, column(s, TRIAL, m), m)
        scale(column(s, RESIDUAL, m), 1.0, column(s, NEXT, m), m)
    s[FRESH] = 0.0


@routine
def eliminate(matrix: Value, stride: int, size: int, right: Value) -> None:
    """Solve a symmetric system in place, from its upper triangle. A null pivot gives 0."""
    end = padded(size)
    for k in range(size):
        upper = at(matrix, k * stride)
        inverse = 1 / upper[k] if upper[k] > TINY else 0.0
        for i in range(k + 1, size):
            factor = upper[i] * inverse
            lower = at(matrix, i * stride)
            right[i] -= factor * right[k]
            for j in range(i // WIDTH * WIDTH, end, WIDTH):
                put(lower, j, get(lower, j) - get(upper, j) * factor)
        upper[k] = inverse
    for k in range(size - 1, -1, -1):
        right[k] *= matrix[k * stride + k]
        for i in range(k):
            right[i] -= matrix[i * stride + k] * right[k]


@routine
def anderson(s: Value, depth: int, m: int) -> None:
    """After `safeguard`: remember the trial, move to it if it is accepted, and make the next."""
    gram = column(s, COLUMN_VECTORS + 2 * depth, m)
    system = at(gram, SQUARE)
    mix = at(gram, SQUARE - STRIDE)
    root = column(s, ROOT, m)
    residual = column(s, RESIDUAL, m)
    step = column(s, STEP, m)
    slot = int(s[SEEN]) % depth
    learns = s[FRESH] == 0
    change = column(s, COLUMN_VECTORS + slot, m)
    move = column(s, COLUMN_VECTORS + depth + slot, m)
    if learns:
        for j in range(0, m, WIDTH):
            gap = get(column(s, NEXT, m), j) - get(residual, j)
            put(change, j, gap * get(root, j))
            put(move, j, gap + get(column(s, TRIAL, m), j) - get(column(s, PSI, m), j))
        length = math.sqrt(dot(change, change, m))
        unit = 1 / length if length > 0 else 0.0
        scale(change, unit, change, m)
        scale(move, unit, move, m)
        s[SEEN] += 1
        more_trust = min(tuning.TRUST_FACTOR * s[TRUST] + tuning.TRUST_GAIN, 1.0)
        s[TRUST] = more_trust if s[ACCEPTED] else s[TRUST] / tuning.TRUST_FACTOR
    commit(s, m)
    used = min(int(s[SEEN]), depth)
    for j in range(0, m, WIDTH):
        put(step, j, get(root, j) * get(residual, j))
    for k in range(used):
        other = column(s, COLUMN_VECTORS + k, m)
        mix[k] = dot(other, step, m)
        if learns:
            gram[slot * STRIDE + k] = gram[k * STRIDE + slot] = dot(other, change, m)
    for k in range(used):
        copy(at(system, STRIDE * k), STRIDE, at(gram, STRIDE * k), used)
        system[k * STRIDE + k] += tuning.ANDERSON_RIDGE
    eliminate(system, STRIDE, used, mix)
    scale(step, 1.0, residual, m)
    for k in range(used):
        combine(step, 1.0, step, -s[TRUST] * mix[k], column(s, COLUMN_VECTORS + depth + k, m), m)
    make_trial(s, 1.0, m)


@routine
def cg_update(s: Value, m: int) -> None:
    """Half of a conjugate-gradient step: from the product in `COLUMNS` to the new residual."""
    image = column(s, COLUMNS, m)
    direction = column(s, DIRECTION, m)
    left = column(s, CG_RESIDUAL, m)
    for j in range(0, m, WIDTH):
        diagonal = get(column(s, MARGINAL, m), j) * get(direction, j)
        put(image, j, diagonal - get(column(s, SCALING, m), j) * get(image, j))
    curvature = dot(direction, image, m)
    length = s[RZ] / curvature if curvature > 0 else 0.0
    combine(column(s, SOLUTION, m), 1.0, column(s, SOLUTION, m), length, direction, m)
    combine(left, 1.0, left, -length, image, m)
    s[RZ] *= length > 0  # so that the next direction starts afresh if no step was taken


@routine
def cg_direction(s: Value, has_coarse: float, m: int) -> None:
    """The other half. `COLUMNS`, times ``has_coarse``, adds to the diagonal's step."""
    step = column(s, COLUMNS, m)
    direction = column(s, DIRECTION, m)
    left = column(s, CG_RESIDUAL, m)
    errors = splat(0.0)
    for j in range(0, m, WIDTH):
        marginal = get(column(s, MARGINAL, m), j)
        rest = get(left, j)
        put(step, j, if_less(0.0, marginal, rest / marginal, 0.0) + get(step, j) * has_coarse)
        errors += larger(rest, 0.0 - rest)
    rz = dot(left, step, m)
    s[ERROR] = total(errors)
    carry = rz / s[RZ] if s[RZ] > 0 else 0.0
    for j in range(0, m, WIDTH):
        lanes = get(step, j) + get(direction, j) * carry
        put(direction, j, lanes)
        put(column(s, OUT, m), j, lanes * get(column(s, SCALING, m), j))
    s[RZ] = rz
    s[STATUS] = BUSY if s[ERROR] > s[TARGET] else DONE
