"""The kernels under the sanitizers, and proof that the emulation catches faults."""

import os
import shutil
import subprocess

import pytest

from tests.helpers import ROOT, run_python


@pytest.fixture
def sanitized():
    def library(name):
        return subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()

    preload = f"{library('libasan.so')} {library('libstdc++.so')}"
    return {"CUDA_HOST_SANITIZE": 1, "LD_PRELOAD": preload, "ASAN_OPTIONS": "detect_leaks=0"}


def run_cupy_tests(env, *files, check=True):
    paths = [next(ROOT.glob(f"tests/*/{name}.py")) for name in files]
    options = "-q", "-x", "--tb=short", "-s", "-p", "no:cacheprovider", "-k", "cupy or check_"
    output = run_python("-m", "pytest", *options, *paths, env=env, check=check)
    assert "skipped" not in output
    return output


def test_under_address_and_undefined_behaviour_sanitizers(sanitized):
    files = "test_primitives", "test_fused", "test_hard_inputs", "check_kernels"
    assert " passed" in run_cupy_tests(sanitized, *files)


def mutated(folder, name, old, new):
    package = shutil.copytree(ROOT / "kernels/otsharp_kernels", folder / "otsharp_kernels")
    text = (copy := package / "cuda" / name).read_text("utf-8")
    assert old in text
    copy.write_text(text.replace(old, new, 1), "utf-8")
    return {"PYTHONPATH": f"{folder}:{os.environ['PYTHONPATH']}"}


@pytest.mark.parametrize(
    ("name", "old", "new", "complaint"),
    [
        ("sweep.cu", "__syncthreads();", "", "Not equal to tolerance"),
        ("tiles.cu", "__syncthreads();", "", "Not equal to tolerance"),
        ("sweep.cu", "__syncthreads();", "if (warp) __syncthreads();", "the same barrier"),
        ("block.cu", "__syncthreads();\n    value = parts", "value = parts", "AssertionError"),
        ("block.cu", "members - 1) == members - 1", "members - 1) == 0", "Not equal to tolerance"),
        ("primitives.py", "mode, 1 / reg", "mode, 1", "soft_sums takes float"),
    ],
)
def test_the_harness_catches_a_fault(tmp_path, name, old, new, complaint):
    env, file = mutated(tmp_path, name, old, new), "fused" if "parts" in old else "primitives"
    assert complaint in run_cupy_tests(env, f"test_{file}", check=False)


def test_the_sanitizer_catches_a_missing_bounds_check(sanitized, tmp_path):
    env = sanitized | mutated(tmp_path, "tiles.cu", "least(row, n - 1)", "row")
    assert "heap-buffer-overflow" in run_cupy_tests(env, "test_primitives", check=False)
