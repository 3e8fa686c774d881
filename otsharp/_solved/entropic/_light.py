"""The bins of an unbalanced plan that are too light for the solver to see.

``tol`` bounds a sum over the bins, so it says nothing of one whose marginal is smaller. The plan
does not depend on such bins, but its logarithm, the potentials and the map do. Their equations are
solved here by Gauss-Seidel sweeps in the log domain, with all other bins held.
"""

import numpy as np

from ..._base.arrays import finite_or, norm1, to_host
from ..._base.types import SIDES, Array, Pair, Side
from ..._costs import oriented
from ._transport import Transport

_SEEN_FROM = 1e3  # times tol: a marginal that the solver gets right to three digits
_LIGHT_SHARE = 1e-2  # the most that a side's light bins hold together
_SWEEPS = 1000  # enough for two light bins that exchange only with each other, up to rho = 200 reg
_SETTLED = 1e-5  # the change in a log-scaling at which the sweeps stop


def light_bins(transport: Transport) -> Pair[Array] | None:
    """Which bins with mass are light. None if no bin is."""
    if not transport.penalty:
        return None

    def on(side: Side) -> Array:
        masses = transport.masses.on(side)
        least = min(_SEEN_FROM * transport.settings.tol, _LIGHT_SHARE / masses.shape[1])
        return (masses > 0) & (transport.marginal(side) < least)

    light = SIDES.map(on)
    return light if any(map(transport.xp.any, light)) else None


def settle_potentials(transport: Transport) -> None:
    """Repeat Sinkhorn's half steps on the light bins until they hold."""
    if transport.has_adopted or (light := light_bins(transport)) is None:
        return
    xp = transport.xp
    logs = {side: transport.log_scaling(side) for side in SIDES}
    for _ in range(_SWEEPS):
        change = 0.0
        for side in SIDES:
            new = transport.half_step(side, logs[side.other])
            moved = xp.where(light.on(side), finite_or(new - logs[side], 0.0), 0.0)
            change = max(change, float(xp.max(xp.abs(moved), axis=(0, 1))))
            logs[side] = logs[side] + moved
        if change <= _SETTLED:
            break
    transport.adopt(SIDES.map(logs.__getitem__))


def handed_on(transport: Transport, side: Side, amounts: Array) -> Array:
    """What the bins of ``side`` get when each bin of the other divides its amount like its mass."""
    cost = oriented(transport.cost, side.other)
    logs = transport.solved_logs(side)
    return cost.reduce(transport.reg, logs, w=amounts[:, None, :]).columns[:, 0, :]


def settle_adjoint(transport: Transport, light: Pair[Array], direct: Pair[Array]) -> Pair[Array]:
    """Solve ``x = direct - handed_on(x) / (1 + kappa)`` on light bins. Elsewhere ``x = direct``.

    These are the adjoint's equations times the marginals, so nothing is divided by one.
    """
    xp = transport.xp
    amounts = dict(zip(SIDES, direct))
    size = norm1(direct.rows) + norm1(direct.columns) + transport.fit.operator.limits.tiny
    for _ in range(_SWEEPS):
        change = 0.0 * size
        for side in SIDES:
            got = handed_on(transport, side, amounts[side.other]) / (1 + transport.kappa.on(side))
            new = direct.on(side) - xp.where(light.on(side), got, 0.0)
            change = change + norm1(new - amounts[side])
            amounts[side] = new
        if (error := to_host(change / size)).max() <= transport.settings.tol:
            break
    transport.adjoint_error = np.maximum(transport.adjoint_error, error)
    return SIDES.map(amounts.__getitem__)
