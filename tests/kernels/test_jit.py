"""The kernels as Numba compiles them on first use, where none are built."""

import os
import pty
import shutil
import subprocess
import sys

import pytest

from ..helpers import ROOT, run_python

JIT = {"OTSHARP_KERNELS": "numba"}
ADD_AT = """
import numpy as np
from otsharp_kernels.cpu import clouds, kernels
print(clouds.add_at(np.zeros((1, 2)), np.array([1, 1]), np.ones((1, 2))))
print(len(kernels.kernel("add_at").stats.cache_hits))
"""


def test_a_truncated_cache_is_compiled_again(tmp_path):
    for pattern, hits in (None, 0), ("*add_at*.nbi", 0), ("*add_at*.nbc", 0), (None, 1):
        for path in tmp_path.rglob(pattern) if pattern else ():
            path.write_bytes(path.read_bytes()[:40])
        output = run_python(ADD_AT, env={**JIT, "NUMBA_CACHE_DIR": tmp_path})
        assert output == f"[[0. 2.]]\n{hits}\n"


def test_with_nothing_built_and_no_cache_that_can_be_written(tmp_path):
    """Files stand where the cache folders would go, which stops root too."""
    copy = tmp_path / "otsharp_kernels"
    left_out = shutil.ignore_patterns("__py*", "_built.*")
    shutil.copytree(ROOT / "kernels/otsharp_kernels", copy, ignore=left_out)
    blocked = copy / "source/__pycache__"
    blocked.touch()
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], blocked)
    env = {"PYTHONPATH": tmp_path, "OTSHARP_KERNELS": "", **folders}
    output = run_python(ADD_AT + "print(kernels.origin().reason)", env=env)
    assert output.startswith("[[0. 2.]]\n0\nnone were built")
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.parametrize("terminal", [True, False])
def test_a_wait_for_the_compiler_is_explained_once_on_a_terminal(tmp_path, terminal):
    reader, writer = pty.openpty() if terminal else os.pipe()
    script = f"""
import sys, threading
from otsharp_kernels.source import jit
jit._silent = 0.01
{ADD_AT}
print("threads", threading.active_count(), file=sys.stderr)
"""
    env = {**os.environ, **JIT, "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script], env=env, check=True, stderr=writer)
    said = os.read(reader, 4096).decode()
    os.close(reader), os.close(writer)
    assert said.count("--compile") == terminal and "threads 1" in said


@pytest.mark.parametrize(
    "damage", ["del numba.extending.lower_builtin", "del numba.core.compiler.compile_internal"]
)
def test_a_numba_whose_names_have_moved(tmp_path, damage):
    code = f"""
    import numba.core.compiler, numba.extending, runpy, warnings
    {damage}
    import otsharp
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            middle = otsharp.barycenter(iter([[1, 0, 0], [0, 0, 1]]), otsharp.Grid(3), 0.1)
            print(middle.histogram.round(6))
            print(f"{{otsharp.sharp(None, None, [[0, 1], [1, 0]], 1.0):.6f}}")
    print(len(caught), caught[0].message)
    runpy.run_module("otsharp", run_name="__main__")
    """
    output = run_python(code, env={**JIT, "NUMBA_CACHE_DIR": tmp_path})
    assert output.count("[0. 1. 0.]\n0.268941") == 2 and "1 The backend 'numba' cannot" in output
    assert "numba: cannot run" in output and output.count(damage.split(".")[-1]) >= 2
