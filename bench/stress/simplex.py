"""Judge `wasserstein` by POT's network simplex."""

import warnings

import numpy as np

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


def judge_exact(case: Case, a: np.ndarray, b: np.ndarray, backend: str) -> list[str]:
    """The faults. The bounds must hold even after a warning."""
    assert case.exact is not None
    rtol, max_iter = case.exact
    found = otsharp.wasserstein(a, b, case.cost, rtol, max_iter=max_iter, backend=backend)
    fields = map(np.atleast_1d, (found.lower, found.upper, found.converged))
    faults, live = [], np.ix_(np.atleast_2d(a).any(axis=0), np.atleast_2d(b).any(axis=0))
    size = abs(case.dense[live][case.dense[live] < np.inf]).max()
    for p, q, lower, upper, converged in zip(np.atleast_2d(a), np.atleast_2d(b), *fields):
        least, most = exact_between(p, q, case.dense)
        if not (lower <= most and least <= upper):
            faults.append(f"[{lower}, {upper}] misses [{least}, {most}]")
        if converged and not upper - lower <= rtol * abs(upper + lower) / 2 + 1e-9 * size * p.sum():
            faults.append(f"[{lower}, {upper}] is wider than rtol {rtol}")
    return faults
