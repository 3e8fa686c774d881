"""JAX's transformations: one primitive, whose derivatives are itself, around a callback."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._backends import choose_backend, for_cuda
from .._base.libraries import Loose, Rounding, device_kind, is_traced
from .._base.types import Array, DType, Unchecked
from .._costs import Operand
from .._inputs import Arguments
from .._ops import NO_DERIVATIVE, Dtype, Op, Results
from ._job import Job
from ._rules import pulled, pushed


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


def _floats(job: Job, arrays: Sequence[Array]) -> dict[Operand, DType]:
    pairs = zip(job.operands, arrays)
    return {key: x.dtype for key, x in pairs if jnp.issubdtype(x.dtype, jnp.floating)}


def _result_dtype(job: Job, arrays: Sequence[Array]) -> DType:
    floats = _floats(job, arrays)
    deciding = [own for key, own in floats.items() if key.depth is None] or floats.values()
    return jnp.result_type(float, *deciding)


def _outputs(job: Job, arrays: Sequence[Array]) -> list[jax.ShapeDtypeStruct]:
    lead = np.broadcast_shapes(*(x.shape[: job.depth(arrays)] for x in arrays))
    dtype = _result_dtype(job, arrays)
    dtypes = {
        Dtype.CALLER: dtype,
        Dtype.WIDE: jnp.promote_types(dtype, "f"),
        Dtype.BOOL: np.dtype(bool),
        Dtype.INT: jnp.result_type(int),
    }
    return [jax.ShapeDtypeStruct(lead + x.shape, dtypes[x.dtype]) for x in job.outputs.values()]


def _for_callback(job: Job, operands: Sequence[Array]) -> Job:
    """The callback sees plain arrays, which no longer tell their precision or their device."""
    outline = replace(
        job.outline,
        rounding={key: _rounding(dtype) for key, dtype in _floats(job, operands).items()},
        result_rounding=_rounding(_result_dtype(job, operands)),
    )
    job = job.having(outline=outline)
    if jax.default_backend() == "gpu" and outline.options.backend is None and for_cuda():
        return job.on("cupy")
    return job


def _through_host(job: Job, outputs: Sequence[jax.ShapeDtypeStruct], *arrays: Array) -> list[Array]:
    """64-bit numbers travel as pairs of 32-bit words.

    The callback may run on a thread that `jax.enable_x64` does not reach, which would narrow them.
    """
    dtypes = [array.dtype for array in arrays]

    def from_words(array: Array, dtype: DType) -> np.ndarray:
        if dtype.itemsize == 8:
            return np.ascontiguousarray(array).view(dtype)[..., 0]
        return np.asarray(array, np.float32 if dtype == jnp.bfloat16 else None)

    def on_host(*words: Array) -> list[np.ndarray]:
        with np.errstate(over="raise"):
            results = job.run(*map(from_words, words, dtypes))
            results = [np.asarray(x, output.dtype, "C") for x, output in zip(results, outputs)]
        return [x[..., None].view(np.uint32) if x.itemsize == 8 else x for x in results]

    as_words = [
        jax.ShapeDtypeStruct((*x.shape, 2), jnp.uint32) if x.dtype.itemsize == 8 else x
        for x in outputs
    ]
    words = [_cast(array, jnp.uint32, array.dtype) for array in arrays]
    results = jax.pure_callback(on_host, as_words, *words, vmap_method="expand_dims")
    return [_cast(x, output.dtype, output.dtype) for x, output in zip(results, outputs)]


def _execute(job: Job, *operands: Array) -> list[Array]:
    if job.is_saved:
        results = zip(job.from_saved(*operands), _outputs(job, operands))
        return [jnp.broadcast_to(x, output.shape).astype(output.dtype) for x, output in results]
    if not any(map(is_traced, operands)):
        return [*map(jnp.asarray, job.run(*map(jnp.asarray, operands)))]

    outputs = _outputs(job, operands)
    job = _for_callback(job, operands)
    # CuPy may lack bfloat16, and only the host's way checks that a result fits in half precision.
    is_on_gpu = jax.default_backend() == "gpu" and job.outline.options.backend == "cupy"
    stays_there = is_on_gpu and min(x.dtype.itemsize for x in operands) >= 4
    callback = (
        _in_place(job, outputs) if stays_there else functools.partial(_through_host, job, outputs)
    )

    @jax.custom_jvp
    def opaque(*arrays: Array) -> list[Array]:
        # Or the result of a jit over sharded arrays keeps a sharding that JAX cannot use.
        return _vary(jax.lax.optimization_barrier(callback(*arrays)), arrays)

    @opaque.defjvp
    def refuse(primals: Array, tangents: Array) -> None:
        raise NotImplementedError(NO_DERIVATIVE)

    return opaque(*operands)


def _in_place(job: Job, outputs: Sequence[jax.ShapeDtypeStruct]) -> Callable[..., list[Array]]:
    """The job on XLA's own buffers, so that nothing passes through the host's memory."""
    from jax.experimental.buffer_callback import buffer_callback

    def run(upload: Callable[[Array], Array], *arrays: Array) -> list[Array]:
        constants = {key: x if type(x) is Loose else upload(x) for key, x in job.constants.items()}
        return job.having(outline=job.outline.plus(constants)).run(*arrays)

    def callback(context: Unchecked, outputs: Sequence[Unchecked], *buffers: Unchecked) -> None:
        on_buffers = choose_backend("cupy", None).on_buffers
        if on_buffers and device_kind(buffers[0]) == "cuda":
            on_buffers(run, context.stream, outputs, *buffers)
            return
        # The caller has placed this computation on the CPU.
        for output, result in zip(outputs, job.run(*map(np.asarray, buffers))):
            np.asarray(output)[...] = result

    return buffer_callback(callback, [*outputs], vmap_method="expand_dims")


def _cast(array: Array, to: DType, own: DType) -> Array:
    return jax.lax.bitcast_convert_type(array, to) if own.itemsize == 8 else array


def _bind(job: Job, *arrays: Array) -> Sequence[Array]:
    return _PRIMITIVE.bind(*map(jnp.asarray, arrays), job=job)


def _evaluate(*arrays: Array, job: Job) -> list[Array]:
    return _execute(job, *map(jnp.asarray, arrays))


def _types(*types: Unchecked, job: Job) -> list[Unchecked]:
    if all(x.sharding.mesh.empty for x in types):
        return [jax.core.ShapedArray(x.shape, x.dtype) for x in _outputs(job, types)]
    return jax.make_jaxpr(functools.partial(_evaluate, job=job))(*types).out_avals


def _unless_zero(tangent: Array) -> Array:
    absent = type(tangent) is ad.Zero or jax.typeof(tangent).dtype == jax.dtypes.float0
    return None if absent else jnp.asarray(tangent)


def _jvp(primals: Sequence[Array], tangents: Sequence[Array], job: Job) -> tuple[list[Array], ...]:
    moves = [*map(_unless_zero, tangents)]
    count = len(job.outputs)
    if not (job.order or job.followed):  # it is run again, and now saves what they need
        job = job.following(tuple(key for key, x in zip(job.operands, moves) if x is not None))
    outputs = _bind(job, *primals)
    saved = () if job.order else outputs[1:]
    moved = pushed(job, [*primals, *saved], moves, _bind)
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in outputs[len(moved) : count]]
    return [*outputs[:count]], [*map(_like, moved, map(jax.typeof, outputs)), *zeros]


def _transpose(cotangents: Sequence[Array], *arrays: Array, job: Job) -> list[Array]:
    needed = [*map(ad.is_undefined_primal, arrays)]
    given = [x.aval if unknown else jnp.asarray(x) for x, unknown in zip(arrays, needed)]
    gradients = pulled(job, given, [*map(_unless_zero, cotangents)], needed, _bind)
    return [None if dx is None else _like(dx, x) for dx, x in zip(gradients, given)]


def _batch(
    arrays: Sequence[Array], axes: Sequence[int | None], job: Job
) -> tuple[Array, list[int]]:
    led = (x[None] if k is None else jnp.moveaxis(x, k, 0) for x, k in zip(arrays, axes))
    return (outputs := _bind(job, *led)), [0] * len(outputs)


_PRIMITIVE = Primitive("otsharp")
_PRIMITIVE.multiple_results = True
_PRIMITIVE.def_impl(_evaluate)
_PRIMITIVE.def_abstract_eval(_types)
mlir.register_lowering(_PRIMITIVE, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_PRIMITIVE] = _jvp
ad.primitive_transposes[_PRIMITIVE] = _transpose
batching.primitive_batchers[_PRIMITIVE] = _batch


def _like(gradient: Array, kind: Unchecked) -> Array:
    """Under a mesh with explicit axes, the sharding is a part of the type that must match."""
    sharding = kind.sharding
    if sharding.mesh.explicit_axes:
        gradient = jax.sharding.reshard(gradient, sharding)
    return gradient.astype(kind.dtype)


def _without_derivative(job: Job, operands: Sequence[Array]) -> list[Array]:
    """The results may ride along in ``jax.grad``, but a loss that depends on them is refused."""

    def forward(*primals: Array) -> tuple[list[Array], None]:
        return _execute(job, *(jax.lax.stop_gradient(x.value) for x in primals)), None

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


def run(op: Op, arguments: Arguments) -> Results:
    job = Job.of(op, arguments, lambda array: isinstance(array, jax.Array)).deferred()
    operands = [arguments.arrays[key] for key in job.operands]
    operands = _vary(operands, operands)
    if op.is_differentiable:
        return dict(zip(job.results, _apply(functools.partial(_bind, job), operands)))
    return dict(zip(job.results, _without_derivative(job, operands)))
