"""Judge unbalanced transport and the divergence, in extended precision and with no shared code."""

import warnings
from typing import NamedTuple

import numpy as np

import otsharp

from . import oracle
from .oracle import WIDE


class Unbalanced(NamedTuple):
    plan: np.ndarray
    sharp: float
    regularized: float
    da: np.ndarray  # of sharp, on the bins with mass
    dM: np.ndarray
    F: np.ndarray  # over reg
    error: float
    gap: float


def _log_sums(logits: np.ndarray, axis: int) -> np.ndarray:
    top = logits.max(axis=axis, keepdims=True)
    return (top + np.log(np.exp(logits - top).sum(axis=axis, keepdims=True))).squeeze(axis)


def _kl(p: np.ndarray, logs: np.ndarray, q: np.ndarray) -> float:
    """Of ``p = q exp(logs)``."""
    return (p * logs - q * np.expm1(logs)).sum()


def unbalanced(a, b, cost, reg: float, rho: tuple[float, float], g: np.ndarray) -> Unbalanced:
    """For bins that all have mass and a partner. Newton's method polishes the potential ``g``."""
    a, b, scaled = WIDE(a), WIDE(b), WIDE(cost) / reg
    first, second = (WIDE(reg) / x for x in rho)
    G = WIDE(g) / reg - np.log(b)
    for step in range(14):
        F = -_log_sums(G + np.log(b) - scaled, 1) / (1 + first)
        if step % 2 == 0:  # which serves the light bins
            G = -_log_sums((F + np.log(a))[:, None] - scaled, 0) / (1 + second)
            continue
        plan = np.outer(a, b) * np.exp(F[:, None] + G - scaled)
        mass = max(plan.sum(), WIDE(1e-300) ** 4)
        p, q = (plan.sum(axis) + mass * 1e-100 for axis in (1, 0))
        missing = b * np.exp(-second * G) - plan.sum(0)
        root = np.float64(plan / np.sqrt(np.outer(p, q)))
        root[root < 1e-150] = 0
        values, vectors = np.linalg.eigh(root.T @ root)
        values = np.maximum(1 - values, 0) + np.float64(second + values * first / (1 + first))

        def solve(right: np.ndarray, q=q, values=values, vectors=vectors, mass=mass) -> np.ndarray:
            weights = np.sqrt(q / mass)
            return vectors @ (vectors.T @ np.float64(right / mass / weights) / values) / weights

        if (error := float(abs(missing).sum() / mass)) < 1e-15 or step == 13:
            break
        G += np.clip(solve(missing), -2, 2)
    W = np.where(plan > 0, scaled - F[:, None] - G, 0)
    rows, v = (plan * W).sum(1) / p / (1 + first), 0 * G
    for _ in range(4):
        u = rows - plan @ v / p / (1 + first)
        v = v + solve((plan * W).sum(0) - u @ plan - q * (1 + second) * v)
    u = rows - plan @ v / p / (1 + first)
    sharp = (plan * np.where(plan > 0, cost, 0)).sum()
    for own, logs, masses, price in (p, -first * F, a, rho[0]), (q, -second * G, b, rho[1]):
        sharp += price * _kl(own, logs, masses) if price < np.inf else 0
    entropy = -(plan * W).sum() - mass + a @ np.log(a) + b @ np.log(b)
    da = -rho[0] * np.expm1(-first * F) if first else reg * F
    da += reg * np.exp(-first * F) * u * (1 + first)
    dM, gap = plan * (1 + u[:, None] + v - W), values[-2] if len(b) > 1 else 1.0
    return Unbalanced(
        plan, sharp, sharp + reg * entropy, da, dM, F, error, float(gap / (1 + second))
    )


def _polished(a, b, cost, reg: float, rho: tuple[float, float]) -> Unbalanced:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = otsharp.solve(a, b, cost, reg, tol=1e-11, backend="numba", unbalanced=rho)
    return unbalanced(a, b, cost, reg, rho, start.g)


def unbalanced_checks(case, results: dict[str, np.ndarray], tol: float) -> dict[str, tuple]:
    """Each error and its bound."""
    a, b, allowed, eps = (
        np.float64(case.a),
        np.float64(case.b),
        case.dense < np.inf,
        np.finfo(case.a.dtype).eps,
    )
    rows, columns = (a > 0) & (allowed @ (b > 0)), (b > 0) & ((a > 0) @ allowed)
    lost = sum(
        x[~live].sum() * rho
        for x, live, rho in zip((a, b), (rows, columns), case.rho)
        if x[~live].any()
    )
    dead = np.concatenate([x[~live & (x > 0)] for x, live in ((a, rows), (b, columns))])
    part = np.ix_(rows, columns)
    truth = _polished(a[rows], b[columns], case.dense[part], case.reg, case.rho)
    mass = truth.plan.sum()

    def off(factor: float) -> float:
        return oracle.conditioned(factor * (tol + truth.error), truth.gap, tol) + factor * 8 * eps

    least = np.finfo(case.a.dtype).smallest_normal * case.dense.size
    size = mass * (case.spread + 50 * case.reg + abs(case.dense[part]).min()) + a[rows] @ abs(
        truth.da
    )
    regularized = truth.regularized + lost + case.reg * (dead @ np.log(dead))
    return {
        "oracle": (truth.error, tol),
        "plan": (abs(results["plan"][part] - truth.plan).sum(), off(10) * mass + least),
        "sharp": (
            abs(results["sharp"] - truth.sharp - lost),
            10 * tol * size + 64 * eps * (size + abs(truth.sharp) + lost),
        ),
        "regularized": (
            abs(results["regularized"] - regularized),
            10 * tol * size
            + 64 * eps * (size + abs(regularized) + 50 * case.reg * (a.sum() + b.sum())),
        ),
        "gradient": (a[rows] @ abs(results["da"][rows] - truth.da), off(100) * size),
        "dM": (abs(results["dM"][part] - truth.dM).sum(), off(100) * abs(truth.dM).sum() + least),
    }


def divergence_checks(
    case, own: tuple, results: dict[str, np.ndarray], tol: float
) -> dict[str, tuple]:
    """``own`` has the cost from each side to itself."""
    a, b, reg, found = np.float64(case.a), np.float64(case.b), case.reg, []
    b = b if case.rho else b * (a.sum() / b.sum())
    for p, q, cost in (a, b, case.dense), (a, a, own[0]), (b, b, own[1]):
        p, q, cost = p[p > 0], q[q > 0], cost[np.ix_(p > 0, q > 0)]
        if case.rho:
            truth = _polished(p, q, cost, reg, case.rho)
            found.append(
                (
                    truth.regularized,
                    -(case.rho[0] + reg) * np.expm1(-truth.F * reg / case.rho[0]),
                    truth,
                )
            )
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            truth = oracle.solve(p, q, cost, reg, otsharp.solve(p, q, cost, reg, tol=1e-11).g)
        # A symmetric plan's diagonal gives its potential, however loosely its blocks are linked.
        f = truth.f if not found else np.log(np.maximum(np.diag(truth.plan), WIDE(1e-300) ** 9)) / 2
        found.append((truth.regularized * p.sum(), reg * (f - np.log(p)), truth))
    (cross, slope, truth), (first, own_slope, _), (second, _, _) = found
    live, eps = a > 0, float(np.finfo(case.a.dtype).eps)
    size = max(a.sum(), b.sum()) * (case.spread + case.dense.min() + 50 * reg) + abs(cross)
    weights, error = a[live] * (a[live] > 1e-15 * a.sum()), results["da"][live] - slope + own_slope
    error -= 0 if case.rho else weights @ error / a.sum()
    off = (tol + truth.error) / max(truth.gap, 1e-300) + 8 * eps
    return {
        "oracle": (max(x.error for *_, x in found), tol),
        "divergence": (
            abs(results["divergence"] - cross + first / 2 + second / 2),
            (tol + 64 * eps) * size,
        ),
        "gradient": (weights @ abs(error), 10 * off * size),
        "gradient within blocks": (
            oracle.roughness(truth.plan, np.where(weights > 0, error, 0))
            * truth.plan.sum()
            * (1 if case.rho else a.sum()),
            20 * (tol + truth.error + 8 * eps) * size,
        ),
    }
