"""A dense answer in extended precision that shares no code with otsharp.

It polishes a starting point by Newton's method and measures its own marginal error. The plan
is unique, so the start decides only how soon it gets there.
"""

from typing import NamedTuple

import numpy as np

WIDE = np.longdouble


class Answer(NamedTuple):
    """For a problem scaled to mass 1."""

    plan: np.ndarray
    sharp: float
    regularized: float
    u: np.ndarray
    v: np.ndarray
    error: float
    f: np.ndarray  # over reg, and up to a constant
    gap: float  # the least non-trivial eigenvalue of the normalised Schur complement


def softmax(logits: np.ndarray) -> np.ndarray:
    top = logits.max(axis=1, keepdims=True)
    weights = np.exp(logits - np.where(top > -np.inf, top, 0))
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1)


def _spectrum(rows: np.ndarray, a: np.ndarray) -> tuple[np.ndarray, ...]:
    root = (rows * np.sqrt(a)[:, None]).astype(float)
    root[root < 1e-150] = 0
    links = root.T @ root
    scale = 1 / np.sqrt(np.maximum(links.sum(axis=1), 1e-200))
    values, vectors = np.linalg.eigh(np.eye(len(links)) - scale[:, None] * links * scale)
    return np.maximum(values, 0), vectors, scale


def _solve(spectrum: tuple[np.ndarray, ...], right: np.ndarray, ridge: float) -> np.ndarray:
    values, vectors, scale = spectrum
    return scale * (vectors @ ((vectors.T @ (scale * right.astype(float))) / (values + ridge)))


def solve(a: np.ndarray, b: np.ndarray, cost: np.ndarray, reg: float, g: np.ndarray) -> Answer:
    """Solve from the columns' potential ``g``. ``u`` and ``v`` are not centred."""
    a, b, cost = (np.asarray(x, WIDE) for x in (a, b, cost))
    a, b, live = a / a.sum(), b / b.sum(), b > 1e-18 * b.sum()
    least = cost.min()
    scaled, target = (cost[:, live] - least) / WIDE(reg), b[live]
    g = np.asarray(g, WIDE)[live] / WIDE(reg)
    g -= g.max()
    rows = softmax(g - scaled)
    for _ in range(12):
        missing = target - a @ rows
        error = abs(missing).sum()
        if error < 1e-16:
            break
        step = np.clip(_solve(_spectrum(rows, a), missing, float(error) / 10 + 1e-14), -4, 4)
        for length in 1, 1 / 4, 1 / 32:
            trial = softmax(g + length * step - scaled)
            if abs(target - a @ trial).sum() < error:
                g, rows = g + length * step, trial
                break
        else:
            break
    part, finite = rows * a[:, None], np.where(np.isfinite(cost), cost - least, 0)
    mean = (rows * finite[:, live]).sum(axis=1)
    right, marginal = (part * finite[:, live]).sum(axis=0) - mean @ part, part.sum(axis=0)
    spectrum, v_live = _spectrum(rows, a), np.zeros(len(target), WIDE)
    for _ in range(3):
        residual = right - marginal * v_live + (rows @ v_live) @ part
        v_live += _solve(spectrum, residual, 1e-13)
    u = mean - rows @ v_live
    logits = g - scaled
    with np.errstate(divide="ignore", invalid="ignore"):
        f = np.log(a) + np.log(rows.max(axis=1)) - logits.max(axis=1)
        columns = softmax(np.where(f < np.inf, f, -np.inf) - (cost.T - least) / WIDE(reg))
    v = (columns * (finite.T - u)).sum(axis=1)
    v[live] = v_live
    plan = np.zeros(cost.shape, WIDE)
    plan[:, live] = part
    sharp, positive = (plan * finite).sum() + least, part[part > 0]
    regularized = sharp + reg * (positive * (np.log(positive) - 1)).sum()
    gap = spectrum[0][1] if len(target) > 1 else 1.0
    return Answer(plan, sharp, regularized, u, v, float(abs(target - marginal).sum()), f, gap)


def conditioned(bound: float, gap: float, tol: float) -> float:
    """A relative bound, times the condition number. Some digits must hold whatever that is."""
    return min(bound / max(gap, 1e-300), 10 * tol**0.5)


def roughness(plan: np.ndarray, errors: np.ndarray) -> float:
    """The mean size of errors on the rows, less their means over the rows that share their columns.

    That leaves out a constant on each block of the plan, which a small gap leaves open.
    """
    rows, columns = (np.maximum(plan.sum(axis), WIDE(1e-300)) for axis in (1, 0))
    return float(abs(rows * errors - plan @ (errors @ plan / columns)).sum() / rows.sum())
