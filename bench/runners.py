"""The timed job, the sharp value and its gradient in ``a``, as each library does it best.

A runner does its set-up and returns the function to time, which gives the gradient.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

import otsharp

from .workloads import Workload

TOL = 1e-6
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


def with_cholesky(problem: Workload, find_plan: Callable[..., np.ndarray]) -> Job:
    """A peer's plan, then the dense solve: pair by pair, on the supports."""
    cost = problem.dense()

    def pair(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        rows, columns = a > 0, b > 0
        part = cost if rows.all() and columns.all() else cost[np.ix_(rows, columns)]
        gradient = np.zeros_like(a)
        gradient[rows] = cholesky_gradient(find_plan(a[rows], b[columns], part), part)
        return gradient

    return lambda: np.array([*map(pair, np.atleast_2d(problem.a), np.atleast_2d(problem.b))])


def run_otsharp(problem: Workload, backend: str | None = None, tol: float = TOL) -> Job:
    arguments = problem.a, problem.b, problem.cost(), problem.reg
    return lambda: otsharp.value_and_grad(*arguments, tol=tol, backend=backend)[1]


def run_otsharp_single(problem: Workload) -> Job:
    return run_otsharp(problem.converted(np.float32))


def pot_plan(a: Any, b: Any, cost: Any, reg: float, method: str = "sinkhorn") -> Any:
    import ot

    # POT stops on the 2-norm of one marginal's error; for evenly spread errors this is TOL in ours.
    threshold = TOL / len(b) ** 0.5
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ot.sinkhorn(a, b, cost, reg, method, numItermax=MAX_ITER, stopThr=threshold)


def run_pot(problem: Workload) -> Job:
    return with_cholesky(problem, functools.partial(pot_plan, reg=problem.reg))


def run_regot(problem: Workload, solver: str) -> Job:
    import regot

    def find_plan(a: np.ndarray, b: np.ndarray, cost: np.ndarray) -> np.ndarray:
        options = {"tol": TOL / len(b) ** 0.5, "max_iter": MAX_ITER}
        return getattr(regot, solver)(np.asfortranarray(cost), a, b, problem.reg, **options).plan

    return with_cholesky(problem, find_plan)


def run_ott(problem: Workload) -> Job:
    """Jitted, in kernel mode, with momentum and a symmetric implicit gradient."""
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


# name: (the module that it needs, its runner)
RUNNERS: dict[str, tuple[str, Callable[[Workload], Job]]] = {
    "otsharp": ("otsharp", run_otsharp),
    "otsharp float32": ("otsharp", run_otsharp_single),
    "otsharp 1 thread": ("otsharp", run_otsharp),
    "otsharp PyTorch": ("torch", run_torch),
    "POT + Cholesky": ("ot", run_pot),
    "POT autograd": ("torch", functools.partial(run_torch, unrolled=True)),
    "OTT tuned": ("ott", run_ott),
    "RegOT L-BFGS + Cholesky": (
        "regot",
        functools.partial(run_regot, solver="sinkhorn_lbfgs_dual"),
    ),
    "RegOT SPLR + Cholesky": ("regot", functools.partial(run_regot, solver="sinkhorn_splr")),
}
