"""Check the answers to one drawn problem against an oracle."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import otsharp

from . import oracle, variants
from .barycenters import draw_average, judge_average
from .clouds import draw_clouds, judge_clouds
from .draws import METRICS, Case, draw, in_another_form, plain
from .gromov import draw_alignment, judge_alignment
from .hessians import draw_product, judge_product
from .laws import draw_law, judge_law
from .routes import forced
from .simplex import judge_exact, judge_partial, judge_vertex

COST_GRADIENT = 100  # its relative error, at most, in units of tol times the condition number
PRODUCTS = "float64, Hessian products"
BARYCENTERS = "float64, barycenters"
Verdict = tuple[bool, list[str], dict[str, float]]


def slopes_of(case: Case) -> dict[str, tuple[np.ndarray, int]]:
    """Each distance's derivative in either of its points, and the axis that a gradient sums."""
    cloud, dense = case.cost, case.dense[:, :, None]
    x, y = np.asarray(cloud.x, float)[:, None], np.asarray(cloud.y, float)
    slopes = 2 * (x - y), 2 * (y - x)
    if cloud.metric == "euclidean":
        slopes = [slope / np.where(dense > 0, 2 * dense, np.inf) for slope in slopes]
    elif cloud.metric == "cityblock":
        slopes = np.sign(slopes)
    elif cloud.metric == "cosine":
        sx, sy = (np.linalg.norm(p, axis=-1, keepdims=True) for p in (x, y))
        gap = x / sx - y / sy
        slopes = (gap - dense * x / sx) / sx, (-gap - dense * y / sy) / sy
    return {"dx": (slopes[0], 1), "dy": (slopes[1], 0)}


def exceeded(checks: dict[str, tuple]) -> list[str]:
    return [
        f"{name} {x:.2e} > {bound:.2e}" for name, (x, bound) in checks.items() if not x <= bound
    ]


def faults(
    case: Case, results: dict[str, np.ndarray], tol: float
) -> tuple[list[str], dict[str, float]]:
    """What is wrong with results that came with no warning, and the gradients' errors over tol."""
    if case.kind == "padded":
        # What the padding gets is of no use to anyone; the rest must be as without it.
        n, m = (len(masses) - np.argmax(masses[::-1] > 0) for masses in (case.a, case.b))
        parts = {"da": np.s_[:n], "db": np.s_[:m], "plan": np.s_[:n, :m], "dM": np.s_[:n, :m]}
        results = {key: x[parts[key]] if key in parts else x for key, x in results.items()}
        case = case._replace(a=case.a[:n], b=case.b[:m], dense=case.dense[:n, :m])
    a, b, cost, reg = case.a.astype(float), case.b.astype(float), case.dense, case.reg
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = otsharp.solve(a, b * (a.sum() / b.sum()), cost, reg, tol=1e-11, backend="numba")
    flip = len(b) > len(a)
    if flip:
        truth = oracle.solve(b, a, cost.T, reg, start.f)
        truth = truth._replace(plan=truth.plan.T, u=truth.v, v=truth.u)
    else:
        truth = oracle.solve(a, b, cost, reg, start.g)
    mass, eps = a.sum(), float(np.finfo(case.a.dtype).eps)
    a, b, plan = a / mass, b / b.sum(), results["plan"].astype(oracle.WIDE) / mass
    finite = np.where(np.isfinite(cost), cost - cost.min(), 0)
    u, v = results["da"].astype(oracle.WIDE), results["db"].astype(oracle.WIDE)
    size = case.spread + np.ptp(u) + np.ptp(v)
    v += (plan * finite).sum() - a @ u - b @ v
    excess = plan * (finite - u[:, None] - v)
    off, rounding = tol + truth.error, 8 * eps * (abs(truth.sharp) + size)
    deviation = u - truth.u - a @ (u - truth.u)
    checks = {
        "oracle": (truth.error, tol),
        "marginals": (abs(plan.sum(1) - a).sum() + abs(plan.sum(0) - b).sum(), tol + 4 * eps),
        "plan": (abs(plan - truth.plan).sum(), off * (len(a) + len(b))),
        "sharp": (abs(results["sharp"] / mass - truth.sharp), off * size + rounding),
        "regularized": (
            abs(results["regularized"] / mass - reg * np.log(mass) - truth.regularized),
            off * (size + 50 * reg) + rounding + 100 * eps * reg,
        ),
        # The gradient solves its equations, and is as near the truth as their condition allows.
        "adjoint": (
            abs(excess.sum(0)).sum() + abs(excess.sum(1)).sum(),
            10 * tol * size + rounding,
        ),
        "gradient": (a @ abs(deviation), 10 * off * size / max(truth.gap, 1e-300) + rounding),
        "gradient within blocks": (
            oracle.roughness(truth.plan, deviation),
            20 * off * size + rounding,
        ),
    }
    wanted = np.float64(mass * truth.plan * (1 + (truth.u[:, None] + truth.v - finite) / reg))
    errors, least = {}, 1e-7 * mass  # between duplicates, only rounding remains
    if "dM" in results:
        errors["dM"] = float(abs(results["dM"] - wanted).sum() / (abs(wanted).sum() + least))
        checks["dM"] = (
            errors["dM"],
            oracle.conditioned(COST_GRADIENT * off, truth.gap, tol) + 8 * eps,
        )
    for key, (slope, axis) in slopes_of(case).items() if "dx" in results else ():
        # The gradient in the cost is right, so that in the points is if it follows from that.
        terms, ours = wanted[:, :, None] * slope, results["dM"][:, :, None] * slope
        scale = abs(terms).sum() + least  # since the terms may cancel
        errors[key] = float(abs(results[key] - terms.sum(axis=axis)).sum() / scale)
        chained = float(abs(results[key] - ours.sum(axis=axis)).sum() / scale)
        checks[key] = min(chained, errors[key]), 10 * tol + 8 * eps
    found = exceeded(checks)
    return found, {key: error / tol for key, error in errors.items()}


def answers(case: Case, a: np.ndarray, b: np.ndarray, **options: Any) -> dict[str, np.ndarray]:
    if case.own:
        found = otsharp.value_and_grad(a, b, case.cost, case.reg, "divergence", **options)
        return dict(zip(("divergence", "da"), found))
    solution = otsharp.solve(a, b, case.cost, case.reg, **options)
    results = dict(zip(("da", "db", "dM"), solution.grad(("a", "b", "cost"))))
    if len(a.T) % 2:  # which solves the adjoint with the problem
        found = otsharp.value_and_grad(a, b, case.cost, case.reg, wrt=("a", "b"), **options)[1]
        results |= zip(("da", "db"), found)
    if getattr(case.cost, "metric", 0) in METRICS and hasattr(case.cost, "x") and not case.others:
        results |= zip(("dx", "dy"), solution.grad(("x", "y")))
    return results | {
        key: getattr(solution, key) for key in ("sharp", "regularized", "plan", "f", "g")
    }


def judge(case: Case, backend: str) -> Verdict:
    """Whether the case converged with default options, its faults, and its gradients' errors."""
    with warnings.catch_warnings(record=True) as caught, forced(case.route, case.stepwise):
        warnings.simplefilter("error")
        warnings.simplefilter("always", otsharp.ConvergenceWarning)
        a, b = map(np.vstack, zip((case.a, case.b), case.others)) if case.others else case[1:3]
        if case.share or not case.reg:
            wrong = judge_partial(case, backend) if case.reg else judge_vertex(case, a, b, backend)
            return not caught, wrong, {}
        if case.exact:
            wrong = judge_exact(case, a, b, backend)
            return not caught or case.exact[1] is not None, wrong, {}
        results = answers(case, a, b, backend=backend, unbalanced=case.rho)
        results = {key: plain(x) for key, x in results.items()}
    found = [f"NaN in {key}" for key, value in results.items() if np.isnan(value).any()]
    if caught:
        said = (str(warning.message) for warning in caught)
        return False, found + [x for x in said if "is nan" in x or "broke down" in x], {}
    tol = 1e-8 if case.a.dtype == np.float64 else 1e-5
    if case.own:
        return True, found + exceeded(variants.divergence_checks(case, case.own, results, tol)), {}
    if case.rho:
        return True, found + exceeded(variants.unbalanced_checks(case, results, tol)), {}
    if case.others:  # whose gradient in the cost is a sum over the batch
        results = {key: value[0] for key, value in results.items() if key != "dM"}
    more, errors = faults(case, results, tol)
    return True, found + more, errors


def _guarded(group: str, label: str, verdict: Callable[[], Verdict]) -> tuple[str, *Verdict, str]:
    try:
        return group, *verdict(), label
    except Exception as error:  # a crash is a finding too
        return group, False, [repr(error)], {}, label


def verdict_of(task: tuple[int, str, str]) -> tuple[str, *Verdict, str]:
    seed, kind, backend = task
    if kind == "laws":  # which choose the backend themselves
        name, entry = draw_law(seed)
        label = f"seed {seed}: the law of {name}, on {entry}"
        return _guarded("the laws", label, lambda: (*judge_law(name, entry, seed), {}))
    if kind == "barycenter":
        average = draw_average(seed)
        label = f"seed {seed} on {backend}: {average.loss} barycenter {average.inputs.shape}"
        label += f" reg {average.reg:.2g} weights of size {abs(average.weights).sum():.3g}"
        return _guarded(BARYCENTERS, label, lambda: (*judge_average(average, backend), {}))
    if kind == "cloud_barycenter":
        clouds = draw_clouds(seed)
        label = f"seed {seed} on {backend}: {clouds.loss} barycenter of clouds"
        label += f" {[x.shape for x in clouds.points]} reg {clouds.reg:.2g}"
        return _guarded(BARYCENTERS, label, lambda: (*judge_clouds(clouds, backend), {}))
    if kind == "gromov":
        posed = draw_alignment(seed)
        label = f"seed {seed} on {backend}: Gromov, {posed.kind} {posed.matrices[2].shape}"
        label += f" reg {posed.reg:.2g} alpha {posed.alpha:.2g}"
        return _guarded("float64, Gromov", label, lambda: (*judge_alignment(posed, backend), {}))
    if kind == "hessian":
        case = draw_product(seed)
        label = f"seed {seed} on {backend}: Hessian product, {case.kind} {case.dense.shape}"
        return _guarded(PRODUCTS, label, lambda: (*judge_product(case, backend), {}))
    case = in_another_form(draw(seed, kind), seed)
    depth, dtype = case.depth, case.a.dtype
    group = f"{dtype}, reg {'≥' if depth >= 1e-4 else '<'} 1e-4 of the range"
    group = f"{dtype}, `wasserstein`" if case.exact else group
    group = (
        f"{dtype}, {'`mass`' if case.share else 'reg = 0'}" if case.share or not depth else group
    )
    group += ", far under the largest cost" * ("dwarfed" in case.kind and bool(depth))
    label = f"seed {seed} on {backend}: {case.kind} {case.route or ''} {case.dense.shape} {dtype}"
    label += f" reg/range {depth:.1e}" + (
        f" rho/reg {np.divide(case.rho, case.reg)}" if case.rho else ""
    )
    label += f" rtol, max_iter {case.exact}" if case.exact else ""
    return _guarded(group, label, lambda: judge(case, backend))
