"""What NVRTC makes of the CUDA kernels. It needs no GPU; tests/cuda_host/ runs them."""

import ctypes
import re
import subprocess
import sys
from pathlib import Path

import pytest

from bench import occupancy
from otsharp_kernels.cuda import source

from ..helpers import ROOT

ARCHITECTURES = 75, 80, 86, 89, 90, 100, 120
FLOAT64 = r"\b(DADD|DMUL|DFMA|DSETP|DMNMX|MUFU\.\w+64H|[FI]2[FI]\S*\.F64)"


def installed(file, package):
    found = [path for folder in sys.path for path in Path(folder).glob(f"nvidia/*/{file}")]
    return found[0] if found else pytest.skip(f"needs {package}")


def compiled(architecture):
    nvrtc = pytest.importorskip("cupy_backends.cuda.libs.nvrtc", reason="NVRTC comes with CuPy")
    if architecture not in nvrtc.getSupportedArchs():
        pytest.skip("this NVRTC is too old")
    return occupancy.compiled(architecture)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_every_kernel_that_is_launched_compiles_without_spills(architecture):
    log, _ = compiled(architecture)
    spills = dict(re.findall(r"properties for (\w+)\n.* (\d+) bytes spill stores", log))
    assert set(spills.values()) == {"0"}, spills
    launchers = "".join(x.read_text("utf-8") for x in ROOT.glob("kernels/*/cuda/*.py"))
    assert len(spills) > 10 and all(f'"{name}"' in launchers for name in spills)


@pytest.mark.parametrize("architecture", [75, 89, 120])
def test_the_float32_sweep_has_under_one_float64_instruction_an_entry(architecture, tmp_path):
    tool = installed("bin/nvdisasm", "nvidia-cuda-nvdisasm")
    (binary := tmp_path / "otsharp.cubin").write_bytes(compiled(architecture)[1])
    listing = subprocess.check_output([tool, "-c", binary], text=True)

    def for_each_entry(name, entries):
        code = re.search(rf"\n\.text\.{name}:(.*?)(?=\n//-----|\Z)", listing, re.S)[1]
        loops = re.finditer(r"(?=(\n(\.L_x_\d+):.*BRA[^\n]*`\(\2\)))", code, re.S)
        over_rows = min((x[1] for x in loops if "BAR." in x[1] and "SHFL" in x[1]), key=len)
        return len(re.findall(FLOAT64, over_rows)) / entries

    assert 0 < for_each_entry("sweep_float32", 32) < 1 < for_each_entry("sweep_mixed", 16)
    assert 0 < for_each_entry("sweep_float32_wide", 24) < 1


CHIPS = {"T4": occupancy.TURING, "A100": occupancy.AMPERE, "RTX 4090": occupancy.ADA}
NVIDIAS_OCCUPANCY = """
#include <cuda_occupancy.h>
extern "C" int resident(int architecture, int most, int shared, int reserved, int registers,
                        int fixed, int threads, int dynamic) {
    cudaOccDeviceProp chip;
    chip.computeMajor = architecture / 10, chip.computeMinor = architecture % 10;
    chip.maxThreadsPerBlock = 1024, chip.maxThreadsPerMultiprocessor = most, chip.warpSize = 32;
    chip.regsPerBlock = chip.regsPerMultiprocessor = 65536, chip.numSms = 1;
    chip.sharedMemPerBlock = 48 << 10, chip.sharedMemPerMultiprocessor = shared;
    chip.sharedMemPerBlockOptin = shared - reserved, chip.reservedSharedMemPerBlock = reserved;
    cudaOccFuncAttributes kernel;
    kernel.maxThreadsPerBlock = 1024, kernel.numRegs = registers, kernel.sharedSizeBytes = fixed;
    kernel.numBlockBarriers = 1;
    cudaOccDeviceState state;
    cudaOccResult found;
    if (cudaOccMaxActiveBlocksPerMultiprocessor(&found, &chip, &kernel, &state, threads, dynamic))
        return -1;
    return found.activeBlocksPerMultiprocessor;
}
"""


def launched_with(name):
    """Each number of threads that a kernel may get, and its dynamic shared bytes."""
    found = re.search(rf"__launch_bounds__\((\d+)[^)]*\)\s+{name}\((COST)?", source.text())
    least = int(found[1]) if found[2] and name != "solve_whole" else 32  # tiles have one size
    narrow = name.startswith("sweep") and not name.endswith("wide")
    return [(threads, 64 * threads * narrow) for threads in range(least, int(found[1]) + 1, 32)]


@pytest.mark.parametrize("card", CHIPS)
def test_the_occupancy_is_what_nvidia_computes(card, tmp_path):
    chip, header = CHIPS[card], installed("include/cuda_occupancy.h", "nvidia-cuda-runtime")
    compiled(chip.architecture)
    command = "g++", "-shared", "-fPIC", f"-I{header.parent}", "-o", tmp_path / "so", "-xc++", "-"
    subprocess.run(command, input=NVIDIAS_OCCUPANCY, text=True, check=True)
    theirs = ctypes.CDLL(str(tmp_path / "so")).resident
    for name, taken in occupancy.resources(chip.architecture).items():
        for sizes in launched_with(name):
            wanted = theirs(*chip[:2], chip.shared, chip.reserved, *taken, *sizes)
            assert occupancy.resident_blocks(chip, name, *sizes) == wanted > 0, (name, sizes)


@pytest.mark.parametrize("card", CHIPS)
def test_as_many_blocks_fit_as_the_launches_assume(card):
    compiled(CHIPS[card].architecture)
    from otsharp_kernels.cuda import steps, sweeps

    for name in occupancy.resources(CHIPS[card].architecture):
        for threads, shared in launched_with(name):
            fit = occupancy.resident_blocks(CHIPS[card], name, threads, shared)
            if name.startswith("sweep"):
                assert fit >= sweeps.resident_blocks(threads), (name, threads)
            assert fit >= steps._RESIDENT // threads, (name, threads)
