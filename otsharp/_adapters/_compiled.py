"""The public functions as ``torch.compile`` and ``torch.export`` see them: one operator.

`as_operator` is traced, so it is plain Python on constants. The operator is a composite: with real
tensors it is the usual call, with every derivative, and a compiler opens it down to the job.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import torch

from .._base.libraries import is_differentiated
from .._base.types import Array, Unchecked
from .._costs import Grid
from .._ops import VALUE
from ._operator import LIBRARY, PlainCall, job_of
from ._torch import Function, run_job

LIBRARY.define(
    "call(str field, str cost, int[] shape, float[] numbers, bool exact, float? tol, "
    "int? max_iter, str? backend, float[]? unbalanced, str names, Tensor[] arrays) -> Tensor"
)


def _call(*given: Unchecked) -> Array:
    *plain, names, arrays = given
    job, tensors = PlainCall._make([*plain, names.split()]).job(arrays, pairs=True)
    return run_job(job, tensors)[VALUE]


def _job_under_autograd(text: str, arrays: list[Array]) -> list[Array]:
    """For a graph that has been opened. PyTorch's own rule would give forward mode zeros."""
    if any(map(is_differentiated, arrays)):
        return [*Function.apply(job_of(text, arrays), *arrays)]
    with torch._C._AutoDispatchBelowAutograd():
        return torch.ops.otsharp.job(text, arrays)


LIBRARY.impl("call", _call, "CompositeImplicitAutograd")
LIBRARY.impl("job", _job_under_autograd, "Autograd")


def _described(cost: Unchecked) -> tuple[str, Sequence[int], Sequence[float], dict[str, Array]]:
    if isinstance(cost, Grid):
        numbers = cost.spacing or [*itertools.chain(*cost._axes or ())]
        return ("grid " if cost.spacing else "axes ") + cost.metric, cost.shape, numbers, {}
    if type(cost).__name__ == "PointCloud" and isinstance(cost.metric, str):
        memory = [] if cost.memory is None else [float(cost.memory)]
        return cost.metric, [], memory, {"x": cost.x, "y": cost.y}
    return "matrix", [], [], {"cost": cost}


def _is_number(value: Unchecked) -> bool:
    return isinstance(value, (int, float)) and not isinstance(value, bool)


def _is_tensor(value: Unchecked) -> bool:
    return not isinstance(value, np.ndarray) and torch.is_tensor(value)  # the tracer takes both


def as_operator(field: str, given: dict[str, Unchecked]) -> Array | None:
    """From a public function's arguments. None if they are beyond what an operator takes."""
    kind, shape, numbers, arrays = _described(given["cost"])
    arrays = {**{name: given.get(name) for name in ("a", "b", "A", "B")}, **arrays}
    tensors = [x for x in arrays.values() if _is_tensor(x)]
    if not tensors or given.get("init") is not None or given.get("progress"):
        return None
    reg, prices = given["reg"], given.get("unbalanced")
    exact = _is_number(reg) and reg == 0
    arrays.update({"reg": None if exact else reg, "mass": given.get("mass")})
    if prices is not None:
        both = isinstance(prices, (tuple, list)) or getattr(prices, "ndim", 0) == 1
        prices = [*prices] if both else [prices, prices]
        arrays.update({f"unbalanced[{k}]": x for k, x in enumerate(prices) if not _is_number(x)})
        prices = [float(x) if _is_number(x) else 1.0 for x in prices]
    arrays = {name: x for name, x in arrays.items() if x is not None}
    if not all(
        _is_number(x) or isinstance(x, (torch.Tensor, np.ndarray, list)) for x in arrays.values()
    ):
        return None

    # Constants keep their digits, but have no say in the result's dtype or in the default tol.
    dtype = None
    for x in tensors:
        if x.is_floating_point():
            dtype = x.dtype if dtype is None else torch.promote_types(dtype, x.dtype)
    tol = given.get("tol")
    tol = 1e-5 if tol is None and dtype not in (None, torch.float64) else tol
    options = exact, tol, given.get("max_iter"), given.get("backend"), prices
    place = {"dtype": torch.float64, "device": tensors[0].device}
    operands = [x if _is_tensor(x) else torch.as_tensor(x, **place) for x in arrays.values()]
    result = torch.ops.otsharp.call(
        field, kind, shape, numbers, *options, " ".join(arrays), operands
    )
    return result if dtype is None else result.to(dtype)
