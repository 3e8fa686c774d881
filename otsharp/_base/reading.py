"""Turn whatever the user passed into an array, once, without losing what it said."""

import math
import numbers
import sys
from collections.abc import Hashable, Iterable, Iterator, Mapping, ValuesView
from decimal import Decimal
from typing import SupportsInt

import array_api_compat as compat
import numpy as np

from .libraries import Axis, Loose, concrete, is_array, require_version
from .memory import available_bytes, require_memory
from .types import Array, Unchecked

_PLAIN = {float, int, bool}
_USUAL = np.dtype(np.float64), np.dtype(np.float32)


def place(name: str, index: Iterable[SupportsInt]) -> str:
    listed = ", ".join(str(int(i)) for i in index)
    return f"{name}[{listed}]" if listed else name


def kept(value: Unchecked) -> Unchecked:
    """The value, with any iterator in it run into a list, so that it can be read twice."""
    if isinstance(value, Iterator | ValuesView):
        value = list(value)
    if isinstance(value, list | tuple) and not set(map(type, value)) <= _PLAIN:
        parts = [kept(part) for part in value]
        return value if all(new is old for new, old in zip(parts, value)) else parts
    return value


def is_sparse(value: Unchecked) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def is_foreign_sparse(value: Unchecked) -> bool:
    """Whether it is a sparse matrix of PyTorch's, CuPy's or JAX's."""
    if compat.is_torch_array(value):
        return "sparse" in str(value.layout)
    return type(value).__module__.startswith(("cupyx.scipy.sparse", "jax.experimental.sparse"))


def read(name: str, value: Unchecked) -> Array:
    """An array of any library as it is, and anything else as a NumPy array of real numbers."""
    if type(value) in (np.ndarray, Loose):
        return value if value.dtype in _USUAL else _real(name, value)
    if is_array(value) and not isinstance(value, np.ndarray | np.generic):
        if compat.is_torch_array(value):
            require_version("torch")
        return value
    value = kept(value)
    try:
        array = np.asarray(filled := _filled(name, value))
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    array = _real(name, array)
    if isinstance(filled, np.ndarray):
        return array
    loose = array.view(Loose)
    loose.axes = axes_of(name, value)
    return loose


def _filled(name: str, value: Unchecked, at: tuple[int, ...] = ()) -> Unchecked:
    """The value without the parts that NumPy would misread."""
    if isinstance(value, list | tuple):
        if set(map(type, value)) <= _PLAIN:
            return value
        return [_filled(name, part, (*at, k)) for k, part in enumerate(value)]
    if is_sparse(value):
        size = value.dtype.itemsize * math.prod(value.shape)
        what = f"A dense copy of {name}"
        require_memory(size, available_bytes, what, "Pass fewer rows at a time.")
        return value.toarray()
    if isinstance(value, np.ndarray) and np.any(mask := getattr(value, "mask", False)):
        first = place(name, (*at, *np.argwhere(np.broadcast_to(mask, value.shape))[0]))
        raise TypeError(f"{first} is masked. Fill the masked entries in, with `.filled(...)`.")
    if at and not isinstance(value, np.ndarray | np.generic) and is_array(value):
        return concrete(place(name, at), value, "a list cannot be differentiated: stack it")
    return value


def _real(name: str, array: np.ndarray) -> np.ndarray:
    if array.dtype == object and array.ndim:
        array = _from_objects(name, array)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a dense array of real numbers, got dtype {array.dtype}.")
    if array.dtype.kind == "f" and (array.dtype.itemsize > 8 or not array.dtype.isnative):
        return array.astype(f"f{min(array.dtype.itemsize, 8)}")
    return array


def _from_objects(name: str, array: np.ndarray) -> np.ndarray:
    number = numbers.Real | Decimal | np.bool_
    if all(issubclass(kind, number) for kind in set(map(type, array.flat))):
        return array.astype(float)
    for index, entry in np.ndenumerate(array):
        if entry is None or type(entry).__name__ in ("NAType", "NaTType"):
            raise ValueError(f"{place(name, index)} is missing ({entry}). Fill it in.")
        if not isinstance(entry, number | Iterable) or isinstance(entry, str | bytes | Mapping):
            raise TypeError(f"{place(name, index)} is {entry!r}, but it must be a real number.")
    return np.asarray(read(name, array.tolist()))  # a column that holds a vector in each row


def _labels(index: Unchecked) -> list[Hashable] | None:
    """As plain values, which a pickle can hold. The default 0, 1, 2... labels nothing."""
    if index is None or callable(index):
        return None
    labels = index.tolist() if hasattr(index, "tolist") else list(index)
    if labels == list(range(len(labels))):
        return None
    return [x if type(x) in (str, int, float) else str(x) for x in labels]


def axes_of(name: str, value: Unchecked) -> tuple[Axis, ...]:
    """The leading axes of a labelled container, or of a list of them. Other values have none."""
    if isinstance(value, list | tuple):
        if not len(value) or isinstance(value[0], numbers.Number):
            return ()
        parts = {k: axes for k, part in enumerate(value) if (axes := axes_of(f"{name}[{k}]", part))}
        first, axes = next(iter(parts.items()), (0, ()))
        for k, others in parts.items():
            require_aligned(f"{name}[{k}]", others, f"{name}[{first}]", axes)
        return (Axis(), *axes) if axes else ()
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        names = (None if str(dim).startswith("dim_") else dim for dim in value.dims)
        return tuple(map(Axis, names, (_labels(value.indexes.get(dim)) for dim in value.dims)))
    index, columns = (_labels(getattr(value, part, None)) for part in ("index", "columns"))
    return (Axis(None, index), Axis(None, columns)) if index or columns else ()


def require_aligned(
    name: str, axes: Iterable[Axis], other_name: str, other_axes: Iterable[Axis]
) -> None:
    """Refuse axes that have their counterparts' names, or their labels, in another order."""
    pairs = list(zip(axes, other_axes))
    names = [axis.name for axis, _ in pairs], [other.name for _, other in pairs]
    compared = [("axis", *names), *(("label", x.labels, y.labels) for x, y in pairs)]
    for what, mine, theirs in compared:
        if mine and theirs and mine != theirs and set(mine) == set(theirs):
            k = next((k for k, pair in enumerate(zip(mine, theirs)) if pair[0] != pair[1]), None)
            if k is not None:
                raise ValueError(
                    f"{name} has the {what} {mine[k]!r} at position {k}, where {other_name} has "
                    f"{theirs[k]!r}. Put them in one order, or pass plain arrays to go by position."
                )
