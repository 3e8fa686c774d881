"""Every array library gives NumPy's results, or the call is refused with the reason."""

import numpy as np
import pytest

from .hosts import HOSTS, assert_is_at_home, is_here
from .routes import on_route
from .running import assert_same, in_numpy, law

# For each host, the operations that it refuses, and why.
NOT_LAZY = TypeError, "is a Dask array"
REFUSALS = {
    "dask": dict.fromkeys(
        ("barycenter", "cloud_barycenter", "sliced", "solve", "wasserstein"), NOT_LAZY
    )
}


def in_library(name, case, problem):
    if name == "dask" and case.operation.name in ("solve", "wasserstein"):
        # These take one problem's cost, beside NumPy arrays.
        lazy = problem.only(["cost", "x"]).converted(HOSTS[name].convert)
        return problem.having(**lazy.arrays), None
    refusal = REFUSALS.get(name, {}).get(case.operation.name.split()[0])
    return problem.converted(HOSTS[name].convert), refusal


def fields_on(name, case):
    lazy = name == "dask" and case.operation.within
    return [x for x in case.fields if not (lazy and x.name.startswith("solution"))]


def agrees_with_numpy(name, turn=None):
    def applies(case):
        has_the_cost = case.kind != "sparse" or name not in ("strict", "dask")
        return has_the_cost and (turn is None or case.is_turn(turn, 3))

    def check(case, draw):
        if not is_here(name):  # the stress script runs a law without its mark
            pytest.skip(f"needs {HOSTS[name].module}")
        problem, route, fields = draw.problem(empty=True), draw.route(), fields_on(name, case)
        if name == "jax":  # which compiles each of its own operations anew for each shape
            problem = case.problem(draw.rng, empty=True)
            route = "small" if route == "array-api" else route
        with HOSTS[name].scope():
            own, refusal = in_library(name, case, problem)
            if refusal:
                with pytest.raises(refusal[0], match=refusal[1]):
                    case.run(own, route)
                return
            with on_route(route, own) as posed:
                result = case.operation.call(posed)
                found = {x.name: x.of(result, posed) for x in fields}
                for field in found.values():
                    assert_is_at_home(field, HOSTS[name].convert(np.zeros(1)))
                found = {name: in_numpy(x) for name, x in found.items()}
        unique = [x for x in case.unique_fields() if x in fields]
        assert_same(case, found, case.run(problem, fields=unique), unique)

    test = law(f"any host: {name}", applies)(check)
    return pytest.mark.skipif(not is_here(name), reason=f"needs {HOSTS[name].module}")(test)


test_torch = agrees_with_numpy("torch")
test_a_strict_library_on_a_second_device = agrees_with_numpy("strict", turn=0)
test_jax = agrees_with_numpy("jax", turn=1)
test_dask = agrees_with_numpy("dask", turn=2)
test_cupy = agrees_with_numpy("cupy", turn=0)
test_cupy_on_another_device = agrees_with_numpy("cupy on another device", turn=1)
