"""The CUDA kernels without a GPU: compiled by NVRTC, and run on the host in cuda_host/."""

import re
import shutil
import subprocess
import sys

import pytest

from otsharp_kernels.cuda import source

from ..helpers import ROOT, run_python

needs_compiler = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("g++"),
    reason="the host harness needs Linux and g++",
)
CUDA = ROOT / "kernels/otsharp_kernels/cuda"


@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90"])
def test_nvrtc_compiles_every_kernel_without_spills(architecture):
    nvrtc = pytest.importorskip("cupy_backends.cuda.libs.nvrtc", reason="NVRTC comes with CuPy")
    program = nvrtc.createProgram(source.text(), "otsharp.cu", [], [])
    added = "-ftz=true", f"-arch={architecture}"  # as CuPy does
    nvrtc.compileProgram(program, [*source.OPTIONS, *added, "--ptxas-options=-v"])
    log, binary = nvrtc.getProgramLog(program), nvrtc.getCUBIN(program)
    spills = dict(re.findall(r"properties for (\w+)\n.* (\d+) bytes spill stores", log))
    launchers = (CUDA / "launchers.py").read_text()
    asked = set(re.findall(r'launch\("(\w+)"', launchers))
    asked |= {
        f"{stem}_float{bits}" for stem in re.findall(r'f"(\w+)_{', launchers) for bits in (32, 64)
    }
    assert spills == dict.fromkeys(asked, "0") and len(asked) == 8
    assert all(f".text.{name}\0".encode() in binary for name in asked)


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    """The environment in which `import cupy` finds the stand-in."""
    return {
        "PYTHONPATH": ROOT / "tests/cuda_host",
        "CUDA_HOST_CACHE": tmp_path_factory.mktemp("so"),
    }


@pytest.fixture
def sanitized(host):
    def library(name):
        return subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()

    if not library("libasan.so").startswith("/"):
        pytest.skip("g++ has no AddressSanitizer")
    preload = f"{library('libasan.so')} {library('libstdc++.so')}"
    return host | {"CUDA_HOST_SANITIZE": 1, "LD_PRELOAD": preload, "ASAN_OPTIONS": "detect_leaks=0"}


def run_cupy_tests(env, *files, select="cupy", check=True):
    paths = [next(ROOT.glob(f"tests/*/{name}.py")) for name in files]
    options = "-q", "-x", "--tb=short", "-s", "-p", "no:cacheprovider", "-k", select
    output = run_python("-m", "pytest", *options, *paths, env=env, check=check)
    assert "skipped" not in output
    return output


@needs_compiler
@pytest.mark.parametrize(
    "files",
    [
        "test_accuracy test_padding",
        "test_hard_inputs test_bad_input test_properties test_solution",
        "test_costs test_barycenter test_learn check_cupy",
        "test_unbalanced test_divergence test_plans test_clouds",
    ],
)
def test_the_cross_backend_tests_pass_on_the_host(host, files):
    assert " passed" in run_cupy_tests(host, *files.split())


@needs_compiler
def test_under_address_and_undefined_behaviour_sanitizers(sanitized):
    assert " passed" in run_cupy_tests(sanitized, "test_primitives", "test_hard_inputs")


def mutated(env, folder, name, old, new):
    copy = shutil.copytree(CUDA.parent, folder / "otsharp_kernels") / "cuda" / name
    assert old in copy.read_text()
    copy.write_text(copy.read_text().replace(old, new, 1))
    return env | {"PYTHONPATH": f"{folder}:{env['PYTHONPATH']}"}


@needs_compiler
@pytest.mark.parametrize(
    ("name", "old", "new", "complaint"),
    [
        ("sweep.cu", "__syncthreads();", "", "Not equal to tolerance"),
        ("tiles.cu", "__syncthreads();", "", "Not equal to tolerance"),
        ("sweep.cu", "__syncthreads();", "if (warp) __syncthreads();", "the same barrier"),
        ("launchers.py", "mode, 1 / reg", "mode, 1", "soft_sums takes float"),
    ],
)
def test_the_harness_catches_a_fault(host, tmp_path, name, old, new, complaint):
    env = mutated(host, tmp_path, name, old, new)
    assert complaint in run_cupy_tests(env, "test_primitives", check=False)


@needs_compiler
def test_the_sanitizer_catches_a_missing_bounds_check(sanitized, tmp_path):
    env = mutated(sanitized, tmp_path, "tiles.cu", "least(row, n - 1)", "row")
    assert "heap-buffer-overflow" in run_cupy_tests(env, "test_primitives", check=False)


@needs_compiler
@pytest.mark.parametrize(
    ("setting", "reason"),
    [
        ({"CUDA_HOST_DRIVER": 0}, "no NVIDIA driver"),
        ({"CUDA_HOST_ERROR": "cudaErrorNoDevice"}, "no CUDA device"),
        ({"CUDA_HOST_ERROR": "cudaErrorInsufficientDriver"}, "the NVIDIA driver is too old"),
    ],
)
def test_what_is_missing_is_named(host, setting, reason):
    call = "import otsharp; otsharp.sharp(None, None, [[0]], 1.0, backend='cupy')"
    assert f"'cupy' cannot run: {reason}" in run_python(call, env=host | setting, check=False)
    assert f"cupy: cannot run: {reason}" in run_python("-m", "otsharp", env=host | setting)


def test_the_stand_in_offers_only_what_real_cupy_has(host):
    cupy = pytest.importorskip("cupy")
    code = "import cupy; print(*cupy.TYPES.split(), *cupy.FUNCTIONS.split())"
    assert not [name for name in run_python(code, env=host).split() if not hasattr(cupy, name)]
    assert hasattr(cupy.ndarray, "mT") and hasattr(cupy.cuda.Stream, "from_external")


@needs_compiler
def test_the_gpu_benchmark_runs_on_the_host(host, tmp_path):
    options = "--workloads", "cloud", "--scales", 1e-5, "--height", 8, "--runners", "otsharp cupy"
    output = run_python("-m", "bench.gpu", "--out", tmp_path, *options, env=host)
    assert "| otsharp cupy |" in output and "Sweep of a float32 kernel" in output
    assert (tmp_path / "gpu.png").exists()
