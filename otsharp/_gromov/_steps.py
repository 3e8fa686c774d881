"""One step: solve the linear problem on a gradient, and evaluate the objective at its plan.

The linear cost that is solved may differ from the gradient by *terms* ``u_i + v_j`` in one index.
Those change the potentials and the value, but not the plan.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import finite_or, from_host, namespace, norm1, take
from .._base.types import Array, Pair
from .._graph import constant, joined
from .._solved import Start
from . import _vertices
from ._linear import LinearProblems, LinearSolution, shift_potentials
from ._quadratic import OnMoments, OnPlan, Quadratic, gradient_at


def flat(values: Array) -> Array:
    return namespace(values).reshape(values, (values.shape[0], -1))


def dot(first: Array, second: Array) -> Array:
    return namespace(first).vecdot(flat(first), flat(second))


class Iterate(NamedTuple):
    """z and the gradient there. Both are affine in the plan, so they can be mixed alike."""

    z: Array
    gradient: Array

    def take(self, items: np.ndarray) -> "Iterate":
        return Iterate(take(self.z, items), take(self.gradient, items))

    def towards(self, other: "Iterate", lengths: np.ndarray) -> "Iterate":
        """Each item goes its own share of the way."""
        if not lengths.any():
            return self
        if (lengths == 1).all():
            return other
        share = from_host(lengths, self.z)[:, None, None]
        return Iterate(
            z=self.z * (1 - share) + other.z * share,
            gradient=self.gradient * (1 - share) + other.gradient * share,
        )


class Trial(NamedTuple):
    """The answer to one linear problem."""

    iterate: Iterate  # at its plan
    solution: LinearSolution
    terms: Pair[Array]  # in one index: the linear cost that was solved, less the gradient


class Stepper(NamedTuple):
    """An objective and its linear problems, for the same items."""

    form: Quadratic
    linear: LinearProblems

    @property
    def reg(self) -> float:
        return self.linear.reg

    def take(self, items: np.ndarray) -> "Stepper":
        return Stepper(self.form.take(items), self.linear.take(items))

    def at(self, z: Array) -> Iterate:
        return Iterate(z, gradient_at(self.form, constant(z)).value)

    def at_plan(self, plan: Array) -> Iterate:
        if isinstance(self.form, OnPlan):
            return self.at(plan)
        rows, columns = self.form.features.map(lambda x: x.value)
        return self.at(rows.mT @ (plan @ columns))

    def at_product_plan(self) -> Iterate:
        """Its moments are 0, and its gradient needs no matrix product."""
        form, mass = self.form, self.linear.mass
        if isinstance(form, OnMoments):
            return self.at(0.0 * mass * form.weights.value)
        a, b = self.linear.shares.map(lambda x: constant(x[:, :, None]))
        x, y = form.within
        left = joined(x.times(a), x.times(a, flipped=True), 2).value
        right = joined(y.times(b), y.times(b, flipped=True), 2).value
        gradient = (left * (-2 * form.alpha * mass)) @ right.mT
        if form.linear is not None:
            gradient = gradient + form.linear.value
        return Iterate(z=a.value * (b.value.mT * mass), gradient=gradient)

    def sharp(self, iterate: Iterate) -> Array:
        """``constant + <gradient + linear, z> / 2``."""
        form = self.form
        twice = dot(iterate.z, iterate.gradient)
        if form.linear is not None:
            twice = twice + dot(form.linear.value, iterate.z)
        return form.constant.value[:, 0, 0] + twice / 2

    def size(self, gradient: Array) -> Array:
        """The root mean square of a linear cost, or of a change in it."""
        xp = namespace(gradient)
        a, b = self.linear.shares
        if isinstance(self.form, OnPlan):
            return xp.sqrt(dot(gradient, gradient) / (a.shape[1] * b.shape[1]))
        features = (x.value for x in self.form.features)
        first, second = ((x * y[:, :, None]).mT @ x for x, y in zip(features, (a, b)))
        return xp.sqrt(xp.abs(dot(first @ gradient, gradient @ second)))

    def distance(self, first: Iterate, second: Iterate) -> Array:
        """Between two plans, in L1 and over their mass.

        Of moments it is a bound, by Pinsker's inequality, on the step that would come next.
        """
        xp = namespace(first.z)
        mass = self.linear.mass[:, 0, 0]
        gap = first.z - second.z
        if isinstance(self.form, OnPlan):
            return norm1(flat(gap)) / mass
        energy = dot(first.gradient - second.gradient, gap)
        return xp.sqrt(xp.abs(energy) / (self.reg * mass))

    def solve_on_gradient(
        self, gradient: Array, tol: float, warm: Start | None, last: Iterate
    ) -> Trial:
        """``warm`` has potentials for the gradient itself. ``last`` is any earlier iterate."""
        form, shares, xp = self.form, self.linear.shares, namespace(gradient)
        if isinstance(form, OnMoments):
            points = form.clouds(constant(gradient), shares).map(lambda x: x.value)
            cost = xp.concat(points, axis=1)
            terms = points.map(lambda x: xp.vecdot(x, x))
        else:
            cost = gradient
            terms = shares.map(lambda x: 0.0 * x)
            if not self.linear.problem.accuracy.rounding.double:
                # Single precision must spend its digits on the cost's range, not on its offset.
                cost = gradient - gradient[:, :1, :1]
                terms = Pair(terms.rows - gradient[:, :1, 0], terms.columns)
        if warm is not None:
            warm = shift_potentials(warm, terms)
        is_cloud = isinstance(form, OnMoments)
        trial = self.solve_on_cost(cost, is_cloud=is_cloud, tol=tol, warm=warm, last=last)
        return trial._replace(terms=terms)

    def solve_on_cost(
        self,
        cost: Array,
        *,
        is_cloud: bool,
        tol: float,
        warm: Start | None = None,
        last: Iterate | None = None,
    ) -> Trial:
        """On any linear cost, in the form that `linear_cost` takes."""
        form = self.form
        solution = self.linear.solve(cost, is_cloud, tol, warm)
        if isinstance(form, OnMoments):
            rows, columns = form.features.map(lambda x: x.value)
            columns = namespace(cost).broadcast_to(columns, (cost.shape[0], *columns.shape[1:]))
            iterate = self.at(rows.mT @ solution.apply(columns))
        else:
            plan = solution.plan()
            if not self.reg and _vertices.is_quicker(form, plan):
                iterate = Iterate(plan, _vertices.gradient(form, plan, last))
            else:
                iterate = self.at(plan)
        return Trial(iterate, solution, terms=self.linear.shares.map(lambda x: 0.0 * x))


def entropy(plan: Array) -> Array:
    """``Σ T (log T - 1)``."""
    return dot(plan, finite_or(namespace(plan).log(plan), 0.0) - 1)
