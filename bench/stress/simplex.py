"""Judge `wasserstein` by POT's network simplex."""

import warnings

import numpy as np
from scipy.optimize import linear_sum_assignment

import otsharp

from .draws import Case
from .oracle import WIDE


def exact_between(a: np.ndarray, b: np.ndarray, cost: np.ndarray) -> tuple[float, float]:
    """The exact cost for the mass of ``a``, within what the simplex's own rounding leaves."""
    import ot

    mass, cost = WIDE(a).sum(), cost[np.ix_(a > 0, b > 0)]
    a, b = (WIDE(x[x > 0]) / WIDE(x).sum() for x in (a, b))
    least, allowed = cost.min(), cost < np.inf
    unit = np.ptp(cost[allowed]) or 1.0
    price = 1 if allowed.all() else 2 * min(cost.shape)
    scaled = np.where(allowed, (WIDE(cost) - least) / unit, price)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        plan, log = ot.emd(*map(np.float64, (a, b, scaled)), numItermax=10**8, log=True)
    f = (scaled - log["v"]).min(axis=1)
    lower = max(a @ f + b @ (scaled - f[:, None]).min(axis=0), 0)
    off = abs(plan.sum(1, dtype=WIDE) - a).sum() + abs(plan.sum(0, dtype=WIDE) - b).sum()
    upper = (plan * scaled).sum() + off * price
    return mass * (lower * unit + least), mass * (upper * unit + least)


def assigned(a: np.ndarray, b: np.ndarray, cost: np.ndarray) -> tuple[float, float]:
    """The same for equal masses on a square cost, with no rounding from the entries not in use."""
    pairs = linear_sum_assignment(np.minimum(cost, 1e4))
    lower, upper = (WIDE(x[pairs]).sum() * a[0] for x in (np.minimum(cost, 1e4), cost))
    return lower * (1 - 1e-10), upper * (1 + 1e-15)


def judge_exact(case: Case, a: np.ndarray, b: np.ndarray, backend: str) -> list[str]:
    """The faults. The bounds must hold even after a warning."""
    assert case.exact is not None
    rtol, max_iter = case.exact
    found = otsharp.wasserstein(a, b, case.cost, rtol, max_iter=max_iter, backend=backend)
    fields = map(np.atleast_1d, (found.lower, found.upper, found.converged))
    faults = []
    # What a gap around a value of 0 may be. A low quantile, so that no huge cost can excuse one.
    sizes = abs(case.dense[np.isfinite(case.dense) & (case.dense != 0)])
    slack = 1e-5 * np.quantile(sizes, 0.15) if sizes.size else 0.0
    for p, q, lower, upper, converged in zip(np.atleast_2d(a), np.atleast_2d(b), *fields):
        least, most = (assigned if "dwarfed" in case.kind else exact_between)(p, q, case.dense)
        if not (lower <= most and least <= upper):
            faults.append(f"[{lower}, {upper}] misses [{least}, {most}]")
        if converged and not upper - lower <= rtol * abs(upper + lower) / 2 + slack * p.sum():
            faults.append(f"[{lower}, {upper}] is wider than rtol {rtol}")
    return faults
