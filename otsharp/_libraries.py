"""Find the caller's array library, device and dtype, and return results to them."""

import functools
import math
import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, ParamSpec, TypeVar

import array_api_compat as compat
import numpy as np

from ._arrays import Array, Namespace, device, namespace, to_host
from ._convergence import warn

_P = ParamSpec("_P")
_R = TypeVar("_R")


_DIFFERENTIABLE = "only sharp, regularized, plan and pairwise can be differentiated"


class Loose(np.ndarray):
    """Numbers from a list or a table, which have no say in the results' library or dtype."""

    axes: tuple[Any, ...] = ()  # their labels

    def __reduce_ex__(self, protocol: Any) -> Any:
        return list, (self.tolist(),)  # no pickle names a private class


def is_array(value: Any) -> bool:
    return type(value) is np.ndarray or compat.is_array_api_obj(value)


def is_traced(value: Any) -> bool:
    """Whether one of JAX's transformations stands in for this array."""
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer)


def untraced(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Keep ``torch.compile`` out of a function: it would rewrite our NumPy code too."""

    @functools.wraps(function)
    def call(*arguments: _P.args, **options: _P.kwargs) -> _R:
        if "torch._dynamo" in sys.modules:
            return sys.modules["torch"].compiler.disable(function)(*arguments, **options)
        return function(*arguments, **options)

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


def widest_float(array: Array) -> Any:
    """float64, unless the array's library or device has none."""
    xp = namespace(array)
    if type(array) is np.ndarray or compat.is_cupy_array(array):
        return xp.float64
    floats = xp.__array_namespace_info__().dtypes(device=device(array), kind="real floating")
    return floats.get("float64", xp.float32)


class Home(NamedTuple):
    """Where results go."""

    sample: Array  # one of the caller's arrays
    dtype: Any
    eps: float
    least: float  # the least positive number

    @property
    def xp(self) -> Namespace:
        return namespace(self.sample)

    def receive(self, array: Array) -> Array:
        """The array in the caller's library and on its device, with its own dtype."""
        if type(self.sample) is np.ndarray:
            return to_host(array)
        if type(array) is np.ndarray:
            readable = array.flags.writeable and min(array.strides, default=0) >= 0
            place = device(self.sample) if getattr(self.sample, "committed", True) else None
            return self.xp.asarray(array if readable else array.copy(), device=place)
        if namespace(array) is self.xp:
            return array
        if device_kind(array) == device_kind(self.sample):
            # From CuPy. JAX refuses strides with gaps.
            return self.xp.from_dlpack(array if array.flags.c_contiguous else array.copy())
        return self.receive(to_host(array))

    def restore(self, array: Array, shape: tuple[int, ...], wide: bool = False) -> Array:
        """A result as the caller gets it. A ``wide`` one is left in float32 at least."""
        source = namespace(array)
        floating = array.dtype in (source.float64, source.float32)
        if floating and self.eps > 1e-10 and array.dtype != source.float32:
            narrow = source.astype(array, source.float32)
            array = narrow if wide else _fitting(narrow, array, "float64")
        array = self.receive(source.reshape(array, shape))
        if floating and array.dtype != self.dtype and not (wide and self.eps > 1e-5):
            narrow = _fitting(self.xp.astype(array, self.dtype), array, "float32")
            _warn_of_underflow(narrow, array)
            array = narrow
        return array[()] if type(array) is np.ndarray and not shape else array


def _fitting(narrow: Array, wide: Array, remedy: str) -> Array:
    xp = namespace(narrow)
    if xp.any(xp.isinf(narrow) & xp.isfinite(wide)):
        raise OverflowError(f"The result does not fit in {narrow.dtype}. Pass {remedy} inputs.")
    return narrow


def _warn_of_underflow(narrow: Array, wide: Array) -> None:
    """Of a result whose sum the dtype could hold, but whose many entries it cannot."""
    xp = namespace(narrow)
    limits, every = xp.finfo(narrow.dtype), tuple(range(wide.ndim))
    total = float(xp.sum(xp.abs(wide), axis=every))
    if limits.bits == 16 and float(limits.smallest_normal) < total < math.inf:
        lost = float(xp.sum(xp.abs(xp.astype(narrow, wide.dtype) - wide), axis=every))
        if lost > 0.01 * total:
            warn(
                f"The result's entries are too small for {narrow.dtype}: rounding has lost or "
                f"moved {lost:.3g} of their mass of {total:.3g}. Pass float32 inputs."
            )


def _library(array: Array) -> str:
    return namespace(array).__name__.removeprefix("array_api_compat.")


def mixed_libraries(name: str, array: Array, other_name: str, other: Array) -> TypeError:
    return TypeError(
        f"{name} is a {_library(array)} array but {other_name} is a {_library(other)} array. "
        "Convert them to one library."
    )


def concrete(name: str, array: Array, why: str = _DIFFERENTIABLE) -> Array:
    """Refuse what only the adapters can take, so that no derivative is silently 0."""
    if compat.is_dask_array(array):
        raise TypeError(
            f"{name} is a Dask array, which only sharp, regularized, plan, value_and_grad and "
            "pairwise take. Call `.compute()` on it."
        )
    if is_traced(array):
        raise TypeError(f"{name} is traced by JAX, but {why}. Call this outside jit and grad.")
    if compat.is_jax_array(array) and len(array.devices()) > 1:
        # Gathered on the default device, where JAX lets the results meet any sharding.
        return sys.modules["jax"].numpy.asarray(np.asarray(array))
    if not compat.is_torch_array(array):
        return array
    torch = sys.modules["torch"]
    tangent = torch.autograd.forward_ad.unpack_dual(array).tangent
    if (array.requires_grad and torch.is_grad_enabled()) or tangent is not None:
        raise TypeError(f"{name} requires grad, but {why}. Pass `{name}.detach()`.")
    if array.layout != torch.strided:
        raise TypeError(f"{name} must be a dense array, got {array.layout}. Call `.to_dense()`.")
    if array.is_meta:
        raise TypeError(f"{name} is a meta tensor, which holds no numbers. Pass a real one.")
    if torch._C._functorch.is_legacy_batchedtensor(array):
        raise TypeError(f"{name} is vectorized by autograd. Use torch.func.jacrev in its place.")
    proxies = sys.modules.get("torch.fx.experimental.proxy_tensor")
    if torch.jit.is_tracing() or (proxies and proxies.get_proxy_mode()):
        raise TypeError(
            f"{name} is being traced by PyTorch, which would record otsharp's result as a "
            "constant. Call otsharp outside make_fx, export and jit.trace, or use torch.compile."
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


def rounding_of(array: Array) -> Rounding:
    if not _float_bits("", array):
        return Rounding()
    limits = namespace(array).finfo(array.dtype)
    return Rounding(float(limits.eps), float(limits.eps) * float(limits.smallest_normal))


def _float_bits(name: str, array: Array) -> int:
    """The width of a float array, and 0 for integers."""
    if type(array) is np.ndarray:
        return 8 * array.dtype.itemsize if array.dtype.kind == "f" else 0
    xp = namespace(array)
    if xp.isdtype(array.dtype, "real floating") and xp.finfo(array.dtype).bits >= 16:
        return xp.finfo(array.dtype).bits
    if xp.isdtype(array.dtype, ("integral", "bool")):
        return 0
    raise TypeError(f"{name} must be real numbers of 16 bits or more, got dtype {array.dtype}.")


def _place(array: Array) -> Any:
    return array.devices() if compat.is_jax_array(array) else device(array)


def _leaders(arrays: dict[str, Array], typed: list[str]) -> list[str]:
    """The arguments that decide the results' library, device and dtype."""
    foreign = [name for name in typed if type(arrays[name]) is not np.ndarray]
    if not foreign:
        return typed
    # JAX moves an array that was never placed to wherever the others are.
    placed = [name for name in foreign if getattr(arrays[name], "committed", True)]
    if placed and all(compat.is_jax_array(arrays[name]) for name in foreign):
        for name in set(foreign) - set(placed):
            arrays[name] = sys.modules["jax"].device_put(arrays[name], *_place(arrays[placed[0]]))
    first = arrays[foreign[0]]
    # PyTorch and JAX take NumPy arrays as constants; other libraries refuse them.
    lenient = compat.is_torch_array(first) or compat.is_jax_array(first)
    for name in foreign if lenient else typed:
        if _library(arrays[name]) != _library(first):
            raise mixed_libraries(foreign[0], first, name, arrays[name])
        if _place(arrays[name]) != _place(first):
            raise ValueError(
                f"{foreign[0]} is on the device {device(first)} but {name} is on "
                f"{device(arrays[name])}. Move them to one device."
            )
    return foreign


def gather(values: Mapping[str, Any]) -> tuple[dict[str, Array], Home]:
    """Arrays that were `read`, made plain, and the home that they share."""
    arrays = {
        name: np.asarray(array) if isinstance(array, np.ndarray) else concrete(name, array)
        for name, array in values.items()
    }
    typed = [name for name, array in values.items() if type(array) is not Loose]
    leaders = _leaders(arrays, typed)
    sample = arrays[leaders[0]] if leaders else np.empty(0)
    xp = namespace(sample)
    floats = [arrays[name].dtype for name in leaders if _float_bits(name, arrays[name])]
    if not floats:
        dtype = widest_float(sample)
    else:
        dtype = floats[0] if len(set(floats)) == 1 else xp.result_type(*floats)
    eps, normal = float(xp.finfo(dtype).eps), float(xp.finfo(dtype).smallest_normal)
    return arrays, Home(sample, dtype, eps, eps * normal)


def as_float(array: Array) -> Array:
    """The array in float32 or float64, without a copy if it already is."""
    xp = namespace(array)
    if array.dtype == xp.float64 or array.dtype == xp.float32:
        return array
    return xp.astype(array, xp.float32 if _float_bits("", array) else widest_float(array))
