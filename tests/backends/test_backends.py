import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import otsharp
from otsharp import __main__
from otsharp._backends import _registry

from ..helpers import SWAP, close, run_python


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    for name in "_loaders", "_loaded", "_claims":
        monkeypatch.setattr(_registry, name, dict(getattr(_registry, name)))


def chosen(backend=None):
    return _registry.choose_backend(backend, SWAP).name


def test_the_order_of_precedence(monkeypatch):
    otsharp.register_backend("mine", {})
    assert chosen() == "numba"
    monkeypatch.setenv("OTSHARP_BACKEND", "array-api")
    assert chosen() == "array-api"
    with otsharp.use_backend("mine"):
        assert (chosen(), chosen("numba")) == ("mine", "numba")
    monkeypatch.setenv("OTSHARP_BACKEND", "typo")
    with pytest.raises(ValueError, match="OTSHARP_BACKEND must be one of"):
        chosen()


def test_use_backend_stays_in_its_thread():
    with ThreadPoolExecutor(1) as pool, otsharp.use_backend("array-api"):
        assert (pool.submit(chosen).result(), chosen()) == ("numba", "array-api")


def test_a_registered_backend_inherits_what_it_lacks():
    calls = []

    def extent(values):
        calls.append(values.shape)
        return values.min((1, 2)), values.max((1, 2)), values.max((1, 2))

    otsharp.register_backend(
        "mine", {"extent": extent}, default_for=lambda x: x.dtype == np.float32
    )
    close(otsharp.sharp(None, None, SWAP.astype(np.float32), 1.0), 1 / (1 + np.e))
    assert calls == [(1, 2, 2)] and chosen() == "numba" and "mine" in otsharp.available_backends()
    for arguments in ("numba", {}), ("x", {"sweep": extent}), ("x", {"extent": 1}):
        with pytest.raises((ValueError, TypeError), match=r"name|primitives"):
            otsharp.register_backend(*arguments)


def test_an_installed_package_registers_through_its_entry_point(tmp_path):
    (tmp_path / "plug.py").write_text(
        "import otsharp\ndef go(): otsharp.register_backend('plug', {})"
    )
    (info := tmp_path / "plug-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: plug\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[otsharp.backends]\nplug = plug:go\nbroken = plug:no\n")
    report = run_python("-m", "otsharp", env={"PYTHONPATH": tmp_path})
    assert "plug: ok" in report and "numba: ok" in report and "broken: cannot run" in report


def test_the_report_notices_a_wrong_backend(capsys):
    reduce = _registry.choose_backend("array-api", SWAP).reduce

    def skewed(*arguments):
        logs, rows, costed, *columns = reduce(*arguments)
        return logs, rows, None if costed is None else 1.01 * costed, *columns

    otsharp.register_backend("skewed", {"reduce": skewed})
    assert __main__.main() == 1
    assert "skewed: WRONG" in capsys.readouterr().out


def test_a_missing_library_is_an_error_that_says_what_to_install(monkeypatch):
    _registry._loaded.pop("cupy", None)
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(RuntimeError, match=r"CuPy cannot be imported.*cuda12"):
        otsharp.sharp(None, None, SWAP, 1.0, backend="cupy")
    assert "cupy" not in otsharp.available_backends()
