import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import otsharp
from otsharp import Grid, PointCloud
from otsharp._solved.entropic import _transport
from otsharp.learn import SinkhornRegressor

from ..helpers import close, dense, masses, slope, zero_sum

METRICS = ["sqeuclidean", "euclidean", "cosine", "cityblock"]
LINE = np.linspace(-8, 8, 161)


def gaussian(mean, variance):
    density = np.exp(-((LINE - mean) ** 2) / (2 * variance))
    return density / density.sum()


def test_known_values(xp):
    a, b, line = np.array([0.2, 0.3, 0.5]), np.array([0.6, 0, 0.4]), Grid(3, 1.0)
    for cost in line, dense(line), PointCloud(np.arange(3.0), np.arange(3.0)):
        found = xp.value_and_grad(a, b, cost, 0.5, "divergence")
        close(np.r_[found], [0.5245230, -1.5148558, -0.3832707, 1.8981265])
    close(xp.solve(a, b, line, 0.5).grad("a", "divergence"), found[1])


@pytest.mark.parametrize("reg", [0.1, 2.0])
def test_the_closed_form_for_gaussians(backend, reg):
    def h(u, v):
        root = np.sqrt(4 * u * v + reg**2 / 4)
        return reg / 2 * np.log(root + reg / 2) - root

    found = otsharp.divergence(gaussian(-1, 0.4), gaussian(0.5, 0.9), Grid(161, 0.1), reg)
    close(found, 1.5**2 + h(0.4, 0.9) - h(0.4, 0.4) / 2 - h(0.9, 0.9) / 2)


@pytest.mark.parametrize("rho", [None, np.inf, 0.3])
@pytest.mark.parametrize("metric", METRICS)
def test_it_is_the_difference_of_regularized_values_with_right_gradients(xp, rng, metric, rho):
    (x, y), a, b = rng.normal(size=(2, 7, 3)), 2 * masses(rng, 7, empty=0.3), 2 * masses(rng, 2, 7)
    b *= 1.5 if rho == 0.3 else 1
    options = {"unbalanced": rho, "tol": 1e-13}

    def by_hand(a, b, x, y):
        terms = (a, b, x, y), (a, a, x, x), (b, b, y, y)
        values = [
            otsharp.regularized(p, q, cdist(r, s, metric), 0.3, **options) for p, q, r, s in terms
        ]
        return values[0] - values[1] / 2 - values[2] / 2

    value, found = xp.value_and_grad(
        a, b, PointCloud(x, y, metric), 0.3, "divergence", tuple("abxy"), unbalanced=rho
    )
    close(value, by_hand(a, b, x, y))
    ways = [a * rng.normal(size=7), b * rng.normal(size=7), *rng.normal(size=(2, 7, 3))]
    if rho != 0.3:
        grown = 0 if rho is None else 1
        ways[:2] = (
            way - mass * (way.sum(-1, keepdims=True) / 2 - grown) for way, mass in zip(ways, (a, b))
        )
    moved = slope(
        lambda t: by_hand(*(z + t * way for z, way in zip((a, b, x, y), ways))).sum(), 1e-6
    )
    close(sum((gradient * way).sum() for gradient, way in zip(found, ways)), moved, 1e-6)
    assert np.isfinite(found[0]).all()


def test_the_gradient_in_a_symmetric_matrix(xp, rng):
    (a, b), cost, way = masses(rng, 2, 2, 6), dense(Grid(6)), rng.normal(size=(6, 6))
    dM = xp.value_and_grad(a, b[0], cost, 0.1, "divergence", "cost")[1]
    moved = slope(
        lambda t: otsharp.divergence(a, b[0], cost + t * (way + way.T), 0.1, tol=1e-13).sum()
    )
    close((dM * (way + way.T)).sum(), moved)


@pytest.mark.parametrize("rho", [None, 0.5])
@pytest.mark.parametrize("reg", [1e-4, 1e-2, 10.0])
def test_it_is_zero_and_flat_at_its_target(xp, rng, reg, rho):
    a, x = masses(rng, 40, empty=0.2), rng.random((40, 2))
    value, found = xp.value_and_grad(
        a, a, PointCloud(x, x.copy()), reg, "divergence", tuple("abxy"), unbalanced=rho
    )
    close(np.concatenate([np.ravel(part) for part in (value, *found)]), 0, 1e-7)


@given(
    st.integers(0, 10**6), st.sampled_from(METRICS), st.sampled_from([None, 0.2]), st.floats(-8, 0)
)
def test_it_is_never_negative(seed, metric, rho, nearness):
    rng = np.random.default_rng(seed)
    (a, b), x = masses(rng, 2, 12, empty=0.3), rng.normal(size=(12, 2))
    cloud, b = (
        PointCloud(x, x + 10**nearness * rng.normal(size=x.shape), metric),
        a + 10**nearness * (b - a),
    )
    assert otsharp.divergence(a, b, cloud, 10 ** rng.uniform(-2, 1), unbalanced=rho) > -1e-13


def test_pairwise_solves_each_own_term_once(rng, monkeypatch):
    A, B = masses(rng, 2, 5, 9)
    line = Grid(9)
    loop = [[otsharp.divergence(a, b, line, 0.05) for b in B[:4]] for a in A]
    solved, find = [], _transport.find_potentials

    def counted(operator, *arguments, **options):
        solved.append(len(operator.a))
        return find(operator, *arguments, **options)

    monkeypatch.setattr(_transport, "find_potentials", counted)
    close(otsharp.pairwise(A, B[:4], line, 0.05, "divergence"), loop)
    assert solved == [5, 4, 20]


def test_a_side_that_needs_no_gradient_gets_none(rng, monkeypatch):
    pulls, kind = [], otsharp._costs._cloud._distances.Distances
    pull = kind.vjp
    monkeypatch.setattr(kind, "vjp", lambda self, *x: pulls.append(self.shape) or pull(self, *x))
    otsharp.value_and_grad(
        None, None, PointCloud(rng.random(5), rng.random(4)), 0.1, "divergence", "x"
    )
    assert pulls == [(5, 5), (5, 4)]


@pytest.mark.parametrize(
    ("cost", "options", "message"),
    [
        (np.ones((2, 3)), {}, r"square and symmetric, but its shape is \(2, 3\)"),
        (np.array([[0.0, 1], [4, 0]]), {}, r"cost\[0, 1\] differs from cost\[1, 0\]"),
        (np.array([[np.inf, 1], [1, 0]]), {}, "diagonal has inf"),
        (Grid(3), {"unbalanced": (1, 2)}, "one value of unbalanced"),
        (PointCloud([0.0], [1.0]), {"wrt": "cost"}, "three cost matrices"),
    ],
)
def test_what_it_cannot_use_is_refused(xp, cost, options, message):
    with pytest.raises(ValueError, match=message):
        xp.value_and_grad(None, None, cost, 0.1, "divergence", **options)


@pytest.mark.parametrize("weights", [[0.5, 0.5], [0.2, 0.8], [-0.2, 1.2]])
def test_the_debiased_barycenter_of_gaussians_has_their_variance(backend, weights):
    inputs = np.array([gaussian(-2, 0.5), gaussian(2, 0.5)])
    found = otsharp.barycenter(inputs, Grid(161, 0.1), 1.0, weights, "divergence")
    mean = found.histogram @ LINE
    close([mean, found.histogram @ (LINE - mean) ** 2], [np.dot(weights, [-2, 2]), 0.5], 5e-3)
    close(
        found.objective,
        weights @ otsharp.divergence(found.histogram, inputs, Grid(161, 0.1), 1.0),
        1e-6,
    )
    assert found.converged and found.history[-1] == found.objective


def test_debiased_barycenters_in_a_batch_are_stationary(xp, rng):
    inputs, weights, cost = 2 * masses(rng, 3, 8), masses(rng, 2, 3), dense(Grid(8, 1.0))
    found = xp.barycenter(inputs, cost, 0.5, weights, "divergence", tol=1e-8)
    for centre, shares in zip(found.histogram, weights):
        way = centre * zero_sum(rng, 8)
        way -= centre * way.sum() / 2
        close(
            slope(lambda t, c=centre, w=way: otsharp.divergence(c + t * w, inputs, cost, 0.5))
            @ shares,
            0,
            1e-5,
        )
    again = xp.barycenter(inputs, cost, 0.5, weights, "divergence", tol=1e-6, init=found)
    assert (again.n_iter < found.n_iter).all()


def test_the_estimator_returns_a_lone_target():
    target = gaussian(1, 0.3)[::4]
    model = SinkhornRegressor(Grid(41, 0.4), 0.5, "divergence", tol=1e-5).fit([[0.0]], [target])
    close(model.predict([[0.1]])[0], target / target.sum(), 1e-3)
