import pickle

import numpy as np
import pytest

import otsharp
from otsharp import PointCloud, cloud_barycenter

from ..helpers import close, masses


@pytest.mark.parametrize("loss", ["sharp", "regularized", "divergence"])
def test_on_a_line_it_averages_the_quantiles(backend, rng, loss):
    clouds = np.arange(8.0) + rng.random((3, 8)) / 2 + [[0], [10], [-4]]
    found = cloud_barycenter(rng.permuted(clouds, axis=1), 0.01, weights=[1, 2, 5], loss=loss)
    close(np.sort(found.points), [1 / 8, 2 / 8, 5 / 8] @ clouds, 1e-3)
    assert found.converged and found.history[-1] == found.objective
    assert (np.diff(found.history) <= 0).all() and len(found.history) == found.n_iter + 1


@pytest.mark.parametrize("loss", ["sharp", "regularized", "divergence"])
def test_ragged_clouds_give_a_stationary_point(xp, rng, loss):
    clouds = [rng.normal(size=(size, 2)) for size in (9, 14, 5)]
    shares, weights = (
        [masses(rng, 9), None, 3 * masses(rng, 5, empty=0.3)],
        np.array([0.5, 0.3, 0.2]),
    )
    found = xp.cloud_barycenter(
        [*map(xp.send, clouds)], 0.3, [*map(xp.send, shares)], weights, 6, loss, tol=1e-10
    )
    values, pulls = zip(
        *(
            otsharp.value_and_grad(
                None,
                None if b is None else b / b.sum(),
                PointCloud(found.points, y),
                0.3,
                loss,
                "x",
            )
            for y, b in zip(clouds, shares)
        )
    )
    close(found.objective, weights @ values, 1e-6)
    close(np.tensordot(weights, pulls, 1), np.zeros((6, 2)), 1e-4)


def test_a_start_a_pickle_progress_and_a_stop(rng, capsys):
    clouds = [rng.random((size, 2), np.float32) for size in (30, 40)]
    first = pickle.loads(pickle.dumps(cloud_barycenter(clouds, 0.01, progress=True)))
    assert first.points.shape == (40, 2) and first.points.dtype == np.float32
    assert "objective" in capsys.readouterr().err
    assert cloud_barycenter(clouds, 0.01, init=first).objective <= first.objective + 1e-6
    with pytest.warns(otsharp.ConvergenceWarning, match="barycenter did not converge"):
        assert not cloud_barycenter(clouds, 0.01, max_iter=2).converged


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"clouds": []}, "must be a cloud"),
        ({"clouds": [[[0.0, 1]], [[1.0]]]}, r"clouds\[1\] must hold points"),
        ({"clouds": [[[0.0]], [[np.nan]]]}, r"clouds\[1\]\[0, 0\] is NaN"),
        ({"masses": [None, [1, 2]]}, r"masses\[1\] has shape \(2,\)"),
        ({"weights": [2, -1]}, r"weights\[1\] is -1"),
        ({"size": 0}, "size must be at least 1"),
        ({"size": 3, "init": [[0.0]]}, "init has 1 points"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cloud_barycenter(**{"clouds": [[[0.0]], [[1.0]]], "reg": 0.1, **changes})
