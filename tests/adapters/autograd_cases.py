"""Functions of unconstrained arrays that reach every differentiable path, in any framework."""

import numpy as np
import pytest

import otsharp

from ..helpers import KINDS

FUNCTIONS = ["sharp", "regularized", "plan", "pairwise"]
every_case = pytest.mark.parametrize(("name", "kind"), [(f, k) for f in FUNCTIONS for k in KINDS])


def case(name, kind, softmax, batched=True):
    """The function and its arguments. The batch axes (2, 1), (3,) and (2, 1) broadcast."""
    rng, stacks = np.random.default_rng(1), name == "pairwise"
    first, second, own = ((2,), (3,), ()) if stacks else ((2, 1), (3,), (2, 1))
    if not (batched or stacks):
        first = second = own = ()
    n, m = (4, 4) if kind == "grid" else (3, 4)
    parts = {"grid": [], "matrix": [(*own, n, m)]}.get(kind, [(*own, n, 2), (m, 2)])

    def function(a, b, *arrays):
        if kind == "grid":
            cost = otsharp.Grid((2, 2))
        else:
            cost = arrays[0] if kind == "matrix" else otsharp.PointCloud(*arrays, kind)
        tol = 1e-13 if a.dtype.itemsize == 8 else None
        return getattr(otsharp, name)(2 * softmax(a), 2 * softmax(b), cost, 0.3, tol=tol)

    return function, [rng.random(shape) for shape in [(*first, n), (*second, m), *parts]]
