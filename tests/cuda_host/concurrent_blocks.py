"""Run each kernel whose blocks share tickets or add by atomics.

Arguments name the only .cu files to build.
"""

import sys
from unittest import mock

import cupy
import numpy as np
from emulation import counts, state
from scipy import sparse

import otsharp
from otsharp._backends import _reference
from otsharp._policy import Policy
from otsharp_kernels.cuda import coarse, grids, placed, primitives, source, steps, sweeps


def main():
    rng = np.random.default_rng(0)
    source._FILES = sys.argv[1:] or source._FILES
    for attributes in state.attributes:
        attributes[16] = 32  # multiprocessors, so that there are blocks for three levels of tickets

    for card, dtype, shape in [
        (0, "d", (1, 300, 40)),
        (0, "f", (2, 100, 40)),
        (1, "f", (1, 100, 40)),
        (0, "d", (1, 34, 4100)),
        (0, "f", (1, 34, 4100)),
        (1, "f", (1, 34, 4100)),
    ]:
        given = rng.random(shape).astype(dtype), rng.random(shape[::2]), rng.random(shape[:2])
        with cupy.cuda.Device(card):
            found = [x.get() for x in primitives.product(*map(cupy.asarray, given), -1)]
        for got, wanted in zip(found, _reference.product(np.float64(given[0]), *given[1:], -1)):
            np.testing.assert_allclose(got, wanted, 1e-11)

    factors, v = [np.ones((side, side)) for side in (17, 8)], cupy.asarray(np.ones((1, 17 * 8)))
    columns = grids.separable([*map(cupy.asarray, factors)], (v, v), (v, v))(v, v, -1)[1]
    np.testing.assert_allclose(columns.get(), 1.0)

    places = (cupy.asarray(x.astype("i")) for x in (np.arange(136), np.tile(np.arange(136), 17)))
    piece = sweeps.Stored(cupy.asarray(np.ones((17, 8, 136)))), *places
    np.testing.assert_allclose(placed.placed([piece], (136, 136), True)(v, v, -1)[1].get(), 1.0)

    step = coarse.coarse_solver(sparse.eye_array(136), np.ones((1, 136)), 0)(np.full((1, 136), 2.0))
    np.testing.assert_allclose(step(v).get(), 0.25)
    # With no kernel, S is the marginal. The preconditioned system has two eigenvalues.
    marginal = cupy.asarray(np.tile([1.0, 2.0], (1, 68)))
    run = steps.ConjugateGradients(v, marginal, v, cupy.asarray(np.zeros(1)), step)
    for _ in range(2):
        run.step(cupy.asarray(np.zeros((1, 136))))
    np.testing.assert_allclose(run.found().get(), 1 / marginal.get())

    steps._SLICE, cost = 8, rng.random((60, 50))
    with mock.patch.object(Policy, "takes_whole", return_value=False):
        value = otsharp.sharp(None, None, cost, 0.2, tol=1e-6, backend="cupy")
    np.testing.assert_allclose(
        value, otsharp.sharp(None, None, cost, 0.2, backend="array-api"), 1e-5
    )
    assert counts["ascend"] and counts["separable_sweep"]
    print("All agree.")


if __name__ == "__main__":
    main()
