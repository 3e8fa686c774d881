"""Tell array libraries, devices and dtypes apart."""

import contextlib
import functools
import re
import sys
from collections.abc import Callable, Hashable
from typing import NamedTuple, ParamSpec, TypeVar

import array_api_compat as compat
import numpy as np

from .arrays import device_of, namespace
from .types import Array, DType, Namespace, Unchecked

_P = ParamSpec("_P")
_R = TypeVar("_R")


_DIFFERENTIABLE = "this cannot be differentiated"
_OPERATORS_FROM = 2, 13  # the oldest PyTorch that is known to trace them. 2.5 fails to
_LEAST_VERSIONS = {"torch": ("PyTorch", (2, 5)), "jax": ("JAX", (0, 8, 2))}


class Axis(NamedTuple):
    """What pandas, Polars or xarray call an axis, and the places along it."""

    name: Hashable = None
    labels: list[Hashable] | None = None


class Loose(np.ndarray):
    """Numbers from a list or a table, which have no say in the results' library or dtype."""

    axes: tuple[Axis, ...] = ()  # their labels

    def __reduce_ex__(self, protocol: object) -> tuple[type, tuple[object]]:
        return list if self.ndim else float, (self.tolist(),)  # no pickle names a private class


def is_array(value: object) -> bool:
    return type(value) is np.ndarray or compat.is_array_api_obj(value)


def is_traced(value: object) -> bool:
    """Whether one of JAX's transformations stands in for this array."""
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer)


def is_wrapped(value: object) -> bool:
    """Whether a transformation of JAX's or of ``torch.func`` hides this array's numbers."""
    if type(value) is not np.ndarray and compat.is_torch_array(value):
        return sys.modules["torch"]._C._functorch.is_functorch_wrapped_tensor(value)
    return is_traced(value)


def is_differentiated(value: Unchecked) -> bool:
    """Whether only the adapters can take this array."""
    if type(value) in (np.ndarray, float) or not compat.is_torch_array(value):
        return is_traced(value)
    torch = sys.modules["torch"]
    tracked = (value.requires_grad and torch.is_grad_enabled()) or is_wrapped(value)
    return tracked or torch.autograd.forward_ad.unpack_dual(value).tangent is not None


def is_recording(value: Unchecked) -> bool:
    """Whether it is a tensor, and ``jit.trace`` or ``torch.func`` sees even work on constants."""
    if not compat.is_torch_array(value):
        return False
    torch = sys.modules["torch"]
    return torch.jit.is_tracing() or torch._C._are_functorch_transforms_active()


def detached(array: Array) -> Array:
    if is_traced(array):
        return sys.modules["jax"].lax.stop_gradient(array)
    return array.detach() if compat.is_torch_array(array) else array


def on_device(array: Array) -> contextlib.AbstractContextManager[object]:
    """Around work on this array. CuPy ignores the ``device`` argument, and uses the current one."""
    return array.device if compat.is_cupy_array(array) else eagerly(array)


def eagerly(array: Array) -> contextlib.AbstractContextManager[object]:
    """Inside ``jax.jit`` or ``torch.func``, even what is computed from a constant is wrapped."""
    if type(array) is np.ndarray or is_wrapped(array):
        return contextlib.nullcontext()
    if compat.is_jax_array(array):
        return sys.modules["jax"].ensure_compile_time_eval()
    if compat.is_torch_array(array) and sys.modules["torch"]._C._are_functorch_transforms_active():
        return sys.modules["torch"]._C._DisableFuncTorch()
    return contextlib.nullcontext()


def full_precision(array: Array) -> contextlib.AbstractContextManager[object]:
    """Around a matrix product of the caller's arrays, which their library may narrow."""
    if type(array) is np.ndarray:
        return contextlib.nullcontext()
    if compat.is_jax_array(array):
        return sys.modules["jax"].default_matmul_precision("highest")
    if compat.is_torch_array(array) and sys.modules["torch"]._C._is_any_autocast_enabled():
        return sys.modules["torch"].autocast(array.device.type, enabled=False)
    return contextlib.nullcontext()


@functools.cache
def require_version(module: str) -> None:
    """Of ``"torch"`` or ``"jax"``, once it is imported."""
    title, least = _LEAST_VERSIONS[module]
    version = str(sys.modules[module].__version__)
    if tuple(map(int, re.findall(r"\d+", version)[:3])) < least:
        raise ImportError(
            f"otsharp needs {title} {'.'.join(map(str, least))} or later, but {version} is "
            "installed. Upgrade it, or pass NumPy arrays."
        )


def copied(array: Array) -> Array:
    """A copy that autograd follows."""
    if isinstance(array, np.ndarray):
        return array.copy()
    if compat.is_torch_array(array) or compat.is_jax_array(array):
        return array.clone() if compat.is_torch_array(array) else array
    with on_device(array):
        return namespace(array).asarray(array, copy=True)


def is_compiling() -> bool:
    """Whether ``torch.compile`` or ``torch.export`` is tracing this, and can take our operators."""
    if "torch._dynamo" not in sys.modules:
        return False
    torch = sys.modules["torch"]
    major, minor, *_ = torch.__version__.split(".")
    return torch.compiler.is_compiling() and (int(major), int(minor)) >= _OPERATORS_FROM


def untraced(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Keep ``torch.compile`` out of a function: it would rewrite our NumPy code too."""
    hidden: list[Callable[_P, _R]] = []  # its form for that, which takes as long as a small solve

    @functools.wraps(function)
    def call(*arguments: _P.args, **options: _P.kwargs) -> _R:
        if "torch._dynamo" not in sys.modules:
            return function(*arguments, **options)
        if not hidden:
            hidden.append(sys.modules["torch"].compiler.disable(function))
        return hidden[0](*arguments, **options)

    return call


def device_kind(array: Array) -> str:
    """``"cpu"``, ``"cuda"`` or ``"other"``."""
    if compat.is_torch_array(array):
        kind = array.device.type
    elif compat.is_jax_array(array):
        kind = next(iter(array.devices())).platform.replace("gpu", "cuda")
    else:
        kind = {1: "cpu", 2: "cuda", 13: "cuda"}.get(int(array.__dlpack_device__()[0]))
    return kind if kind in ("cpu", "cuda") else "other"


def widest_float(array: Array) -> DType:
    """float64, unless the array's library or device has none."""
    xp = namespace(array)
    if type(array) is np.ndarray or compat.is_cupy_array(array):
        return xp.float64
    floats = xp.__array_namespace_info__().dtypes(device=device_of(array), kind="real floating")
    return floats.get("float64", xp.float32)


def concrete(name: str, array: Array, why: str = _DIFFERENTIABLE) -> Array:
    """Refuse what only the adapters can take, so that no derivative is silently 0."""
    if compat.is_torch_array(array):
        return _concrete_tensor(name, array, why)
    if compat.is_dask_array(array):
        raise TypeError(
            f"{name} is a Dask array, which only the three losses, plan, value_and_grad and "
            "pairwise take, and solve in one problem's cost, beside NumPy arrays. "
            "Call `.compute()` on it."
        )
    if is_traced(array):
        raise TypeError(f"{name} is traced by JAX, but {why}. Call this outside jit and grad.")
    if compat.is_jax_array(array) and len(array.devices()) > 1:
        # Gathered on the default device, where JAX lets the results meet any sharding.
        with eagerly(array):
            return sys.modules["jax"].numpy.asarray(np.asarray(array))
    return array


def _concrete_tensor(name: str, array: Array, why: str) -> Array:
    torch = sys.modules["torch"]
    tangent = torch.autograd.forward_ad.unpack_dual(array).tangent
    if (array.requires_grad and torch.is_grad_enabled()) or tangent is not None:
        raise TypeError(f"{name} requires grad, but {why}. Pass `{name}.detach()`.")
    if array.layout != torch.strided:
        raise TypeError(f"{name} must be a dense array, got {array.layout}. Call `.to_dense()`.")
    if torch._C._functorch.is_legacy_batchedtensor(array):
        raise TypeError(f"{name} is vectorized by autograd. Use torch.func.jacrev in its place.")
    proxies = sys.modules.get("torch.fx.experimental.proxy_tensor")
    if torch.jit.is_tracing() or (proxies and proxies.get_proxy_mode()):
        raise TypeError(
            f"{name} is being traced by PyTorch, which would record otsharp's result as a "
            "constant. Call otsharp outside make_fx and jit.trace, or use torch.compile."
        )
    if torch._C._functorch.is_batchedtensor(array):
        raise TypeError(f"{name} is mapped by vmap, but {why}. Give it batch axes instead.")
    return array.detach()


def snapshot(array: Array) -> Array:
    """A NumPy argument as it is now, for work that is done later. Broadcast axes stay so."""
    if not isinstance(array, np.ndarray):
        return array
    copy = array[(*(slice(None if step else 1) for step in array.strides), ...)].copy(order="K")
    return copy if copy.shape == array.shape else np.broadcast_to(copy, array.shape, subok=True)


class Rounding(NamedTuple):
    """The spacing of a dtype's numbers: relative, and at its least."""

    eps: float = 0.0
    least: float = 0.0

    @property
    def double(self) -> bool:
        return self.eps < 1e-10


def rounding_of(array: Array) -> Rounding:
    if type(array) is np.ndarray and array.dtype.kind == "f":
        return rounding_in(np, array.dtype)
    return rounding_in(namespace(array), array.dtype) if float_bits("", array) else Rounding()


@functools.cache
def rounding_in(xp: Namespace, dtype: DType) -> Rounding:
    limits = xp.finfo(dtype)
    return Rounding(float(limits.eps), float(limits.eps) * float(limits.smallest_normal))


def float_bits(name: str, array: Array) -> int:
    """The width of a float array, and 0 for integers."""
    if type(array) is np.ndarray:
        return 8 * array.dtype.itemsize if array.dtype.kind == "f" else 0
    if (bits := _bits_in(namespace(array), array.dtype)) is None:
        raise TypeError(f"{name} must be real numbers of 16 bits or more, got dtype {array.dtype}.")
    return bits


@functools.cache
def _bits_in(xp: Namespace, dtype: DType) -> int | None:
    if xp.isdtype(dtype, "real floating") and xp.finfo(dtype).bits >= 16:
        return xp.finfo(dtype).bits
    return 0 if xp.isdtype(dtype, ("integral", "bool")) else None


def as_indices(array: Array) -> Array:
    """Whole numbers that came as floats, in the integers that their library indexes with."""
    xp = namespace(array)
    with on_device(array):
        return xp.astype(detached(array), int if compat.is_jax_array(array) else xp.int64)


def as_float(array: Array) -> Array:
    """The array in float32 or float64, without a copy if it already is."""
    if type(array) is np.ndarray and array.dtype.char in "fd":
        return array
    xp = namespace(array)
    if array.dtype == xp.float64 or array.dtype == xp.float32:
        return array
    return xp.astype(array, xp.float32 if float_bits("", array) else widest_float(array))
