import pickle

import numpy as np
import ot
import pytest

import otsharp

from ..helpers import KINDS, ROOT, close, problem


def test_is_immutable(rng):
    solution = otsharp.solve(*problem(rng), 0.1)
    with pytest.raises(AttributeError, match="immutable"):
        solution.sharp = 0
    with pytest.raises(ValueError, match="read-only"):
        solution.plan[0, 0] = 0


def test_later_changes_to_the_inputs_give_no_wrong_answer(rng):
    a, b, cost = problem(rng)
    solution, expected = otsharp.solve(a, b, cost, 0.1), otsharp.plan(a, b, cost, 0.1)
    a[:] = a[::-1].copy()
    close(solution.plan, expected)
    cost *= 2
    with pytest.raises(ValueError, match="changed in place"):
        solution.grad()


def test_a_warm_start_saves_passes(xp, rng):
    a, b, cost = problem(rng, 30, 30, empty=0.2)
    first = xp.solve(a, b, cost, 0.01)
    assert xp.solve(a, b, cost, 0.01, init=first).n_iter <= 2 < first.n_iter
    filled = 0.999 * a + 0.001 / 30
    cold, warm = (xp.solve(filled, b, cost, 0.01, init=init) for init in (None, first))
    assert warm.n_iter < cold.n_iter
    close(warm.sharp, cold.sharp)


def test_a_poor_warm_start_does_no_harm(xp, rng):
    a, b, cost = problem(rng, 12, 12)
    far = xp.solve(b, a, 1e4 * rng.random((12, 12)), 10.0)
    close(xp.sharp(a, b, cost, 0.01, init=far), otsharp.sharp(a, b, cost, 0.01))
    with pytest.raises(ValueError, match="init solves a problem of shape"):
        xp.sharp(None, None, cost[:3], 0.01, init=far)


@pytest.mark.parametrize("kind", KINDS)
def test_pickles(backend, rng, kind):
    solution = otsharp.solve(*problem(rng, kind=kind), 0.1)
    stored = pickle.dumps(solution)
    assert b"otsharp._" not in stored
    close(pickle.loads(stored).grad(), solution.grad())


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_what_was_stored_in_format_1_opens():
    solution, cloud, middle, model = pickle.loads(
        (ROOT / "tests/stored/format1.pickle").read_bytes()
    )
    close(solution.grad(), [-1.3149159, -0.2883079, 1.6032238])
    close(otsharp.sharp(None, None, cloud, 0.1), 5)
    close(middle.histogram, [0, 1, 0])
    close(model.predict([[0.5]]), [[0, 1, 0]])


def test_what_was_stored_in_format_2_opens():
    stored = pickle.loads((ROOT / "tests/stored/format2.pickle").read_bytes())
    plan = ot.sinkhorn_unbalanced(
        [0.2, 0.3, 0.5], [1.2, 0.4], [[0, 2], [1, 1], [3, 0.0]], 0.5, (1, 2)
    )
    close(stored["unbalanced"].plan, plan, 1e-5)
    assert stored["labelled"]._record.labels["a"]["rows"][1] == ["p", "q", "r"]
    close(stored["labelled"].grad(), [-1.3149159, -0.2883079, 1.6032238])
    assert stored["cloud"].memory == 1 << 20
    close(otsharp.sharp(None, None, stored["cloud"], 0.1), 7)
    close(otsharp.sharp([1, 0, 0], [0, 0, 1], stored["grid"], 0.1), 25)
    close(np.sort(stored["points"].points.ravel()), [2, 4], 1e-3)
    assert stored["exact"].lower <= 0.6 <= stored["exact"].upper
    close(stored["exact"].solution.sharp, 0.6, 1e-3)
    close(stored["model"].predict([[0.5]]), [[0, 1, 0]])


def test_a_device_without_float64(rng):
    strict = pytest.importorskip("array_api_strict")
    a, b, cost = problem(rng, 20, 30)
    device = strict.Device("no_float64")
    arrays = (strict.asarray(x.astype(np.float32), device=device) for x in (a, b, cost))
    value, gradient = otsharp.value_and_grad(*arrays, 0.05)
    expected, wanted = otsharp.value_and_grad(a, b, cost, 0.05)
    assert gradient.device == device
    close(float(value), expected, 1e-5)
    close([float(gradient[k]) for k in range(20)], wanted, 1e-4)
