"""Small programs on the public names of commit 9fc640b, whose answers `tests/stored/` records.

Nothing here may change: it stands for the programs that users have written.
"""

import inspect

import numpy as np

import otsharp
from otsharp.learn import SinkhornRegressor

FUNCTIONS = (
    "available_backends barycenter pairwise plan register_backend regularized sharp solve "
    "use_backend value_and_grad Barycenter Grid PointCloud"
)
METHODS = {otsharp.Solution: "grad hvp apply", SinkhornRegressor: "__init__ fit predict score"}
KINDS = "matrix", "grid", "sqeuclidean", "euclidean"


def signatures():
    """Each parameter's name, kind and default."""
    found = {name: getattr(otsharp, name) for name in FUNCTIONS.split()}
    for owner, names in METHODS.items():
        found |= {f"{owner.__name__}.{name}": getattr(owner, name) for name in names.split()}
    for name in "Grid", "PointCloud":
        found[name] = found[name].__init__
    return {
        name: [
            [p.name, p.kind.name, repr(p.default)]
            for p in inspect.signature(function).parameters.values()
        ]
        for name, function in found.items()
    }


def inputs(kind):
    """Three histograms with empty bins, and a square cost. No generator is involved."""
    noise = np.sin(np.arange(1.0, 100.0) ** 2) ** 2
    stack = noise[:18].reshape(3, 6) + 0.1
    stack[0, 4] = stack[1, 0] = 0
    x, y = noise[20:44].reshape(2, 6, 2)
    if kind == "matrix":
        cost = noise[50:86].reshape(6, 6)
    else:
        cost = (
            otsharp.Grid((2, 3), (0.7, 0.4)) if kind == "grid" else otsharp.PointCloud(x, y, kind)
        )
    return 2 * stack / stack.sum(axis=1, keepdims=True), cost


def transport(kind):
    (stack, cost), options = inputs(kind), {"tol": 1e-11, "max_iter": 10_000, "progress": False}
    a, b, c = stack
    wrt = ("a", "b", "cost", *("xy" if "euclidean" in kind else ""))
    solution = otsharp.solve(a, b, cost, 0.2, **options)
    fields = "sharp regularized converged f g plan"
    found = {f"Solution.{name}": getattr(solution, name) for name in fields.split()}
    found["Solution.apply"] = solution.apply(stack.T)
    found["Solution.met_tol"] = solution.marginal_error <= 1e-11 and solution.n_iter > 0
    found["plan"] = otsharp.plan(stack, c, cost, 0.2, init=solution, **options)
    for loss in "sharp", "regularized":
        found[loss] = getattr(otsharp, loss)(None, c / 2, cost, 0.2, **options)
        found[f"pairwise {loss}"] = otsharp.pairwise(stack[:2], stack, cost, 0.2, loss, **options)
        found[f"hvp {loss}"] = solution.hvp(a * (c - a @ c / 2), loss)
        value, gradients = otsharp.value_and_grad(stack, b, cost, 0.2, loss, wrt, **options)
        found[f"value {loss}"] = value
        for name, first, second in zip(wrt, gradients, solution.grad(wrt, loss)):
            found[f"value_and_grad {loss} {name}"], found[f"grad {loss} {name}"] = first, second
    return found


def averages(kind):
    (stack, cost), found = inputs(kind), {}
    for loss in "sharp", "regularized":
        middle = otsharp.barycenter(stack, cost, 0.2, [1, 2, 1], loss, tol=1e-10)
        found[f"barycenter {loss}"], found[f"objective {loss}"] = middle.histogram, middle.objective
        found[f"history {loss}"] = middle.history[-1] * middle.converged * (middle.n_iter > 0)
        model = SinkhornRegressor(cost, 0.2, loss, "rbf", 0.5, 0.1, tol=1e-10)
        model.fit([[0.0], [1.0], [2.0]], stack)
        found[f"predict {loss}"] = model.predict([[0.8]])
        found[f"score {loss}"] = model.score([[0.8], [1.1]], stack[:2], [1, 3])
    found["fitted"] = np.append(model.X_fit_, model.y_fit_)
    return found
