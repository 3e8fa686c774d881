"""The array libraries, and what each refuses."""

import contextlib
import importlib.util
from collections.abc import Callable
from typing import NamedTuple

import array_api_compat as compat
import numpy as np

import otsharp


class Host(NamedTuple):
    module: str  # that it needs
    convert: Callable  # from NumPy
    scope: Callable = contextlib.nullcontext


def _strict(array):
    import array_api_strict as xp

    return xp.asarray(array, device=xp.Device("device1"))


def _torch(array):
    import torch

    return torch.tensor(array)


def _jax(array):
    import jax

    return jax.numpy.asarray(array)


def _in_float64():
    import jax

    return jax.enable_x64()


def _cupy_on(device):
    def convert(array):
        import cupy

        with cupy.cuda.Device(min(device, cupy.cuda.runtime.getDeviceCount() - 1)):
            return cupy.asarray(array)

    return convert


def _dask(array):
    import dask.array as da

    return da.from_array(array, chunks=(3, -1)[: array.ndim])


def _one_task_at_a_time():
    import dask

    return dask.config.set(scheduler="synchronous")


HOSTS = {
    "strict": Host("array_api_strict", _strict),
    "torch": Host("torch", _torch),
    "jax": Host("jax", _jax, _in_float64),
    "dask": Host("dask", _dask, _one_task_at_a_time),
    "cupy": Host("cupy", _cupy_on(0)),
    "cupy on another device": Host("cupy", _cupy_on(1)),
}


def is_here(name):
    module = HOSTS[name].module
    if module == "cupy":
        return "cupy" in otsharp.available_backends()
    return importlib.util.find_spec(module) is not None


def assert_is_at_home(result, sample):
    """In the library and on the device of the inputs."""
    if compat.is_array_api_obj(result) and not compat.is_dask_array(sample):
        assert compat.array_namespace(result) is compat.array_namespace(sample)
        assert compat.device(result) == compat.device(sample)


def stored(result):
    """The numbers of a result, which for a sparse one are those of its listed pairs."""
    if compat.is_torch_array(result):
        return result.values() if result.is_sparse else result
    return result.data if hasattr(result, "todense") else result


def finite_sum(weights, result):
    """Of a result in NumPy, PyTorch or JAX, without the entries that are -inf."""
    numbers = stored(result)
    xp = compat.array_namespace(numbers)
    finite = xp.where(numbers > -np.inf, numbers, 0.0)
    return (xp.asarray(weights) * finite * (1 + finite / 8)).sum()
