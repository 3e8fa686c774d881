"""Whether there is a GPU, which one to use, and on what stream."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from types import ModuleType
from typing import NamedTuple

import cupy

from .._types import Array, Value
from . import source

_LENDER: ContextVar[ModuleType | None] = ContextVar("torch_cuda", default=None)

# Instructions in float64 on a multiprocessor of a T4. A display driver ends a launch of seconds.
_QUARTER_SECOND = 8e8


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


@functools.cache
def _torch_allocator(cuda: ModuleType) -> Value:
    def allocate(size: int, device: int) -> int:
        try:
            return cuda.caching_allocator_alloc(size, device, cupy.cuda.get_current_stream().ptr)
        except cuda.OutOfMemoryError as error:
            raise MemoryError(str(error)) from error

    return cupy.cuda.PythonFunctionAllocator(
        allocate, lambda address, device: cuda.caching_allocator_delete(address)
    )


@contextlib.contextmanager
def torch_scope(cuda: ModuleType, device: int) -> Iterator[None]:
    """On PyTorch's stream, and in its memory: a second pool would keep what the first needs."""
    token = _LENDER.set(cuda)
    try:
        with (
            # A tensor refuses DLPack unless its device is PyTorch's current one.
            cuda.device(device),
            scope(device, cuda.current_stream(device).cuda_stream),
            cupy.cuda.using_allocator(_torch_allocator(cuda).malloc),
        ):
            yield
    finally:
        _LENDER.reset(token)


def on_buffers(
    function: Callable[..., Sequence[Array]],
    stream: int,
    outputs: Sequence[Value],
    *inputs: Value,
) -> None:
    """Fill another library's buffers, on its stream. ``function`` also gets a way to upload."""
    _, device = inputs[0].__dlpack_device__()
    with scope(int(device), stream):
        results = function(cupy.asarray, *map(cupy.asarray, inputs))
        for output, result in zip(outputs, results):
            cupy.asarray(output)[...] = result


def free_bytes() -> int:
    """Those that the driver has, and those that lie idle in the pool that we allocate from."""
    cuda = _LENDER.get()
    if cuda is None:
        idle = cupy.get_default_memory_pool().free_bytes()
    else:
        device = cupy.cuda.runtime.getDevice()
        idle = cuda.memory_reserved(device) - cuda.memory_allocated(device)
    return cupy.cuda.runtime.memGetInfo()[0] + idle


class _Loaded(NamedTuple):
    function: Value
    processors: int
    fast_doubles: bool


@functools.cache
def _loaded(device: int) -> _Loaded:
    module = cupy.RawModule(code=source.text(), options=source.OPTIONS)
    runtime = cupy.cuda.runtime
    processors = runtime.deviceGetAttribute(runtime.cudaDevAttrMultiProcessorCount, device)
    slower = runtime.deviceGetAttribute(runtime.cudaDevAttrSingleToDoublePrecisionPerfRatio, device)
    return _Loaded(
        function=functools.cache(module.get_function),
        processors=processors,
        fast_doubles=slower <= 4,
    )


def processors() -> int:
    return _loaded(cupy.cuda.runtime.getDevice()).processors


def has_fast_doubles() -> bool:
    return _loaded(cupy.cuda.runtime.getDevice()).fast_doubles


def allowance() -> float:
    """The float64 instructions that one launch may give each multiprocessor."""
    return _QUARTER_SECOND * (8 if has_fast_doubles() else 1)


def launch(name: str, blocks: int, threads: int, *arguments: Value, shared: int = 0) -> None:
    """Python's ints and floats arrive as ``long long`` and ``double``, and None as null.

    Each block gets ``shared`` bytes of dynamic shared memory.
    """
    kernel = _loaded(cupy.cuda.runtime.getDevice()).function(name)
    kernel((blocks,), (threads,), arguments, shared_mem=shared)
