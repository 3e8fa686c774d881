"""Build CUDA source for the host, and check each launch as the driver would not."""

import ctypes
import hashlib
import os
import re
import subprocess
import tempfile
from pathlib import Path

from ._array import ndarray
from .cuda import counts, state

_EMULATOR = Path(__file__).parents[1] / "emulator.hpp"
_KERNEL = r'extern "C" __global__ void __launch_bounds__\((\d+).*?\)\s+(\w+)\('
_FLAGS = ["-O2", "-shared", "-fPIC", "-fcf-protection=none", "-U_FORTIFY_SOURCE"]
# The fibers' stacks are unknown to AddressSanitizer; UBSan checks the arrays on them.
_SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "--param=asan-stack=0"]


def _build(text, options):
    flags = [*_FLAGS, *options, *(_SANITIZE if os.environ.get("CUDA_HOST_SANITIZE") else [])]
    folder = Path(os.environ.get("CUDA_HOST_CACHE") or tempfile.mkdtemp())
    library = folder / f"{hashlib.sha256(f'{flags}{text}'.encode()).hexdigest()[:16]}.so"
    if not library.exists():
        partial = library.with_suffix(f".{os.getpid()}")
        command = ["g++", *flags, "-x", "c++", "-", "-o", partial]
        subprocess.run(command, input=text, text=True, check=True)
        partial.replace(library)
    return ctypes.PyDLL(str(library))  # keeps the GIL: there is one set of fibers


class RawModule:
    def __init__(self, *, code, options=()):
        self._bounds = {name: int(bound) for bound, name in re.findall(_KERNEL, code)}
        exports = "".join(f"\nEXPORT({name})" for name in self._bounds)
        self._library = _build(_EMULATOR.read_text() + code + exports, options)

    def get_function(self, name):
        describe, run = (getattr(self._library, f"{k}_{name}") for k in ("signature", "launch"))
        describe.restype = run.restype = ctypes.c_char_p
        kinds = describe().decode().split()

        def launch(grid, block, arguments):
            (blocks,), (threads,) = grid, block
            assert 0 < blocks < 2**31, f"{name}: a grid of {blocks} blocks"
            assert 0 < threads <= self._bounds[name] <= 1024, f"{name}: {threads} threads"
            assert threads % 32 == 0, f"{name}: a partial warp"
            assert len(arguments) == len(kinds), f"{name} takes {len(kinds)} arguments"
            values = [_checked(name, *pair) for pair in zip(kinds, arguments)]
            pointers = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
            counts["launches"] += 1
            counts[name] += 1
            state.launched_on.add((state.devices[-1], state.streams[-1]))
            fault = run(blocks, threads, pointers)
            assert fault is None, f"{name}: {fault.decode()}"

        return launch


def _checked(name, kind, value):
    if kind in ("int", "float"):
        assert type(value).__name__ == kind, f"{name} takes {kind}, got {value!r}"
        return ctypes.c_longlong(value) if kind == "int" else ctypes.c_double(value)
    access, dtype = kind.split(":")
    assert isinstance(value, ndarray) and value.dtype == dtype, f"{name} takes {kind}: {value!r}"
    assert value.device.id == state.devices[-1], f"{name} got an array of another device"
    assert access == "reads" or value.flags.c_contiguous, f"{name} writes to a strided array"
    return ctypes.c_void_p(value.host.ctypes.data)
