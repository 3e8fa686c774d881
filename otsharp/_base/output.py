"""Find the caller's array library, device and dtype, and return results to them."""

import math
import sys
from collections.abc import Mapping
from typing import NamedTuple

import array_api_compat as compat
import numpy as np

from .arrays import device_of, namespace, to_host
from .libraries import Loose, Rounding, concrete, device_kind, float_bits, rounding_in, widest_float
from .types import Array, DType, Namespace, Unchecked
from .warnings import warn


class OutputDevice(NamedTuple):
    """Where results go."""

    sample: Array  # one of the caller's arrays
    dtype: DType
    rounding: Rounding

    @property
    def xp(self) -> Namespace:
        return namespace(self.sample)

    def receive(self, array: Array) -> Array:
        """The array in the caller's library and on its device, with its own dtype."""
        if type(self.sample) is np.ndarray:
            return to_host(array)
        if type(array) is np.ndarray:
            readable = array.flags.writeable and min(array.strides, default=0) >= 0
            if readable and getattr(self.sample, "is_cpu", False):  # a tensor
                return sys.modules["torch"].from_numpy(array)
            place = device_of(self.sample) if getattr(self.sample, "committed", True) else None
            return self.xp.asarray(array if readable else array.copy(), device=place)
        if namespace(array) is self.xp:
            return array
        if device_kind(array) == device_kind(self.sample):
            # From CuPy. JAX refuses strides with gaps, and does not share our stream.
            array = array if array.flags.c_contiguous else array.copy()
            if not compat.is_torch_array(self.sample):
                namespace(array).synchronize()
            return self.xp.from_dlpack(array)
        return self.receive(to_host(array))

    def restore(self, array: Array, shape: tuple[int, ...], wide: bool = False) -> Array:
        """A result as the caller gets it. A ``wide`` one is left in float32 at least."""
        is_at_home = type(array) is type(self.sample) is np.ndarray
        if is_at_home and (array.dtype == self.dtype or array.dtype.kind != "f"):
            return array.reshape(shape) if shape else array.reshape(())[()]
        if compat.is_dask_array(array):  # a table that stays with Dask's workers
            return array.reshape(shape).astype(self.dtype)
        source = namespace(array)
        floating = array.dtype in (source.float64, source.float32)
        if floating and self.rounding.eps > 1e-10 and array.dtype != source.float32:
            narrow = source.astype(array, source.float32)
            array = narrow if wide else _fitting(narrow, array, "float64")
        array = self.receive(source.reshape(array, shape))
        if floating and array.dtype != self.dtype and not (wide and self.rounding.eps > 1e-5):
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
    limits = xp.finfo(narrow.dtype)
    if limits.bits > 16:
        return
    every = tuple(range(wide.ndim))
    total = float(xp.sum(xp.abs(wide), axis=every))
    if float(limits.smallest_normal) < total < math.inf:
        lost = float(xp.sum(xp.abs(xp.astype(narrow, wide.dtype) - wide), axis=every))
        if lost > 0.01 * total:
            warn(
                f"The result's entries are too small for {narrow.dtype}: rounding has lost or "
                f"moved {lost:.3g} of their mass of {total:.3g}. Pass float32 inputs."
            )


def _is_numpy(array: Array) -> bool:
    # JAX 0.8 hands a NumPy constant back in a wrapper that is neither library's array.
    return isinstance(array, np.ndarray) or type(array).__name__ == "TypedNdArray"


def _place(array: Array) -> Unchecked:
    return array.devices() if compat.is_jax_array(array) else device_of(array)


def _leaders(arrays: dict[str, Array], typed: list[str]) -> list[str]:
    """The arguments that decide the results' library, device and dtype."""
    foreign = [name for name in typed if type(arrays[name]) is not np.ndarray]
    if not foreign:
        return typed
    are_tensors = all(map(compat.is_torch_array, arrays.values()))
    if are_tensors and len({array.device for array in arrays.values()}) == 1:
        return foreign
    # JAX moves an array that was never placed to wherever the others are.
    placed = [name for name in foreign if getattr(arrays[name], "committed", True)]
    if placed and all(compat.is_jax_array(arrays[name]) for name in foreign):
        for name in set(foreign) - set(placed):
            arrays[name] = sys.modules["jax"].device_put(arrays[name], *_place(arrays[placed[0]]))
    first = arrays[foreign[0]]
    # PyTorch and JAX take NumPy arrays as constants; other libraries refuse them.
    lenient = compat.is_torch_array(first) or compat.is_jax_array(first)
    for name in foreign[1:] if lenient else typed:
        if type(arrays[name]) is not type(first) and _library(arrays[name]) != _library(first):
            raise mixed_libraries(foreign[0], first, name, arrays[name])
        if _place(arrays[name]) != _place(first):
            raise ValueError(
                f"{foreign[0]} is on the device {device_of(first)} but {name} is on "
                f"{device_of(arrays[name])}. Move them to one device."
            )
    return foreign


def gather(values: Mapping[str, Array]) -> tuple[dict[str, Array], OutputDevice]:
    """Arrays that were `read`, made plain, and the output that they share."""
    arrays = {
        name: np.asarray(array) if _is_numpy(array) else concrete(name, array)
        for name, array in values.items()
    }
    typed = [name for name, array in values.items() if type(array) is not Loose]
    leaders = _leaders(arrays, typed)
    sample = arrays[leaders[0]] if leaders else np.empty(0)
    if getattr(sample, "is_meta", False):
        raise TypeError(f"{leaders[0]} is a meta tensor, which holds no numbers. Pass a real one.")
    xp = namespace(sample)
    floats = [arrays[name].dtype for name in leaders if float_bits(name, arrays[name])]
    if not floats:
        dtype = widest_float(sample)
    else:
        dtype = floats[0] if len(set(floats)) == 1 else xp.result_type(*floats)
    return arrays, OutputDevice(sample, dtype, rounding_in(xp, dtype))


def _library(array: Array) -> str:
    return namespace(array).__name__.removeprefix("array_api_compat.")


def mixed_libraries(name: str, array: Array, other_name: str, other: Array) -> TypeError:
    return TypeError(
        f"{name} is a {_library(array)} array but {other_name} is a {_library(other)} array. "
        "Convert them to one library."
    )
