import numpy as np
import ot
import pytest

import otsharp
from otsharp import PointCloud

from ..helpers import close, masses


@pytest.mark.parametrize("power", [1, 2])
def test_against_pot(xp, rng, power):
    x, y, directions = (
        rng.normal(size=(3, 20, 4)),
        rng.normal(size=(15, 4)),
        rng.normal(size=(7, 4)),
    )
    a, b = masses(rng, 3, 20, empty=0.2), masses(rng, 15)
    units = directions.T / np.linalg.norm(directions, axis=1)
    wanted = [
        ot.sliced_wasserstein_distance(p, y, q, b, p=power, projections=units) for p, q in zip(x, a)
    ]
    cloud = PointCloud(x, y, ["euclidean", "sqeuclidean"][power - 1])
    close(xp.sliced(a, b, cloud, directions), np.power(wanted, power), 1e-13)


def test_a_shift_costs_its_square_over_the_dimension(rng):
    x = rng.normal(size=(50, 4)).astype("f")
    found = otsharp.sliced(None, None, PointCloud(x, x + 1), 4000)
    assert found.dtype == "f" and abs(found - 1) < 0.06
    assert found == otsharp.sliced(None, None, PointCloud(x, x + 1), 4000)


def test_what_is_refused():
    cloud = PointCloud(np.eye(2), np.eye(2))
    for arguments, error, match in [
        ((None, np.eye(2)), TypeError, "PointCloud"),
        ((None, PointCloud([[1]], [[1]], "cosine")), ValueError, "metric"),
        ((None, cloud, 0), ValueError, "projections"),
        ((None, cloud, np.eye(3)), ValueError, r"\(count, 2\)"),
        ((None, cloud, [[0, 0]]), ValueError, "projections"),
        ((None, cloud, 5, "seed"), TypeError, "rng"),
        (([1, 0, 0], cloud), ValueError, r"b has shape \(3,\)"),
    ]:
        with pytest.raises(error, match=match):
            otsharp.sliced(None, *arguments)
