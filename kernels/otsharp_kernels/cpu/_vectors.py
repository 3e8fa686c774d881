"""The vector work of one item's Anderson step and conjugate-gradient step.

An item's whole state is one block of float64: its numbers, then its vectors, each padded with zeros
to whole lanes. Every safeguard's decision is taken and kept there. These are otsharp's generic
steps, which say why; `steps` runs them pass by pass, and `_whole` a problem at a time.
"""

import math

import numpy as np

from .._types import Value
from ._lanes import (
    WIDTH,
    at,
    exp,
    get,
    if_less,
    larger,
    largest,
    load,
    log,
    put,
    smaller,
    splat,
    sqrt,
    store,
    total,
)
from ._routines import inlined, routine

EPS, TINY, REACH = 2.0**-52, 1e-290, 30.0
DEPTH, PATIENCE = 20, 60
BUSY, DONE, DRIFTED = 0.0, 1.0, 2.0

# The numbers.
(TARGET, STATUS, PASSES, ERROR, FIRST, SECOND, FAINT, OBJECTIVE, DRIFT, TRUST, SEEN, FRESH) = range(
    12
)
(MILESTONE, DEADLINE, TRIAL_DRIFT, ROWS_TERM, GAIN, ENERGY, STOOD) = range(12, 19)
HEAD = 24
# The vectors on the columns. A linear solve has its own names for four of them.
(
    PSI,
    TRIAL,
    ANCHOR,
    MOVE,
    SCALING,
    COLUMNS,
    RESIDUAL,
    NEXT,
    MASS,
    LOGS,
    BASE,
    WANTED,
    ROOT,
    STEP,
) = range(14)
SOLUTION, LEFT, DIRECTION, MARGINAL, OUT = TRIAL, RESIDUAL, MOVE, WANTED, STEP
COLUMN_VECTORS = 14
# Those on the rows, which have a block of their own.
SUMS, ROW_MASS, ROW_LOGS, ROW_BASE, ROW_SHARE, WEIGHTS, SHIFT, SPARE = range(8)
ROW_VECTORS = 8
SQUARE = 24 * 24


@inlined
def padded(size: int) -> int:
    return (size + WIDTH - 1) // WIDTH * WIDTH


def state_size(m: int, depth: int) -> int:
    return HEAD + (COLUMN_VECTORS + 2 * depth) * padded(m) + 2 * SQUARE * bool(depth)


@inlined
def column(s: Value, k: int, m: int) -> Value:
    return at(s, HEAD + k * m)


@routine
def copy(out: Value, stop: int, given: Value, count: int) -> None:
    """``stop`` numbers, which are 0 from ``count`` on."""
    for j in range(0, stop, WIDTH):
        store(out, j, stop, load(given, j, min(count, stop), 0.0))


@routine
def dot(x: Value, y: Value, size: int) -> float:
    lanes = splat(0.0)
    for j in range(0, size, WIDTH):
        lanes += get(x, j) * get(y, j)
    return total(lanes)


@routine
def combine(out: Value, first: float, x: Value, second: float, y: Value, size: int) -> None:
    for j in range(0, size, WIDTH):
        put(out, j, get(x, j) * first + get(y, j) * second)


@routine
def logarithms(out: Value, x: Value, at_zero: float, size: int) -> None:
    for j in range(0, size, WIDTH):
        put(out, j, if_less(0.0, get(x, j), log(get(x, j), 10), at_zero))


@routine
def exponentials(out: Value, x: Value, size: int) -> tuple[float, float]:
    """``exp(x - top)``, with that top and their sum."""
    highest, lanes = splat(-1e300), splat(0.0)
    for j in range(0, size, WIDTH):
        highest = larger(get(x, j), highest)
    top = largest(highest)
    for j in range(0, size, WIDTH):
        value = exp(get(x, j) - top, -700.0)
        put(out, j, value)
        lanes += value
    return top, total(lanes)


@routine
def tilt(
    out: Value, logs: Value, base: Value, rate: float, x: Value, size: int
) -> tuple[float, float]:
    """The softmax of ``logs + rate * x``. Gives its level, and that over the rate."""
    combine(out, 1.0, logs, rate, x, size)
    top, mass = exponentials(out, out, size)
    level = top + math.log(mass)
    combine(out, 1 / (mass + TINY), out, 0.0, out, size)
    if abs(rate) > 1e-5:
        return level, level / rate
    # By the trapezoidal rule, since the level has too few digits.
    return level, (dot(base, x, size) + dot(out, x, size)) / 2


@routine
def aim(s: Value, length: float, m: int) -> None:
    """Make the next trial, ``length`` steps from psi, and the scaling that sweeps there."""
    psi, step, move, low = column(s, PSI, m), column(s, STEP, m), column(s, MOVE, m), splat(np.inf)
    for j in range(0, m, WIDTH):
        trial = get(psi, j) + smaller(larger(get(step, j), -REACH), REACH) * length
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
    for side in range(2):
        rate, size = (s[FIRST] / (1 + s[FIRST]), n) if side else (-s[SECOND], m)
        if rate:
            masses = at(r, ROW_MASS * n) if side else column(s, MASS, m)
            logs, base = at(masses, size), at(masses, 2 * size)
            given = at(r, SHIFT * n) if side else column(s, ANCHOR, m)
            logarithms(logs, masses, -np.inf, size)
            combine(logs, 1.0, logs, rate, given, size)
            mass = exponentials(base, logs, size)[1]
            combine(base, 1 / (mass + TINY), base, 0.0, base, size)
    s[STATUS], s[FRESH] = BUSY, 1.0
    aim(s, 0.0, m)


@routine
def weigh_rows(s: Value, r: Value, n: int) -> None:
    """From the rows' sums: their marginal, the weights of the second half, and their objective."""
    logs, share, rate = at(r, SPARE * n), at(r, ROW_MASS * n), s[FIRST] / (1 + s[FIRST])
    logarithms(logs, r, -668.0, n)
    if rate:
        share = at(r, ROW_SHARE * n)
        s[ROWS_TERM] = tilt(share, at(r, ROW_LOGS * n), at(r, ROW_BASE * n), rate, logs, n)[1]
    else:
        s[ROWS_TERM] = dot(share, logs, n)
    for i in range(0, n, WIDTH):
        put(at(r, WEIGHTS * n), i, if_less(0.0, get(r, i), get(share, i) / get(r, i), 0.0))


@routine
def judge(s: Value, m: int) -> None:
    """Finish the trial's sweep, and decide whether it stands. `COLUMNS` becomes its marginal."""
    rate, faint, wanted, level = s[SECOND], s[FAINT], column(s, MASS, m), 0.0
    marginal, residual, move = column(s, COLUMNS, m), column(s, NEXT, m), column(s, MOVE, m)
    if rate:
        wanted = column(s, WANTED, m)
        level, objective = tilt(wanted, column(s, LOGS, m), column(s, BASE, m), -rate, move, m)
    else:
        objective = dot(wanted, move, m)
    errors = splat(0.0)
    for j in range(0, m, WIDTH):
        got, mass = get(marginal, j) * get(column(s, SCALING, m), j), get(wanted, j)
        put(marginal, j, got)
        errors += larger(got - mass, mass - got)
        if rate:
            step = (
                get(column(s, LOGS, m), j)
                - get(move, j) * rate
                - level
                - log(larger(got, faint), 10)
            )
            step = if_less(faint, larger(got, mass), step / (1 + rate), 0.0)
        else:
            step = log((mass + TINY) / larger(got, mass * math.exp(-REACH) + TINY), 10)
        put(residual, j, step)
        if s[PASSES] == 0:
            put(column(s, ROOT, m), j, sqrt((got + mass) * 0.5 if rate or s[FIRST] else mass))
    error, objective = total(errors), objective - s[ROWS_TERM]
    noise = 64 * EPS * (1 + s[DRIFT] + (1e4 if rate or s[FIRST] else 0.0))
    s[GAIN], s[PASSES] = objective - s[OBJECTIVE], s[PASSES] + 1
    s[STOOD] = 1.0 if s[FRESH] or s[GAIN] >= -noise else 0.0
    if s[STOOD]:
        s[OBJECTIVE], s[ERROR], s[DRIFT] = objective, error, s[TRIAL_DRIFT]
    if s[ERROR] < s[MILESTONE]:
        s[MILESTONE], s[DEADLINE] = s[ERROR] / 2, s[PASSES] + PATIENCE
    if s[DRIFT] > REACH:
        s[STATUS] = DRIFTED
    elif not s[ERROR] > s[TARGET] or s[PASSES] >= s[DEADLINE]:
        s[STATUS] = DONE


@routine
def settle(s: Value, m: int) -> None:
    """Move to the trial, if it stood."""
    if s[STOOD]:
        combine(column(s, PSI, m), 1.0, column(s, TRIAL, m), 0.0, column(s, MASS, m), m)
        combine(column(s, RESIDUAL, m), 1.0, column(s, NEXT, m), 0.0, column(s, MASS, m), m)
    s[FRESH] = 0.0


@routine
def eliminate(matrix: Value, stride: int, size: int, right: Value) -> None:
    """Solve a symmetric system in place, from its upper triangle. A null pivot gives 0."""
    end = padded(size)
    for k in range(size):
        upper = at(matrix, k * stride)
        inverse = 1 / upper[k] if upper[k] > TINY else 0.0
        for i in range(k + 1, size):
            factor, lower = upper[i] * inverse, at(matrix, i * stride)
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
    """After `judge`: remember the trial, move to it if it stood, and aim at the next."""
    gram = column(s, COLUMN_VECTORS + 2 * depth, m)
    system, mix = at(gram, SQUARE), at(gram, 23 * 24)
    root, residual, step = column(s, ROOT, m), column(s, RESIDUAL, m), column(s, STEP, m)
    slot, learns = int(s[SEEN]) % depth, s[FRESH] == 0
    change, move = column(s, COLUMN_VECTORS + slot, m), column(s, COLUMN_VECTORS + depth + slot, m)
    if learns:
        for j in range(0, m, WIDTH):
            gap = get(column(s, NEXT, m), j) - get(residual, j)
            put(change, j, gap * get(root, j))
            put(move, j, gap + get(column(s, TRIAL, m), j) - get(column(s, PSI, m), j))
        length = math.sqrt(dot(change, change, m))
        unit = 1 / length if length > 0 else 0.0
        combine(change, unit, change, 0.0, root, m)
        combine(move, unit, move, 0.0, root, m)
        s[SEEN] += 1
        s[TRUST] = min(4 * s[TRUST] + 0.05, 1.0) if s[STOOD] else s[TRUST] / 4
    settle(s, m)
    used = min(int(s[SEEN]), depth)
    for j in range(0, m, WIDTH):
        put(step, j, get(root, j) * get(residual, j))
    for k in range(used):
        other = column(s, COLUMN_VECTORS + k, m)
        mix[k] = dot(other, step, m)
        if learns:
            gram[slot * 24 + k] = gram[k * 24 + slot] = dot(other, change, m)
    for k in range(used):
        copy(at(system, 24 * k), 24, at(gram, 24 * k), used)
        system[k * 25] += 1e-10
    eliminate(system, 24, used, mix)
    combine(step, 1.0, residual, 0.0, root, m)
    for k in range(used):
        combine(step, 1.0, step, -s[TRUST] * mix[k], column(s, COLUMN_VECTORS + depth + k, m), m)
    aim(s, 1.0, m)


@routine
def descend(s: Value, m: int) -> None:
    """Half of a conjugate-gradient step: from the product in `COLUMNS` to the new residual."""
    image, direction, left = column(s, COLUMNS, m), column(s, DIRECTION, m), column(s, LEFT, m)
    for j in range(0, m, WIDTH):
        own = get(column(s, MARGINAL, m), j) * get(direction, j)
        put(image, j, own - get(column(s, SCALING, m), j) * get(image, j))
    curvature = dot(direction, image, m)
    length = s[ENERGY] / curvature if curvature > 0 else 0.0
    combine(column(s, SOLUTION, m), 1.0, column(s, SOLUTION, m), length, direction, m)
    combine(left, 1.0, left, -length, image, m)
    s[ENERGY] *= length > 0


@routine
def turn(s: Value, corrected: float, m: int) -> None:
    """The other half. `COLUMNS`, times ``corrected``, adds to the diagonal's step."""
    step, direction, left = column(s, COLUMNS, m), column(s, DIRECTION, m), column(s, LEFT, m)
    errors = splat(0.0)
    for j in range(0, m, WIDTH):
        marginal, rest = get(column(s, MARGINAL, m), j), get(left, j)
        put(step, j, if_less(0.0, marginal, rest / marginal, 0.0) + get(step, j) * corrected)
        errors += larger(rest, 0.0 - rest)
    energy, s[ERROR] = dot(left, step, m), total(errors)
    carry = energy / s[ENERGY] if s[ENERGY] > 0 else 0.0
    for j in range(0, m, WIDTH):
        lanes = get(step, j) + get(direction, j) * carry
        put(direction, j, lanes)
        put(column(s, OUT, m), j, lanes * get(column(s, SCALING, m), j))
    s[ENERGY], s[STATUS] = energy, BUSY if s[ERROR] > s[TARGET] else DONE
