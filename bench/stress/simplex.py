"""Judge `wasserstein` and reg=0 by POT's network simplex, and by duality."""

import warnings

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment, linprog

import otsharp
from otsharp._backends import forced

from .draws import Case, plain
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
        plan, log = ot.emd(
            *(np.asarray(x, float) for x in (a, b, scaled)), numItermax=10**8, log=True
        )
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


def linear_program(a: np.ndarray, b: np.ndarray, cost: np.ndarray) -> float:
    """The exact cost by HiGHS."""
    rows, columns = np.nonzero(cost < np.inf)
    places = np.concatenate([rows, len(a) + columns]), np.tile(np.arange(len(rows)), 2)
    sums = sparse.csr_array((np.ones(2 * len(rows)), places), (len(a) + len(b), len(rows)))
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    return linprog(cost[rows, columns], A_eq=sums, b_eq=np.append(a, b), options=options).fun


def judge_vertex(case: Case, a: np.ndarray, b: np.ndarray, backend: str) -> list[str]:
    """The faults of the first item at reg=0, whose share ``case.share`` is moved, if given."""
    cost, eps = case.dense, float(np.finfo(a.dtype).eps)
    mass = case.share and case.share * a.sum(-1, dtype=float)
    with forced(**({"dense_simplex_up_to": 0} if sum(cost.shape) % 2 else {})):
        found = otsharp.solve(a, b, case.cost, 0, backend=backend, mass=mass)
        fields = found.sharp, plain(found.plan), found.f, found.g, *found.entries
    first = (WIDE(x[0] if a.ndim > 1 else x) for x in (a, b, *fields))
    a, b, value, plan, f, g, rows, columns, amounts = first
    total, used, live = a.sum(), plan > 0, np.ix_(a > 0, b > 0)
    b *= total / b.sum()
    size = (plan[used] @ abs(cost[used]) + a @ abs(f) + b @ abs(g)) / total
    slack = (16 * eps + 1e-12) * size + 1e-300
    if getattr(case.cost, "metric", None) == "cosine":
        # The judge's own costs come from rounded unit vectors, so they are off by so much too.
        slack += 2.0**-51 * (plan[used] @ np.sqrt(cost[used])) / total
    excess = np.concatenate([plan.sum(1) - a, plan.sum(0) - b]) / total
    dual = f[:, None] + g
    checks = {
        "mass": (abs(plan.sum() / total - (case.share or 1)), 16 * eps + 1e-13),
        "marginals": (
            (excess.clip(0) if mass is not None else abs(excess)).sum(),
            16 * eps + 1e-13,
        ),
        "value": (abs(value - plan[used] @ cost[used]) / total, slack),
        "entries": (
            abs(amounts - plan[np.int_(rows), np.int_(columns)])[amounts > 0].sum(),
            8 * eps * total,
        ),
        "support": (abs(used.sum() - np.count_nonzero(amounts)), 0),
        "duals": (
            np.max((dual - cost - 8 * (eps + 1e-13) * (abs(f)[:, None] + abs(g)))[live]),
            slack,
        ),
        "slackness": (plan[used] @ abs(cost - dual)[used] / total, slack),
    }
    if mass is not None:
        a, b = (np.append(x, total * (1 - case.share)) for x in (a, b))
        cost = np.pad(cost, (0, 1))
        cost[-1, -1] = np.inf
    least, most = (assigned if "dwarfed" in case.kind else exact_between)(a, b, cost)
    checks["oracle"] = max(least - value, value - most) / total, slack
    return [f"{name} {x:.2e} > {bar:.2e}" for name, (x, bar) in checks.items() if not x <= bar]


def judge_partial(case: Case, backend: str) -> list[str]:
    """At a positive reg, against the bordered problem, which the other kinds show to be right."""
    a, b, tol = case.a, case.b, 1e-8 if case.a.dtype == np.float64 else 1e-5
    total = a.sum(dtype=float)
    mass = case.share * total
    found = otsharp.solve(a, b, case.cost, case.reg, backend=backend, mass=mass)
    cost = np.pad(case.dense, (0, 1))
    cost[-1, -1] = np.inf
    sides = np.append(a, b.sum(dtype=float) - mass), np.append(b, total - mass)
    wanted = otsharp.plan(*sides, cost, case.reg, backend="numba")[:-1, :-1]
    gap = abs(plain(found.plan) - wanted).sum() / total
    return [] if gap <= 4 * tol * sum(cost.shape) else [f"the plan is off by {gap:.2e}"]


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
