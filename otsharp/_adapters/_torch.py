"""PyTorch's autograd, through the implicit gradient."""

import contextlib
import inspect
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import torch

from .._base.types import Array
from .._engine import NO_DERIVATIVE, Call
from .._inputs import Arguments
from ._job import Job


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


class _Opaque(torch.autograd.Function):
    """A job on plain tensors, whatever transforms wrap them. It has no derivative."""

    @staticmethod
    def forward(job: Job, *operands: Array) -> tuple[Array, ...]:
        with _plainly(operands[0].device.type):
            # Autograd forbids changing a view in place if a custom function made it.
            outputs = job.run(*operands)
            return tuple(torch.as_tensor(x, device=operands[0].device).detach() for x in outputs)

    @staticmethod
    def setup_context(ctx: _Context, inputs: Sequence[Array], output: Sequence[Array]) -> None:
        pass

    @staticmethod
    def backward(ctx: _Context, *cotangents: Array) -> None:
        raise NotImplementedError(NO_DERIVATIVE)

    jvp = backward

    @staticmethod
    def vmap(
        info: object, axes: tuple[int | None, ...], job: Job, *operands: Array
    ) -> tuple[Array, int]:
        led = [x[None] if k is None else x.movedim(k, 0) for x, k in zip(operands, axes[1:])]
        return _Opaque.apply(job, *led), 0


class _Differentiable(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(job: Job, *operands: Array) -> tuple[Array, ...]:
        # Only `vmap` needs the second function, whose rule it runs this one under.
        mapped = torch._C._are_functorch_transforms_active()
        return (_Opaque.apply if mapped else _Opaque.forward)(job, *operands)

    @staticmethod
    def setup_context(ctx: _Context, inputs: Sequence[Array], output: Sequence[Array]) -> None:
        ctx.job = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[1:], *output[1:])

    @staticmethod
    def backward(ctx: _Context, cotangent: Array, *of_saved: Array) -> tuple[Array, ...]:
        # What was saved stays in the graph, so that a second derivative arrives here.
        if any(other is not None for other in of_saved):
            raise NotImplementedError(NO_DERIVATIVE)
        job = ctx.job
        tensors = ctx.saved_tensors
        count = len(ctx.job.operands)
        needed = zip(job.operands, ctx.needs_input_grad[-count:])
        wanted = tuple(key for key, needs in needed if needs and cotangent is not None)
        operands, saved = tensors[:count], tensors[count:]
        return None, *job.gradients(wanted, operands, saved, cotangent, _Opaque.apply)

    jvp = _Opaque.backward


# `apply` inspects this at every call, which takes as long as a small solve unless it is kept.
for _function in _Opaque.forward, _Differentiable.forward:
    _function.__signature__ = inspect.signature(_function)  # type: ignore[attr-defined]


def run(call: Call, arguments: Arguments) -> Sequence[Array]:
    job = Job.of(call, arguments, torch.is_tensor)
    tensors = [arguments.arrays[key] for key in job.operands]
    if job.is_opaque:
        return _Opaque.apply(job, *tensors)
    if torch.is_grad_enabled():
        tracked = (key for key, x in zip(job.operands, tensors) if x.requires_grad)
        job = replace(job, wrt=tuple(tracked))
        job = job if job.saves_gradients or not job.wrt else job.deferred()
    return _Differentiable.apply(job, *tensors)[:1]
