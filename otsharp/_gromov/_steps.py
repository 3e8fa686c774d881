"""One step: solve the linear problem on a gradient, and evaluate the objective at its plan."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import finite_or, from_host, namespace, norm1, take
from .._base.types import Array, Pair
from .._graph import constant, joined
from .._solved import Start
from . import _vertices
from ._linear import Linear, LinearSolution, plus
from ._quadratic import OnMoments, OnPlan, Quadratic, gradient_at


def flat(values: Array) -> Array:
    return namespace(values).reshape(values, (values.shape[0], -1))


def dot(first: Array, second: Array) -> Array:
    return namespace(first).vecdot(flat(first), flat(second))


class Point(NamedTuple):
    """Both are linear in the plan, so they can be mixed alike."""

    z: Array
    gradient: Array

    def take(self, items: np.ndarray) -> "Point":
        return Point(*(take(x, items) for x in self))

    def toward(self, other: "Point", steps: np.ndarray) -> "Point":
        if (steps == 1).all() or not steps.any():
            return other if steps.any() else self
        share = from_host(steps, self.z)[:, None, None]
        return Point(*(x * (1 - share) + y * share for x, y in zip(self, other)))


class Trial(NamedTuple):
    point: Point
    solved: LinearSolution
    terms: Pair[Array]  # in one index: the linear cost that was solved, less the gradient


class Steps(NamedTuple):
    form: Quadratic
    linear: Linear

    @property
    def reg(self) -> float:
        return self.linear.reg

    def take(self, items: np.ndarray) -> "Steps":
        return Steps(self.form.take(items), self.linear.take(items))

    def at(self, z: Array) -> Point:
        return Point(z, gradient_at(self.form, constant(z)).value)

    def of_plan(self, plan: Array) -> Point:
        if isinstance(self.form, OnPlan):
            return self.at(plan)
        rows, columns = self.form.features.map(lambda x: x.value)
        return self.at(rows.mT @ (plan @ columns))

    def product(self) -> Point:
        """At the product plan, whose moments are 0, and whose gradient needs no matrix product."""
        form, mass = self.form, self.linear.mass
        if isinstance(form, OnMoments):
            return self.at(0.0 * mass * form.weights.value)
        a, b = self.linear.shares.map(lambda x: constant(x[:, :, None]))
        x, y = form.within
        sides = (joined(own.times(z), own.times(z, True), 2).value for own, z in ((x, a), (y, b)))
        gradient = (next(sides) * (-2 * form.alpha * mass)) @ next(sides).mT
        z = a.value * (b.value.mT * mass)
        return Point(z, gradient if form.linear is None else gradient + form.linear.value)

    def sharp(self, point: Point) -> Array:
        form, found = self.form, dot(*point)
        found = found if form.linear is None else found + dot(form.linear.value, point.z)
        return form.constant.value[:, 0, 0] + found / 2

    def size(self, gradient: Array) -> Array:
        """The root mean square of a linear cost, or of a change in it."""
        xp, (a, b) = namespace(gradient), self.linear.shares
        if isinstance(self.form, OnPlan):
            return xp.sqrt(dot(gradient, gradient) / (a.shape[1] * b.shape[1]))
        features = (x.value for x in self.form.features)
        first, second = ((x * y[:, :, None]).mT @ x for x, y in zip(features, (a, b)))
        return xp.sqrt(xp.abs(dot(first @ gradient, gradient @ second)))

    def distance(self, first: Point, second: Point) -> Array:
        """Between two plans, in L1 and over their mass.

        Of moments it is a bound, by Pinsker's inequality, on the step that would come next.
        """
        xp, mass, gap = namespace(first.z), self.linear.mass[:, 0, 0], first.z - second.z
        if isinstance(self.form, OnPlan):
            return norm1(flat(gap)) / mass
        energy = dot(first.gradient - second.gradient, gap)
        return xp.sqrt(xp.abs(energy) / (self.reg * mass))

    def trial(self, gradient: Array, tol: float, warm: Start | None, last: Point) -> Trial:
        """``warm`` has potentials for the gradient itself. ``last`` is any earlier point."""
        form, shares, xp = self.form, self.linear.shares, namespace(gradient)
        if isinstance(form, OnMoments):
            points = form.clouds(constant(gradient), shares).map(lambda x: x.value)
            cost, terms = xp.concat(points, axis=1), points.map(lambda x: xp.vecdot(x, x))
        else:
            cost, terms = gradient, shares.map(lambda x: 0.0 * x)
            if (
                not self.linear.problem.accuracy.rounding.double
            ):  # so that its digits are the range's
                cost, terms = (
                    cost - cost[:, :1, :1],
                    Pair(terms.rows - cost[:, :1, 0], terms.columns),
                )
        warm = warm and plus(warm, terms)
        return self.on(cost, isinstance(form, OnMoments), tol, warm, last)._replace(terms=terms)

    def on(
        self, cost: Array, is_cloud: bool, tol: float, warm: Start | None, last: Point | None
    ) -> Trial:
        """At the plan for any linear cost."""
        form, zeros = self.form, self.linear.shares.map(lambda x: 0.0 * x)
        if isinstance(form, OnPlan):
            solved = self.linear.solve(cost, is_cloud, tol, warm)
            plan = solved.plan()
            if not self.reg and _vertices.is_quicker(form, plan):
                return Trial(Point(plan, _vertices.gradient(form, plan, last)), solved, zeros)
            return Trial(self.at(plan), solved, zeros)
        rows, columns = form.features.map(lambda x: x.value)
        columns = namespace(cost).broadcast_to(columns, (cost.shape[0], *columns.shape[1:]))
        solved = self.linear.solve(cost, is_cloud, tol, warm)
        return Trial(self.at(rows.mT @ solved.apply(columns)), solved, zeros)


def entropy(plan: Array) -> Array:
    """``Σ T (log T - 1)``."""
    return dot(plan, finite_or(namespace(plan).log(plan), 0.0) - 1)
