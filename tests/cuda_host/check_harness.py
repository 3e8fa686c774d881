"""The kernels under the sanitizers, and proof that the emulation catches faults."""

import os
import shutil
import subprocess

import pytest

from tests.helpers import ROOT, run_python


def under(sanitizer):
    def library(name):
        return subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()

    return {
        "CUDA_HOST_SANITIZE": sanitizer,
        "LD_PRELOAD": f"{library(f'lib{sanitizer[0]}san.so')} {library('libstdc++.so')}",
        "ASAN_OPTIONS": "detect_leaks=0",
        "TSAN_OPTIONS": "halt_on_error=1",
        "OPENBLAS_NUM_THREADS": 1,
    }


def run_cupy_tests(env, *files, check=True):
    paths = [next(ROOT.glob(f"tests/*/{name}.py")) for name in files]
    options = "-q", "-x", "--tb=short", "-s", "-p", "no:cacheprovider", "-k", "cupy or check_"
    output = run_python("-m", "pytest", *options, *paths, env=env, check=check)
    assert "skipped" not in output
    return output


def test_under_address_and_undefined_behaviour_sanitizers():
    files = "test_primitives", "test_fused", "test_hard_inputs", "check_kernels"
    assert " passed" in run_cupy_tests(under("address"), *files)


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


def test_the_sanitizer_catches_a_missing_bounds_check(tmp_path):
    env = under("address") | mutated(tmp_path, "tiles.cu", "least(row, n - 1)", "row")
    assert "heap-buffer-overflow" in run_cupy_tests(env, "test_primitives", check=False)


def test_blocks_that_run_at_the_same_time_have_no_race():
    output = run_python(ROOT / "tests/cuda_host/concurrent_blocks.py", env=under("thread"))
    assert "ThreadSanitizer" not in output and "agree" in output


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("__threadfence();\n        __syncthreads();", "__syncthreads();"),
        ("return false;\n        __threadfence();", "return false;"),
        (
            "atomicInc(ticket, members - 1)",
            "((*ticket = (*ticket + 1) % members) + members - 1) % members",
        ),
    ],
    ids=["the fence before", "the fence after", "the atomic"],
)
def test_the_sanitizer_catches_a_missing_fence_or_atomic(tmp_path, old, new):
    env = under("thread") | mutated(tmp_path, "block.cu", old, new)
    script = ROOT / "tests/cuda_host/concurrent_blocks.py", "block", "sweep"
    assert "ThreadSanitizer: data race" in run_python(*script, env=env, check=False)
