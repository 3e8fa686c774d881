"""Whether there is a GPU, which one to use, and on what stream."""

import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import cupy

from .._types import Value
from . import source


class _ForeignStream(NamedTuple):
    handle: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.handle


def require_gpu() -> None:
    """Raise a `RuntimeError` that says what is missing, if anything is."""
    runtime = cupy.cuda.runtime
    if int(cupy.__version__.split(".")[0]) < 14:
        raise RuntimeError(f"CuPy {cupy.__version__} is too old. Upgrade it to 14 or later.")
    if runtime.driverGetVersion() == 0:
        raise RuntimeError("no NVIDIA driver is installed. Install one, or use another backend.")
    try:
        count = runtime.getDeviceCount()
    except runtime.CUDARuntimeError as error:
        if "InsufficientDriver" in str(error):
            raise RuntimeError(
                f"the NVIDIA driver is too old for this CuPy ({error}). Update the driver."
            ) from error
        if "NoDevice" not in str(error):
            raise RuntimeError(f"CUDA cannot start ({error}). Check `nvidia-smi`.") from error
        count = 0
    if count == 0:
        raise RuntimeError(
            "no CUDA device is visible. Check `nvidia-smi` and CUDA_VISIBLE_DEVICES."
        )


@contextlib.contextmanager
def scope(device: int | None, stream: int | None = None) -> Iterator[None]:
    """Make a device current, and another library's stream. None leaves either as it is."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(cupy.cuda.Device(device))
        if stream is not None:
            stack.enter_context(cupy.cuda.Stream.from_external(_ForeignStream(stream)))
        yield


def free_bytes() -> int:
    return cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()


@functools.cache
def _loaded(device: int) -> tuple[Value, int]:
    module = cupy.RawModule(code=source.text(), options=source.OPTIONS)
    processors = cupy.cuda.Device(device).attributes["MultiProcessorCount"]
    return functools.cache(module.get_function), processors


def processors() -> int:
    return _loaded(cupy.cuda.runtime.getDevice())[1]


def launch(name: str, blocks: int, threads: int, *arguments: Value) -> None:
    """Python's ints and floats arrive as ``long long`` and ``double``, which the kernels take."""
    _loaded(cupy.cuda.runtime.getDevice())[0](name)((blocks,), (threads,), arguments)
