"""JAX's transformations: a custom reverse rule around a callback to the host."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from .._backends import choose_backend, for_cuda
from .._base.libraries import Loose, Rounding, device_kind, is_traced
from .._base.types import Array, DType, Unchecked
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
    hosted = replace(job, constants=constants)
    wide = jnp.promote_types(dtype, "f")
    call = job.call
    if (on_gpu := jax.default_backend() == "gpu") and call.options.backend is None:
        hosted = hosted.on("cupy" if for_cuda() else None)
    results = 0 if job.is_vjp else len(call.shapes(job.layout)) - call.field.wide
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

    def by_host(*arrays: Array) -> list[Array]:
        words = [_cast(x, jnp.uint32, x.dtype) for x in arrays]
        forms = [
            jax.ShapeDtypeStruct(
                *(((*shape, 2), jnp.uint32) if kind.itemsize == 8 else (shape, kind))
            )
            for shape, kind in zip(job.shapes, kinds)
        ]
        outputs = jax.pure_callback(on_host, forms, *words, vmap_method="expand_dims")
        return [_cast(x, kind, kind) for x, kind in zip(outputs, kinds)]

    # CuPy may lack bfloat16, and only the host's way checks that a result fits in half precision.
    stays = (
        on_gpu and hosted.call.options.backend == "cupy" and min(x.itemsize for x in dtypes) >= 4
    )

    @jax.custom_jvp
    def opaque(*arrays: Array) -> list[Array]:
        outputs = _in_place(hosted, kinds)(*arrays) if stays else by_host(*arrays)
        # Or the result of a jit over sharded arrays keeps a sharding that JAX cannot use.
        return _vary(jax.lax.optimization_barrier(outputs), arrays)

    @opaque.defjvp
    def refuse(primals: Array, tangents: Array) -> None:
        raise NotImplementedError(NO_DERIVATIVE)

    return opaque(*operands)


def _in_place(job: Job, kinds: Sequence[DType]) -> Callable[..., list[Array]]:
    """The job on XLA's own buffers, so that nothing passes through the host's memory."""
    from jax.experimental.buffer_callback import buffer_callback

    def run(upload: Callable[[Array], Array], *arrays: Array) -> list[Array]:
        given = job.constants.arrays.items()
        constants = {key: x if type(x) is Loose else upload(x) for key, x in given}
        return replace(job, constants=job.constants._replace(arrays=constants)).run(*arrays)

    def callback(context: Unchecked, outputs: Sequence[Unchecked], *buffers: Unchecked) -> None:
        on_buffers = choose_backend("cupy", None).on_buffers
        if on_buffers and device_kind(buffers[0]) == "cuda":
            on_buffers(run, context.stream, outputs, *buffers)
            return
        # The caller has placed this computation on the CPU.
        for output, result in zip(outputs, job.run(*map(np.asarray, buffers))):
            np.asarray(output)[...] = result

    forms = [jax.ShapeDtypeStruct(shape, kind) for shape, kind in zip(job.shapes, kinds)]
    return buffer_callback(callback, forms, vmap_method="expand_dims")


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
    return tuple(None if dx is None else _like(dx, x) for dx, x in zip(found, operands))


def _like(gradient: Array, operand: Array) -> Array:
    """Under a mesh with explicit axes, the sharding is a part of the type that must match."""
    sharding = jax.typeof(operand).sharding
    if sharding.mesh.explicit_axes:
        gradient = jax.sharding.reshard(gradient, sharding)
    return gradient.astype(operand.dtype)


def _without_derivative(job: Job, operands: Sequence[Array]) -> list[Array]:
    """The results may ride along in ``jax.grad``, but a loss that depends on them is refused."""

    def forward(*primals: Array) -> tuple[list[Array], None]:
        return _execute(job, *(primal.value for primal in primals)), None

    def backward(_: None, cotangents: Sequence[Array]) -> tuple[None, ...]:
        if not all(isinstance(x, jax.custom_derivatives.SymbolicZero) for x in cotangents):
            raise NotImplementedError(NO_DERIVATIVE)
        return (None,) * len(operands)

    function = jax.custom_vjp(lambda *values: _execute(job, *values))
    function.defvjp(forward, backward, symbolic_zeros=True)
    return _apply(function, operands)


def _apply(function: Callable[..., Array], operands: Sequence[Array]) -> Array:
    # Outside jit, shard_map cannot run a rule that takes symbolic zeros.
    mapped = jax.sharding.get_abstract_mesh().manual_axes
    return (jax.jit(function) if mapped else function)(*operands)


def run(call: Call, arguments: Arguments) -> Sequence[Array]:
    job = Job.of(call, arguments, lambda array: isinstance(array, jax.Array)).deferred()
    operands = [arguments.arrays[key] for key in job.operands]
    operands = _vary(operands, operands)
    if job.is_opaque:
        return _without_derivative(job, operands)

    def forward(*primals: Array) -> tuple[Array, object]:
        wrt = tuple(key for key, primal in zip(job.operands, primals) if primal.perturbed)
        asked = replace(job, wrt=wrt)
        values = [primal.value for primal in primals]
        result, *saved = _execute(asked, *values)
        return result, (_Static(asked), values, saved)

    function = jax.custom_vjp(lambda *values: _execute(job, *values)[0])
    function.defvjp(forward, _backward, symbolic_zeros=True)
    return [_apply(function, operands)]
