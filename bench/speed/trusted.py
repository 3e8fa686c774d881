"""Gradients to judge the runners by.

NumPy rebuilds the plan from otsharp's potentials and checks its marginals. Only one such plan
exists, so nothing rests on otsharp being right. SciPy solves the linear system.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.distance import cdist

import otsharp

from ..workloads import Workload, grid_nodes, unit_mass
from . import runners

_DIRECT_ENTRIES, _DENSE_ENTRIES = 2e7, 1.5e8


def _require_marginals(plan, a: np.ndarray, b: np.ndarray) -> None:
    if not abs(plan.sum(1) - a).sum() + abs(plan.sum(0) - b).sum() < 1e-8:
        raise RuntimeError("The plan cannot be trusted.")


def _iterative(problem: Workload) -> np.ndarray:
    a, b, reg, grid = problem.a, problem.b, problem.reg, problem.grid
    x, y = problem.points or [grid_nodes(grid, 1 / (np.array(grid) - 1))] * 2
    found, parts = otsharp.solve(a, b, problem.cost(), reg, tol=1e-9), []
    kept = np.asarray if len(x) * len(y) <= _DENSE_ENTRIES else sparse.csr_array
    for rows in np.array_split(np.arange(len(x)), len(x) * len(y) // 2**22 + 1):
        cost = cdist(x[rows], y, "sqeuclidean")
        logs = (found.f[rows, None] + found.g - cost) / reg
        plan = np.exp(logs, out=np.zeros_like(logs), where=logs > -50)
        parts.append((kept(plan), kept(plan * cost)))
    plan, costed = map(np.vstack if kept is np.asarray else sparse.vstack, zip(*parts))
    del parts
    _require_marginals(plan, a, b)
    a, b, mean = plan.sum(1), plan.sum(0), costed.sum(1) / plan.sum(1)
    schur = LinearOperator((len(b),) * 2, lambda v: b * v - (plan @ v / a) @ plan, dtype=float)
    right = costed.sum(0) - mean @ plan
    v, failed = cg(schur, right - b * right.sum(), rtol=1e-9, M=sparse.diags_array(1 / b))
    if failed:
        raise RuntimeError("The linear solve cannot be trusted.")
    u = mean - plan @ v / a
    if problem.wrt == "a":
        return u
    y = np.column_stack([y, np.ones(len(y))])
    pulled = (plan @ y) * (1 + u[:, None] / reg) + (plan @ (v[:, None] * y) - costed @ y) / reg
    return 2 * (pulled[:, -1:] * x - pulled[:, :-1])


def gradient(problem: Workload) -> np.ndarray:
    problem = problem.converted(np.float64)
    entries = problem.a.shape[-1] * problem.b.shape[-1]
    if problem.matrix is None and (problem.wrt == "x" or entries > _DIRECT_ENTRIES):
        return _iterative(replace(problem, a=unit_mass(problem.a), b=unit_mass(problem.b)))

    def certified_plan(a: np.ndarray, b: np.ndarray, cost: np.ndarray) -> np.ndarray:
        found = otsharp.solve(a, b, cost, problem.reg, tol=1e-10)
        plan = np.exp(np.maximum((found.f[:, None] + found.g - cost) / problem.reg, -600))
        _require_marginals(plan, a, b)
        return plan

    return runners.with_cholesky(problem, certified_plan)()
