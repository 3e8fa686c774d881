"""Draw hard problems."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, issparse
from scipy.spatial.distance import cdist

import otsharp

from ..workloads import grid_nodes
from .routes import ROUTES

KINDS = ("random", "ties", "clusters", "forbidden", "offset")
KINDS += ("cloud", "grid", "padded", "terms", "apart", "routes", "routes", "routes")
KINDS += ("unbalanced", "unbalanced", "unbalanced", "divergence", "divergence", "exact", "exact")
KINDS += ("heavy", "dwarfed", "vertex", "vertex", "vertex", "partial")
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
    rho: tuple[float, float] | None = None
    own: tuple[np.ndarray, np.ndarray] | None = None  # each side's cost to itself, for a divergence
    exact: tuple[float, int | None] | None = None  # rtol and max_iter, for `wasserstein`
    share: float | None = None  # of the mass that is moved

    @property
    def stepwise(self) -> bool:
        """For about a third: whether to solve it as a large problem would be."""
        return sum(self.dense.shape) % 3 == 0

    @property
    def depth(self) -> float:
        """reg over the cost's range, which for distant clouds is mostly their distance."""
        cloud = isinstance(self.cost, otsharp.PointCloud) and self.cost.metric in METRICS
        return self.reg / max(self.dense.max() if cloud else 0, self.spread)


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


def draw_variant(seed: int, variant: str) -> Case:
    """Another kind of problem, with unequal masses or under the divergence."""
    rng = np.random.default_rng([seed, 1])
    kinds = ["grid", "cloud", "routes"] + ["random", "ties", "clusters", "forbidden"] * (
        variant == "unbalanced"
    )
    # The oracle is dense in the columns, which for a divergence are those of either side.
    while (case := draw(int(rng.integers(2**31)), str(rng.choice(kinds)))).dense.shape[1] > 500 or (
        variant == "divergence" and len(case.a) > 500
    ):
        pass
    rho, own = tuple((case.reg * 10 ** rng.uniform(-3, 6, 2)).tolist()), None
    if variant == "divergence":
        rho, own = (rho[0], rho[0]) if rng.random() < 0.5 else None, (case.dense, case.dense)
        if isinstance(cloud := case.cost, otsharp.PointCloud):
            own = tuple(
                distances(otsharp.PointCloud(x, x, cloud.metric)) for x in (cloud.x, cloud.y)
            )
    elif rng.random() < 0.3:
        rho = (rho[0], np.inf) if rng.random() < 0.5 else (np.inf, rho[1])
    b = case.b * case.b.dtype.type(
        10 ** rng.uniform(-6, 6) if rng.random() < 0.3 else rng.uniform(0.5, 2)
    )
    return case._replace(
        kind=f"{variant} {case.kind}", b=b if rho else case.b, others=None, rho=rho, own=own
    )


def draw_heavy(rng: np.random.Generator) -> Case:
    """Unbalanced, between a few hundred points whose masses span many orders of magnitude."""
    dtype, d, sizes = (
        rng.choice([np.float32, np.float64]),
        rng.integers(1, 4),
        rng.integers(120, 400, 2),
    )
    cloud = otsharp.PointCloud(*(rng.normal(size=(size, d)).astype(dtype) for size in sizes))
    if rng.random() < 0.5:
        masses = [np.exp(rng.uniform(2, 6) * rng.normal(size=size)) for size in sizes]
    else:
        masses = [rng.dirichlet(np.full(size, 0.3)) for size in sizes]
    a, b = ((x / x.sum()).astype(dtype) for x in masses)
    dense, reg, rho = distances(cloud), 10 ** rng.uniform(-3.3, -2), 10 ** rng.uniform(-1, 2)
    cost = cloud if rng.random() < 0.6 else dense.astype(dtype)
    dense = dense if cost is cloud else cost.astype(float)
    return Case("unbalanced heavy", a, b, cost, dense, reg, np.ptp(dense), rho=(rho, rho))


def draw_dwarfed(rng: np.random.Generator) -> Case:
    """An assignment whose exact cost is far under some entries that the optimum avoids."""
    n = int(rng.integers(5, 200))
    if rng.random() < 0.5:  # both clouds have the same distant point
        points = rng.normal(size=(2, n, rng.integers(1, 4)))
        points[:, -1] = 10 ** rng.uniform(2, 9)
        dense = distances(cloud := otsharp.PointCloud(*points))
        cost = cloud if rng.random() < 0.5 else dense
    else:
        huge = (rng.random((n, n)) < rng.uniform(0.05, 0.8)) & ~np.eye(n, dtype=bool)
        cost = dense = np.where(huge, rng.choice([1e8, 1e15, 1e25, 3.4e38]), rng.random((n, n)))
    masses = np.full(n, 1 / n)
    return Case("exact dwarfed", masses, masses, cost, dense, 1.0, 1.0, exact=(1e-3, None))


def draw(seed: int, kind: str | None = None) -> Case:
    rng = np.random.default_rng(seed)
    kind = kind or KINDS[seed % len(KINDS)]
    if kind in ("unbalanced", "divergence"):
        return draw_variant(seed, kind)
    if kind in ("heavy", "dwarfed"):
        return (draw_heavy if kind == "heavy" else draw_dwarfed)(np.random.default_rng([seed, 3]))
    if kind in ("vertex", "partial"):
        kinds = [*KINDS[: KINDS.index("unbalanced")], *["dwarfed"] * (kind == "vertex")]
        case = draw(int(rng.integers(2**31)), str(rng.choice(kinds)))
        share = rng.choice([rng.random(), 0.5]) if kind == "partial" else None
        reg = case.reg if share and rng.random() < 0.4 and case.depth > 1e-4 else 0.0
        others = case.others and (case.others[0][:3], case.others[1][:3])
        changes = {"reg": reg, "others": others, "share": share, "exact": None}
        return case._replace(kind=f"{kind} {case.kind}", **changes)
    if kind == "exact":
        case = draw(int(rng.integers(2**31)), str(rng.choice(KINDS[: KINDS.index("unbalanced")])))
        exact = float(rng.choice([1e-2, 1e-3, 1e-5])), 3 if rng.random() < 0.2 else None
        others = case.others and (case.others[0][:3], case.others[1][:3])
        return case._replace(kind=f"exact {case.kind}", exact=exact, others=others)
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
        metric = "cityblock" if seed % 5 < 2 else "sqeuclidean"
        cost = otsharp.Grid(sides, tuple(rng.uniform(0.3, 3, len(sides))), metric)
        dense = cdist(*[grid_nodes(sides, cost.spacing)] * 2, metric)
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
        cost = otsharp.PointCloud(x.astype(dtype), y.astype(dtype), metric, ROUTES[route].memory)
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


def in_another_form(case: Case, seed: int) -> Case:
    """Now and then the same cost as a function that looks it up, as `Sparse`, or in Dask chunks."""
    cost, choice = case.cost, seed // 31 % 8
    is_matrix = isinstance(cost, np.ndarray) and not case.own
    if is_matrix and choice < 2:
        memory, places = 0 if choice else None, map(np.arange, cost.shape)
        looked_up = otsharp.PointCloud(*places, lambda x, y: cost[x, y[:, 0]], memory)
        return case._replace(kind=f"{case.kind} by a function, {memory=}", cost=looked_up)
    if is_matrix and (choice == 2 or ("forbidden" in case.kind and choice < 6)):
        places = np.nonzero(cost < np.inf)
        listed = otsharp.Sparse(coo_array((cost[places], places), cost.shape))
        return case._replace(kind=f"{case.kind} as Sparse", cost=listed)
    if choice != 7 or case.others or case.exact or isinstance(cost, otsharp.Grid):
        return case
    import dask.array as da

    rows = da.from_array(getattr(cost, "x", cost), (len(case.a) // 3 + 1, -1))
    cost = rows if isinstance(cost, np.ndarray) else dataclasses.replace(cost, x=rows)
    return case._replace(kind=f"{case.kind} in Dask chunks", cost=cost)


def plain(found: Any) -> np.ndarray:
    """A result in NumPy, whether it was sparse, a list of such, or lazy."""
    if isinstance(found, list):
        return np.array([*map(plain, found)])
    return found.toarray() if issparse(found) else np.asarray(found)
