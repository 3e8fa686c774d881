import pickle

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import otsharp
from otsharp.learn import SinkhornRegressor

from ..helpers import close, dense

LINE = otsharp.Grid(12, 1.0)


def bumps(rng, count):
    """Inputs in [0, 1], and bumps whose place follows them."""
    X = rng.random((count, 1))
    y = np.exp(-((np.arange(12) - 2 - 7 * X) ** 2))
    return X, y / y.sum(axis=1, keepdims=True)


class OnAnyTarget(SinkhornRegressor):
    """scikit-learn's checks pass any numbers as targets: here they become two-bin histograms."""

    def _targets(self, y):
        y = np.asarray(y)
        if y.dtype.kind == "O":
            y = y.astype(float)
        first = y.reshape(len(y), -1)[:, :1]
        return super()._targets(np.hstack([1 + abs(first), np.ones_like(first)]))


INAPPLICABLE = {
    "check_regressors_train": "it wants predictions shaped like one-column targets, and an R²",
    "check_regressor_multioutput": "it wants five bins, where the cost has two",
    "check_estimator_sparse_array": "it wants one number a row; sparse X is tested below",
    "check_estimator_sparse_matrix": "it wants one number a row; sparse X is tested below",
    "check_non_transformer_estimators_n_iter": "a histogram is iterated for in predict, not in fit",
    "check_sample_weight_equivalence_on_dense_data": "a repeated row is several neighbours",
    "check_sample_weight_equivalence_on_sparse_data": "a repeated row is several neighbours",
}


CHECKS = parametrize_with_checks(
    [OnAnyTarget(otsharp.Grid(2), 0.5, "regularized", n_neighbors=3, tol=1e-12)],
    expected_failed_checks=lambda estimator: INAPPLICABLE,
)


# Listed, because scikit-learn 1.6 gives pytest a generator.
@pytest.mark.parametrize(CHECKS.args[0], list(CHECKS.args[1]), **CHECKS.kwargs)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("loss", ["sharp", "regularized"])
def test_the_exact_mode_is_a_barycenter_under_ridge_weights(backend, rng, loss):
    (X, y), new = bumps(rng, 6), np.array([[0.4]])
    gram, similar = (np.exp(-3 * cdist(X, other, "sqeuclidean")) for other in (X, new))
    weights = np.linalg.solve(gram + 0.01 * 6 * np.eye(6), similar).T
    model = SinkhornRegressor(LINE, 1.0, loss, gamma=3, alpha=0.01, n_neighbors=None, tol=1e-11)
    expected = otsharp.barycenter(y, LINE, 1.0, weights, loss, tol=1e-11).histogram
    assert weights.min() < 0
    close(model.fit(X, y).predict(new), expected, 1e-4)


def test_a_sample_weight_is_as_many_copies_of_its_row(rng):
    (X, y), counts, new = bumps(rng, 6), np.array([2, 0, 1, 3, 1, 1]), [[0.3], [0.7]]
    model = SinkhornRegressor(LINE, 1.0, "regularized", gamma=3, n_neighbors=None, tol=1e-11)
    copied = clone(model).fit(X.repeat(counts, 0), y.repeat(counts, 0))
    close(model.fit(X, y, sample_weight=counts).predict(new), copied.predict(new), 1e-4)
    close(model.score(X, y, counts), copied.score(X.repeat(counts, 0), y.repeat(counts, 0)), 1e-4)
    assert abs(clone(model).fit(X, y).predict(new) - copied.predict(new)).max() > 1e-3
    with pytest.raises(ValueError, match="sample_weight cannot be negative"):
        model.fit(X, y, sample_weight=-counts)


def test_targets_in_dask_or_a_sparse_matrix(rng):
    da = pytest.importorskip("dask.array")
    (X, y), model = bumps(rng, 6), SinkhornRegressor(LINE, 1.0)
    expected = model.fit(X, y).predict(X[:2])
    for targets in da.from_array(y, 2), csr_array(y):
        close(model.fit(X, targets).predict(X[:2]), expected)


def test_the_error_falls_as_the_training_set_grows(rng):
    test = bumps(rng, 20)
    losses = [
        -SinkhornRegressor(LINE, 0.3, gamma=30, alpha=0.01 / count)
        .fit(*bumps(rng, count))
        .score(*test)
        for count in (2, 8, 64)
    ]
    assert losses[0] > 2 * losses[1] and losses[1] > losses[2]


def test_every_kind_of_cost_and_kernel_gives_the_same(rng):
    (X, y), new, ticks = bumps(rng, 20), rng.random((3, 1)), np.arange(12.0)
    model = SinkhornRegressor(LINE, 1.0, gamma=5, n_neighbors=4, tol=1e-8)
    expected = model.fit(X, y).predict(new)
    close(model.fit(csr_array(X), y).predict(csr_array(new)), expected, 1e-3)
    for cost in dense(LINE), otsharp.PointCloud(ticks, ticks):
        close(clone(model).set_params(cost=cost).fit(X, y).predict(new), expected, 1e-3)
    model.set_params(kernel=lambda p, q: np.exp(-5 * ((p - q) ** 2).sum()))
    close(model.fit(X, y).predict(new), expected, 1e-3)
    model.set_params(kernel="precomputed").fit(rbf_kernel(X, gamma=5), y)
    close(model.predict(rbf_kernel(new, X, gamma=5)), expected, 1e-3)


def test_in_a_pipeline_a_parallel_search_and_a_pickle(rng):
    X, y = bumps(rng, 24)
    pipeline = make_pipeline(StandardScaler(), SinkhornRegressor(LINE, 0.5, gamma=1, n_neighbors=4))
    search = GridSearchCV(pipeline, {"sinkhornregressor__reg": [50.0, 0.5]}, cv=2, n_jobs=2).fit(
        X, y
    )
    assert search.best_params_ == {"sinkhornregressor__reg": 0.5}
    stored = pickle.dumps(search.best_estimator_)
    assert b"otsharp._" not in stored
    close(pickle.loads(stored).predict(X[:2]), search.predict(X[:2]))


def test_counts_shaped_like_the_grid_duplicates_and_far_rows(rng, capsys):
    X, y = np.repeat(rng.random((3, 2)), 2, axis=0), rng.integers(1, 255, (6, 3, 4))
    model = SinkhornRegressor(otsharp.Grid((3, 4)), 0.1, alpha=0, progress=True).fit(X, y)
    predicted = model.predict([X[0], [1e6, 1e6]])
    assert predicted.shape == (2, 3, 4) and predicted.min() >= 0
    close(predicted.sum((1, 2)), 1)
    plain = otsharp.barycenter(model.y_fit_, model.cost, 0.1, tol=model.tol)
    close(predicted[1], plain.histogram, 0.02)
    assert "2/2" in capsys.readouterr().err


def test_bad_input(rng):
    (X, y), model = bumps(rng, 5), SinkhornRegressor(LINE, 1.0)
    with pytest.raises(NotFittedError):
        model.predict(X)
    for value, message in (
        (-1, r"y\[3, 0\] is -1"),
        (np.nan, r"y\[3, 0\] is NaN"),
        (0, r"y\[3\] sums"),
    ):
        with pytest.raises(ValueError, match=message):
            model.fit(X, np.where(np.arange(5)[:, None] == 3, value, y))
    with pytest.raises(ValueError, match=r"y has shape.*columns of cost, 3"):
        SinkhornRegressor(np.ones((3, 3)), 1.0).fit(X, y)
    with pytest.raises(ValueError, match="X has 2 features"):
        model.fit(X, y).predict(np.ones((1, 2)))
