"""Numbers that are exact in a narrow float give the float64 result, rounded."""

import contextlib
from typing import NamedTuple

import numpy as np

from .running import assert_close, law

try:
    import torch
except ImportError:
    torch = None

TOL = 1e-6  # which float32 can reach, given to both calls


class Narrow(NamedTuple):
    eps: float
    convert: object
    context: object = contextlib.nullcontext


NARROW = {"float32": Narrow(2.0**-23, np.float32), "float16": Narrow(2.0**-10, np.float16)}
if torch:
    NARROW["bfloat16"] = Narrow(2.0**-7, lambda x: torch.tensor(x, dtype=torch.bfloat16))
    NARROW["autocast"] = Narrow(
        2.0**-23, lambda x: torch.tensor(x, dtype=torch.float32), lambda: torch.autocast("cpu")
    )


def takes(case, name):
    """SciPy's sparse matrices have no float16, and the estimator takes no tensors."""
    if name == "float16":
        return case.kind != "sparse"
    return name == "float32" or "any host" not in case.operation.exempt


def in_float64(metric):
    """The user's function, whose own rounding is not what is tested."""

    def wide(x, y):
        if isinstance(x, np.ndarray):
            return metric(x.astype(float), y.astype(float))
        return metric(x.double(), y.double())

    return wide


@law("narrow floats")
def test_a_narrow_float_gives_the_wide_result_rounded(case, draw):
    problem, route = draw.problem(coarse=True), draw.route()
    problem = problem.replace(settings={"tol": TOL}, metric=in_float64(problem.metric))
    fields = [x for x in case.unique_fields() if not problem.exact or x.meaning != "map"]
    wanted = case.run(problem, route, fields)
    for name, narrow in NARROW.items():
        if not takes(case, name):
            continue
        with narrow.context():
            found = case.run(problem.converted(narrow.convert), route, fields)
        for field in fields:
            accuracy = max(case.operation.accuracy, 30 * TOL)
            label = f"{field.name} in {name}"
            assert_close(label, found[field.name], wanted[field.name], accuracy, narrow.eps)
