"""A `Solution` checks its inputs when it is solved, and for no field after that."""

import numpy as np
import pytest

import otsharp
from otsharp._inputs import _batch

from ..helpers import close, masses


def read_every_field(solution, size):
    direction = np.zeros(size)
    direction[:2] = 1, -1
    return [
        solution.plan,
        solution.log_plan,
        solution.f,
        solution.g,
        solution.grad(("a", "b")),
        solution.hvp(direction),
        solution.apply(np.ones(size)),
        solution.sample(3, rng=0),
    ]


@pytest.mark.parametrize("reg", [0, 0.1])
@pytest.mark.parametrize("size", [6, 300])
@pytest.mark.parametrize("kind", ["matrix", "cloud", "grid"])
def test_the_masses_are_read_once(rng, monkeypatch, kind, size, reg):
    names, read = [], _batch.read_masses

    def counted(call, key, *arguments):
        names.append(key.name)
        return read(call, key, *arguments)

    monkeypatch.setattr(_batch, "read_masses", counted)
    costs = {
        "matrix": rng.random((size, size)),
        "cloud": otsharp.PointCloud(*rng.random((2, size, 2))),
        "grid": otsharp.Grid(size),
    }
    read_every_field(otsharp.solve(*masses(rng, 2, size), costs[kind], reg), size)
    assert names == ["a", "b"]


@pytest.mark.parametrize("size", [6, 300])
def test_a_matrix_that_was_changed_in_place_is_noticed(rng, size):
    cost = rng.random((size, size))
    solution = otsharp.solve(None, None, cost, 0.1)
    cost[0] = cost[0, ::-1] * 2
    with pytest.raises(ValueError, match="changed in place"):
        solution.plan  # noqa: B018


def test_masses_that_were_changed_in_place_change_nothing(rng):
    (a, b), cost = masses(rng, 2, 6), rng.random((6, 6))
    wanted = otsharp.plan(a, b, cost, 0.1)
    solution = otsharp.solve(a, b, cost, 0.1)
    a[:], b[:] = a[::-1].copy(), 0
    close(solution.plan, wanted, 1e-12)
