import numpy as np
import pytest

import otsharp
from otsharp import Grid, PointCloud

from ..helpers import SWAP

HALF = np.array([0.5, 0.5])
NAN, INF = np.nan, np.inf


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"a": np.array([NAN, 1])}, r"a\[0\] is NaN"),
        ({"b": np.array([[0.5, 0.5], [1, INF]])}, r"b\[1, 1\] is inf"),
        ({"a": np.array([1.5, -0.5])}, r"a\[1\] is -0.5, but masses cannot be negative"),
        ({"a": np.zeros(2), "b": np.zeros(2)}, "a sums to 0"),
        ({"cost": np.array([[0, NAN], [1, 0]])}, r"cost\[0, 1\] is NaN"),
        ({"cost": np.array([[0, 1], [-INF, 0]])}, r"cost\[1, 0\] is -inf"),
        ({"cost": np.full((2, 2), INF)}, "no plan avoids"),
        ({"cost": SWAP + 0j}, "real numbers"),
        ({"cost": HALF}, "cost must be a matrix"),
        ({"cost": np.zeros((2, 0))}, "cost must be a matrix"),
        ({"cost": None}, "cost must be an array"),
        ({"cost": [[0, 1], [1]]}, "cost is not a rectangular"),
        ({"cost": "euclidean"}, "cost must be a dense array"),
        ({"a": np.ones(3) / 3}, r"a has shape \(3,\).*rows of cost, 2"),
        ({"a": np.ones((3, 2)) / 2, "b": np.ones((4, 2)) / 2}, "do not broadcast"),
        ({"cost": Grid((3, 3))}, "does not fit the grid"),
        ({"cost": PointCloud(np.array([[0.0], [NAN]]), SWAP[:, :1])}, r"x\[1, 0\] is NaN"),
        ({"cost": PointCloud(SWAP * 1e200, SWAP)}, "overflow"),
        *(
            ({"reg": reg}, "reg must be")
            for reg in (-1.0, NAN, INF, "1", None, True, [0.1, 0], [True])
        ),
        ({"reg": 1e-320}, "reg=.* is so small"),
        ({"tol": 0}, "tol must be positive"),
        ({"max_iter": 0}, "max_iter must be at least 1"),
        ({"max_iter": 2.5}, "max_iter must be an integer"),
        ({"loss": "blunt"}, "loss must be one of"),
        ({"wrt": "x"}, "wrt must be one of"),
        ({"wrt": ()}, "wrt must name"),
        ({"backend": "fortran"}, "backend must be one of"),
        ({"progress": "yes"}, "progress must be True or False"),
        ({"init": HALF}, "init must be a Solution"),
    ],
)
def test_is_refused_before_any_work(xp, monkeypatch, changes, message):
    monkeypatch.setattr("otsharp._solved.entropic._transport.find_potentials", None)
    with pytest.raises((ValueError, TypeError), match=message):
        xp.value_and_grad(**{"a": HALF, "b": HALF, "cost": SWAP, "reg": 1.0, **changes})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Grid((3, 0)), "at least 1"),
        (lambda: Grid(()), "at least one axis"),
        (lambda: Grid((2.5, 2)), "must be an integer"),
        (lambda: Grid((3, 3), spacing=0), "spacing must be positive"),
        (lambda: Grid((3, 3), spacing=(1, -1)), "spacing must be positive"),
        (lambda: Grid((3, 3), spacing=(1, 1, 1)), "one for each of 2 axes"),
        (lambda: PointCloud(np.ones((3, 2)), np.ones((3, 4))), "dimension 2 but y of dimension 4"),
        (lambda: PointCloud(np.ones((0, 2)), SWAP), "x must hold points"),
        (lambda: PointCloud(SWAP, SWAP, "hamming"), "metric must be one of"),
        *(
            (lambda x=x: PointCloud(SWAP, SWAP, memory=x), "memory must be")
            for x in (-1, NAN, "1GB", True)
        ),
        (lambda: otsharp.pairwise(HALF, SWAP, SWAP, 1.0), "A must be a stack"),
        (lambda: otsharp.pairwise(SWAP, SWAP, np.stack([SWAP] * 2), 1.0), "takes one cost"),
        (lambda: otsharp.sharp(np.ma.array(HALF, mask=[0, 1]), HALF, SWAP, 1.0), "masked"),
        (lambda: otsharp.solve(HALF, HALF, SWAP, 1.0).hvp([1, 1]), "direction must sum to 0"),
        (lambda: otsharp.solve(HALF, HALF, SWAP, 1.0).apply([1, 2, 3]), "values has shape"),
        (lambda: otsharp.solve(HALF, HALF, SWAP, 1.0).apply([1, NAN]), r"values\[1\] is NaN"),
    ],
)
def test_other_arguments(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_mixed_libraries_and_devices():
    strict = pytest.importorskip("array_api_strict")
    with pytest.raises(TypeError, match="a is a array_api_strict array but cost is a numpy array"):
        otsharp.sharp(strict.asarray(HALF), None, SWAP, 1.0)
    elsewhere = strict.asarray(SWAP, device=strict.Device("device1"))
    with pytest.raises(ValueError, match=r"a is on the device .* but cost is on .*device1"):
        otsharp.sharp(strict.asarray(HALF), None, elsewhere, 1.0)


def test_a_dense_result_that_cannot_fit_is_refused_at_once(xp, monkeypatch):
    monkeypatch.setattr("otsharp._solved.entropic._transport.find_potentials", None)
    a = np.ones((1000, 1000))
    with pytest.raises(MemoryError, match=r"plan.* needs 8,00\d\.\d+ GB.*apply"):
        xp.plan(a, a, Grid(a.shape), 0.1)
    with pytest.raises(MemoryError, match="gradient in the cost"):
        xp.value_and_grad(a, a, Grid(a.shape), 0.1, wrt="cost")


def test_totals_that_differ_by_more_than_rounding_are_refused():
    a, cost = np.full(2, 0.5), 1 - np.eye(2)
    otsharp.sharp(a, a * (1 + 5e-6), cost, 0.1)
    with pytest.raises(ValueError, match=r"a sums to 1 but b to 1\.0001\. They must have the same"):
        otsharp.sharp(a, a * (1 + 1e-4), cost, 0.1)
