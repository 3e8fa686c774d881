"""Build CUDA source with g++, and check the arguments of raw kernels as no driver would."""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
SANITIZE = os.environ.get("CUDA_HOST_SANITIZE")  # "address", or "thread" for concurrent blocks
_FLAGS = "-std=c++17", "-fPIC", "-fcf-protection=none", "-U_FORTIFY_SOURCE", "-w", "-pipe"
# The fibers' stacks are unknown to the sanitizers. UBSan checks the arrays on them.
_SANITIZERS = {
    None: (),
    "address": (
        "-fsanitize=address,undefined",
        "-fno-sanitize-recover=all",
        "--param=asan-stack=0",
    ),
    "thread": ("-fsanitize=thread", "--param=tsan-instrument-func-entry-exit=0", "-DCONCURRENT"),
}
_KERNEL = r"__global__\s+void\s+(?:__launch_bounds__\((\d+).*?\)\s+)?(\w+)\("


@functools.cache
def _folder():
    headers = b"".join(path.read_bytes() for path in sorted(HERE.glob("*.hpp")))
    root = Path(os.environ.get("CUDA_HOST_CACHE") or tempfile.mkdtemp())
    (folder := root / hashlib.sha256(headers).hexdigest()[:8]).mkdir(parents=True, exist_ok=True)
    return folder


def _made(path, text, *flags):
    if not path.exists():
        partial = path.with_suffix(f".{os.getpid()}")
        plain = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        command = ["g++", *_FLAGS, *flags, "-o", partial]
        subprocess.run(command, input=text, text=True, check=True, env=plain)
        partial.replace(path)
    return path


def build(text, flags):
    name = hashlib.sha256(f"{flags}{text}".encode()).hexdigest()[:16]
    return _made(_folder() / f"{name}.so", text, *flags, "-shared", "-x", "c++", "-")


def _exported(source):
    plain = int("__sync" not in source and "__shfl" not in source)
    exports = "".join(f"\nEXPORT({name})" for _, name in re.findall(_KERNEL, source))
    return f"{source}\n#define PLAIN {plain}{exports}"


def _ours(source):
    level = "-O1" if SANITIZE else "-O2"  # which halves the sanitizers' long builds
    flags = level, "-ffp-contract=off", "-include", str(HERE / "emulator.hpp")
    dynamic = r"\1 *\2 = static_cast<\1 *>(emulator::dynamic_shared);"
    source = re.sub(r"extern __shared__ (\w+) (\w+)\[\];", dynamic, source)
    return build(_exported(source), (*flags, *_SANITIZERS[SANITIZE]))


def _generated(source, cupy):
    """CuPy makes hundreds, so their common headers are compiled once."""
    folders = HERE, Path(cupy.__file__).parent / "_core/include"
    flags = "-O1", *(f"-I{folder}" for folder in folders)
    _made(_folder() / "generated.gch", "", *flags, "-x", "c++-header", HERE / "generated.hpp")
    source = re.sub(r"#include <cupy/.*", "", source)
    return build(_exported(source), (*flags, "-include", str(_folder() / "generated")))


def _check(name, kind, value, cupy):
    if kind in ("int", "float"):
        assert type(value).__name__ == kind, f"{name} takes {kind}, got {value!r}"
    elif value is not None:
        access, dtype = kind.split(":")
        assert isinstance(value, cupy.ndarray) and value.dtype == dtype, f"{name} takes {kind}"
        assert value.device.id == cupy.cuda.Device().id, f"{name} got an array of another device"
        assert access == "reads" or value.flags.c_contiguous, f"{name} writes to a strided array"


def install(cupy):
    raw_module = cupy.RawModule

    def compile_module(source, *_, **__):
        module = cupy.cuda.function.Module()
        module.load(bytes(_ours(source) if "launch_bounds" in source else _generated(source, cupy)))
        return module

    class CheckedModule:
        def __init__(self, *, code, options):
            self._module = raw_module(code=code, options=options)
            self._library = ctypes.PyDLL(str(_ours(code)))
            self._bounds = {name: int(bound) for bound, name in re.findall(_KERNEL, code)}

        def get_function(self, name):
            describe = getattr(self._library, f"signature_{name}")
            describe.restype = ctypes.c_char_p
            kinds, run = describe().decode().split(), self._module.get_function(name)

            def launch(grid, block, arguments, shared_mem):
                assert grid[0] > 0, f"{name}: CuPy would launch one block for an empty grid"
                assert block[0] <= self._bounds[name] and block[0] % 32 == 0, f"{name}: {block}"
                assert len(arguments) == len(kinds), f"{name} takes {len(kinds)} arguments"
                for kind, value in zip(kinds, arguments):
                    _check(name, kind, value, cupy)
                run(grid, block, arguments, shared_mem=shared_mem)

            return launch

    cupy.cuda.compiler._compile_module_with_cache = compile_module
    cupy.RawModule = CheckedModule
