"""The losses of a solved chunk, and their gradients in the masses and in reg.

"kl" is the regularized loss without the entropies of the masses, which cancel in the divergence.
"""

import math
from typing import Literal, TypeAlias

from ..._base import SIDES, Array, Loss, Pair, Side, finite_or, precision
from ..batch._chunk import Chunk
from ..solved._centring import centred

Term: TypeAlias = Literal["sharp", "regularized", "kl"]


def _entropies(chunk: Chunk) -> Array:
    """``Σ a log a + Σ b log b``."""
    xp = chunk.transport.xp
    total = 0.0
    for shares, mass in zip(chunk.transport.task.masses, chunk.totals):
        level = finite_or(xp.log(mass), 0.0)
        total = total + mass * (xp.vecdot(shares, finite_or(xp.log(shares), 0.0)) + level)
    return total


def _information(chunk: Chunk) -> Array:
    """``<T, log(T / a⊗b)>`` over the plan's mass."""
    transport, xp, sums = chunk.transport, chunk.transport.xp, chunk.transport.solved.sums
    rows, columns = transport.solver_scalings
    reg = transport.reg
    excess = xp.vecdot(sums.wanted.rows, (sums.excess.rows + sums.shifts.rows) / reg - rows)
    excess += xp.vecdot(sums.columns, sums.shifts.columns / reg - columns)
    return -excess - (transport.levels.excess if chunk.problem.penalty else xp.log(chunk.mass))


def value(chunk: Chunk, loss: Term) -> Array:
    transport, mass, xp, reg = chunk.transport, chunk.mass, chunk.transport.xp, chunk.reg
    if loss == "sharp" and not chunk.problem.penalty:
        return mass * transport.sharp
    if not (penalty := chunk.problem.penalty):
        kl = mass * (
            reg * (sum(transport.mean_scalings()) - xp.log(mass) - 1) + transport.cost.offset
        )
        return kl if loss == "kl" else kl + reg * _entropies(chunk)
    levels = transport.levels
    total = mass * transport.sharp if loss == "sharp" else -reg * mass
    means = transport.mean_scalings()
    if loss == "sharp":  # under the marginals that `Transport.sharp` has
        _, psi, sums, *_ = transport.solved
        means = Pair(means.on(transport.leading), xp.vecdot(sums.columns, psi)).oriented(
            transport.leading
        )
    for side in SIDES:
        rho = penalty.rho.on(side)
        potential = reg * mass * (means.on(side) + levels.shifts.on(side))
        if rho == math.inf:
            total = total if loss == "sharp" else total + potential
            continue
        # rho times the mass that this side gives up.
        kept = levels.totals.on(side)
        lost = chunk.totals.on(side) * transport.lost.on(side)
        total = total + rho * (lost - kept * xp.expm1(levels.log_ratios.on(side)))
        total = total - potential if loss == "sharp" else total
    return total + reg * _entropies(chunk) if loss == "regularized" else total


def in_reg(chunk: Chunk, loss: Term) -> Array:
    if loss == "sharp":
        return chunk.mass * chunk.duals.in_reg()
    kl = chunk.mass * (_information(chunk) - 1)
    return kl if loss == "kl" else kl + _entropies(chunk)


def in_masses(chunk: Chunk, side: Side, loss: Term, finite: bool = False) -> Array:
    """For a balanced problem, only up to a constant, and not finite where a bin can send nowhere.

    With ``finite``, the -inf that "regularized" has at an empty bin gives way to its value at the
    least normal mass, since autograd would multiply it by 0.
    """
    transport = chunk.transport
    xp = chunk.transport.xp
    reg, rounding = (chunk.reg, chunk.problem.rounding)
    if not (penalty := chunk.problem.penalty):
        gradient = chunk.duals.on(side) if loss == "sharp" else reg * transport.log_scaling(side)
    else:
        rho = penalty.rho.on(side)
        kappa = transport.kappa.on(side)
        kept = transport.kept(side, rounding)
        if kappa:
            gradient = -(rho if loss == "sharp" else rho + reg) * xp.expm1(kept)
        else:
            gradient = reg * finite_or(
                transport.log_scaling(side) + transport.levels.shifts.on(side)[:, None], 0.0
            )
        if loss == "sharp":
            own = finite_or(chunk.duals.on(side) - chunk.duals.base(side), 0.0)
            gradient = gradient + xp.exp(kept) * own * (1 + kappa)
        # From no mass at all, the plan grows as a power under 1 of this side's mass.
        alone = (chunk.totals.on(side) == 0) & (chunk.totals.on(side.other) > 0)
        gradient = xp.where(alone[:, None], -math.inf, gradient)
    if loss != "regularized":
        return gradient
    logs = xp.log(transport.task.masses.on(side))
    logs = logs + xp.log(chunk.totals.on(side))[:, None] if penalty else logs
    lowest = max(precision(logs).lowest, -708.0 if rounding.double else -87.0)
    return gradient + reg * (finite_or(logs, lowest) if finite else logs)


def anchored(chunk: Chunk, side: Side, gradient: Array, loss: Loss, loss_value: Array) -> Array:
    """Give a balanced gradient its constant. ``loss_value`` is the loss."""
    transport, xp, problem = chunk.transport, chunk.transport.xp, chunk.problem
    if problem.penalty:
        return gradient
    masses = transport.masses.on(side)
    if problem.rho is not None:
        # By homogeneity the two gradients' means add up to the loss. Share it as a large rho does.
        share = loss_value / chunk.mass
        if loss == "regularized":
            own, other = (
                xp.vecdot(x, finite_or(xp.log(x), 0.0)) for x in transport.masses.oriented(side)
            )
            share = share + chunk.reg * (1 + own - other)
        moved = gradient - (xp.vecdot(masses, finite_or(gradient, 0.0)) - share / 2)[:, None]
    else:
        counted = xp.where(masses > 0, gradient, -math.inf) if loss == "regularized" else gradient
        moved = centred(gradient, transport.ordinary(side, counted, problem.rounding.eps))
    return moved if loss == "regularized" else finite_or(moved, 0.0)
