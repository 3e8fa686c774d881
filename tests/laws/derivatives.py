"""One function of two numbers, whose derivatives involve every input and every field of a case.

Each input x moves to ``x + s u + t v``, along random directions u and v, and the fields are summed
with random weights. So one gradient, one tangent and one mixed derivative check them all at once.
"""

from typing import NamedTuple

import array_api_compat as compat
import numpy as np

from .hosts import finite_sum, stored
from .problems import MASSES
from .routes import on_route

STEP = 2e-4
FINEST_TOL = 1e-13  # which second differences need


class Slopes(NamedTuple):
    value: float
    along_s: float
    along_t: float
    mixed: float


def order_of(case, field):
    exact = case.variant.startswith("exact") and field.exact_derivatives is not None
    return field.exact_derivatives if exact else field.derivatives


def differentiable_fields(case):
    return [x for x in case.unique_fields() if order_of(case, x) == 2]


def direction_of(rng, problem, name):
    """It keeps empty bins empty, equal totals equal, and a symmetric cost so."""
    given = np.asarray(problem.arrays[name])
    direction = rng.uniform(-1, 1, given.shape)
    if name in MASSES:
        mean = np.sum(given * direction, axis=-1, keepdims=True) / given.sum(-1, keepdims=True)
        return given * (direction - mean * problem.balanced) / (1 if problem.balanced else 8)
    if name == "cost" and problem.one_space:
        return (direction + direction.T) / 2
    return direction / 8 if name in ("reg", "mass", "price") else direction


class Surface:
    def __init__(self, case, problem, rng, route="small", constants=()):
        self.case, self.route, self.fields = case, route, differentiable_fields(case)
        self.problem = problem.replace(settings={"tol": FINEST_TOL})
        moving = [x for x in problem.arrays if x not in ("direction", *constants)]
        self.directions = {x: [direction_of(rng, problem, x) for _ in "uv"] for x in moving}
        self.seed = rng.integers(2**32)

    def __call__(self, s, t, convert=np.asarray):
        """``convert`` brings a NumPy array to the library of s and t."""
        problem = self.problem.converted(convert)
        moved = {
            name: problem.arrays[name] + s * convert(u) + t * convert(v)
            for name, (u, v) in self.directions.items()
        }
        return self.at(problem.having(**moved))

    def at(self, problem):
        weights = np.random.default_rng(self.seed)
        with on_route(self.route, problem) as posed:
            result = self.case.operation.call(posed)
            found = [field.of(result, posed) for field in self.fields]
        found = [x if compat.is_array_api_obj(stored(x)) else np.asarray(x) for x in found]
        return sum(finite_sum(weights.uniform(0.5, 1, tuple(stored(x).shape)), x) for x in found)

    def by_differences(self):
        signs = np.array([-1, 1])
        corners = np.array([[self(STEP * i, STEP * j) for j in signs] for i in signs])
        return Slopes(
            value=corners.mean(),
            along_s=signs @ corners.mean(axis=1) / (2 * STEP),
            along_t=corners.mean(axis=0) @ signs / (2 * STEP),
            mixed=signs @ corners @ signs / (4 * STEP**2),
        )
