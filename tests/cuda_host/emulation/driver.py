"""Two devices, with their memory and streams. The classes' functions replace CuPy's."""

import collections
import ctypes
import functools
import itertools
import os
import re
import threading
from types import SimpleNamespace

from cupy_backends.cuda.api import driver, runtime

from . import compiler

counts = collections.Counter()  # of "launches", of "synchronisations", and of each kernel by name
state = SimpleNamespace(used=0, capacity=1 << 33, launched_on=set(), watch=None)
state.dry = False  # whether launches and copies are only counted, and touch no memory
# The multiprocessors, and how much slower float64 is: a data-centre card and a consumer's.
state.attributes = [{16: 2, 87: 2}, {16: 2, 87: 64}]
_ATTRIBUTES = {1: 1024, 2: 1024, 5: 2**31 - 1, 8: 48 << 10, 10: 32, 75: 8, 76: 0}
_TO_HOST, _OUT_OF_MEMORY = 2, 2

_libc, _thread, _sizes, _kernels = ctypes.CDLL(None), threading.local(), {}, [None]
_libc.malloc.restype, _libc.malloc.argtypes = ctypes.c_void_p, [ctypes.c_size_t]
_libc.free.argtypes = [ctypes.c_void_p]
_handles = itertools.count(100)


def launched(name, stream=None, threads=0):
    """Count work for the device, be it a kernel, a copy or a call of a library."""
    counts["launches"] += 1
    counts[name] += 1
    if stream is not None:
        state.launched_on.add((_Runtime.getDevice(), stream))
    if state.watch:
        state.watch(name, threads)


def _wait(*_):
    counts["synchronisations"] += 1
    if state.watch:
        state.watch("wait", 0)


def _nothing(*_):
    return 0


def _handle(*_):
    return next(_handles)


class _Runtime:
    eventCreate = eventCreateWithFlags = streamCreate = streamCreateWithFlags = _handle
    eventDestroy = eventRecord = streamDestroy = streamIsCapturing = _ensure_context = _nothing
    streamWaitEvent = eventQuery = streamQuery = _nothing
    deviceSynchronize = streamSynchronize = eventSynchronize = _wait

    def driverGetVersion():
        return int(os.environ.get("CUDA_HOST_DRIVER", 13000))

    def runtimeGetVersion():
        return 13000

    def getDeviceCount():
        if status := int(os.environ.get("CUDA_HOST_ERROR", 0)):
            raise runtime.CUDARuntimeError(status)
        return 2

    def getDevice():
        return getattr(_thread, "device", 0)

    def setDevice(device):
        _thread.device = device

    def getDeviceProperties(device):
        return {"name": b"CPU emulation", "totalGlobalMem": state.capacity, "warpSize": 32}

    def deviceGetAttribute(attribute, device):
        return (_ATTRIBUTES | state.attributes[device]).get(attribute, 0)

    def deviceCanAccessPeer(*_):
        return 0

    def memGetInfo():
        return state.capacity - state.used, state.capacity

    def malloc(size):
        if state.used + size > state.capacity:
            raise runtime.CUDARuntimeError(_OUT_OF_MEMORY)
        address = _libc.malloc(size)
        ctypes.memset(address, 0xFF, size)  # NaN, so that what is read unwritten shows
        state.used, _sizes[address] = state.used + size, size
        return address

    def free(address):
        state.used -= _sizes.pop(address)
        _libc.free(address)

    def hostAlloc(size, flags):
        return _libc.malloc(size)

    def freeHost(address):
        _libc.free(address)

    def pointerGetAttributes(address):
        return runtime.PointerAttributes(0, address, 0, runtime.memoryTypeDevice)

    def pointerGetMemoryType(address):
        return 0

    def memcpyAsync(to, source, size, kind, stream):
        ctypes.memmove(to, source, 0 if state.dry else size)
        if kind == _TO_HOST:  # which counts as the wait that follows it
            counts["bytes to the host"] += size
        else:
            launched("copy", stream)

    def memcpy(to, source, size, kind):
        _Runtime.memcpyAsync(to, source, size, kind, 0)
        _wait()

    def memsetAsync(to, value, size, stream):
        ctypes.memset(to, value, 0 if state.dry else size)
        launched("fill", stream)

    def memset(to, value, size):
        _Runtime.memsetAsync(to, value, size, 0)


class _Driver:
    moduleUnload = _nothing

    def moduleLoadData(path):
        _kernels.append(ctypes.PyDLL(path.decode()))  # keeps the GIL: there is one set of fibers
        return len(_kernels) - 1

    def moduleGetFunction(module, name):
        run = getattr(_kernels[module], f"launch_{name}")
        run.restype, run.argtypes = ctypes.c_char_p, [ctypes.c_uint] * 3 + [ctypes.c_void_p]
        _kernels.append((name, run))
        return len(_kernels) - 1

    def launchKernel(function, blocks, y, z, threads, ty, tz, shared, stream, arguments):
        name, run = _kernels[function]
        assert y == z == ty == tz == 1, f"{name}: the emulation has one axis"
        assert 0 < blocks < 2**31 and 0 < threads <= 1024, f"{name}: {blocks}×{threads} threads"
        fault = None if state.dry else run(blocks, threads, shared, arguments)
        assert fault is None, f"{name}: {fault.decode()}"
        launched(name, stream, blocks * threads)


def _argument(kind, word):
    if "PyObject" in kind:
        return ctypes.cast(word, ctypes.py_object).value
    return ctypes.c_int(word).value if kind.endswith("int") else word


def _replace(module, name, function, bind):
    """For Python, and for the Cython modules that are imported from now on."""
    setattr(module, name, function)
    if name not in module.__pyx_capi__:
        return
    api = ctypes.pythonapi
    api.PyCapsule_GetName.restype = ctypes.c_char_p
    capsule = ctypes.py_object(module.__pyx_capi__[name])
    result, listed = re.match(r"(.*?)\((.*)\)", api.PyCapsule_GetName(capsule).decode()).groups()
    kinds = [x for x in listed.split(", ") if "__pyx" not in x and x != "void"]

    def handler(*words):
        return function(*map(_argument, kinds, words))

    api.PyCapsule_SetPointer(
        capsule, ctypes.c_void_p(bind(handler, result.endswith("*"), -(result == "int ")))
    )


@functools.cache
def install():
    bind = ctypes.PyDLL(str(compiler.build((compiler.HERE / "slots.cpp").read_text(), ()))).bind
    bind.restype = ctypes.c_void_p
    bind.argtypes = [ctypes.py_object, ctypes.c_bool, ctypes.c_longlong]
    for module, replacements in (runtime, _Runtime), (driver, _Driver):
        for name, function in vars(replacements).items():
            if not name.startswith("__"):
                _replace(module, name, function, bind)
