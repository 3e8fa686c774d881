"""Small programs on the public names of commit f93cb95, whose answers `tests/stored/` records.

Nothing here may change: it stands for the programs that users have written.
"""

import inspect

import numpy as np

import otsharp
from otsharp.learn import SinkhornRegressor

FUNCTIONS = (
    "available_backends barycenter cloud_barycenter divergence pairwise plan register_backend "
    "regularized sharp solve use_backend value_and_grad wasserstein Barycenter CloudBarycenter"
)
METHODS = {
    otsharp.Solution: "grad hvp apply map sample",
    otsharp.Grid: "__init__ from_axes mean",
    otsharp.PointCloud: "__init__ mean",
    SinkhornRegressor: "__init__ fit predict score",
}
KINDS = "matrix", "grid", "axes", "sqeuclidean", "euclidean", "cosine", "cityblock"
FIELDS = "sharp", "regularized", "converged", "f", "g", "plan", "log_plan"
NOISE = np.sin(np.arange(1.0, 100.0) ** 2) ** 2
TIGHT = {"tol": 1e-11}


def signatures():
    """Each parameter's name, kind and default."""
    found = {name: getattr(otsharp, name) for name in FUNCTIONS.split()}
    for owner, names in METHODS.items():
        found |= {f"{owner.__name__}.{name}": getattr(owner, name) for name in names.split()}
    return {
        name: [
            [p.name, p.kind.name, repr(p.default)]
            for p in inspect.signature(function).parameters.values()
        ]
        for name, function in found.items()
    }


def inputs(kind):
    """Three histograms with empty bins, and a cost that the divergence takes."""
    stack = NOISE[:18].reshape(3, 6) + 0.1
    stack[0, 4] = stack[1, 0] = 0
    x, y = NOISE[20:44].reshape(2, 6, 2)
    if kind == "matrix":
        cost = abs(x[:, None] - x).sum(axis=2)
    elif kind == "grid":
        cost = otsharp.Grid((2, 3), (0.7, 0.4))
    elif kind == "axes":
        cost = otsharp.Grid.from_axes([[0, 0.9], [0.1, 0.3, 1.0]])
    else:
        cost = otsharp.PointCloud(x, y, kind, memory=1 << 20)
    return 2 * stack / stack.sum(axis=1, keepdims=True), cost


def transport(kind):
    (stack, cost), found = inputs(kind), {}
    a, b, c = stack
    is_cloud = isinstance(cost, otsharp.PointCloud)
    wrt = ("a", "b", "x", "y") if is_cloud else ("a", "b", "cost")
    found["mean"] = cost.mean()
    for rho, scale in (None, 1), (np.inf, 1), (0.7, 1.5), ((np.inf, 2.0), 0.5):
        solution = otsharp.solve(a, scale * b, cost, 0.2, unbalanced=rho, **TIGHT)
        results = {name: getattr(solution, name) for name in FIELDS}
        results |= {f"grad {name}": x for name, x in zip(wrt, solution.grad(wrt))}
        results["transposed"] = solution.apply(stack.T, transpose=True)
        results["hvp"] = solution.hvp(a * (c - a @ c / 2))
        if is_cloud:
            results["map"] = solution.map(NOISE[60:66].reshape(3, 2))
        found |= {f"{name} at {rho}": x for name, x in results.items()}
    for rho in None, 0.7:
        options = {"unbalanced": rho, **TIGHT}
        found[f"divergence {rho}"] = otsharp.divergence(stack, c, cost, 0.2, **options)
        found[f"pairwise {rho}"] = otsharp.pairwise(
            stack, stack, cost, 0.2, "divergence", **options
        )
        gradients = otsharp.value_and_grad(a, b, cost, 0.2, "divergence", wrt, **options)[1]
        found |= {f"divergence {rho} in {name}": x for name, x in zip(wrt, gradients)}
    found["sample"] = otsharp.solve(a, b, cost, 0.2, **TIGHT).sample(8, rng=1)
    return found


def estimates(kind):
    """Results that are promised to fewer digits."""
    (stack, cost), found = inputs(kind), {}
    exact = otsharp.wasserstein(stack[:2], stack[2], cost, 1e-6, max_iter=10_000, progress=False)
    found |= {name: getattr(exact, name) for name in ("lower", "upper", "value", "converged")}
    found["solution"] = exact.solution.sharp
    middle = otsharp.barycenter(stack, cost, 0.2, [1, 2, 1], "divergence", tol=1e-8)
    found["debiased"] = middle.objective
    model = SinkhornRegressor(cost, 0.2, "regularized", gamma=0.5, alpha=0.1, tol=1e-10)
    found["predict"] = model.fit([[0.0], [1.0], [2.0]], stack, [1, 2, 3]).predict([[0.8]])
    return found


def clouds(loss):
    first, second = NOISE[:8].reshape(4, 2), 3 * NOISE[10:20].reshape(5, 2) + 1
    found = otsharp.cloud_barycenter(
        [first, second], 0.05, [None, NOISE[30:35]], [1, 2], 4, loss, tol=1e-9, init=first
    )
    last = found.history[-1] * found.converged * (found.n_iter > 0)
    return {"points": found.points, "objective": found.objective, "history": last}


def objects():
    """One of each thing that a user may pickle."""
    found = {}
    for kind in KINDS:
        stack, cost = inputs(kind)
        found[f"cost {kind}"] = cost
        found[f"solution {kind}"] = otsharp.solve(stack[:2], stack[2], cost, 0.2, **TIGHT)
        found[f"wasserstein {kind}"] = otsharp.wasserstein(stack[0], stack[2], cost, 1e-6)
    stack, cost = inputs("sqeuclidean")
    found["unbalanced"] = otsharp.solve(stack[0], 3 * stack[1], cost, 0.2, unbalanced=1.0, **TIGHT)
    found["float32"] = otsharp.solve(None, None, np.float32(inputs("matrix")[1]), 0.2)
    found["sorted"] = otsharp.wasserstein(None, None, otsharp.PointCloud(NOISE[:5], NOISE[5:9]))
    found["barycenter"] = otsharp.barycenter(stack, cost, 0.2, loss="divergence")
    found["cloud barycenter"] = otsharp.cloud_barycenter([cost.x, cost.y], 0.05)
    model = SinkhornRegressor(cost, 0.2, "regularized", tol=1e-10)
    found["model"] = model.fit([[0.0], [1.0], [2.0]], stack, [1, 2, 3])
    return found


def uses(stored):
    """What a user reads from one of the `objects`."""
    if isinstance(stored, otsharp.Solution):
        names = *FIELDS, "n_iter", "marginal_error"
        return {"grad": stored.grad(), **{name: getattr(stored, name) for name in names}}
    if isinstance(stored, otsharp.Wasserstein):
        names = "lower", "upper", "value", "converged"
        return {"solution": stored.solution.sharp, **{x: getattr(stored, x) for x in names}}
    if isinstance(stored, otsharp.Barycenter | otsharp.CloudBarycenter):
        return vars(stored)
    if isinstance(stored, SinkhornRegressor):
        return {"predict": stored.predict([[0.8]])}
    return {"sharp": otsharp.sharp(None, None, stored, 0.2)}
