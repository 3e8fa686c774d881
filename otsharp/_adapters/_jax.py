"""JAX's transformations: a custom reverse rule around a callback to the host."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import _backends
from .._call import Call
from .._libraries import is_traced
from ._job import NO_DERIVATIVE, Job


def _execute(job: Job, *operands: Any) -> list[Any]:
    if not any(map(is_traced, operands)):
        return job.run(*map(jnp.asarray, operands))
    dtypes = {name: operand.dtype for name, operand in zip(job.names, operands)}
    floats = {name: own for name, own in dtypes.items() if jnp.issubdtype(own, jnp.floating)}
    dtype = jnp.result_type(float, *floats.values())
    # The callback sees NumPy arrays on the host, which no longer say all that these do.
    rounding = max((jnp.finfo(floats[name]).eps for name in "ab" if name in floats), default=0)
    call = job.call.returning(jnp.finfo(dtype).bits)._replace(rounding=float(rounding))
    if call.backend is None and jax.default_backend() == "gpu":
        call = call._replace(backend="cupy" if "cupy" in _backends.available_backends() else None)
    hosted = replace(job, call=call)

    def on_host(*arrays: Any) -> list[np.ndarray]:
        plain = (np.asarray(x, np.float32 if x.dtype == jnp.bfloat16 else None) for x in arrays)
        with np.errstate(over="raise"):
            return [np.asarray(output, dtype) for output in hosted.run(*plain)]

    @jax.custom_jvp
    def opaque(*arrays: Any) -> list[Any]:
        outputs = [jax.ShapeDtypeStruct(shape, dtype) for shape in job.shapes]
        return jax.pure_callback(on_host, outputs, *arrays, vmap_method="expand_dims")

    @opaque.defjvp
    def refuse(primals: Any, tangents: Any) -> None:
        raise NotImplementedError(NO_DERIVATIVE)

    return opaque(*operands)


@jax.tree_util.register_static
class _Static:
    """Carries a job from the forward rule to the backward one."""

    def __init__(self, job: Job) -> None:
        self.job = job


def _backward(residuals: Any, cotangent: Any) -> tuple[Any, ...]:
    static, operands, saved = residuals
    if isinstance(cotangent, jax.custom_derivatives.SymbolicZero):
        return (None,) * len(operands)
    found = static.job.gradients(static.job.wrt, operands, saved, cotangent, _execute)
    return tuple(None if dx is None else dx.astype(x.dtype) for dx, x in zip(found, operands))


def run(call: Call, cost: Any, arrays: Mapping[str, Any]) -> Any:
    job = Job.of(call, cost, arrays, lambda array: isinstance(array, jax.Array))
    operands = [arrays[name] for name in job.names]
    if call.wrt:
        return _execute(job, *operands)

    def forward(*primals: Any) -> tuple[Any, Any]:
        wrt = tuple(name for name, primal in zip(job.names, primals) if primal.perturbed)
        asked, values = replace(job, wrt=wrt), [primal.value for primal in primals]
        result, *saved = _execute(asked, *values)
        return result, (_Static(asked), values, saved)

    function = jax.custom_vjp(lambda *values: _execute(job, *values)[0])
    function.defvjp(forward, _backward, symbolic_zeros=True)
    return function(*operands)
