"""A job as a registered operator, for PyTorch's compilers, which trace it without its numbers.

An operator takes only plain values, so the job travels as JSON beside its tensors.
"""

import functools
import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from .._base.checks import one_of
from .._base.types import LOSSES, Array, DType, Unchecked
from .._costs import COST, MATRIX, CloudKind, Grid, GridKind, Kind
from .._inputs import MASSES, MOVED, PRICES, REG, STACKS, Arguments, crossed, read_options
from .._ops import Dtype, Loss, Plan
from ._job import Job, Order

OPERANDS = *MASSES, *STACKS, COST, *CloudKind.places, REG, MOVED, *PRICES
_BY_NAME = {key.name: key for key in OPERANDS}


class PlainCall(NamedTuple):
    """A public function's call, but for its arrays."""

    field: Unchecked  # "plan", or a loss
    # "matrix", or a metric: for a grid after "grid", or after "axes" if it is uneven.
    cost: Unchecked
    shape: Sequence[int]  # of a grid
    numbers: Sequence[float]  # its steps or all its coordinates; or a cloud's memory
    exact: bool
    tol: float | None
    max_iter: int | None
    backend: str | None
    unbalanced: Sequence[float] | None
    names: Sequence[str]  # of the arrays

    def _kind(self) -> Kind:
        if self.cost == "matrix":
            return MATRIX
        form, _, metric = self.cost.partition(" ")
        if form == "grid":
            return GridKind(Grid(self.shape, self.numbers, metric))
        if form == "axes":
            axes = np.split(self.numbers, np.cumsum(self.shape)[:-1])
            return GridKind(Grid.from_axes(axes, metric))
        return CloudKind(self.cost, memory=self.numbers[0] if self.numbers else None)

    def job(self, tensors: Sequence[Array], pairs: bool = False) -> tuple[Job, list[Array]]:
        """With ``pairs``, the stacks of `pairwise` have yet to be crossed."""
        arrays = {_BY_NAME[name]: tensor for name, tensor in zip(self.names, tensors)}
        options = read_options(
            arrays={},
            reg=0.0 if self.exact else 1.0,
            tol=self.tol,
            max_iter=self.max_iter,
            backend=self.backend,
            unbalanced=self.unbalanced,
        )
        if not self.exact:  # and then reg is among the arrays
            options.reg = None
        names = STACKS if STACKS.rows in arrays else MASSES
        arguments = Arguments(self._kind(), arrays, options, names)
        if pairs and names == STACKS:
            arguments = crossed(arguments)
        op = Plan() if self.field == "plan" else Loss(one_of("field", self.field, LOSSES))
        job = Job.of(op, arguments, torch.is_tensor).having(described=self)
        return job, [*arguments.arrays.values()]


def result_dtype(job: Job, arrays: Sequence[Array]) -> DType:
    floats = {key: x.dtype for key, x in zip(job.operands, arrays) if x.is_floating_point()}
    deciding = [dtype for key, dtype in floats.items() if key.depth is None]
    if not any(key.depth is None for key in job.operands):
        deciding = [*floats.values()]
    return functools.reduce(torch.promote_types, deciding) if deciding else torch.float64


def recorded(job: Job, arrays: Sequence[Array]) -> list[Array]:
    """Run the job as one node of the graph that is being traced."""
    groups = job.followed, *((*job.order.directions, job.order.wrt) if job.order else ())
    names = [[key.name for key in group] for group in groups]
    return torch.ops.otsharp.job(json.dumps([job.described, job.depth(arrays), names]), [*arrays])


def job_of(text: str, arrays: Sequence[Array]) -> Job:
    fields, depth, names = json.loads(text)
    followed, *groups = (tuple(_BY_NAME[name] for name in group) for group in names)
    described = PlainCall(*fields)
    job = described.job([x[(0,) * depth] for x in arrays[: len(described.names)]])[0]
    order = Order(tuple(groups[:-1]), groups[-1]) if groups else None
    return job.following(followed).having(order=order)


def _dtypes(job: Job, arrays: Sequence[Array]) -> list[DType]:
    dtype = result_dtype(job, arrays)
    wide = torch.promote_types(dtype, torch.float32)
    return [dtype if result.dtype is Dtype.CALLER else wide for result in job.outputs.values()]


def _run(text: str, arrays: list[torch.Tensor]) -> list[torch.Tensor]:
    job, device = job_of(text, arrays), arrays[0].device
    with torch.no_grad(), torch.autocast(device.type, enabled=False):
        outputs = zip(job.run(*arrays), _dtypes(job, arrays))
    # The compiler relies on these strides, and may write to a result, so none may share memory.
    plain = torch.contiguous_format
    return [
        torch.as_tensor(x).to(device, dtype, copy=True, memory_format=plain) for x, dtype in outputs
    ]


def _shaped(text: str, arrays: list[torch.Tensor]) -> list[torch.Tensor]:
    job = job_of(text, arrays)
    lead = tuple(torch.broadcast_shapes(*(x.shape[: job.depth(arrays)] for x in arrays)))
    outputs = zip(job.outputs.values(), _dtypes(job, arrays))
    return [arrays[0].new_empty(lead + result.shape, dtype=dtype) for result, dtype in outputs]


LIBRARY = torch.library.Library("otsharp", "FRAGMENT")
LIBRARY.define("job(str text, Tensor[] arrays) -> Tensor[]")
LIBRARY.impl("job", _run, "CompositeExplicitAutograd")
torch.library.register_fake("otsharp::job", _shaped, lib=LIBRARY)
