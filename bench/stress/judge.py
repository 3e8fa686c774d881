"""Draw hard problems, and check every answer against `oracle`."""

import argparse
import collections
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from tqdm import tqdm

import otsharp

from ..workloads import grid_nodes
from . import oracle
from .routes import ROUTES, forced

KINDS = ("random", "ties", "clusters", "forbidden", "offset")
KINDS += ("cloud", "grid", "padded", "terms", "apart", "routes", "routes", "routes")
COST_GRADIENT = 100  # its relative error, at most, in units of tol times the condition number
METRICS = ("sqeuclidean", "euclidean", "cosine", "cityblock")
FAR = (1e4, 1e9, 1e20)  # the cost of padding, over the range of the rest


class Case(NamedTuple):
    kind: str
    a: np.ndarray
    b: np.ndarray
    cost: Any
    dense: np.ndarray
    reg: float
    spread: float
    others: tuple[np.ndarray, np.ndarray] | None = None  # histograms to solve in the same batch
    route: str | None = None

    @property
    def depth(self) -> float:
        """reg over the cost's range, which for distant clouds is mostly their distance."""
        return self.reg / ((np.ptp(self.dense) or 1.0) if self.kind == "apart" else self.spread)


def draw_masses(rng: np.random.Generator, size: int) -> np.ndarray:
    masses = [
        np.ones(size),
        rng.random(size),
        rng.integers(1, 4, size).astype(float),
        rng.pareto(0.5, size),
        np.exp(-np.abs(rng.normal(size=size)) * rng.choice([3, 15, 100])),
    ][rng.integers(5)] + 1e-200
    if rng.random() < 0.35:
        keep = rng.random(size) < rng.uniform(0.05, 0.9)
        keep[rng.integers(size)] = True
        masses *= keep
    return masses / masses.sum()


def draw_shape(rng: np.random.Generator) -> tuple[int, int]:
    n, m = np.exp(rng.uniform(0, np.log(400), 2)).astype(int)
    style = rng.integers(8)
    if style < 2:
        n, m = rng.integers(300, 3000), rng.integers(1, 12)
    n, m = (m, n) if style == 0 else (n, n) if style in (2, 3) else (n, m)
    return int(n), int(m)


def draw_points(rng: np.random.Generator, n: int, m: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Clouds with any of: clusters, outliers, duplicates, near-coincident pairs, a far origin."""
    points = rng.normal(size=(n + m, d))
    if rng.random() < 0.5:
        points += 10 ** rng.uniform(0, 2) * rng.normal(size=(4, d))[rng.integers(4, size=n + m)]
    if rng.random() < 0.3:
        points[rng.integers(n + m, size=3)] *= 30
    if rng.random() < 0.5:
        copies = rng.integers(n + m, size=(2, n + m))
        points[copies[0]] = points[copies[1]] + rng.choice([0, 1e-5]) * rng.normal(size=(n + m, d))
    points += rng.choice([0, 0, 1e3])
    return points[:n], points[n:]


def distances(cloud: otsharp.PointCloud) -> np.ndarray:
    if cloud.metric != "cosine":
        return cdist(cloud.x, cloud.y, cloud.metric)
    # SciPy subtracts from 1, which loses the digits of small angles.
    x, y = (
        p / np.linalg.norm(p, axis=1, keepdims=True) for p in map(np.float64, (cloud.x, cloud.y))
    )
    return cdist(x, y, "sqeuclidean") / 2


def reduced(cost: np.ndarray) -> np.ndarray:
    """The cost without its terms for each row and each column."""
    cost = cost - cost.mean(axis=1, keepdims=True)
    return cost - cost.mean(axis=0)


def draw(seed: int, kind: str | None = None) -> Case:
    rng = np.random.default_rng(seed)
    kind = kind or KINDS[seed % len(KINDS)]
    dtype = np.float32 if rng.random() < 0.25 else np.float64
    n, m = draw_shape(rng)
    if kind == "grid":
        axes = rng.integers(1, 4)
        sides = tuple(rng.integers(1, [120, 22, 8][axes - 1], axes).tolist())
        n = m = int(np.prod(sides))
    a, b = draw_masses(rng, n), draw_masses(rng, m)
    if n == m and rng.random() < 0.15:
        b = a
    dimension, cost, route = rng.integers(1, 6), None, None
    x, y = rng.normal(size=(n, dimension)), rng.normal(size=(m, dimension))
    if kind == "grid":
        cost = otsharp.Grid(sides, tuple(rng.uniform(0.3, 3, len(sides))))
        dense = cdist(*[grid_nodes(sides, cost.spacing)] * 2, "sqeuclidean")
    elif kind == "cloud":
        shift, digits = rng.choice([0, 0, 1e4]), rng.choice([0, 9])
        x, y = ((points.round(digits) + shift).astype(dtype) for points in (x, y))
        cost = otsharp.PointCloud(x, y, str(rng.choice(["sqeuclidean", "euclidean"])))
        dense = cdist(x, y, cost.metric)
    elif kind == "routes":
        route, metric = (
            str(rng.choice(list(ROUTES))),
            str(rng.choice(METRICS, p=[0.4, 0.3, 0.15, 0.15])),
        )
        x, y = draw_points(rng, n, m, dimension if "lists" in route else rng.choice([2, 9, 70]))
        cost = otsharp.PointCloud(x.astype(dtype), y.astype(dtype), metric, ROUTES[route][1])
        dense = distances(cost)
    elif kind == "apart":
        y += 10 ** rng.uniform(0, 3) * rng.normal(size=dimension)
        cost = otsharp.PointCloud(x.astype(dtype), y.astype(dtype))
        dense = cdist(cost.x, cost.y, cost.metric)
    elif kind == "clusters":
        centres = 10 * rng.normal(size=(rng.integers(2, 7), dimension))
        x, y = (points + centres[np.arange(len(points)) % len(centres)] for points in (x, y))
        dense = cdist(x, y, "sqeuclidean")
    elif kind == "ties":
        dense = rng.integers(0, rng.integers(2, 6), (n, m)).astype(float)
    else:
        dense = rng.random((n, m)) * 10.0 ** rng.integers(-6, 7)
    if kind == "offset":
        dense += dense.max() * rng.choice([-1e4, -1, 1e4])
    if kind == "forbidden":
        # The masses are the marginals of a plan on the allowed pairs, so that one exists.
        allowed = rng.random((n, m)) < rng.uniform(0.05, 0.9)
        allowed[a.argmax(), b.argmax()] = True
        witness = np.outer(a, b) * allowed
        a, b, dtype = witness.sum(1), witness.sum(0), np.float64
        dense[~allowed] = np.inf
    # The range that the plan responds to, which sets reg and the errors that are allowed.
    spread = float(np.ptp((reduced(dense) if kind == "apart" else dense)[dense < np.inf])) or 1.0
    if kind == "terms":
        dense = dense + spread * sum(10 ** rng.uniform(0, 2) * rng.random(s) for s in ((n, 1), m))
    if kind == "padded":
        extra = rng.integers(0, 5), rng.integers(1, 5)
        dense = np.pad(dense, [(0, k) for k in extra], constant_values=spread * rng.choice(FAR))
        a, b = (np.pad(masses, (0, k)) for masses, k in zip((a, b), extra))
    if cost is None:
        cost = dense = dense.astype(dtype)
    exponent = rng.uniform(-6, 6) if rng.random() < 0.5 else rng.uniform(-4, -1)
    mass = rng.choice([1, 1, 1e-3, 255])
    a, b = (a * mass).astype(dtype), (b * mass).astype(dtype)
    case = Case(kind, a, b, cost, dense.astype(float), spread * 10**exponent, spread, route=route)
    if kind in ("forbidden", "padded") or rng.random() < 0.7:
        return case
    count = rng.integers(1, np.clip(2e6 // (n * m), 4, 100))
    stacks = (mass * np.array([draw_masses(rng, size) for _ in range(count)]) for size in (n, m))
    return case._replace(others=(next(stacks).astype(dtype), next(stacks).astype(dtype)))


def cost_gradients(case: Case, truth: oracle.Answer, mass: float) -> dict[str, np.ndarray]:
    """The true gradient in the cost, and in the points if it has any."""
    finite = np.where(np.isfinite(case.dense), case.dense - case.dense.min(), 0)
    found = {"dM": mass * truth.plan * (1 + (truth.u[:, None] + truth.v - finite) / case.reg)}
    if isinstance(cloud := case.cost, otsharp.PointCloud):
        x, y, dense = np.float64(cloud.x)[:, None], np.float64(cloud.y), case.dense[:, :, None]
        slopes = 2 * (x - y), 2 * (y - x)
        if cloud.metric == "euclidean":
            slopes = [slope / np.where(dense > 0, 2 * dense, np.inf) for slope in slopes]
        elif cloud.metric == "cityblock":
            slopes = np.sign(slopes)
        elif cloud.metric == "cosine":
            sx, sy = (np.linalg.norm(p, axis=-1, keepdims=True) for p in (x, y))
            gap = x / sx - y / sy
            slopes = (gap - dense * x / sx) / sx, (-gap - dense * y / sy) / sy
        for key, slope, axis in zip(("dx", "dy"), slopes, (1, 0)):
            terms = np.float64(found["dM"])[:, :, None] * slope
            found[key], found[f"terms of {key}"] = terms.sum(axis=axis), terms
    return found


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
    }
    wanted, errors = cost_gradients(case, truth, mass), {}
    for key in wanted.keys() & results.keys():
        # Against the size of its terms, since they may cancel.
        scale = abs(wanted["dM" if key == "dM" else f"terms of {key}"]).sum() + 1e-300
        errors[key] = float(abs(results[key] - wanted[key]).sum() / scale)
        checks[key] = errors[key], COST_GRADIENT * off / max(truth.gap, 1e-300) + 8 * eps
    found = [
        f"{name} {x:.2e} > {bound:.2e}" for name, (x, bound) in checks.items() if not x <= bound
    ]
    return found, {key: error / tol for key, error in errors.items()}


def judge(case: Case, backend: str) -> tuple[bool, list[str], dict[str, float]]:
    """Whether the case converged with default options, its faults, and its gradients' errors."""
    with warnings.catch_warnings(record=True) as caught, forced(case.route):
        warnings.simplefilter("error")
        warnings.simplefilter("always", otsharp.ConvergenceWarning)
        a, b = map(np.vstack, zip((case.a, case.b), case.others)) if case.others else case[1:3]
        solution = otsharp.solve(a, b, case.cost, case.reg, backend=backend)
        results = dict(zip(("da", "db", "dM"), solution.grad(("a", "b", "cost"))))
        if isinstance(case.cost, otsharp.PointCloud) and not case.others:
            results |= zip(("dx", "dy"), solution.grad(("x", "y")))
        results |= {
            key: getattr(solution, key) for key in ("sharp", "regularized", "plan", "f", "g")
        }
    found = [f"NaN in {key}" for key, value in results.items() if np.isnan(value).any()]
    if caught:
        return False, found, {}
    if case.others:  # whose gradient in the cost is a sum over the batch
        results = {key: value[0] for key, value in results.items() if key != "dM"}
    more, errors = faults(case, results, 1e-8 if case.a.dtype == np.float64 else 1e-5)
    return True, found + more, errors


def _run(task: tuple[int, str, str]) -> tuple[str, bool, list[str], dict[str, float], str]:
    seed, kind, backend = task
    case = draw(seed, kind)
    depth, dtype = case.depth, case.a.dtype
    group = f"{dtype}, reg {'≥' if depth >= 1e-4 else '<'} 1e-4 of the range"
    label = f"seed {seed} on {backend}: {case.route or case.kind} {case.dense.shape} {dtype} reg/range {depth:.1e}"
    try:
        return group, *judge(case, backend), label
    except Exception as error:  # a crash is a finding too
        return group, False, [repr(error)], {}, label


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=5000)
    parser.add_argument("--seed", type=int, default=0, help="of the first problem")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    backends = otsharp.available_backends()
    seeds = range(options.seed, options.seed + options.count)
    kinds = options.kinds
    tasks = [(k, kinds[k % len(kinds)], backends[k // len(kinds) % len(backends)]) for k in seeds]
    drawn, converged, wrong = (collections.Counter[str]() for _ in range(3))
    ratios = collections.defaultdict(list)
    os.environ["OMP_NUM_THREADS"] = "1"  # each job has a core
    # Spawned, because CUDA does not survive a fork.
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        for group, done, found, errors, label in tqdm(
            pool.map(_run, tasks), total=len(tasks), disable=None
        ):
            for key, error in errors.items():
                ratios[group, "cost" if key == "dM" else "points"].append(error)
            drawn[group] += 1
            converged[group] += done
            wrong[group] += bool(found)
            if found or not done:
                tqdm.write(f"{label}: {'; '.join(found) or 'warned'}")
    print("| Problems | Drawn | Converged | Silently wrong, or NaN |\n|---|--:|--:|--:|")
    for group in sorted(drawn, reverse=True):
        print(f"| {group} | {drawn[group]} | {converged[group]} | {wrong[group]} |")
    print("\n| Problems | Gradient in | Median | 90% | 99% |\n|---|---|--:|--:|--:|")
    for key in sorted(ratios, reverse=True):
        cells = (f"{x:.2g}" for x in np.quantile(ratios[key], [0.5, 0.9, 0.99]))
        print(f"| {' | '.join((*key, *cells))} |")
    usual = "float64, reg ≥ 1e-4 of the range"
    return int(wrong.total() > 0 or converged[usual] < 0.999 * drawn[usual])
