import tracemalloc

import numpy as np
import ot
import pytest
from scipy.optimize import minimize
from scipy.special import softmax

import otsharp
from bench.barycenters import exact_barycenter
from bench.stress.barycenters import draw_average, faults_of, judge_average
from otsharp import Grid, PointCloud, _backends
from otsharp._backends import choose_backend, forced

from ..helpers import SWAP, close, dense, masses

LOSSES = ["sharp", "regularized"]
LINE, BINS = Grid(21, 1.0), np.arange(21.0)
SPIKES = np.eye(21)[[4, 16]]


@pytest.mark.parametrize("loss", LOSSES)
def test_the_rows_of_an_asymmetric_cost_are_the_barycenters_bins(xp, loss):
    result = xp.barycenter(np.eye(2), np.array([[0.0, 1], [4, 0]]), 0.5, loss=loss)
    close(result.histogram, [1, 0] if loss == "sharp" else softmax([-1, -4]))


@pytest.mark.parametrize("reg", [0.01, 1.0, 100.0])
def test_two_spikes_give_a_spike(xp, reg):
    result = xp.barycenter(SPIKES, LINE, reg, np.array([[0.5, 0.5], [0.25, 0.75]]))
    close(result.histogram, np.eye(21)[[10, 13]])
    close(result.objective, [36, 27])
    assert result.converged.all()


@pytest.mark.parametrize("reg", [0.01, 5.0])
def test_the_regularized_barycenter_of_two_spikes_has_a_closed_form(xp, reg):
    result = xp.barycenter(SPIKES, LINE, reg, np.array([1.0, 3.0]), "regularized")
    close(result.histogram, softmax(-(0.25 * (BINS - 4) ** 2 + 0.75 * (BINS - 16) ** 2) / reg))


@pytest.mark.parametrize("reg", [0.01, 10.0])
@pytest.mark.parametrize("loss", LOSSES)
def test_signed_weights_extrapolate(xp, loss, reg):
    result = xp.barycenter(np.eye(21)[[8, 12]], LINE, reg, np.array([-1.0, 2.0]), loss)
    expected = np.eye(21)[16] if loss == "sharp" else softmax(-((BINS - 16) ** 2) / reg)
    close(result.histogram, expected, 1e-3)


@pytest.mark.parametrize("kind", ["matrix", "grid", "cloud"])
def test_the_regularized_barycenter_agrees_with_pot(xp, rng, kind):
    points = rng.random((20, 2))
    cost = Grid((4, 5)) if kind == "grid" else PointCloud(points, points)
    inputs, weights = masses(rng, 3, 20), np.array([0.6, 0.3, 0.1])
    theirs = ot.bregman.barycenter(
        inputs.T, dense(cost), 0.02, weights, "sinkhorn_log", numItermax=10**5, stopThr=1e-12
    )
    ours = xp.barycenter(
        inputs, dense(cost) if kind == "matrix" else cost, 0.02, weights, LOSSES[1]
    )
    close(ours.histogram, theirs)
    close(ours.objective, weights @ otsharp.regularized(theirs, inputs, cost, 0.02))


@pytest.mark.parametrize(
    ("loss", "weights"),
    [("sharp", [0.5, 0.3, 0.2]), ("sharp", [0.7, 0.4, -0.1]), ("regularized", [0.7, 0.4, -0.1])],
)
def test_is_as_low_as_a_general_optimiser_gets(backend, rng, loss, weights):
    inputs, cost = masses(rng, 3, 6), dense(PointCloud(rng.random((5, 2)), rng.random((6, 2))))

    def objective(a):
        a = np.maximum(a, 0)
        return weights @ getattr(otsharp, loss)(a / a.sum(), inputs, cost, 0.05, backend="numba")

    simplex = {"bounds": [(0, 1)] * 5, "constraints": {"type": "eq", "fun": lambda a: a.sum() - 1}}
    best = minimize(objective, np.full(5, 0.2), method="SLSQP", tol=1e-10, **simplex)
    result = otsharp.barycenter(inputs, cost, 0.05, weights, loss)
    close(result.objective, objective(result.histogram))
    assert result.converged and result.objective <= best.fun + 1e-6
    assert result.history[-1] == result.objective


@pytest.mark.parametrize("reg", [0.03, 1.0])
def test_inputs_with_wide_gaps(rng, reg):
    """Their plans fall into blocks, which stalls both a rough annealing and a descent."""
    inputs, line = masses(rng, 3, 100, empty=0.9), Grid(100, 1.0)
    assert otsharp.barycenter(inputs, line, reg, loss="regularized").converged
    rival = otsharp.sharp(exact_barycenter(inputs), inputs, line, reg).mean()
    assert otsharp.barycenter(inputs, line, reg).objective < rival * (1 + 2e-4)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_batch_of_weights_equals_a_loop(rng, loss):
    inputs, grid = 5 * masses(rng, 2, 12, empty=0.3).reshape(2, 3, 4), Grid((3, 4))
    weights = np.array([[1.0, 0], [0.3, 0.7], [1.2, -0.2]])
    together = otsharp.barycenter(inputs, grid, 0.1, weights, loss)
    loop = [otsharp.barycenter(inputs, grid, 0.1, row, loss) for row in weights]
    assert together.histogram.shape == (3, 3, 4)
    close(together.histogram.sum((1, 2)), 5)
    close(together.objective, [result.objective for result in loop], 1e-4)


@pytest.mark.parametrize("loss", LOSSES)
def test_one_histogram_a_zero_weight_and_identical_inputs_agree(rng, loss):
    first, second = masses(rng, 2, 8)
    alone = otsharp.barycenter([first], Grid(8), 0.02, loss=loss).objective
    close(otsharp.barycenter([first, second], Grid(8), 0.02, [2, 0], loss).objective, alone)
    close(otsharp.barycenter([first, first], Grid(8), 0.02, loss=loss).objective, alone, 1e-6)


def test_a_start_is_never_made_worse_and_its_empty_bins_can_fill(rng, capsys):
    close(otsharp.barycenter(SPIKES, LINE, 0.1, init=np.eye(21)[0]).histogram, np.eye(21)[10])
    inputs = masses(rng, 3, 21)
    first = otsharp.barycenter(inputs, LINE, 1.0)
    again = otsharp.barycenter(inputs, LINE, 1.0, init=first, progress=True)
    assert again.objective <= first.objective + 1e-9
    assert "objective" in capsys.readouterr().err


@pytest.mark.parametrize("loss", LOSSES)
def test_stopping_short_warns(rng, loss):
    with pytest.warns(otsharp.ConvergenceWarning, match="barycenter did not converge"):
        assert not otsharp.barycenter(
            masses(rng, 3, 21), LINE, 0.5, None, loss, max_iter=2
        ).converged


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"histograms": [[1, 0], [0, 2]]}, r"histograms\[0\] sums to 1 but histograms\[1\] to 2"),
        ({"histograms": [[1, 0], [np.nan, 1]]}, r"histograms\[1, 0\] is NaN"),
        ({"histograms": [1, 0]}, "histograms must be a stack"),
        ({"weights": [1, -1]}, "weights sums to 0"),
        ({"weights": [[1, 1], [1, -2]]}, r"weights\[1\] sums to -1"),
        ({"weights": [1, 1, 1]}, "one weight for each of the 2"),
        ({"weights": [1, np.nan]}, r"weights\[1\] is NaN"),
        ({"init": [1, 0, 0]}, "init has shape"),
        ({"loss": "exact"}, "loss must be one of"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        otsharp.barycenter(**{"histograms": SWAP, "cost": SWAP, "reg": 1.0, **changes})


def test_memory_is_linear_in_the_inputs_and_the_pixels(rng):
    def peak(count, side):
        inputs = masses(rng, count, side * side)
        tracemalloc.start()
        with choose_backend(None, inputs).one_thread():  # or the peak depends on their timing
            otsharp.barycenter(inputs, Grid((side, side)), 0.02, tol=0.05)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(2, 40)
    small = peak(2, 40)
    assert peak(8, 40) < 5 * small and peak(2, 80) < 5 * small


@pytest.mark.parametrize("seed", [*range(12), 116, 2198, 2886, 3098])
def test_a_slice_of_the_stress_problems(seed):
    assert judge_average(draw_average(seed), "numba") == (True, [])


def test_a_debiased_barycenter_does_not_collapse_onto_one_bin():
    case = draw_average(116)
    found = otsharp.barycenter(case.inputs, case.cost, case.reg, case.weights, case.loss, tol=1e-3)
    assert not faults_of(case, found) and found.histogram[2] > 0.8


@pytest.mark.filterwarnings("ignore::otsharp.ConvergenceWarning")
def test_the_history_of_a_descent_is_the_objective_after_each_step_and_falls(rng):
    inputs, grid, start = masses(rng, 3, 49, empty=0.3), Grid((7, 7)), masses(rng, 49)
    found = [otsharp.barycenter(inputs, grid, 0.02, init=start, max_iter=k) for k in range(1, 12)]
    true = np.array([otsharp.sharp(x.histogram, inputs, grid, 0.02).mean() for x in found])
    close(found[-1].history[1:], true, 1e-5)
    assert (np.diff(true) < 1e-7).all() and true[-1] < 0.9 * true[0]


def test_the_history_of_projections_rises_to_the_objective(backend, rng):
    inputs, grid = masses(rng, 3, 49, empty=0.3), Grid((7, 7))
    found = otsharp.barycenter(inputs, grid, 0.02, loss="regularized")
    close(found.history[-1], otsharp.regularized(found.histogram, inputs, grid, 0.02).mean())
    assert (np.diff(found.history) > -1e-13).all() and found.history[0] < found.objective - 1e-4


@pytest.mark.parametrize("loss", ["sharp", "divergence"])
@pytest.mark.parametrize(("dimension", "share"), [(1, 0.05), (2, 0.04), (32, 0.01), (32, 0.15)])
def test_no_worse_than_the_heaviest_input(rng, loss, dimension, share):
    cloud = PointCloud(x := rng.normal(size=(90, dimension)), x)
    inputs, reg = masses(rng, 2, 90, empty=0.7), share * cloud.mean()
    weights = np.array([[1, 0], [0.3, 0.7], [0.97, 0.03]])
    rivals = weights @ otsharp.pairwise(inputs, inputs, cloud, reg, loss).T
    found = otsharp.barycenter(inputs, cloud, reg, weights, loss)
    assert (found.objective <= rivals.min(axis=1) + 1e-5 * cloud.mean()).all()
    close(
        found.objective,
        np.vecdot(weights, otsharp.pairwise(found.histogram, inputs, cloud, reg, loss)),
        1e-4,
    )


@pytest.mark.parametrize("depth", [3, 100, 590])
def test_the_kernel_for_small_barycenters_agrees_with_the_steps(rng, depth):
    cost, stack = 7 + rng.random((21, 13)), masses(rng, 5, 13, empty=0.3)
    weights, notes = rng.dirichlet(np.ones(5), 3), []

    def found(backend):
        reg = np.ptp(cost) / depth
        return otsharp.barycenter(stack, cost, reg, weights, "regularized", backend=backend)

    with _backends.forced(notes.append):
        ours = found("numba")
    names = {name for _, name, _ in notes}  # the deepest is too slow without annealing
    assert "whole-problem kernel" in names and ("steps" in names) == (depth > 500)
    wanted = found("array-api")
    close(ours.histogram, wanted.histogram, 1e-6)
    close(ours.objective, wanted.objective, 1e-9)
    assert ours.converged.all() and (np.diff(ours.history) > -1e-12).all()


@pytest.mark.parametrize("reg", [0.003, 0.05])
@pytest.mark.parametrize("offset", [0.0, 3.0])
def test_the_debiased_kernel_agrees_with_the_steps_and_its_objective(reg, offset):
    line = np.linspace(0, 1, 45)
    stack = np.exp(-((line - [[0.3], [0.5], [0.8]]) ** 2) / 0.02) + 1e-6
    stack, cost = stack / stack.sum(axis=1, keepdims=True), (line[:, None] - line) ** 2 + offset
    weights, notes = np.array([[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]]), []
    with forced(notes.append):
        found = otsharp.barycenter(stack, cost, reg, weights, "divergence", backend="numba")
    assert ("passes", "anderson") not in {note[:2] for note in notes}
    steps = otsharp.barycenter(stack, cost, reg, weights, "divergence", backend="array-api")
    close(found.histogram, steps.histogram, 1e-3)
    for result in found, steps:
        each = otsharp.divergence(result.histogram[:, None], stack, cost, reg)
        close(result.objective, np.vecdot(each, weights), 1e-7)
