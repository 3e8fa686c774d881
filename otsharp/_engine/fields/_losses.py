"""The losses of a solved chunk, and their gradients in the masses and in reg.

The *kl* loss is the regularized one less reg times the masses' own Σ a log a + Σ b log b, which
cancel in the divergence. It comes from the dual objective, so its error is of second order:

    balanced:      reg · mass · (<a, F> + <b, G> - log mass - 1)
    unbalanced:    Σ over the sides of rho · (that side's mass - the plan's), less reg · the plan's

At the optimum, rho · KL(marginal | masses) is that side's term less <marginal, reg F>, which gives
the sharp loss its penalties. The regularized gradients are the potentials, by the envelope theorem
(Peyré and Cuturi 2019, chapters 4, 9 and 10). The sharp ones are the `Duals`.
"""

import math
from typing import Literal, TypeAlias

from ..._base.arrays import finite_or, namespace, precision, ratio
from ..._base.types import SIDES, Array, Loss, Pair, Side
from ..batch._chunk import Chunk
from ..solved._centring import centred

Term: TypeAlias = Literal["sharp", "regularized", "kl"]


def _mean_log(masses: Array) -> Array:
    xp = namespace(masses)
    return xp.vecdot(masses, finite_or(xp.log(masses), 0.0))


def _entropies(chunk: Chunk) -> Array:
    """``Σ a log a + Σ b log b``."""
    sides = zip(chunk.task.masses, chunk.totals)
    return sum(mass * (_mean_log(x) + finite_or(chunk.xp.log(mass), 0.0)) for x, mass in sides)


def value(chunk: Chunk, loss: Term) -> Array:
    transport, mass, xp, reg = chunk.transport, chunk.mass, chunk.xp, chunk.reg
    if loss == "regularized":
        return value(chunk, "kl") + reg * _entropies(chunk)
    if not (penalty := chunk.problem.penalty):
        if loss == "sharp":
            return mass * transport.sharp
        dual = sum(transport.mean_scalings()) - finite_or(xp.log(mass), 0.0) - 1
        return mass * (reg * dual + transport.cost.offset)
    levels, lead, means = transport.levels, transport.leading, transport.mean_scalings()
    if loss == "sharp":  # under the marginals that `Transport.sharp` has
        solved = transport.solved
        means = Pair(means.on(lead), xp.vecdot(solved.sums.columns, solved.psi)).oriented(lead)
    total = mass * transport.sharp if loss == "sharp" else -reg * mass
    for side, rho in zip(SIDES, penalty.rho):
        potential = reg * mass * (means.on(side) + levels.shifts.on(side))
        if rho == math.inf:  # whose term tends to this
            total = total if loss == "sharp" else total + potential
            continue
        lost = chunk.totals.on(side) * transport.lost.on(side)
        total = total + rho * (lost - levels.totals.on(side) * xp.expm1(levels.log_ratios.on(side)))
        total = total - potential if loss == "sharp" else total
    return total


def in_reg(chunk: Chunk, loss: Term) -> Array:
    """That of the kl loss is ``<T, log(T / a⊗b) - 1>``, and the logarithm is ``-W / reg``."""
    if loss == "sharp":
        return chunk.mass * chunk.duals.in_reg(chunk.fixed_cost)
    xp, reg, sums = chunk.xp, chunk.reg, chunk.transport.solved.sums
    f, g = chunk.transport.solver_scalings
    excess = xp.vecdot(sums.wanted.rows, (sums.excess.rows + sums.shifts.rows) / reg - f)
    excess += xp.vecdot(sums.columns, sums.shifts.columns / reg - g)
    found = -chunk.mass * (excess + chunk.excess + 1)
    return found if loss == "kl" else found + _entropies(chunk)


def _in_free_masses(chunk: Chunk, side: Side, loss: Term, rho: float) -> Array:
    """Of an unbalanced problem, without the masses' entropy."""
    transport, xp, kappa = chunk.transport, chunk.xp, chunk.reg / rho
    kept = transport.kept(side, chunk.problem.rounding)
    if kappa:
        gradient = -(rho if loss == "sharp" else rho + chunk.reg) * xp.expm1(kept)
    else:
        scaling = transport.log_scaling(side) + transport.levels.shifts.on(side)[:, None]
        gradient = chunk.reg * finite_or(scaling, 0.0)
    if loss == "sharp":
        adjoint = finite_or(chunk.duals.on(side) - chunk.duals.base(side), 0.0)
        gradient = gradient + xp.exp(kept) * adjoint * (1 + kappa)
    # From no mass at all, the plan grows as a power under 1 of this side's mass.
    alone = (chunk.totals.on(side) == 0) & (chunk.totals.on(side.other) > 0)
    return xp.where(alone[:, None], -math.inf, gradient)


def in_masses(chunk: Chunk, side: Side, loss: Term, finite: bool = False) -> Array:
    """For a balanced problem, only up to a constant, and not finite where a bin can send nowhere.

    With ``finite``, the -inf that "regularized" has at an empty bin gives way to its value at the
    least normal mass, since autograd would multiply it by 0.
    """
    if penalty := chunk.problem.penalty:
        gradient = _in_free_masses(chunk, side, loss, penalty.rho.on(side))
    else:
        sharp = loss == "sharp"
        gradient = chunk.duals.on(side) if sharp else chunk.reg * chunk.transport.log_scaling(side)
    if loss != "regularized":
        return gradient
    logs = chunk.xp.log(chunk.task.masses.on(side))
    logs = logs + chunk.xp.log(chunk.totals.on(side))[:, None] if penalty else logs
    lowest = max(precision(logs).lowest, -708.0 if chunk.problem.rounding.double else -87.0)
    return gradient + chunk.reg * (finite_or(logs, lowest) if finite else logs)


def anchored(chunk: Chunk, side: Side, gradient: Array, loss: Loss, loss_value: Array) -> Array:
    """Give a balanced gradient its constant."""
    transport, xp, problem = chunk.transport, chunk.xp, chunk.problem
    if problem.penalty:
        return gradient
    masses, others = transport.masses.oriented(side)
    if problem.rho is None and problem.costs.forbids is None and transport.all_heavy(side):
        return gradient - xp.sum(gradient, axis=1, keepdims=True) * (1 / gradient.shape[1])
    if problem.rho is not None:
        # By homogeneity the two gradients' means add up to the loss. Share it as a large rho does.
        share = ratio(loss_value, chunk.mass)
        if loss == "regularized":
            share = share + chunk.reg * (1 + _mean_log(masses) - _mean_log(others))
        moved = gradient - (xp.vecdot(masses, finite_or(gradient, 0.0)) - share / 2)[:, None]
    else:
        counted = xp.where(masses > 0, gradient, -math.inf) if loss == "regularized" else gradient
        moved = centred(gradient, transport.ordinary(side, counted, problem.rounding.eps))
    return moved if loss == "regularized" else finite_or(moved, 0.0)
