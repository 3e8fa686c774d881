"""Small helpers over the Array API."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, cast

import array_api_compat as compat
import numpy as np

from .types import Array, DType, Namespace


class _NumPy:
    """NumPy, minus the Python wrappers that dominate the time of a small problem."""

    sum = staticmethod(np.add.reduce)
    max = staticmethod(np.maximum.reduce)
    min = staticmethod(np.minimum.reduce)
    all = staticmethod(functools.partial(np.logical_and.reduce, axis=None))
    any = staticmethod(functools.partial(np.logical_or.reduce, axis=None))

    @staticmethod
    def full(shape: tuple[int, ...], value: float, dtype: DType, device: None = None) -> Array:
        array = np.empty(shape, dtype)
        array.fill(value)
        return array

    @staticmethod
    def reshape(array: Array, shape: tuple[int, ...]) -> Array:
        return array.reshape(shape)

    @staticmethod
    def astype(array: Array, dtype: DType, copy: bool = True) -> Array:
        return array.astype(dtype, copy=copy)

    def __getattr__(self, name: str) -> object:
        value = getattr(np, name)
        setattr(self, name, value)
        return value


_Chain = TypeVar("_Chain", bound=Callable[..., Array])
# A backend may add a quicker namespace for a type of array, and a way to run a chain of operations
# in one launch. That gets the chain, its arguments and whether to sum, and may decline with None.
NAMESPACES: dict[type, Namespace] = {np.ndarray: _NumPy()}
FUSERS: list[Callable[..., Array | None]] = []


def namespace(array: Array) -> Namespace:
    """The functions for this array. Reductions must be given their ``axis``."""
    if (known := NAMESPACES.get(type(array))) is not None:
        return known
    found = compat.array_namespace(array)
    if compat.is_torch_array(array):  # whose type alone tells
        NAMESPACES[type(array)] = found
    return found


def fused(chain: _Chain, summed: bool = False) -> _Chain:
    """For an elementwise function of arrays and floats: on a GPU each operation is a launch."""

    @functools.wraps(chain)
    def run(*arguments: Array) -> Array:
        for fuse in FUSERS:
            if (found := fuse(chain, arguments, summed)) is not None:
                return found
        found = chain(*arguments)
        return namespace(found).sum(found, axis=-1) if summed else found

    return cast(_Chain, run)


def summed(chain: _Chain) -> _Chain:
    """Like `fused`, for the sum of the chain's result over the last axis."""
    return fused(chain, summed=True)


def device_of(array: Array) -> object:
    if type(array) is np.ndarray:
        return None
    return array.device if compat.is_torch_array(array) else compat.device(array)


def full(shape: tuple[int, ...], value: float, like: Array) -> Array:
    if type(like) is np.ndarray:
        array = np.empty(shape, like.dtype)
        array.fill(value)
        return array
    return namespace(like).full(shape, value, dtype=like.dtype, device=device_of(like))


def identity(size: int, like: Array) -> Array:
    return namespace(like).eye(size, dtype=like.dtype, device=device_of(like))


def to_host(array: Array) -> np.ndarray:
    """The array in NumPy, without a copy if it is on the CPU. A GPU is synchronised."""
    if isinstance(array, (np.ndarray, np.generic)):
        return np.asarray(array)
    if compat.is_torch_array(array):
        return array.numpy(force=True)
    if compat.is_cupy_array(array):
        return array.get()
    if compat.is_jax_array(array):
        return np.asarray(array)
    if compat.is_dask_array(array):
        return to_host(array.compute())
    try:
        return np.from_dlpack(array)
    except (BufferError, RuntimeError):
        return np.from_dlpack(array, device="cpu")


def least(values: np.ndarray) -> float:
    """Of host values, or NaN if one is. NumPy's reduction takes ten times as long for one value."""
    return values.item() if values.size == 1 else values.min().item()


def greatest(values: np.ndarray) -> float:
    return values.item() if values.size == 1 else values.max().item()


def from_host(values: np.ndarray, like: Array) -> Array:
    """Host values beside ``like``; floats take its dtype."""
    dtype = like.dtype if values.dtype.kind == "f" else None
    if type(like) is np.ndarray:
        return np.asarray(values, dtype)
    return namespace(like).asarray(values, dtype=dtype, device=device_of(like))


def take(array: Array, items: np.ndarray) -> Array:
    """``array[items]``, as a view where they are consecutive."""
    first = int(items[0])
    count = len(items)
    if count == 1 or (items[-1] - first == count - 1 and (items[1:] > items[:-1]).all()):
        return array[first : first + count, ...]
    if type(array) is np.ndarray:
        return array[items]  # `np.take` would first copy all of a strided array
    return namespace(array).take(array, from_host(items, array), axis=0)


def take_shared(array: Array, items: np.ndarray) -> Array:
    """Like `take`, but what all the items share stays one item."""
    if array.shape[0] == 1:
        return array
    return take(array, items[:1] if (items == items[0]).all() else items)


def pick(array: Array, second: Array | None, third: Array) -> Array:
    """Each item's entries at these places on the last two axes. None keeps all of the second."""
    xp = namespace(third)
    where = device_of(third)
    items, every = (xp.arange(k, dtype=third.dtype, device=where) for k in array.shape[:2])
    second = every[None, :] if second is None else second
    return array[items[:, None, None], second[:, :, None], third[:, None, :]]


def live_places(live: Array, width: int | None = None) -> Array:
    """For each item, the places that are marked, in order. One with fewer repeats its first."""
    xp = namespace(live)
    if width is None:
        width = max(int(to_host(xp.sum(xp.astype(live, xp.int32), axis=1)).max()), 1)
    order = xp.argsort(xp.astype(~live, xp.int8), axis=1, stable=True)[:, :width]
    return xp.where(xp.take_along_axis(live, order, axis=1), order, order[:, :1])


def gather_last(array: Array, places: Array) -> Array:
    """``array[..., places]``."""
    xp = namespace(array)
    found = xp.take(array, xp.reshape(places, (-1,)), axis=array.ndim - 1)
    return xp.reshape(found, (*array.shape[:-1], *places.shape))


def merge(array: Array, items: np.ndarray, values: Array) -> Array:
    """A copy of ``array`` with ``values`` at ``items``."""
    count = array.shape[0]
    order = np.arange(count)
    order[items] = count + np.arange(len(items))
    return take(namespace(array).concat([array, values]), order)


def assign(array: Array, index: tuple[int | slice, ...], values: Array) -> Array:
    """``array[index] = values``, in place where the library allows it."""
    if type(array) is np.ndarray:
        array[index] = values
        return array
    import array_api_extra as xpx

    return xpx.at(array, index).set(values)


def with_zeros(array: Array, axis: int, count: int = 1) -> Array:
    """With so many more entries at the end of an axis."""
    shape = *array.shape[:axis], count, *array.shape[axis + 1 :]
    return namespace(array).concat([array, full(shape, 0.0, array)], axis=axis)


def read_only(array: Array) -> Array:
    if isinstance(array, np.ndarray):
        array.flags.writeable = False
    return array


def kronecker(factors: Sequence[Array], vectors: Array) -> Array:
    """The Kronecker product of the factors, times each vector."""
    xp = namespace(vectors)
    items = vectors.shape[0]
    last = factors[-1]
    vectors = xp.reshape(vectors, (-1, last.shape[1])) @ last.mT
    inner = last.shape[0]
    for factor in factors[-2::-1]:
        vectors = factor @ xp.reshape(vectors, (-1, factor.shape[1], inner))
        inner *= factor.shape[0]
    return xp.reshape(vectors, (items, inner))


@fused
def clamp(array: Array, low: float, high: float) -> Array:
    xp = namespace(array)
    return xp.minimum(xp.maximum(array, low), high)


@fused
def ratio(top: Array, bottom: Array) -> Array:
    """``top / bottom``, and 0 where ``bottom`` is not positive."""
    return top / namespace(bottom).where(bottom > 0, bottom, math.inf)


@summed
def norm1(vectors: Array) -> Array:
    return namespace(vectors).abs(vectors)


@summed
def distance1(first: Array, second: Array) -> Array:
    return namespace(first).abs(first - second)


@summed
def mean_size(masses: Array, vectors: Array) -> Array:
    return masses * namespace(vectors).abs(vectors)


@fused
def finite_or(array: Array, fill: Array | float) -> Array:
    xp = namespace(array)
    return xp.where(xp.isfinite(array), array, fill)


class Precision(NamedTuple):
    """The limits of the dtype that the solver works in."""

    eps: float
    tiny: float  # added to keep a logarithm finite
    lowest: float  # the least exponent whose exp is a normal number
    negligible: float  # a share of the mass below which a bin is solved for as if empty
    max_drift: float  # how far potentials may move from a kernel's, in units of reg


_DOUBLE = Precision(2.0**-52, 1e-290, -708.0, 1e-20, 30.0)
_SINGLE = Precision(2.0**-23, 1e-36, -87.0, 1e-12, 8.0)


def precision(array: Array) -> Precision:
    if type(array) is np.ndarray:
        return _DOUBLE if array.itemsize == 8 else _SINGLE
    return _DOUBLE if array.dtype == namespace(array).float64 else _SINGLE
