"""How many blocks of a kernel fit on one multiprocessor, from what ptxas says that it takes.

The rules are those of NVIDIA's ``cuda_occupancy.h``, against which a test checks them.
"""

import functools
import re
from typing import NamedTuple

from otsharp_kernels.cuda import source

_REGISTERS, _PARTITIONS, _REGISTER_UNIT = 65536, 4, 256


class Multiprocessor(NamedTuple):
    architecture: int
    threads: int
    blocks: int
    shared: int  # bytes,
    reserved: int  # of which the driver takes so many for each block,
    unit: int  # and which come in multiples of this


TURING = Multiprocessor(75, 1024, 16, 64 << 10, 0, 256)
AMPERE = Multiprocessor(80, 2048, 32, 164 << 10, 1024, 128)
ADA = Multiprocessor(89, 1536, 24, 100 << 10, 1024, 128)


@functools.cache
def compiled(architecture: int) -> tuple[str, bytes]:
    """NVRTC's log and cubin. It needs CuPy, and no GPU."""
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(source.text(), "otsharp.cu", [], [])
    added = "-ftz=true", f"-arch=sm_{architecture}"  # as CuPy does
    nvrtc.compileProgram(program, [*source.OPTIONS, *added, "--ptxas-options=-v"])
    return nvrtc.getProgramLog(program), nvrtc.getCUBIN(program) + b"\0"  # which CuPy cuts off


@functools.cache
def resources(architecture: int) -> dict[str, tuple[int, int]]:
    """Each kernel's registers for a thread, and static shared bytes for a block."""
    pattern = r"properties for (\w+)\n.*\n.*Used (\d+) registers(?:.* (\d+) bytes smem)?"
    found = re.findall(pattern, compiled(architecture)[0])
    return {name: (int(registers), int(shared or 0)) for name, registers, shared in found}


def _up(size: int, unit: int) -> int:
    return -(-size // unit) * unit


def resident_blocks(chip: Multiprocessor, kernel: str, threads: int, dynamic: int = 0) -> int:
    registers, static = resources(chip.architecture)[kernel]
    warps = _REGISTERS // _PARTITIONS // _up(32 * registers, _REGISTER_UNIT) * _PARTITIONS
    shared = max(_up(static + dynamic + chip.reserved, chip.unit), 1)
    return min(chip.blocks, min(chip.threads, 32 * warps) // threads, chip.shared // shared)
