"""`Solution.stats` says what ran."""

import pickle

import numpy as np
import pytest

import otsharp
from bench import ablation, workloads
from otsharp._backends import forced

from ..helpers import SMALL, close, masses


def test_a_small_problem_and_a_pickle():
    solution = otsharp.solve(*SMALL, 0.5, backend="numba")
    assert repr(solution.stats) == (
        "Stats(backend: numba; route: whole-problem kernel; start: cold; "
        f"passes: whole-problem kernel {solution.n_iter})"
    )
    solution.stats.passes.clear()
    assert pickle.loads(pickle.dumps(solution)).stats == solution.stats and solution.stats.passes


@pytest.mark.parametrize("reg", [0.1, 1e-3, 1e-6])
def test_the_methods_passes_add_up(backend, reg):
    case = workloads.matrix(0, 90, 2, reg)
    solution = otsharp.solve(case.a, case.b, case.matrix, reg)
    passes = [x for name, x in solution.stats.passes.items() if not name.startswith("of which")]
    assert sum(passes) == solution.n_iter and solution.stats.backend == (backend,)
    assert otsharp.solve(case.a, case.b, case.matrix, reg, init=solution).stats.start == ("warm",)


def test_the_start_and_the_preconditioner_of_an_image(rng):
    a, b = masses(rng, 2, 96 * 96)
    stats = otsharp.solve(a, b, otsharp.Grid((96, 96), 1.0), 1.0, tol=1e-5).stats
    assert "coarser grid" in stats.start and "grid blocks" in stats.preconditioners
    assert stats.route == ("fused steps",) and set(stats.passes) == {"anderson", "newton"}


def test_under_autograd():
    torch, jax = pytest.importorskip("torch"), pytest.importorskip("jax")
    cost = torch.tensor(SMALL[2], requires_grad=True)
    assert otsharp.solve(*SMALL[:2], cost, 0.5).stats == otsharp.solve(*SMALL, 0.5).stats
    assert repr(jax.jit(lambda M: otsharp.solve(*SMALL[:2], M, 0.5))(SMALL[2]).stats) == "Stats()"


@pytest.mark.parametrize("name", ablation.SWITCHES)
def test_the_answer_is_the_same_without_any_one_route(rng, name):
    cloud = otsharp.PointCloud(*rng.random((2, 60, 2)))
    wanted = otsharp.value_and_grad(None, None, cloud, 8e-3)
    with forced(whole_up_to=0, sort_from=0, merge_from=8), ablation.SWITCHES[name][1]():
        close(np.r_[otsharp.value_and_grad(None, None, cloud, 8e-3)], np.r_[wanted], 1e-6)
