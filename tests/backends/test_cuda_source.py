"""What NVRTC makes of the CUDA kernels. It needs no GPU; tests/cuda_host/ runs them."""

import functools
import re
import subprocess
import sysconfig
from pathlib import Path

import pytest

from otsharp_kernels.cuda import source

from ..helpers import ROOT

ARCHITECTURES = 75, 80, 86, 89, 90, 100, 120
FLOAT64 = r"\b(DADD|DMUL|DFMA|DSETP|DMNMX|MUFU\.\w+64H|[FI]2[FI]\S*\.F64)"


@functools.cache
def compiled(architecture):
    nvrtc = pytest.importorskip("cupy_backends.cuda.libs.nvrtc", reason="NVRTC comes with CuPy")
    if architecture not in nvrtc.getSupportedArchs():
        pytest.skip("this NVRTC is too old")
    program = nvrtc.createProgram(source.text(), "otsharp.cu", [], [])
    added = "-ftz=true", f"-arch=sm_{architecture}"  # as CuPy does
    nvrtc.compileProgram(program, [*source.OPTIONS, *added, "--ptxas-options=-v"])
    return nvrtc.getProgramLog(program), nvrtc.getCUBIN(program) + b"\0"  # which CuPy cuts off


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_every_kernel_that_is_launched_compiles_without_spills(architecture):
    log, _ = compiled(architecture)
    spills = dict(re.findall(r"properties for (\w+)\n.* (\d+) bytes spill stores", log))
    assert set(spills.values()) == {"0"}, spills
    launchers = "".join(x.read_text("utf-8") for x in ROOT.glob("kernels/*/cuda/*.py"))
    assert len(spills) > 10 and all(f'"{name}"' in launchers for name in spills)


@pytest.mark.parametrize("architecture", [75, 89, 120])
def test_the_float32_sweep_has_under_one_float64_instruction_an_entry(architecture, tmp_path):
    tool = next(Path(sysconfig.get_path("purelib")).glob("nvidia/*/bin/nvdisasm"), None)
    if tool is None:
        pytest.skip("needs nvidia-cuda-nvdisasm")
    (binary := tmp_path / "otsharp.cubin").write_bytes(compiled(architecture)[1])
    listing = subprocess.check_output([tool, "-c", binary], text=True)

    def for_each_entry(name, entries):
        code = re.search(rf"\n\.text\.{name}:(.*?)(?=\n//-----|\Z)", listing, re.S)[1]
        loops = re.finditer(r"(?=(\n(\.L_x_\d+):.*BRA[^\n]*`\(\2\)))", code, re.S)
        over_rows = min((x[1] for x in loops if "BAR." in x[1] and "SHFL" in x[1]), key=len)
        return len(re.findall(FLOAT64, over_rows)) / entries

    assert 0 < for_each_entry("sweep_float32", 32) < 1 < for_each_entry("sweep_mixed", 16)
    assert 0 < for_each_entry("sweep_float32_wide", 24) < 1
