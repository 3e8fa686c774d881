"""Judge a Hessian product by central differences of the gradient, which the oracle judges."""

import warnings

import numpy as np

import otsharp

from .draws import Case, draw
from .routes import forced

_KINDS = "random", "ties", "forbidden", "offset", "cloud", "grid", "padded", "unbalanced"
_KINDS += "divergence", "partial"
_STEPS = 1e-4, 1e-5  # whose disagreement measures the differences' own error


def draw_product(seed: int) -> Case:
    """A problem that is smooth enough for differences to judge."""
    rng = np.random.default_rng([seed, 7])
    while True:
        case = draw(int(rng.integers(2**31)), str(rng.choice(_KINDS)))
        if case.a.dtype == np.float64 and 1e-3 < case.depth < 1e3 and case.dense.size < 1e5:
            return case


def judge_product(case: Case, backend: str) -> tuple[bool, list[str]]:
    rng, cloud = np.random.default_rng(case.dense.shape), isinstance(case.cost, otsharp.PointCloud)
    loss = "divergence" if case.own else str(rng.choice(["sharp", "regularized"]))
    mass = case.share and case.share * min(case.a.sum(), case.b.sum())
    options = {"unbalanced": case.rho, "mass": mass, "backend": backend, "tol": 1e-11}
    # Each way changes the plan's logarithm by about 1, and each unit is the size of that way.
    ways = {name: x * rng.normal(size=x.shape) for name, x in (("a", case.a), ("b", case.b))}
    units = {"a": case.a, "b": case.b}
    ways = {k: way - units[k] * (way.sum() / units[k].sum()) for k, way in ways.items()}
    for way, masses in zip(ways.values(), units.values()):
        way[masses.argmax()] -= way.sum()  # what rounding has left
    if cloud and case.cost.metric == "sqeuclidean":  # the others have kinks
        units["x"] = case.reg / (case.dense[np.ix_(case.a > 0, case.b > 0)].max() + case.reg) ** 0.5
        ways["x"] = units["x"] * rng.normal(size=case.cost.x.shape)
    elif isinstance(case.cost, np.ndarray) and loss != "divergence":
        units["cost"] = case.reg
        ways["cost"] = case.reg * rng.normal(size=case.cost.shape)
    wrt = tuple(name for name in ways if rng.random() < 0.7) or ("a",)
    if np.isinf(case.dense).any() and "cost" in ways and not case.rho:
        wrt = ("cost",)  # other masses may have no plan

    def moved(t: float) -> tuple:
        a, b, cost = case.a, case.b, case.cost
        a, b = (x + t * ways[name] * (name in wrt) for name, x in (("a", a), ("b", b)))
        if "x" in wrt:
            cost = otsharp.PointCloud(cost.x + t * ways["x"], cost.y)
        return a, b, cost + t * ways["cost"] if "cost" in wrt else cost, case.reg

    def weighed(parts: tuple) -> np.ndarray:
        found = []
        for name, x in zip(wrt, parts):
            if name in "ab":  # without the free constant, and the bins that have no say
                x = np.where(units[name] > 1e-9 * units[name].max(), x, 0.0)
                x = (x - units[name] @ x / units[name].sum()) * (x != 0)
            found.append((units[name] * x).ravel())
        return np.concatenate(found)

    def gradient(t: float) -> np.ndarray:
        return weighed(otsharp.value_and_grad(*moved(t), loss, wrt, **options)[1])

    with warnings.catch_warnings(record=True) as heard, forced(case.route, case.stepwise):
        warnings.simplefilter("always")
        found = otsharp.solve(*moved(0), **options).hvp(tuple(ways[k] for k in wrt), loss, wrt)
        if heard:
            return False, []
        rough, fine = ((gradient(step) - gradient(-step)) / (2 * step) for step in _STEPS)
    if any(np.isnan(x).any() for x in found):
        return True, ["NaN"]
    size = abs(fine).sum() + 1e-2 * (case.reg + case.spread) * max(case.a.sum(), case.b.sum())
    error, allowed = abs(weighed(found) - fine).sum(), 1e-4 * size + 3 * abs(rough - fine).sum()
    wrong = not heard and not error <= allowed
    return True, [f"the {loss} product in {wrt} is off by {error / size:.2g}"] * wrong
