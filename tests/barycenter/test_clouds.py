import pickle

import numpy as np
import pytest

import otsharp
from bench.stress.clouds import draw_clouds, judge_clouds
from otsharp import PointCloud, cloud_barycenter

from ..helpers import close, dense, masses


@pytest.mark.parametrize("loss", ["sharp", "regularized", "divergence"])
def test_on_a_line_it_averages_the_quantiles(backend, rng, loss):
    clouds = np.arange(8.0) + rng.random((3, 8)) / 2 + [[0], [10], [-4]]
    found = cloud_barycenter(rng.permuted(clouds, axis=1), 0.01, weights=[1, 2, 5], loss=loss)
    close(np.sort(found.points), [1 / 8, 2 / 8, 5 / 8] @ clouds, 1e-3)
    assert found.converged and found.history[-1] == found.objective
    assert len(found.history) == found.n_iter + 1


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


@pytest.mark.parametrize("loss", ["sharp", "divergence"])
def test_moved_copies_in_many_dimensions_do_not_collapse(backend, rng, loss):
    x = rng.normal(size=(100, 32))
    found = cloud_barycenter([x, x + 1], reg := 0.05 * PointCloud(x, x).mean(), loss=loss)
    middle = getattr(otsharp, loss)(None, None, PointCloud(x + 0.5, np.stack([x, x + 1])), reg)
    assert found.converged and middle.mean() < 8.01
    close(found.objective, middle.mean(), 2e-5 * 8)  # the default tol of the transport cost
    # The sharp loss gains a little by moving the points. They are 20 or more apart.
    assert dense(PointCloud(x + 0.5, found.points)).min(axis=1).max() < 0.1


@pytest.mark.parametrize("seed", range(6))
def test_a_slice_of_the_stress_problems(seed):
    assert judge_clouds(draw_clouds(seed), "numba") == (True, [])


@pytest.mark.parametrize("reg", [2.0, 3.5])
def test_a_large_reg_leaves_the_points_apart(rng, reg):
    x = rng.normal(size=(100, 2))
    close(cloud_barycenter([x, x + 1], reg, loss="divergence").objective, 0.5, 1e-4)
    rivals = [PointCloud(z, np.stack([x, x + 1])) for z in (x + 0.5, 0 * x + x.mean(0) + 0.5)]
    best = min(otsharp.sharp(None, None, rival, reg).mean() for rival in rivals)
    assert cloud_barycenter([x, x + 1], reg).objective < best - 1e-3


@pytest.mark.filterwarnings("ignore::otsharp.ConvergenceWarning")
@pytest.mark.parametrize("loss", ["sharp", "regularized", "divergence"])
def test_the_history_is_the_objective_after_each_step_and_falls(rng, loss):
    clouds, start = rng.normal(size=(3, 20, 2)), rng.normal(size=(20, 2))
    found = [cloud_barycenter(clouds, 0.2, loss=loss, init=start, max_iter=k) for k in range(1, 9)]
    true = [getattr(otsharp, loss)(None, None, PointCloud(x.points, clouds), 0.2) for x in found]
    close(found[-1].history[1:], np.mean(true, axis=1), 1e-4)
    assert (np.diff(np.mean(true, axis=1)) < 1e-7).all() and true[-1].mean() < true[0].mean()
