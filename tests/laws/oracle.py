"""The textbook's answers to a small problem, by Sinkhorn's iteration and POT's simplex."""

from typing import NamedTuple

import numpy as np
import ot
from scipy.special import rel_entr, xlogy

from .problems import dense

_FORBIDDEN = 1e3  # for POT, which takes no inf. The problems' costs are near 1


class Optimum(NamedTuple):
    plan: np.ndarray
    sharp: float
    regularized: float


def cost_of(plan, matrix):
    assert not plan[np.isinf(matrix)].any()
    return np.sum(plan * np.where(np.isinf(matrix), 0, matrix))


def divergence_of(first, second):
    return np.sum(rel_entr(first, second) - first + second)


def entropy_of(plan):
    return np.sum(xlogy(plan, plan) - plan)


def _sinkhorn(a, b, matrix, reg, prices):
    """The plan is ``a u K v b``, and a side with a price takes a shorter step."""
    kernel = np.exp(-matrix / reg)
    first, second = (1 / (1 + reg / price) for price in prices)
    u, v = np.ones(len(a)), np.ones(len(b))
    for _ in range(20_000):
        before = v
        for _ in range(10):
            u = (kernel @ (b * v)) ** -first
            v = ((a * u) @ kernel) ** -second
        if np.abs(v / before - 1).max() < 1e-14:
            break
    return (a * u)[:, None] * kernel * (b * v)


def optimum(a, b, matrix, reg, prices=None, mass=None):
    if mass is not None:
        bordered = np.pad(matrix, (0, 1))
        bordered[-1, -1] = np.inf
        found = optimum(np.append(a, b.sum() - mass), np.append(b, a.sum() - mass), bordered, reg)
        return found._replace(plan=found.plan[:-1, :-1])
    if prices is None:
        b = b * (a.sum() / b.sum())
    if not reg:
        plan = ot.emd(a, b, np.minimum(matrix, _FORBIDDEN))
        return Optimum(plan, *[cost_of(plan, matrix)] * 2)
    plan = _sinkhorn(a, b, matrix, reg, prices or (np.inf, np.inf))
    sharp = cost_of(plan, matrix)
    if prices is None:
        return Optimum(plan, sharp, sharp + reg * entropy_of(plan))
    for price, marginal, masses in zip(prices, (plan.sum(1), plan.sum(0)), (a, b)):
        sharp += price * divergence_of(marginal, masses) if price < np.inf else 0
    constant = np.sum(xlogy(a, a)) + np.sum(xlogy(b, b)) - a.sum() * b.sum()
    return Optimum(plan, sharp, sharp + reg * (divergence_of(plan, np.outer(a, b)) + constant))


def optimum_of(problem, change=0.0):
    """``change`` is added to the cost."""
    options = problem.reg, problem.prices, problem.arrays.get("mass")
    return optimum(problem.a, problem.b, dense(problem.described) + change, *options)


def loss_of(problem, loss, change=0.0):
    found = optimum_of(problem, change)
    if loss != "divergence":
        return getattr(found, loss)
    sides = [problem.having(b=problem.a), problem.having(a=problem.b)]
    if not problem.one_space:
        sides = [sides[0].having(y=problem.x), sides[1].having(x=problem.y)]
    return found.regularized - sum(optimum_of(x, change).regularized for x in sides) / 2
