"""A function of one number, whose derivatives involve every input and every field of a case.

Each input x moves to ``x + t v`` along a random direction v, and the fields are summed with random
weights. So one gradient, one tangent and one second derivative check them all at once.
"""

import array_api_compat as compat
import numpy as np

import otsharp

from .hosts import finite_sum, stored
from .problems import MASSES
from .routes import on_route
from .running import assert_close


def order_of(case, field):
    exact = case.variant.startswith("exact") and field.exact_derivatives is not None
    return field.exact_derivatives if exact else field.derivatives


def differentiable_fields(case):
    """A framework takes a metric function whole, as a matrix, which has no new points."""
    fields = (x for x in case.unique_fields() if order_of(case, x) == 2)
    hidden = case.kind == "function"
    if hidden and case.operation.result is otsharp.Barycenter:
        return []
    return [x for x in fields if not (hidden and x.name == "map")]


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


class Line:
    def __init__(self, case, problem, rng, route="small", constants=()):
        self.case, self.route, self.fields = case, route, differentiable_fields(case)
        self.problem = problem.replace(settings={"tol": case.operation.finest_tol})
        moving = [x for x in problem.arrays if x not in ("direction", *constants)]
        self.directions = {name: direction_of(rng, problem, name) for name in moving}
        self.seed = rng.integers(2**32)
        # A search that stops on its objective finds its point only to the root of that. A flat
        # minimum then needs a long step, over that noise, and a sharply bent one a short step.
        searches = case.operation.accuracy > 1e-6
        self.steps, self.accuracy = ([5e-4, 2e-3, 1e-4], 1e-2) if searches else ([1e-5], 1e-5)

    def __call__(self, t, convert=np.asarray):
        """``convert`` brings a NumPy array to the library of t."""
        problem = self.problem.converted(convert)
        moves = self.directions.items()
        return self.at(problem.having(**{k: problem.arrays[k] + t * convert(v) for k, v in moves}))

    def at(self, problem):
        weights = np.random.default_rng(self.seed)
        with on_route(self.route, problem) as posed:
            result = self.case.operation.call(posed)
            found = [field.of(result, posed) for field in self.fields]
        found = [x if compat.is_array_api_obj(stored(x)) else np.asarray(x) for x in found]
        return sum(finite_sum(weights.uniform(0.5, 1, tuple(stored(x).shape)), x) for x in found)

    def assert_is_slope_of(self, name, found, function):
        """By central differences, with one of the steps."""
        for step in self.steps:
            wanted = (float(function(step)) - float(function(-step))) / (2 * step)
            try:
                return self.assert_slope(name, found, wanted)
            except AssertionError:
                if step == self.steps[-1]:
                    raise

    def assert_slope(self, name, found, wanted):
        assert_close(name, float(found), wanted, max(self.accuracy, 1e-4 * ("second" in name)))
