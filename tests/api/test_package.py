"""What the package exposes and imports."""

import otsharp

from ..helpers import run_python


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
    print(heavy - {"scipy", "numba"} & set(sys.modules))  # tests/kernels says when Numba is
    """
    assert run_python(code).split() == ["set()", "set()"]
