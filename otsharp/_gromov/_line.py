"""How far to go from the best plan T towards a trial S, and the objective there.

On the way, with the ``gap`` by which S is better for the linear problem at T,

    objective(t) ≤ objective - t gap + t² curvature        with equality at reg = 0

and the step t minimises that (Frank and Wolfe 1956; Bredies, Lorenz and Maass 2009). Between
distances the curvature is negative, and t is 1.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import namespace, precision, ratio
from .._base.fetcher import fetched
from .._base.types import Array
from ._quadratic import OnMoments
from ._steps import Point, Steps, Trial, dot, entropy

NOISE = 256  # roundings of the objective's terms, within which two values are equal
_NEAR = 1e-6  # of the objective's terms: a gap under it is lost in the linear problems' errors


class Value(NamedTuple):
    """The objective of each item."""

    whole: np.ndarray  # inf at a start that is no feasible plan
    sharp: np.ndarray

    @property
    def penalty(self) -> np.ndarray:
        """reg times the entropy."""
        return self.whole - self.sharp

    def where(self, chosen: np.ndarray, other: "Value") -> "Value":
        return Value(*(np.where(chosen, x, y) for x, y in zip(self, other)))


class Move(NamedTuple):
    point: Point
    value: Value
    length: np.ndarray  # t, which is 0 where the trial is rejected
    noise: np.ndarray  # of the objective


def step_length(gap: np.ndarray, curvature: np.ndarray, reg: float) -> np.ndarray:
    """The bound's minimum. The entropy's own curvature, of about half the gap, shortens it."""
    gap = np.maximum(gap, 0.0)
    return np.minimum(gap / (2 * curvature + (gap if reg else 0.0)), 1.0)


def _evaluated(steps: Steps, best: Point, asked: Point, trial: Trial) -> tuple[Value, np.ndarray]:
    """The objective at the trial, and the slope of its sharp part at the start of the way."""
    point, solved, terms = trial
    numbers = [steps.sharp(point), dot(best.gradient, point.z) - dot(*best)]
    if not steps.reg:
        sharp, slope = fetched(numbers)
        return Value(sharp, sharp), slope
    # The penalty comes from the dual objective, so its error is of second order in the marginals'.
    shift = sum(map(namespace(point.z).vecdot, steps.linear.shares, terms))
    linear = dot(asked.gradient, point.z) + steps.linear.mass[:, 0, 0] * shift
    sharp, slope, penalty = fetched([*numbers, solved.regularized - linear])
    return Value(sharp + penalty, sharp), slope


def _second_order(first: Point, second: Point) -> list[Array]:
    """KL between near plans, and the curvature between them, from differences that lose nothing."""
    gap = first.z - second.z
    return [
        dot(gap, ratio(gap, first.z + second.z)),
        dot(first.gradient - second.gradient, gap) / 2,
    ]


def move(
    steps: Steps,
    best: Point,
    before: Value,
    asked: Point,
    trial: Trial,
    is_plain: np.ndarray,
    scale: np.ndarray,
) -> Move:
    """``trial`` answers the gradient ``asked``: that of ``best`` if ``is_plain``, or else a guess.

    A guess's trial is taken whole, or not at all. ``scale`` is the size of the objective's terms.
    """
    reg, end = steps.reg, trial.point
    after, slope = _evaluated(steps, best, asked, trial)
    noise = NOISE * precision(end.z).eps * (scale + abs(after.sharp) + abs(after.penalty))
    length = 1.0 * (is_plain | (after.whole <= before.whole + noise))
    if isinstance(steps.form, OnMoments):  # where the objective is concave
        return Move(best.toward(end, length), after.where(length > 0, before), length, noise)

    gap, curvature = before.penalty - after.penalty - slope, after.sharp - before.sharp - slope
    if reg:
        divergence, curvature = fetched(_second_order(best, end))
        gap = np.where(gap < _NEAR * scale, reg * divergence, gap)
    convex = is_plain & (curvature > (0 if reg else noise)) & (before.whole < np.inf)
    t = length = np.where(convex, step_length(gap, curvature, reg), length)
    whole = after.whole + (1 - t) * (gap - (1 + t) * curvature)
    after = Value(whole, before.sharp + t * (slope + t * curvature)).where(convex, after)
    point = best.toward(end, t)
    if reg and ((t > 0) & (t < 1)).any():  # a mixture has more entropy than its parts
        mixed, first, second = fetched([entropy(x.z) for x in (point, best, end)])
        after = Value(after.whole - reg * ((1 - t) * first + t * second - mixed), after.sharp)
    return Move(point, after.where(t > 0, before), length, noise)
