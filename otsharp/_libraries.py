"""Find the caller's array library, device and dtype, and return results to them."""

import functools
import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, ParamSpec, TypeVar

import array_api_compat as compat
import numpy as np

from ._arrays import Array, Namespace, device, namespace, to_host

_P = ParamSpec("_P")
_R = TypeVar("_R")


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


def as_numpy(name: str, value: Any) -> np.ndarray:
    """A list, a NumPy subclass or anything else that NumPy reads, as a plain array of numbers."""
    if type(value) is not np.ndarray:
        if isinstance(value, np.ndarray) and np.any(getattr(value, "mask", False)):
            raise TypeError(f"{name} has masked entries. Fill them in first, with `.filled(...)`.")
        try:
            value = np.asarray(value)
        except (ValueError, TypeError, RuntimeError) as error:
            raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if value.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a dense array of real numbers, got dtype {value.dtype}.")
    if value.dtype.kind == "f" and (value.dtype.itemsize > 8 or not value.dtype.isnative):
        return value.astype(f"f{min(value.dtype.itemsize, 8)}")
    return value


class Home(NamedTuple):
    """Where results go."""

    sample: Array  # one of the caller's arrays
    dtype: Any
    eps: float

    @property
    def xp(self) -> Namespace:
        return namespace(self.sample)

    def receive(self, array: Array) -> Array:
        """The array in the caller's library and on its device, with its own dtype."""
        if type(self.sample) is np.ndarray:
            return to_host(array)
        if type(array) is np.ndarray:
            readable = array.flags.writeable and min(array.strides, default=0) >= 0
            return self.xp.asarray(array if readable else array.copy(), device=device(self.sample))
        if namespace(array) is self.xp:
            return array
        if device_kind(array) == device_kind(self.sample):
            # From CuPy. JAX refuses strides with gaps.
            return self.xp.from_dlpack(array if array.flags.c_contiguous else array.copy())
        return self.receive(to_host(array))

    def restore(self, array: Array, shape: tuple[int, ...]) -> Array:
        """A result as the caller gets it."""
        source = namespace(array)
        floating = array.dtype in (source.float64, source.float32)
        if floating and self.eps > 1e-10:
            array = source.astype(array, source.float32, copy=False)
        array = self.receive(source.reshape(array, shape))
        if floating and array.dtype != self.dtype:
            narrow = self.xp.astype(array, self.dtype)
            if self.xp.any(self.xp.isinf(narrow) & self.xp.isfinite(array)):
                raise OverflowError(
                    f"The result does not fit in {self.dtype}. Pass float32 inputs."
                )
            array = narrow
        return array[()] if type(array) is np.ndarray and not shape else array


def _library(array: Array) -> str:
    return namespace(array).__name__.removeprefix("array_api_compat.")


def mixed_libraries(name: str, array: Array, other_name: str, other: Array) -> TypeError:
    return TypeError(
        f"{name} is a {_library(array)} array but {other_name} is a {_library(other)} array. "
        "Convert them to one library."
    )


def _concrete(name: str, array: Array) -> Array:
    """Refuse what only the adapters can take, so that no derivative is silently 0."""
    if compat.is_dask_array(array):
        raise TypeError(
            f"{name} is a Dask array, which only sharp, regularized, plan, value_and_grad and "
            "pairwise take. Call `.compute()` on it."
        )
    others = "only sharp, regularized, plan and pairwise can be differentiated"
    if is_traced(array):
        raise TypeError(f"{name} is traced by JAX, but {others}. Call this outside jit and grad.")
    if not compat.is_torch_array(array):
        return array
    torch = sys.modules["torch"]
    tangent = torch.autograd.forward_ad.unpack_dual(array).tangent
    if (array.requires_grad and torch.is_grad_enabled()) or tangent is not None:
        raise TypeError(f"{name} requires grad, but {others}. Pass `{name}.detach()`.")
    if array.layout != torch.strided:
        raise TypeError(f"{name} must be a dense array, got {array.layout}. Call `.to_dense()`.")
    return array.detach()


def rounding_of(array: Array) -> float:
    """The relative spacing of an array's numbers, if they are in half precision."""
    return float(namespace(array).finfo(array.dtype).eps) if _float_bits("", array) == 16 else 0.0


def _float_bits(name: str, array: Array) -> int:
    """The width of a float array, and 0 for integers."""
    if type(array) is np.ndarray:
        return 8 * array.dtype.itemsize if array.dtype.kind == "f" else 0
    xp = namespace(array)
    if xp.isdtype(array.dtype, "real floating"):
        return xp.finfo(array.dtype).bits
    if xp.isdtype(array.dtype, ("integral", "bool")):
        return 0
    raise TypeError(f"{name} must be a dense array of real numbers, got dtype {array.dtype}.")


def _leaders(arrays: Mapping[str, Array], typed: list[str]) -> list[str]:
    """The arguments that decide the results' library, device and dtype."""
    foreign = [name for name in typed if type(arrays[name]) is not np.ndarray]
    if not foreign:
        return typed
    first = arrays[foreign[0]]
    # PyTorch and JAX take NumPy arrays as constants; other libraries refuse them.
    lenient = compat.is_torch_array(first) or compat.is_jax_array(first)
    for name in foreign if lenient else typed:
        if _library(arrays[name]) != _library(first):
            raise mixed_libraries(foreign[0], first, name, arrays[name])
        if device(arrays[name]) != device(first):
            raise ValueError(
                f"{foreign[0]} is on the device {device(first)} but {name} is on "
                f"{device(arrays[name])}. Move them to one device."
            )
    return foreign


def gather(values: Mapping[str, Any]) -> tuple[dict[str, Array], Home]:
    """The arguments as arrays, and the home that they share. None is left out."""
    arrays, typed = {}, []
    for name, value in values.items():
        if value is None:
            continue
        foreign = is_array(value) and not isinstance(value, np.ndarray | np.generic)
        if foreign or isinstance(value, np.ndarray):
            typed.append(name)
        arrays[name] = _concrete(name, value) if foreign else as_numpy(name, value)
    leaders = _leaders(arrays, typed)
    sample = arrays[leaders[0]] if leaders else np.empty(0)
    xp = namespace(sample)
    floats = [arrays[name].dtype for name in leaders if _float_bits(name, arrays[name])]
    if not floats:
        dtype = widest_float(sample)
    else:
        dtype = floats[0] if len(set(floats)) == 1 else xp.result_type(*floats)
    return arrays, Home(sample, dtype, float(xp.finfo(dtype).eps))


def as_float(array: Array) -> Array:
    """The array in float32 or float64, without a copy if it already is."""
    xp = namespace(array)
    if array.dtype == xp.float64 or array.dtype == xp.float32:
        return array
    return xp.astype(array, xp.float32 if _float_bits("", array) else widest_float(array))
