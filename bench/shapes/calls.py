"""Draw one call: its sizes, its options, our way to make it and the peer's.

A peer stops at the marginal error that is our default. GeomLoss has no such test, and runs at its
own defaults.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ot

import otsharp

from ..speed.runners import cholesky_gradient

_TOL = {"float64": 1e-8, "float32": 1e-5}
_MOST = 20_000  # of a peer's iterations


class Race(NamedTuple):
    title: str
    ours: Callable[[], Any]
    peer: str
    theirs: Callable[[], Any]
    allowed: float  # the relative gap, in the 1-norm, between the answers
    truth: Callable[[], Any] | None = None  # if the peer's answer is not to be trusted


def _size(rng: np.random.Generator, low: float, high: float) -> int:
    return round(np.exp(rng.uniform(np.log(low), np.log(high))))


def _points(rng: np.random.Generator, batch: tuple, n: int, m: int, d: int) -> tuple:
    x, y = (rng.normal(size=(*batch, size, d)) for size in (n, m))
    return x, y * rng.uniform(0.5, 1.5, d) + 0.3


def _distances(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    cost = np.vecdot(x, x)[..., None] + np.vecdot(y, y)[..., None, :] - 2 * x @ y.mT
    return np.maximum(cost, 0) / cost.max()


class _Matrices(NamedTuple):
    """A batch of problems whose costs peak at 1."""

    a: np.ndarray
    b: np.ndarray
    cost: np.ndarray
    reg: float
    title: str

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> "_Matrices":
        entries, aspect = _size(rng, 200, 3e6), _size(rng, 1, 3000) if rng.random() < 0.3 else 1
        m = max(round((entries / aspect) ** 0.5), 4)
        n, m = rng.permutation([max(entries // m, 4), m])
        batch = (_size(rng, 2, 100),) if entries < 2e4 and rng.random() < 0.3 else ()
        d, dtype = _size(rng, 1, 64), rng.choice(["float64", "float64", "float32"])
        # POT's plain kernel underflows in float32 beyond this, and then gives NaN.
        reg = float(10 ** rng.uniform(-1.7 if dtype == "float32" else -2.7, -0.7))
        a, b = (rng.dirichlet(np.full(size, 5.0), batch) for size in (n, m))
        arrays = (x.astype(dtype) for x in (a, b, _distances(*_points(rng, batch, n, m, d))))
        return cls(
            *arrays, reg, f"{'×'.join(map(str, (*batch, n, m)))}, {d}-D, {dtype}, {reg=:.2g}"
        )

    @property
    def tol(self) -> float:
        return _TOL[self.cost.dtype.name]

    def each(self, solve: Callable[..., Any]) -> Callable[[], Any]:
        """POT's ``solve`` in a loop. It stops on the 2-norm of one marginal's error."""
        limits = {"numItermax": _MOST, "stopThr": self.tol / self.b.shape[-1] ** 0.5}
        if self.cost.ndim == 2:
            return lambda: solve(*self[:4], **limits)
        return lambda: [solve(*item, self.reg, **limits) for item in zip(*self[:3])]


def _value(rng: np.random.Generator) -> Race:
    p = _Matrices.drawn(rng)
    return Race(p.title, lambda: otsharp.sharp(*p[:4]), "POT", p.each(ot.sinkhorn2), 1e3 * p.tol)


def _plan(rng: np.random.Generator) -> Race:
    p = _Matrices.drawn(rng)
    return Race(p.title, lambda: otsharp.plan(*p[:4]), "POT", p.each(ot.sinkhorn), 1e3 * p.tol)


def _gradient(rng: np.random.Generator) -> Race:
    p = _Matrices.drawn(rng)

    def theirs(a: np.ndarray, b: np.ndarray, cost: np.ndarray, reg: float, **limits: Any) -> Any:
        plan = ot.sinkhorn(a, b, cost, reg, **limits)
        return cholesky_gradient(plan.astype(float, copy=False), cost.astype(float, copy=False))

    def ours() -> np.ndarray:
        return otsharp.value_and_grad(*p[:4])[1]

    return Race(p.title, ours, "POT + Cholesky", p.each(theirs), 1e3 * p.tol)


def _unbalanced(rng: np.random.Generator) -> Race:
    p, rho = _Matrices.drawn(rng), float(10 ** rng.uniform(-1, 1))

    def theirs(*problem: Any, **limits: Any) -> np.ndarray:
        limits["stopThr"] = p.tol  # which here bounds the scalings' relative change
        return ot.sinkhorn_unbalanced(*problem, rho, reg_type="kl", **limits)

    def ours() -> np.ndarray:
        return otsharp.plan(*p[:4], unbalanced=rho)

    return Race(f"{p.title}, {rho=:.2g}", ours, "POT", p.each(theirs), 1e4 * p.tol)


def _step(rng: np.random.Generator) -> Race:
    import geomloss
    import torch

    n, d = _size(rng, 30, 2000), _size(rng, 2, 2048)
    batch = (_size(rng, 2, 64),) if n * n * d < 1e7 and n < 300 and rng.random() < 0.5 else ()
    x, y = (torch.tensor(z, dtype=torch.float32) for z in _points(rng, batch, n, n, d))
    share = 10 ** rng.uniform(-2, -0.7)
    reg = share * float(otsharp.PointCloud(x, y).mean())
    loss = geomloss.SamplesLoss(blur=(reg / 2) ** 0.5, backend="tensorized")

    def stepped(value_of: Callable[[Any], Any]) -> Callable[[], Any]:
        def step() -> Any:
            moved = x.clone().requires_grad_()
            value_of(moved).sum().backward()
            return moved.grad

        return step

    def truth() -> np.ndarray:
        cloud = otsharp.PointCloud(x.double().numpy(), y.double().numpy())
        return otsharp.value_and_grad(
            None, None, cloud, reg, "divergence", "x", backend="array-api"
        )[1]

    ours = stepped(lambda moved: otsharp.divergence(None, None, otsharp.PointCloud(moved, y), reg))
    title = f"{'×'.join(map(str, (*batch, n)))} points, {d}-D, reg {share:.2g} of the mean"
    return Race(title, ours, "GeomLoss", stepped(lambda moved: loss(moved, y)), 1e-3, truth)


def _histograms(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, float, str]:
    """Bumps on a line or a square."""
    count, d = _size(rng, 2, 30), rng.integers(1, 3)
    side = _size(rng, 30, 1000) if d == 1 else _size(rng, 8, 32)
    nodes = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * d), -1).reshape(-1, d)
    gaps = nodes - rng.uniform(0.2, 0.8, (count, 1, d))
    bumps = np.exp(-np.vecdot(gaps, gaps) / rng.uniform(0.005, 0.05, (count, 1))) + 1e-6
    reg = float(10 ** rng.uniform(-2.7, -1.5))
    title = f"{count} of {len(nodes)} bins, {d}-D, {reg=:.2g}"
    return bumps / bumps.sum(axis=1, keepdims=True), _distances(nodes, nodes), reg, title


def _barycenter(rng: np.random.Generator) -> Race:
    stack, cost, reg, title = _histograms(rng)

    def ours() -> np.ndarray:
        return otsharp.barycenter(stack, cost, reg, loss="regularized").histogram

    def theirs() -> np.ndarray:
        return ot.bregman.barycenter(stack.T, cost, reg, numItermax=_MOST, stopThr=1e-8)

    return Race(title, ours, "POT", theirs, 1e-4)


def _debiased(rng: np.random.Generator) -> Race:
    stack, cost, reg, title = _histograms(rng)

    def ours() -> np.ndarray:
        return otsharp.barycenter(stack, cost, reg, loss="divergence").histogram

    def theirs(stop: float = 1e-4) -> np.ndarray:  # its default
        return ot.bregman.barycenter_debiased(stack.T, cost, reg, numItermax=_MOST, stopThr=stop)

    return Race(title, ours, "POT", theirs, 0.05, lambda: theirs(1e-6))


def _cloud_barycenter(rng: np.random.Generator) -> Race:
    """Exact plans, as POT's has. The two may find different minima, so their objectives meet."""
    count, n, d = _size(rng, 2, 10), _size(rng, 20, 500), _size(rng, 2, 32)
    shifts, scales = rng.normal(size=(count, 1, d)), rng.uniform(0.5, 1.5, (count, 1, d))
    clouds = shifts + scales * rng.normal(size=(count, n, d))

    def ours() -> np.ndarray:
        return otsharp.cloud_barycenter(clouds, 0).objective

    def theirs() -> np.ndarray:
        masses = [np.full(n, 1 / n)] * count
        return ot.lp.free_support_barycenter(list(clouds), masses, clouds[0].copy())

    def truth() -> float:
        points = theirs()
        return np.mean([ot.emd2([], [], ot.dist(points, x), numItermax=10**9) for x in clouds])

    return Race(f"{count} of {n} points, {d}-D", ours, "POT", theirs, 0.05, truth)


def _exact(rng: np.random.Generator) -> Race:
    p, style = _Matrices.drawn(rng), rng.choice(["distances", "distances", "tied", "random"])
    cost = {"tied": np.round(5 * p.cost), "random": rng.random(p.cost.shape, p.cost.dtype)}
    cost = cost.get(style, p.cost)

    def theirs() -> np.ndarray:
        items = zip(p.a, p.b, cost) if cost.ndim > 2 else [(p.a, p.b, cost)]
        return np.squeeze([np.vdot(ot.emd(*item, numItermax=10**9), item[2]) for item in items])

    def ours() -> np.ndarray:
        return np.einsum("...ij,...ij", otsharp.plan(p.a, p.b, cost, 0), cost)

    title = f"{p.title.partition(', reg')[0]}, {style}"
    return Race(title, ours, "POT", theirs, 1e-4 if cost.itemsize == 4 else 1e-12)


CALLS: dict[str, Callable[[np.random.Generator], Race]] = {
    "value": _value,
    "plan": _plan,
    "gradient": _gradient,
    "unbalanced plan": _unbalanced,
    "exact plan": _exact,
    "PyTorch step": _step,
    "barycenter": _barycenter,
    "debiased barycenter": _debiased,
    "cloud barycenter": _cloud_barycenter,
}
