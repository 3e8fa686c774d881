"""Two devices, their streams and their memory."""

import collections
import os
from types import SimpleNamespace

counts = collections.Counter()  # of launches, array operations and synchronisations
state = SimpleNamespace(devices=[0], streams=[0], used=0, capacity=1 << 33, launched_on=set())


class CUDARuntimeError(RuntimeError):
    pass


class Device:
    def __init__(self, device=None):
        self.id = state.devices[-1] if device is None else getattr(device, "id", device)
        self.attributes = {"MultiProcessorCount": 2}

    def __enter__(self):
        state.devices.append(self.id)

    def __exit__(self, *error):
        state.devices.pop()

    def __eq__(self, other):
        return self.id == other.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def synchronize(self):
        counts["synchronisations"] += 1


class Stream:
    @classmethod
    def from_external(cls, foreign):
        stream = cls()
        version, stream.ptr = foreign.__cuda_stream__()
        assert version == 0
        return stream

    def __enter__(self):
        state.streams.append(self.ptr)

    def __exit__(self, *error):
        state.streams.pop()


def _device_count():
    if fault := os.environ.get("CUDA_HOST_ERROR"):
        raise CUDARuntimeError(fault)
    return 2


runtime = SimpleNamespace(
    CUDARuntimeError=CUDARuntimeError,
    driverGetVersion=lambda: int(os.environ.get("CUDA_HOST_DRIVER", 13000)),
    getDevice=lambda: state.devices[-1],
    getDeviceCount=_device_count,
    memGetInfo=lambda: (state.capacity - state.used, state.capacity),
)


def get_default_memory_pool():
    return SimpleNamespace(free_bytes=lambda: 0)
