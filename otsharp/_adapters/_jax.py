"""JAX's transformations: a custom reverse rule around a callback to the host."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from .._backends import available_backends
from .._base import Array, DType, Rounding, is_traced
from .._engine import NO_DERIVATIVE, Call
from .._inputs import Arguments
from ._job import Job


def _varying(array: Array) -> frozenset[str]:
    """The mesh axes of a ``shard_map`` along which the devices hold different values."""
    kind = jax.typeof(array)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def _vary(arrays: Sequence[Array], like: Sequence[Array]) -> list[Array]:
    """Mark arrays as differing wherever one of ``like`` does. The transpose sums over devices."""
    axes = frozenset().union(*map(_varying, like))
    return [jax.lax.pcast(x, tuple(axes - _varying(x)), to="varying") for x in arrays]


def _rounding(dtype: DType) -> Rounding:
    limits = jnp.finfo(dtype)
    return Rounding(float(limits.eps), float(limits.smallest_subnormal))


def _execute(job: Job, *operands: Array) -> list[Array]:
    if not any(map(is_traced, operands)):
        return [*map(jnp.asarray, job.run(*map(jnp.asarray, operands)))]
    dtypes = [operand.dtype for operand in operands]
    floats = {k: own for k, own in zip(job.operands, dtypes) if jnp.issubdtype(own, jnp.floating)}
    deciding = [own for key, own in floats.items() if key.depth is None] or floats.values()
    dtype = jnp.result_type(float, *deciding)
    # The callback sees NumPy arrays on the host, which no longer say all that these do.
    rounding = {key: _rounding(own) for key, own in floats.items()}
    constants = job.constants._replace(rounding=rounding, result_rounding=_rounding(dtype))
    hosted, wide, call = replace(job, constants=constants), jnp.promote_types(dtype, "f"), job.call
    if call.options.backend is None and jax.default_backend() == "gpu":
        hosted = hosted.on("cupy" if "cupy" in available_backends() else None)
    results = 0 if job.pulls_back else len(call.shapes(job.layout)) - call.field.wide
    kinds = [dtype if k < results else wide for k in range(len(job.shapes))]

    # The callback may run on a thread that `jax.enable_x64` does not reach, where JAX would narrow
    # 64-bit numbers. So they travel as pairs of 32-bit words.
    def on_host(*arrays: Array) -> list[np.ndarray]:
        plain = [
            np.ascontiguousarray(x).view(own)[..., 0]
            if own.itemsize == 8
            else np.asarray(x, np.float32 if own == jnp.bfloat16 else None)
            for x, own in zip(arrays, dtypes)
        ]
        with np.errstate(over="raise"):
            outputs = [np.asarray(x, kind, "C") for x, kind in zip(hosted.run(*plain), kinds)]
        return [x[..., None].view(np.uint32) if x.itemsize == 8 else x for x in outputs]

    @jax.custom_jvp
    def opaque(*arrays: Array) -> list[Array]:
        words = [_cast(x, jnp.uint32, x.dtype) for x in arrays]
        forms = [
            jax.ShapeDtypeStruct(
                *(((*shape, 2), jnp.uint32) if kind.itemsize == 8 else (shape, kind))
            )
            for shape, kind in zip(job.shapes, kinds)
        ]
        outputs = jax.pure_callback(on_host, forms, *words, vmap_method="expand_dims")
        # Or the result of a jit over sharded arrays keeps a sharding that JAX cannot use.
        outputs = jax.lax.optimization_barrier(outputs)
        return _vary([_cast(x, kind, kind) for x, kind in zip(outputs, kinds)], arrays)

    @opaque.defjvp
    def refuse(primals: Array, tangents: Array) -> None:
        raise NotImplementedError(NO_DERIVATIVE)

    return opaque(*operands)


def _cast(array: Array, to: DType, own: DType) -> Array:
    return jax.lax.bitcast_convert_type(array, to) if own.itemsize == 8 else array


@jax.tree_util.register_static
class _Static:
    """Carries a job from the forward rule to the backward one."""

    def __init__(self, job: Job) -> None:
        self.job = job


def _backward(
    residuals: tuple[_Static, list[Array], list[Array]], cotangent: Array
) -> tuple[Array, ...]:
    static, operands, saved = residuals
    if isinstance(cotangent, jax.custom_derivatives.SymbolicZero):
        return (None,) * len(operands)
    found = static.job.gradients(static.job.wrt, operands, saved, cotangent, _execute)
    return tuple(None if dx is None else dx.astype(x.dtype) for dx, x in zip(found, operands))


def run(call: Call, arguments: Arguments) -> Sequence[Array]:
    job = Job.of(call, arguments, lambda array: isinstance(array, jax.Array)).deferred()
    operands = [arguments.arrays[key] for key in job.operands]
    operands = _vary(operands, operands)
    if job.is_opaque:
        return _execute(job, *operands)

    def forward(*primals: Array) -> tuple[Array, object]:
        wrt = tuple(key for key, primal in zip(job.operands, primals) if primal.perturbed)
        asked, values = replace(job, wrt=wrt), [primal.value for primal in primals]
        result, *saved = _execute(asked, *values)
        return result, (_Static(asked), values, saved)

    function = jax.custom_vjp(lambda *values: _execute(job, *values)[0])
    function.defvjp(forward, _backward, symbolic_zeros=True)
    # Outside jit, shard_map cannot run a rule that takes symbolic zeros.
    mapped = jax.sharding.get_abstract_mesh().manual_axes
    return [(jax.jit(function) if mapped else function)(*operands)]
