"""How far to go from the best plan T towards a trial S, and the objective there.

On the way, with the ``gap`` by which S is better for the linear problem at T,

    objective(t) ≤ objective - t gap + t² curvature        with equality at reg = 0

Where the curvature is not positive, as between Euclidean distances or their squares, t is 1. Else

    t = gap / (2 curvature)              at reg = 0, which minimises that (Frank and Wolfe 1956)
    t = gap / (2 curvature + gap)        a safer step with entropy, where gap = reg KL(T‖S)

but no more than 1. The bound with entropy is that of Bredies, Lorenz and Maass (2009).
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import namespace, precision, ratio
from .._base.fetcher import fetched
from .._base.types import Array
from ._quadratic import OnMoments
from ._steps import Iterate, Stepper, Trial, dot, entropy

NOISE = 256  # roundings of the objective's terms, within which two values are equal
_LEAST_GAP = 1e-6  # of the objective's terms: a gap under it is lost in the linear problems' errors


class Value(NamedTuple):
    """The objective of each item."""

    total: np.ndarray  # inf at a start that is no feasible plan
    sharp: np.ndarray

    @property
    def penalty(self) -> np.ndarray:
        """reg times the entropy."""
        return self.total - self.sharp

    def where(self, chosen: np.ndarray, other: "Value") -> "Value":
        return Value(
            total=np.where(chosen, self.total, other.total),
            sharp=np.where(chosen, self.sharp, other.sharp),
        )


class Move(NamedTuple):
    iterate: Iterate
    value: Value
    length: np.ndarray  # t, which is 0 where the trial is rejected
    noise: np.ndarray  # of the objective


def step_length(gap: np.ndarray, curvature: np.ndarray, reg: float) -> np.ndarray:
    """The bound's minimum, shortened with entropy, whose own curvature the bound leaves out."""
    gap = np.maximum(gap, 0.0)
    return np.minimum(gap / (2 * curvature + (gap if reg else 0.0)), 1.0)


def _value_and_slope(
    stepper: Stepper, best: Iterate, query: Iterate, trial: Trial
) -> tuple[Value, np.ndarray]:
    """The objective at the trial, and the slope of its sharp part at the start of the way."""
    end = trial.iterate
    sharp = stepper.sharp(end)
    slope = dot(best.gradient, end.z) - dot(best.z, best.gradient)
    if not stepper.reg:
        sharp, slope = fetched([sharp, slope])
        return Value(total=sharp, sharp=sharp), slope
    # The penalty comes from the dual objective, so its error is of second order in the marginals'.
    xp, shares, terms = namespace(end.z), stepper.linear.shares, trial.terms
    shift = xp.vecdot(shares.rows, terms.rows) + xp.vecdot(shares.columns, terms.columns)
    linear_cost = dot(query.gradient, end.z) + stepper.linear.mass[:, 0, 0] * shift
    sharp, slope, penalty = fetched([sharp, slope, trial.solution.regularized - linear_cost])
    return Value(total=sharp + penalty, sharp=sharp), slope


def _second_order(first: Iterate, second: Iterate) -> list[Array]:
    """KL between near plans, and the curvature between them, from differences that lose nothing."""
    change = first.z - second.z
    return [
        dot(change, ratio(change, first.z + second.z)),
        dot(first.gradient - second.gradient, change) / 2,
    ]


def line_search(
    stepper: Stepper,
    *,
    best: Iterate,
    before: Value,
    query: Iterate,
    trial: Trial,
    is_plain: np.ndarray,
    scale: np.ndarray,
) -> Move:
    """``trial`` answers the gradient of ``query``, which is ``best`` if ``is_plain``, or a guess.

    A guess's trial is taken whole, or not at all. ``scale`` is the size of the objective's terms.
    """
    reg, end = stepper.reg, trial.iterate
    after, slope = _value_and_slope(stepper, best, query, trial)
    noise = NOISE * precision(end.z).eps * (scale + abs(after.sharp) + abs(after.penalty))
    t = np.where(is_plain | (after.total <= before.total + noise), 1.0, 0.0)
    if isinstance(stepper.form, OnMoments):  # where the objective is concave
        value = after.where(t > 0, before)
        return Move(iterate=best.towards(end, t), value=value, length=t, noise=noise)

    gap = before.penalty - after.penalty - slope
    if reg:  # near the end, differences of the values have no digits left
        divergence, curvature = fetched(_second_order(best, end))
        gap = np.where(gap < _LEAST_GAP * scale, reg * divergence, gap)
    else:
        curvature = after.sharp - before.sharp - slope
    is_convex = is_plain & (curvature > (0 if reg else noise)) & (before.total < np.inf)
    t = np.where(is_convex, step_length(gap, curvature, reg), t)
    on_the_way = Value(  # the bound, written from its end at t = 1
        total=after.total + (1 - t) * (gap - (1 + t) * curvature),
        sharp=before.sharp + t * (slope + t * curvature),
    )
    value = on_the_way.where(is_convex, after)
    iterate = best.towards(end, t)
    if reg and ((t > 0) & (t < 1)).any():  # a mixture has more entropy than its parts
        mixture, first, second = fetched([entropy(x.z) for x in (iterate, best, end)])
        excess = (1 - t) * first + t * second - mixture
        value = Value(total=value.total - reg * excess, sharp=value.sharp)
    return Move(iterate=iterate, value=value.where(t > 0, before), length=t, noise=noise)
