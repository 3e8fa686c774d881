"""What cannot fit is refused before it is allocated, and the rest takes what the job needs."""

import dataclasses
import tracemalloc
import warnings

import numpy as np
import pytest

import otsharp
from otsharp._backends import _registry, choose_backend

from .problems import AXES, MASSES, for_each_side, on_bins
from .running import cases_for

BINS = 3000  # so that a matrix of all pairs takes 72 MB
FREE = 64e6  # bytes


@pytest.fixture(autouse=True)
def small_machine(monkeypatch):
    backend = dataclasses.replace(choose_backend("numba", None), free_bytes=lambda: FREE)
    monkeypatch.setitem(_registry._loaded, "numba", backend)
    monkeypatch.setattr(_registry, "_on_cpu", lambda: backend)
    monkeypatch.setattr("otsharp._adapters._evaluated.available_bytes", lambda: FREE)


def gap(x, y):
    return abs(x - y.mT)


def enlarged(case, rng):
    """A problem that takes few passes, on bins whose matrix does not fit."""
    small = case.problem(rng, 4, 4)
    vectors = [name for name in small.arrays if sum(map(bool, AXES[name])) < 2]
    places = for_each_side(small, lambda size: rng.integers(size, size=BINS * size // 4))
    large = on_bins(small.only(vectors), places)
    width = {"function": 1, "grid": 2}.get(case.kind, 3)
    arrays = {}
    for name, array in large.arrays.items():
        if name in MASSES:
            arrays[name] = 2 * array / array.sum(axis=-1, keepdims=True)
        elif name in ("x", "y", "new_x", "projections"):
            arrays[name] = rng.random((len(array), width))
        elif name in ("direction", "reg"):
            arrays[name] = 0 * array if name == "direction" else 4.0
    axes = {"ticks": np.linspace(0, 1, 60), "second_axis": np.linspace(0, 1, BINS // 60)}
    settings = {"tol": 1e-2, "max_iter": 3, "backend": "numba"}
    return large.having(**arrays).replace(metric=gap, settings=settings, **axes)


def has_no_matrix(case):
    """One kind of each family, in turn. Those that are given as a matrix have it already."""
    families = "grid", "sqeuclidean", "function"
    takes_a_matrix = {"cost", "within_y"} & {*case.operation.arrays(case.kind)}
    if case.kind not in families or takes_a_matrix:
        return False
    few = len(case.operation.variants) < 3 or "partial" in case.variant
    return few or case.is_turn(0, 3)


@pytest.mark.parametrize("case", cases_for("bounded", has_no_matrix), ids=str)
def test_it_fits_in_what_is_free_or_is_refused_first(case):
    problem = enlarged(case, np.random.default_rng(0))
    fields = [x for x in case.fields if x.name not in ("entries", "sample", "solution.sharp")]
    tracemalloc.start()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", otsharp.ConvergenceWarning)
            result = refusing(lambda: case.operation.call(problem))
            for field in fields if result is not None else ():
                refusing(lambda field=field: field.of(result, problem))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < FREE


def refusing(function):
    try:
        return function()
    except MemoryError as error:
        assert "GB is free. Use" in str(error) or "GB is free. Between" in str(error)
        return None
