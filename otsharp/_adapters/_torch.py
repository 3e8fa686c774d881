"""PyTorch's autograd and its transforms: one function, whose derivatives are itself."""

import contextlib
import inspect
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import torch
from torch._subclasses.fake_tensor import is_fake
from torch._subclasses.functional_tensor import FunctionalTensor
from torch.autograd import forward_ad

from .._base.types import Array
from .._costs import COST
from .._inputs import Arguments
from .._ops import NO_DERIVATIVE, Op, Results
from ._job import Job
from ._operator import recorded, result_dtype
from ._rules import pulled, pushed


@contextlib.contextmanager
def _plainly(kind: str) -> Iterator[None]:
    """Without autocast, and unseen by ``jit.trace``, which records the whole function."""
    tracing = torch._C._get_tracing_state()
    if not (tracing or torch._C._is_any_autocast_enabled()):
        yield
        return
    torch._C._set_tracing_state(None)
    try:
        with torch.autocast(
            kind if torch.amp.is_autocast_available(kind) else "cpu", enabled=False
        ):
            yield
    finally:
        torch._C._set_tracing_state(tracing)


_Context: TypeAlias = Any  # autograd's, which takes any attribute


def _plain_outputs(job: Job, arrays: Sequence[Array]) -> tuple[Array, ...]:
    device = arrays[0].device
    # Nested forward mode gives zeros that have no memory behind them.
    arrays = [
        torch.zeros(x.shape, dtype=x.dtype, device=device) if x._is_zerotensor() else x
        for x in arrays
    ]
    if job.is_saved:
        outputs = job.from_saved(*arrays)
        if depth := job.depth(arrays):
            lead = torch.broadcast_shapes(*(x.shape[:depth] for x in arrays))
            outputs = [x.expand(*lead, *x.shape[depth:]) for x in outputs]
        if job.order and not job.order.wrt:  # a tangent has the dtype of its value
            outputs = [x.to(result_dtype(job, arrays)) for x in outputs]
    elif job.described and (is_fake(arrays[0]) or isinstance(arrays[0], FunctionalTensor)):
        outputs = recorded(job, arrays)
    else:
        with _plainly(device.type):
            outputs = [torch.as_tensor(x, device=device) for x in job.run(*arrays)]
    # Autograd forbids changing a view in place if a custom function made it.
    return tuple(x.detach() for x in outputs)


class Function(torch.autograd.Function):
    """Any job, on plain tensors whatever transforms wrap them."""

    @staticmethod
    def forward(job: Job, *arrays: Array) -> tuple[Array, ...]:
        return _plain_outputs(job, arrays)

    @staticmethod
    def setup_context(ctx: _Context, inputs: Sequence[Array], output: Sequence[Array]) -> None:
        job = ctx.job = inputs[0]
        ctx.set_materialize_grads(False)
        if job.op.is_differentiable:
            saved = () if job.order else output[1:]
            ctx.mark_non_differentiable(*saved)
            ctx.save_for_backward(*inputs[1:], *saved)
            ctx.save_for_forward(*inputs[1:], *saved)
            ctx.outputs = [(x.shape, x.dtype, x.device) for x in output[: len(output) - len(saved)]]
            ctx.saved = len(saved)

    @staticmethod
    def backward(ctx: _Context, *cotangents: Array) -> tuple[Array, ...]:
        if not ctx.job.op.is_differentiable:
            raise NotImplementedError(NO_DERIVATIVE)
        arrays = ctx.saved_tensors
        needed = ctx.needs_input_grad[1:]
        return None, *pulled(ctx.job, arrays, cotangents, needed, _execute)

    @staticmethod
    def jvp(ctx: _Context, _: None, *tangents: Array) -> tuple[Array, ...]:
        if not ctx.job.op.is_differentiable:
            raise NotImplementedError(NO_DERIVATIVE)
        # PyTorch turns forward mode off here, and an outer level of it would get zeros.
        arrays = [forward_ad.unpack_dual(x).primal for x in ctx.saved_tensors]
        with forward_ad._set_fwd_grad_enabled(True):
            pushed_forward = pushed(ctx.job, arrays, tangents, Function.apply)
        zeros = (
            torch.zeros(shape, dtype=dtype, device=place) for shape, dtype, place in ctx.outputs
        )
        return *(pushed_forward or zeros), *[None] * ctx.saved

    @staticmethod
    def vmap(
        info: object, axes: tuple[int | None, ...], job: Job, *arrays: Array
    ) -> tuple[Array, int]:
        led = [x[None] if k is None else x.movedim(k, 0) for x, k in zip(arrays, axes[1:])]
        return Function.apply(job, *led), 0


# `apply` inspects this at every call, which takes as long as a small solve unless it is kept.
Function.forward.__signature__ = inspect.signature(Function.forward)  # type: ignore[attr-defined]


def _execute(job: Job, *arrays: Array) -> Sequence[Array]:
    """In a backward pass. Unless something may differentiate that too, it needs no new node."""
    watched = torch.is_grad_enabled() or forward_ad._current_level >= 0
    if watched or not job.is_saved or torch._C._are_functorch_transforms_active():
        return Function.apply(job, *arrays)
    return _plain_outputs(job, arrays) if job.depth(arrays) else job.from_saved(*arrays)


def run(op: Op, arguments: Arguments) -> Results:
    job = Job.of(op, arguments, torch.is_tensor)
    return run_job(job, [arguments.arrays[key] for key in job.operands])


def run_job(job: Job, tensors: Sequence[Array]) -> Results:
    if job.op.is_differentiable and torch.is_grad_enabled():
        job = job.following(tuple(key for key, x in zip(job.operands, tensors) if x.requires_grad))
        if job.followed:
            # Only a second derivative would read a large cost again, and it notices a change.
            has_gradients = all(key in job.saved for key in job.followed)
            job = job.deferred(but=COST if has_gradients else None)
    return dict(zip(job.results, Function.apply(job, *tensors)))
