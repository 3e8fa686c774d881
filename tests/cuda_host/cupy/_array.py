import operator

import numpy as np

from .cuda import Device, counts, state


class _Memory:
    def __init__(self, size):
        self.size = 0
        if state.used + size > state.capacity:
            raise MemoryError(f"Out of memory allocating {size:,} bytes")
        self.size, self.state = size, state
        state.used += size

    def __del__(self):
        if self.size:
            self.state.used -= self.size


def _unwrapped(value, seen):
    if isinstance(value, ndarray):
        seen.append(value)
        return value.host
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, tuple | list):
        return (list if isinstance(value, list) else tuple)(_unwrapped(x, seen) for x in value)
    return value


def _wrapped(value, seen):
    if isinstance(value, tuple | list):
        return [_wrapped(part, seen) for part in value]
    if not isinstance(value, np.ndarray | np.generic):
        return value
    for parent in seen:
        if np.may_share_memory(value, parent.host):
            return ndarray(value, parent)
    if any(parent.device.id != state.devices[-1] for parent in seen):
        raise ValueError("The array is not on the current device")
    counts["operations"] += 1
    return ndarray(np.asarray(value))


def lifted(function):
    def on_device(*arguments, **options):
        seen = []
        arguments = _unwrapped(arguments, seen)
        options = {name: _unwrapped(value, seen) for name, value in options.items()}
        with np.errstate(all="ignore"):
            return _wrapped(function(*arguments, **options), seen)

    on_device.__name__ = getattr(function, "__name__", "")
    return on_device


def _synchronising(function):
    def on_host(self):
        counts["synchronisations"] += 1
        return function(self.host)

    return on_host


class ndarray:
    __array_ufunc__ = None

    def __init__(self, host, parent=None):
        self.host = host
        self.memory = _Memory(host.nbytes) if parent is None else parent.memory
        self.device = Device() if parent is None else parent.device

    def __array__(self, *arguments, **options):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use `.get()`.")

    def __dlpack_device__(self):
        return 2, self.device.id

    def __len__(self):
        return len(self.host)

    def __iter__(self):
        return (self[k] for k in range(len(self)))

    def __reduce__(self):
        return asarray, (self.get(),)

    def __repr__(self):
        return repr(self.host)

    get, __bool__, __float__, __int__ = map(_synchronising, (np.array, bool, float, int))
    T, mT = (property(lifted(operator.attrgetter(name))) for name in ("T", "mT"))


for _name in ["shape", "ndim", "dtype", "size", "strides", "itemsize", "nbytes", "flags"]:
    setattr(ndarray, _name, property(operator.attrgetter(f"host.{_name}")))
for _name in ["astype", "copy", "reshape", "sum", "max", "min", "mean"]:
    setattr(ndarray, _name, lifted(getattr(np.ndarray, _name)))
_BINARY = ["add", "sub", "mul", "truediv", "pow", "matmul", "and", "or"]
_OTHERS = ["eq", "ne", "lt", "le", "gt", "ge", "neg", "invert", "abs", "getitem", "setitem"]
for _name in [*(side + name for name in _BINARY for side in ("", "r", "i")), *_OTHERS]:
    setattr(ndarray, f"__{_name}__", lifted(getattr(np.ndarray, f"__{_name}__")))


def asarray(values, dtype=None):
    if isinstance(values, ndarray):
        return values if dtype is None else values.astype(dtype, copy=False)
    counts["uploads"] += 1
    return ndarray(np.array(values, dtype))


def empty(shape, dtype=float):
    return ndarray(np.full(shape, np.nan, dtype))
