"""The timed job, the sharp value and its gradient, as each library does it best.

A runner does its set-up and returns the function to time, which gives the gradient.
"""

import functools
import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

import otsharp

from ..workloads import Workload

TOL = 1e-6  # of the workloads that the peers below are run on
RELEASE = "23d1889"
MAX_ITER = 20_000
Job = Callable[[], Any]


def cholesky_gradient(plan: Any, cost: Any, xp: Any = np, linalg: Any = scipy.linalg) -> Any:
    """The dense solve of Luise et al., on the shorter side, with its last unknown fixed at 0."""
    flipped = plan.shape[0] < plan.shape[1]
    if flipped:
        plan, cost = plan.T, cost.T
    a, weighted = plan.sum(1), plan * cost
    mean_cost = weighted.sum(1) / a
    right = (weighted.sum(0) - mean_cost @ plan)[:-1]
    del weighted
    scaled = plan[:, :-1] / xp.sqrt(a)[:, None]
    scaled[scaled < 1e-150] = 0  # denormals would slow the product several times over
    schur = -(scaled.T @ scaled)
    schur[xp.diag_indices(len(schur))] += plan.sum(0)[:-1]
    lower = xp.linalg.cholesky(schur)
    half = linalg.solve_triangular(lower, right, lower=True, check_finite=False)
    v = linalg.solve_triangular(lower, half, lower=True, trans="T", check_finite=False)
    v = xp.concatenate([v, xp.zeros(1, v.dtype)])
    gradient = v if flipped else mean_cost - plan @ v / a
    return gradient - gradient.mean()


def with_cholesky(
    problem: Workload, find_plan: Callable[..., Any], xp: Any = np, linalg: Any = scipy.linalg
) -> Job:
    """A peer's plan, then the dense solve: pair by pair, on the supports."""
    cost = xp.asarray(problem.dense())
    stacks = [xp.asarray(np.atleast_2d(masses)) for masses in (problem.a, problem.b)]

    costs = cost if cost.ndim > 2 else itertools.repeat(cost)

    def pair(a: Any, b: Any, cost: Any) -> np.ndarray:
        rows, columns = a > 0, b > 0
        part = cost if rows.all() and columns.all() else cost[xp.ix_(rows, columns)]
        gradient = xp.zeros_like(a)
        gradient[rows] = cholesky_gradient(find_plan(a[rows], b[columns], part), part, xp, linalg)
        return gradient if xp is np else gradient.get()

    return lambda: np.array([*map(pair, *stacks, costs)])


def run_otsharp(problem: Workload, backend: str | None = None) -> Job:
    arguments = problem.a, problem.b, problem.cost(), problem.reg
    options = {"wrt": problem.wrt, "tol": problem.tol, "backend": backend}
    return lambda: otsharp.value_and_grad(*arguments, **options)[1]


def run_matrix_route(problem: Workload) -> Job:
    """What a user would write without `PointCloud`: one product for the cost, one for the chain."""
    a, b, (x, y), wrt = problem.a, problem.b, problem.points, problem.wrt.replace("x", "cost")

    def job() -> np.ndarray:
        cost = (-2 * x) @ y.mT
        cost += np.vecdot(x, x)[..., None]
        cost += np.vecdot(y, y)[..., None, :]
        found = otsharp.value_and_grad(a, b, cost, problem.reg, wrt=wrt, tol=problem.tol)[1]
        return found if wrt == "a" else 2 * (found.sum(-1, keepdims=True) * x - found @ y)

    return job


def run_geomloss_loss(problem: Workload, backend: str) -> Job:
    """Its regularized loss and gradient at its defaults: an easier job, with no test to stop by."""
    import geomloss
    import torch

    place = "cuda" if torch.cuda.is_available() else "cpu"
    loss = geomloss.SamplesLoss(blur=(problem.reg / 2) ** 0.5, debias=False, backend=backend)
    tensors = problem.converted(lambda array: torch.tensor(array, device=place))

    def job() -> None:
        x = tensors.points[0].clone().requires_grad_()
        loss(tensors.a, x, tensors.b, tensors.points[1]).backward()
        x.grad.cpu()

    return job


def pot_plan(a: Any, b: Any, cost: Any, reg: float, tol: float = TOL) -> Any:
    import ot

    # POT stops on the 2-norm of one marginal's error; for evenly spread errors this is our tol.
    threshold = tol / len(b) ** 0.5
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ot.sinkhorn(a, b, cost, reg, numItermax=MAX_ITER, stopThr=threshold)


def run_pot(problem: Workload) -> Job:
    return with_cholesky(problem, functools.partial(pot_plan, reg=problem.reg, tol=problem.tol))


def run_regot(problem: Workload, solver: str) -> Job:
    import regot

    def find_plan(a: np.ndarray, b: np.ndarray, cost: np.ndarray) -> np.ndarray:
        options = {"tol": TOL / len(b) ** 0.5, "max_iter": MAX_ITER}
        return getattr(regot, solver)(np.asfortranarray(cost), a, b, problem.reg, **options).plan

    return with_cholesky(problem, find_plan)


def run_ott(problem: Workload) -> Job:
    """Jitted, in kernel mode, with momentum and a symmetric implicit gradient."""
    if problem.a.ndim > 1:
        raise NotImplementedError("One pair at a time.")
    import jax

    jax.config.update("jax_enable_x64", True)
    from ott.geometry import geometry, grid
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear import acceleration, implicit_differentiation, sinkhorn

    implicit = implicit_differentiation.ImplicitDiff(
        symmetric=True,
        precondition_fun=lambda x: x,
        solver_kwargs={} if problem.grid else {"ridge_kernel": 1e-6},
    )
    solver = sinkhorn.Sinkhorn(
        lse_mode=False,
        threshold=TOL,
        max_iterations=MAX_ITER,
        momentum=acceleration.Momentum(start=30),
        implicit_diff=implicit,
    )

    def sharp(a: Any, b: Any, cost: Any) -> Any:
        if problem.grid:
            space = grid.Grid(grid_size=problem.grid, epsilon=problem.reg)
        else:
            space = geometry.Geometry(cost, epsilon=problem.reg)
        return solver(LinearProblem(space, a, b)).primal_cost

    job = jax.jit(jax.value_and_grad(sharp))
    arrays = jax.device_put((problem.a, problem.b, None if problem.grid else problem.dense()))
    return lambda: np.asarray(job(*arrays)[1])


def run_torch(problem: Workload, unrolled: bool = False) -> Job:
    """A forward and a backward pass in PyTorch: ours, or through POT's iterations."""
    import torch

    tensors = problem.converted(torch.from_numpy)

    def job() -> np.ndarray:
        a, b, cost = tensors.a.clone().requires_grad_(), tensors.b, tensors.cost()
        if unrolled:
            (pot_plan(a, b, cost, problem.reg) * cost).sum().backward()
        else:
            otsharp.sharp(a, b, cost, problem.reg, tol=TOL).sum().backward()
        return a.grad.numpy()

    return job


def run_cupy(problem: Workload, backend: str) -> Job:
    import cupy

    job = run_otsharp(problem.converted(cupy.asarray), backend)
    return lambda: job().get()


def run_pot_cupy(problem: Workload) -> Job:
    import cupy
    import cupyx.scipy.linalg

    find_plan = functools.partial(pot_plan, reg=problem.reg)
    return with_cholesky(problem, find_plan, cupy, cupyx.scipy.linalg)


def run_geomloss(problem: Workload) -> Job:
    """Its potentials, on a GPU if PyTorch has one, and then the dense solve on the host."""
    import geomloss
    import torch

    # Its cost is half of ours, and it takes no tolerance: it anneals once.
    blur, place = (problem.reg / 2) ** 0.5, "cuda" if torch.cuda.is_available() else "cpu"
    options = {"scaling": 0.99, "debias": False, "potentials": True, "backend": "tensorized"}
    solver = geomloss.SamplesLoss("sinkhorn", blur=blur, **options)
    on_device = problem.converted(lambda array: torch.tensor(array, device=place))

    def find_plan(a: np.ndarray, b: np.ndarray, cost: np.ndarray) -> np.ndarray:
        found = solver(on_device.a, on_device.points[0], on_device.b, on_device.points[1])
        f, g = (2 * potential.numpy(force=True).ravel() for potential in found)
        return a[:, None] * b * np.exp((f[:, None] + g - cost) / problem.reg)

    return with_cholesky(problem, find_plan)


def run_curegot(problem: Workload) -> Job:
    """By its NumPy interface, and then the dense solve on the device."""
    import cupy
    import cupyx.scipy.linalg
    import curegot

    def find_plan(a: Any, b: Any, cost: Any) -> Any:
        options = {"tol": TOL / len(b) ** 0.5, "max_iter": MAX_ITER, "verbose": 0}
        found = curegot.numpy.sinkhorn_splr(cost.get(), a.get(), b.get(), problem.reg, **options)
        return cupy.asarray(found["plan"])

    return with_cholesky(problem, find_plan, cupy, cupyx.scipy.linalg)


def device_of(runner: str) -> str:
    """What the runner computes on. Ask in its own process."""
    needs = RUNNERS[runner].needs.split()
    if "cupy" in needs:
        from cupy.cuda import runtime

        return runtime.getDeviceProperties(runtime.getDevice())["name"].decode()
    if "ott" in needs:
        import jax

        return "CPU" if jax.default_backend() == "cpu" else jax.devices()[0].device_kind
    if "geomloss" in needs:
        import torch

        return torch.cuda.get_device_name() if torch.cuda.is_available() else "CPU"
    return "CPU"


class Runner(NamedTuple):
    needs: str  # modules
    make: Callable[[Workload], Job]
    environment: Mapping[str, str] = {}
    commit: str | None = None  # of the otsharp to import


RUNNERS = {
    "otsharp": Runner("", run_otsharp),
    "otsharp float32": Runner("", lambda problem: run_otsharp(problem.converted(np.float32))),
    "otsharp 1 thread": Runner("", run_otsharp, {"NUMBA_NUM_THREADS": "1"}),
    "otsharp matrix route": Runner("", run_matrix_route),
    "otsharp 0.3": Runner("", run_otsharp, commit=RELEASE),
    "GeomLoss tensorized": Runner("geomloss", lambda p: run_geomloss_loss(p, "tensorized")),
    "GeomLoss multiscale": Runner("geomloss pykeops", lambda p: run_geomloss_loss(p, "multiscale")),
    "otsharp PyTorch": Runner("torch", run_torch),
    "otsharp cupy": Runner("cupy", lambda problem: run_cupy(problem, "cupy")),
    "otsharp array-api on CuPy": Runner("cupy", lambda problem: run_cupy(problem, "array-api")),
    "POT + Cholesky": Runner("ot", run_pot),
    "POT on CuPy + Cholesky": Runner("ot cupy", run_pot_cupy),
    "cuRegOT SPLR + Cholesky": Runner("curegot cupy", run_curegot),
    "POT autograd": Runner("ot torch", lambda problem: run_torch(problem, unrolled=True)),
    "OTT tuned": Runner("ott", run_ott),
    "GeomLoss + Cholesky": Runner("geomloss", run_geomloss),
    "RegOT L-BFGS + Cholesky": Runner("regot", lambda p: run_regot(p, "sinkhorn_lbfgs_dual")),
    "RegOT SPLR + Cholesky": Runner("regot", lambda problem: run_regot(problem, "sinkhorn_splr")),
}
