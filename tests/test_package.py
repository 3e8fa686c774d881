"""What the package exposes and imports."""

import ast
import shutil

import otsharp

from .helpers import ROOT, run_python

# A module imports only from its own layer and those below.
LAYERS = [
    "__main__ learn",
    "__init__",
    "_barycenter",
    "_api",
    "_adapters",
    "_call _solution _quantities _batch _problem",
    "_transport",
    "_solver",
    "_costs",
    "_backends",
    "_arrays _centring _convergence _feasibility _geometry _labels _layout _libraries _memory "
    "_options _reading _support",
]


def test_the_public_names():
    public = {name for name in dir(otsharp) if not name.startswith("_")} - {"learn"}
    assert public == set(otsharp.__all__)
    assert " ".join(otsharp.__all__) == (
        "Barycenter ConvergenceWarning Grid PointCloud Solution available_backends barycenter "
        "pairwise plan register_backend regularized sharp solve use_backend value_and_grad"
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


def imports(path):
    """The modules that a file imports, as absolute dotted names."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = [*package[: len(package) + 1 - node.level]] if node.level else []
            base += node.module.split(".") if node.module else []
            yield from ([*base, alias.name] for alias in node.names)


def test_imports_point_one_way():
    depth = {name: k for k, layer in enumerate(LAYERS) for name in layer.split()}
    for path in (ROOT / "otsharp").rglob("*.py"):
        own = path.relative_to(ROOT / "otsharp").parts[0].removesuffix(".py")
        for top, name in ((*parts, "")[:2] for parts in imports(path)):
            if top == "otsharp":
                assert depth.get(name, depth["__init__"]) >= depth[own], (path, name)
            assert top not in ("otsharp_kernels", "numba", "cupy") or own == "_backends", path
    for path in (ROOT / "kernels").rglob("*.py"):
        assert all(parts[0] != "otsharp" for parts in imports(path)), path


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
