"""The kernels that were built with the package."""

import ctypes
import shutil

import numpy as np
import pytest

import otsharp
from otsharp_kernels.cpu import kernels

from ..helpers import ROOT, run_python

built = pytest.importorskip("otsharp_kernels._built", exc_type=ImportError)
USABLE = [target for target, runs_here in built.targets.items() if runs_here]
pytestmark = pytest.mark.skipif(not USABLE, reason="this processor runs none of the targets")
ORIGIN = """
from otsharp._backends import kernels_in_use
print(kernels_in_use())
"""


def test_they_are_as_new_as_their_source():
    assert built.digest == kernels.source_digest(), "run `python -m otsharp_kernels.builder`"


@pytest.mark.parametrize("target", USABLE)
def test_first_calls_import_no_compiler(target, tmp_path):
    code = """
    import sys, numpy as np, otsharp, otsharp.__main__
    rng = np.random.default_rng(0)
    x, y = rng.random((2, 300, 2))
    cloud = otsharp.PointCloud(x, y)
    matrix = ((x[:, None] - y) ** 2).sum(-1)
    results = [otsharp.solve(None, None, M, reg) for M in (matrix, cloud) for reg in (0.01, 0)]
    assert {result.stats.backend for result in results} == {("numba",)}
    assert abs(results[0].sharp - results[2].sharp) < 1e-8
    assert abs(results[1].sharp - results[3].sharp) < 1e-12
    otsharp.sharp(*rng.dirichlet(np.ones(900), 2), otsharp.Grid((30, 30)), 0.01)
    otsharp.gromov(None, None, matrix[:40, :40], matrix[40:80, 40:80], 0)
    otsharp.__main__.main(["--compile"])
    otsharp.__main__.main([])
    assert not {"numba", "llvmlite"} & set(sys.modules)
    """
    output = run_python(code, env={"OTSHARP_KERNELS": target, "NUMBA_CACHE_DIR": tmp_path})
    assert "kernels are ready" in output and f"built with the package, for {target}" in output
    assert not list(tmp_path.iterdir())


def test_they_run_where_numba_is_told_to_interpret():
    env = {"NUMBA_DISABLE_JIT": 1, "OTSHARP_KERNELS": ""}
    assert f"for {USABLE[-1]}" in run_python(ORIGIN, env=env)


def test_an_unknown_target_is_named():
    output = run_python(ORIGIN, env={"OTSHARP_KERNELS": "z80"}, check=False)
    assert "OTSHARP_KERNELS must be one of" in output and "z80" in output


def edit_the_source(package):
    with (package / "tuning.py").open("a") as file:
        file.write("# edited\n")


def damage_the_module(package):
    next(package.glob("_built.*")).write_bytes(b"not a library")


@pytest.mark.parametrize(
    ("change", "reason"),
    [(edit_the_source, "source has been edited"), (damage_the_module, "cannot be loaded")],
)
def test_numba_takes_over_from_ones_that_cannot_be_trusted(tmp_path, change, reason):
    package = tmp_path / "otsharp_kernels"
    shutil.copytree(ROOT / "kernels/otsharp_kernels", package)
    change(package)
    output = run_python(ORIGIN, env={"PYTHONPATH": tmp_path, "OTSHARP_KERNELS": ""})
    assert "compiled by Numba" in output and reason in output


def read_only(array):
    array.flags.writeable = False
    return array


def unaligned(array):
    """As an array is that Dask has received from another worker."""
    shifted = np.frombuffer(bytearray(array.nbytes + 1), array.dtype, offset=1)
    shifted[:] = array.ravel()
    return shifted.reshape(array.shape)


MASSES = np.array([[1.0, 3.0], [2.0, 2.0]])
WRONG_ARGUMENTS = {
    "another dtype": {0: MASSES.astype("f")},
    "another dtype, in its bytes' order": {0: MASSES.astype(MASSES.dtype.newbyteorder())},
    "other axes": {0: MASSES[0]},
    "a C-contiguous array": {0: MASSES.T},
    "a writable array": {1: read_only(np.empty((2, 2)))},
    "aligned memory": {1: unaligned(np.empty((2, 2)))},
    "cannot be interpreted as an integer": {4: 2.0},
    "fewer arguments": {5: 0},
}


@pytest.mark.parametrize("wanted", WRONG_ARGUMENTS)
def test_a_kernel_refuses_arguments_of_another_type(wanted):
    normalise = built.kernels(USABLE[-1])["normalise"]
    arguments = dict(enumerate([MASSES, np.empty((2, 2)), np.empty(4), 0, 2]))
    with pytest.raises(TypeError, match=wanted.split(",")[0]):
        normalise(*(arguments | WRONG_ARGUMENTS[wanted]).values())
    normalise(*arguments.values())
    assert arguments[1].tolist() == [[0.25, 0.75], [0.5, 0.5]]


def from_ctypes(array):
    """Its dtype names the order of its bytes, though that is the machine's own."""
    return np.asarray((ctypes.c_double * array.size)(*array.flat)).reshape(array.shape)


@pytest.mark.parametrize("reg", [0, 0.05])
@pytest.mark.parametrize("size", [9, 700])
@pytest.mark.parametrize("foreign", [unaligned, from_ctypes])
def test_arrays_over_foreign_memory_are_read(rng, foreign, size, reg):
    given = *rng.dirichlet(np.ones(size), 2), rng.random((size, size))
    assert otsharp.sharp(*map(foreign, given), reg) == pytest.approx(otsharp.sharp(*given, reg))
