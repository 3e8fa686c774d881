"""The entropic losses, and their gradients in the masses and in reg.

The *kl* loss comes from the dual objective, so its error is of second order:

    balanced:      reg · mass · (<a, F> + <b, G> - log mass - 1)
    unbalanced:    Σ over the sides of rho · (that side's mass - the plan's), less reg · the plan's

At the optimum, rho · KL(marginal | masses) is that side's term less <marginal, reg F>, which gives
the sharp loss its penalties. The regularized gradients are the potentials, by the envelope theorem
(Peyré and Cuturi 2019, chapters 4, 9 and 10). The sharp ones are the `Duals`.
"""

import math

from ..._base.arrays import finite_or, namespace, precision, ratio
from ..._base.types import SIDES, Array, Pair, Side
from .._centring import centred
from .._interface import Term
from ._duals import Duals
from ._transport import Transport

_LEAST_LOG, _LEAST_LOG_SINGLE = -708.0, -87.0  # of a normal number


def _mean_log(masses: Array, lightest: float = 0.0) -> Array:
    """``lightest`` is a bound under the masses."""
    xp = namespace(masses)
    logs = xp.log(masses)
    return xp.vecdot(masses, logs if lightest else finite_or(logs, 0.0))


def _entropies(transport: Transport) -> Array:
    """``Σ a log a + Σ b log b``."""
    xp = transport.xp
    a, b = transport.problem.masses
    mean_a, mean_b = _mean_log(a.shares, a.lightest), _mean_log(b.shares, b.lightest)
    if not transport.penalty:
        return transport.mass * (mean_a + mean_b + 2 * transport.log_mass)
    total_a, total_b = transport.totals
    of_a = total_a * (mean_a + finite_or(xp.log(total_a), 0.0))
    return of_a + total_b * (mean_b + finite_or(xp.log(total_b), 0.0))


def loss_of(transport: Transport, term: Term) -> Array:
    mass, reg = transport.mass, transport.reg
    if term == "regularized":
        return loss_of(transport, "kl") + reg * _entropies(transport)
    assert term in ("sharp", "kl")
    if transport.penalty:
        return _unbalanced(transport, transport.penalty.rho, is_sharp=term == "sharp")
    if term == "sharp":
        return mass * transport.unit_cost
    mean_f, mean_g = transport.mean_scalings()
    dual = mean_f + mean_g - transport.log_mass - 1
    return mass * (reg * dual + transport.cost.offset)


def _unbalanced(transport: Transport, prices: Pair[float], is_sharp: bool) -> Array:
    xp, mass, reg, levels = transport.xp, transport.mass, transport.reg, transport.levels
    means = transport.mean_scalings()
    if is_sharp:  # under the marginals that `Transport.unit_cost` has
        fit, lead = transport.fit, transport.leading
        means = Pair(means.on(lead), xp.vecdot(fit.sums.columns, fit.psi)).oriented(lead)
    total = mass * transport.unit_cost if is_sharp else -reg * mass
    for side, rho in zip(SIDES, prices):
        potential = reg * mass * (means.on(side) + levels.shifts.on(side))
        if rho == math.inf:  # whose term tends to this
            total = total if is_sharp else total + potential
            continue
        lost = transport.totals.on(side) * transport.reduction.lost.on(side)
        total = total + rho * (lost - levels.totals.on(side) * xp.expm1(levels.log_ratios.on(side)))
        if is_sharp:
            total = total - potential
    return total


def smooth_in_reg(transport: Transport, term: Term) -> Array:
    """That of the kl loss is ``<T, log(T / a⊗b) - 1>``, whose log is ``F + G - M / reg``."""
    xp, reg, sums = transport.xp, transport.reg, transport.fit.sums
    f, g = transport.solver_scalings
    excess = xp.vecdot(sums.wanted.rows, (sums.excess.rows + sums.shifts.rows) / reg - f)
    excess += xp.vecdot(sums.columns, sums.shifts.columns / reg - g)
    slope = -transport.mass * (excess + transport.excess + 1)
    return slope if term == "kl" else slope + _entropies(transport)


def in_free_masses(transport: Transport, side: Side, rho: float, duals: Duals | None) -> Array:
    """Of an unbalanced problem's sharp loss if there are ``duals``, and else of its kl loss."""
    xp, reg = transport.xp, transport.reg
    kappa = reg / rho
    log_ratio = transport.log_marginal_ratio(side, transport.problem.accuracy.rounding)
    if kappa:
        gradient = -(rho if duals else rho + reg) * xp.expm1(log_ratio)
    else:
        scaling = transport.log_scaling(side) + transport.levels.shifts.on(side)[:, None]
        gradient = reg * finite_or(scaling, 0.0)
    if duals:
        adjoint = finite_or(duals.on(side) - duals.base(side), 0.0)
        gradient = gradient + xp.exp(log_ratio) * adjoint * (1 + kappa)
    # From no mass at all, the plan grows as a power under 1 of this side's mass.
    own, other = transport.totals.oriented(side)
    return xp.where(((own == 0) & (other > 0))[:, None], -math.inf, gradient)


def entropy_gradient(transport: Transport, side: Side, finite: bool) -> Array:
    """What the regularized loss adds to the kl loss's gradient in the masses."""
    xp, problem = transport.xp, transport.problem
    logs = xp.log(problem.masses.on(side).shares)
    if transport.penalty:
        logs = logs + xp.log(transport.totals.on(side))[:, None]
    if finite:
        lowest = _LEAST_LOG if problem.accuracy.rounding.double else _LEAST_LOG_SINGLE
        logs = finite_or(logs, max(precision(logs).lowest, lowest))
    return transport.reg * logs


def anchored(transport: Transport, side: Side, gradient: Array, loss: str, value: Array) -> Array:
    """As `Solved.anchored`. At a bin that can send mass nowhere, the gradient becomes 0."""
    xp, problem = transport.xp, transport.problem
    if transport.penalty:
        return gradient
    if problem.is_centred and not problem.forbids and transport.all_heavy(side):
        return gradient - xp.sum(gradient, axis=1, keepdims=True) * (1 / gradient.shape[1])

    masses, others = transport.masses.oriented(side)
    if problem.is_centred:
        counted = xp.where(masses > 0, gradient, -math.inf) if loss == "regularized" else gradient
        eps = problem.accuracy.rounding.eps
        gradient = centred(gradient, transport.ordinary(side, counted, eps))
    else:
        # The two gradients' means add up to the slope of the loss as both totals grow together.
        # They share it as they would at a large price.
        slope = ratio(value, transport.mass)
        if loss == "regularized":
            slope = slope + transport.reg * (1 + _mean_log(masses) - _mean_log(others))
        elif loss == "kl":
            slope = slope - transport.reg
        gradient = gradient - (xp.vecdot(masses, finite_or(gradient, 0.0)) - slope / 2)[:, None]
    return gradient if loss == "regularized" else finite_or(gradient, 0.0)
