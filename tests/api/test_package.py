"""What the package exposes and imports."""

import shutil

import otsharp

from ..helpers import ROOT, run_python


def test_the_public_names():
    public = {name for name in dir(otsharp) if not name.startswith("_")} - {"learn", "operators"}
    assert public == set(otsharp.__all__)
    assert " ".join(otsharp.__all__) == (
        "Barycenter CloudBarycenter ConvergenceWarning Grid Gromov PointCloud Solution Sparse "
        "Wasserstein available_backends barycenter cloud_barycenter divergence gromov pairwise "
        "plan register_backend regularized sharp sliced solve use_backend value_and_grad "
        "wasserstein"
    )


def test_nothing_heavy_is_imported_before_it_is_needed():
    code = """
    import sys, otsharp
    heavy = {"numba", "cupy", "torch", "jax", "dask", "sklearn", "scipy", "tqdm"}
    print(heavy & set(sys.modules))
    otsharp.sharp(None, None, [[1.0]], 1.0)
    print(heavy - {"scipy"} & set(sys.modules))
    """
    assert run_python(code).split() == ["set()", "{'numba'}"]


def test_works_where_no_cache_can_be_written(tmp_path):
    """Files stand where the cache folders would go, which stops root too."""
    copy = tmp_path / "otsharp_kernels"
    shutil.copytree(ROOT / "kernels/otsharp_kernels", copy, ignore=shutil.ignore_patterns("__py*"))
    blocked = copy / "cpu/__pycache__"
    blocked.touch()
    names = "HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"
    code = """
    import otsharp, otsharp_kernels
    print(otsharp_kernels.__file__, otsharp.sharp(None, None, [[3.0]], 1.0, backend="numba"))
    """
    output = run_python(code, env={"PYTHONPATH": tmp_path, **dict.fromkeys(names, blocked)})
    assert output.split() == [str(copy / "__init__.py"), "3.0"]
    assert not list(tmp_path.rglob("*.nbi"))
