"""What commit 9fc640b offered and answered. `stored/release.json` is never regenerated."""

import json
from pathlib import Path

import numpy as np
import pytest

import otsharp

from . import programs, seven

RECORD = json.loads((Path(__file__).parents[1] / "stored/release.json").read_text("utf-8"))


@pytest.mark.parametrize("name", RECORD["signatures"])
def test_a_signature_only_gains_optional_arguments_at_its_end(name):
    then, now = RECORD["signatures"][name], programs.signatures()[name]
    assert now[: len(then)] == then
    assert all("empty" not in default for *_, default in now[len(then) :])


def test_the_other_names():
    assert set(RECORD["names"]) <= set(otsharp.__all__)
    assert issubclass(otsharp.ConvergenceWarning, UserWarning)
    assert {"numba", "array-api"} <= set(otsharp.available_backends())
    grid, cloud = otsharp.Grid((2, 3)), otsharp.PointCloud([1.0], [2.0])
    assert (grid.shape, grid.spacing, grid.size) == ((2, 3), (1.0, 0.5), 6)
    assert grid == otsharp.Grid([2, 3], (1, 0.5)) and hash(grid) == hash(otsharp.Grid((2, 3)))
    assert (cloud.x, cloud.y, cloud.metric) == ([1.0], [2.0], "sqeuclidean")


@pytest.mark.parametrize("kind", programs.KINDS)
@pytest.mark.parametrize(("program", "atol"), [("transport", 1e-8), ("averages", 1e-4)])
def test_a_program_gives_what_it_gave(named, kind, program, atol):
    found = getattr(programs, program)(kind)
    assert found.keys() == RECORD[program][kind].keys()
    for name, expected in RECORD[program][kind].items():
        assert np.shape(found[name]) == np.shape(expected), name
        np.testing.assert_allclose(found[name], expected, 0, atol, equal_nan=False, err_msg=name)


def test_a_backend_of_the_seven_primitives_is_asked_for_each():
    otsharp.register_backend("seven", seven.PRIMITIVES)
    seven.CALLED.clear()
    with otsharp.use_backend("seven"):
        for kind in "matrix", "euclidean":
            programs.transport(kind)
    assert set(seven.PRIMITIVES) == seven.CALLED
