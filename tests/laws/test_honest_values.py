"""A value is its definition, evaluated on the returned plan and the given inputs."""

from functools import cached_property, partial

import numpy as np
from hypothesis import strategies as st

import otsharp

from . import oracle
from .problems import COLUMNS, GRIDS, ROWS, dense, nodes_of
from .running import assert_close, law
from .table import LOSSES, SAMPLES

STEP = 1e-5


class Truth:
    """Each method checks what a field with that meaning returned."""

    def __init__(self, case, problem, results, rng):
        self.problem, self.results, self.rng = problem, results, rng
        self.accuracy = case.operation.accuracy

    def equal(self, found, wanted, accuracy=None):
        assert_close("it", found, wanted, accuracy or self.accuracy)

    @cached_property
    def matrix(self):
        return dense(self.problem.described)

    @cached_property
    def optimum(self):
        return oracle.optimum_of(self.problem)

    def loss(self, loss, found):
        self.equal(found, oracle.loss_of(self.problem, loss))

    def feasible(self, plan, mass=None):
        assert (plan >= 0).all()
        for marginal, masses in (plan.sum(1), self.problem.a), (plan.sum(0), self.problem.b):
            self.equal(marginal if mass is None else np.maximum(marginal, masses), masses, 1e-9)
        self.equal(plan.sum(), mass or self.problem.a.sum(), 1e-9)

    def plan(self, found):
        if not self.problem.exact:
            return self.equal(found, self.optimum.plan)
        self.feasible(found, self.problem.arrays.get("mass"))
        self.equal(oracle.cost_of(found, self.matrix), self.optimum.sharp, 1e-13)
        assert np.count_nonzero(found) < sum(found.shape)

    def log_plan(self, found):
        listed = np.isfinite(self.matrix)
        self.equal(np.exp(found[listed]), self.results["plan"][listed])

    def potentials(self, _):
        problem, plan = self.problem, self.results["plan"]
        slack = self.matrix - self.results["f"][:, None] - self.results["g"]
        if problem.exact:
            assert slack.min() > -1e-13
            self.equal(slack[plan > 0], 0 * plan[plan > 0], 1e-13)
        else:
            self.equal(np.exp(-slack / problem.reg), plan)
        if problem.balanced:
            sides = (problem.a, self.results["f"]), (problem.b, self.results["g"])
            self.equal(*(masses[masses > 0] @ x[masses > 0] for masses, x in sides))

    def marginal_error(self, found):
        assert 0 <= found <= self.problem.settings["tol"]
        if self.problem.balanced:
            plan, a, b = self.results["plan"], self.problem.a, self.problem.b
            error = np.abs(plan.sum(1) - a).sum() + np.abs(plan.sum(0) - b).sum()
            self.equal(found, error / a.sum(), 1e-12)

    def apply(self, found):
        self.equal(found, self.results["plan"] @ self.problem.column_values)

    def apply_transposed(self, found):
        self.equal(found, self.results["plan"].T @ self.problem.row_values)

    def map(self, found):
        problem = self.problem
        cost = problem.described
        y = nodes_of(cost) if problem.kind in GRIDS else problem.y
        logits = self.results["g"] - dense(otsharp.PointCloud(problem.new_x, y, cost.metric))
        logits[:, problem.b == 0] = -np.inf
        logits -= logits.max(axis=1, keepdims=True)
        if problem.exact:  # where any of the cheapest will do
            distances = np.abs(found[:, None] - y).sum(axis=2)
            return self.equal(np.where(logits > -1e-12, distances, 1).min(axis=1), 0 * found[:, 0])
        weights = np.exp(logits / problem.reg)
        self.equal(found, weights @ y / weights.sum(axis=1, keepdims=True))

    def sample(self, counts):
        assert counts.sum() == SAMPLES
        assert not counts[self.results["plan"] == 0].any()

    def direction(self, wrt):
        problem = self.problem
        if wrt == "cost":
            direction = self.rng.normal(size=self.matrix.shape)
            return direction + direction.T if problem.one_space else direction
        direction = self.rng.normal(size=problem.arrays[wrt].shape)
        if wrt in ("a", "b"):
            masses = problem.arrays[wrt]
            mean = masses @ direction / masses.sum() if problem.balanced else 0
            return masses * (direction - mean)
        return direction

    def moved(self, loss, wrt, change):
        if wrt == "cost":
            return oracle.loss_of(self.problem, loss, change)
        moved = self.problem.having(**{wrt: self.problem.arrays[wrt] + change})
        return oracle.loss_of(moved, loss)

    def gradient(self, loss, wrt, found):
        """Between the slopes on either side, which differ only at a kink."""
        direction = self.direction(wrt)
        before, here, after = (self.moved(loss, wrt, t * direction) for t in (-STEP, 0, STEP))
        slope = np.sum(np.where(direction == 0, 0, found) * direction)
        kink = abs(after - 2 * here + before) / (2 * STEP) if self.problem.exact else 0
        assert abs(slope - (after - before) / (2 * STEP)) < 1e-6 * max(abs(slope), 1) + kink
        if wrt in ("a", "b") and self.problem.balanced:
            self.equal(found[np.isfinite(found)].sum(), 0.0)

    def hvp(self, found):
        step = 1e-7 if self.problem.exact else 1e-4
        first, second = step * self.direction("a"), step * self.problem.direction
        corners = ((i, j) for i in (-1, 1) for j in (-1, 1))
        mixed = sum(i * j * self.moved("sharp", "a", i * first + j * second) for i, j in corners)
        wanted = 0.0 if self.problem.exact else mixed / (4 * step**2)
        self.equal(found @ first / step, wanted, 1e-4)

    def pairwise(self, found):
        problem = self.problem
        pairs = ([problem.having(a=a, b=b) for b in problem.B] for a in problem.A)
        self.equal(found, [[oracle.loss_of(x, "sharp") for x in row] for row in pairs])

    def sliced(self, found):
        problem, values = self.problem, []
        for direction in problem.projections:
            unit = direction[:, None] / np.linalg.norm(direction)
            values.append(
                oracle.loss_of(problem.having(x=problem.x @ unit, y=problem.y @ unit), "sharp")
            )
        self.equal(found, np.mean(values), 1e-13)

    def quadratic_sharp(self, found):
        plan, (x, y) = self.results["plan"], map(dense, self.problem.within)
        gaps = x[:, None, :, None] - y[None, :, None, :]
        wanted = np.einsum("ijkl,ij,kl", gaps**2, plan, plan)
        if "cost" in self.problem.arrays:
            wanted = (wanted + np.sum(plan * self.problem.cost)) / 2
        self.equal(found, wanted, 1e-8)

    def quadratic_regularized(self, found):
        entropy = self.problem.reg * oracle.entropy_of(self.results["plan"])
        self.equal(found, self.results["sharp"] + entropy, 1e-8)

    def linear_plan(self, found):
        """It is optimal for the objective's gradient, which is what makes the plan stationary."""
        problem, plan, (x, y) = self.problem, self.results["plan"], map(dense, self.problem.within)
        gradient = -2 * (x @ plan @ y.T + x.T @ plan @ y)
        if "cost" in problem.arrays:
            gradient = (gradient + problem.cost) / 2
        gradient -= gradient.min(axis=1, keepdims=True)
        best = oracle.optimum(problem.a, problem.b, gradient, 0)
        self.feasible(found)
        if problem.exact:
            return self.equal(np.sum(plan * gradient), best.sharp, 1e-3)
        self.equal(found, plan)
        live = plan > 0
        logs = np.log(plan, out=np.zeros(plan.shape), where=live) + gradient / problem.reg
        logs = logs[np.ix_(live.any(axis=1), live.any(axis=0))]
        self.equal(logs - logs[:1] - logs[:, :1] + logs[0, 0], 0 * logs, 1e-4)

    def mean_loss(self, loss, histogram):
        pairs = (self.problem.having(a=histogram, b=b) for b in self.problem.B)
        return self.problem.weights @ [oracle.loss_of(x, loss) for x in pairs]

    def barycenter_objective(self, loss, found):
        """And no small move from the histogram lowers it."""
        histogram = self.results["histogram"]
        self.equal(found, self.mean_loss(loss, histogram))
        other = self.rng.dirichlet(np.ones(len(histogram))) * histogram.sum()
        assert self.mean_loss(loss, 0.99 * histogram + 0.01 * other) > found - 1e-5

    def cloud_objective(self, loss, found):
        problem, points = self.problem, self.results["points"]
        equal = np.full(len(points), 1 / len(points))
        clouds = (problem.x, problem.a), (problem.y, problem.b)
        pairs = (problem.having(a=equal, x=points, b=b / b.sum(), y=y) for y, b in clouds)
        self.equal(found, problem.weights @ [oracle.loss_of(x, loss) for x in pairs], 1e-5)

    def histogram(self, found, total):
        assert (found >= 0).all()
        self.equal(found.sum(), total, 1e-9)

    def score(self, found):
        assert -self.matrix[np.isfinite(self.matrix)].max() < found <= -self.matrix.min()

    def history(self, found):
        self.equal(found, self.results.get("objective", self.results.get("regularized")), 1e-12)

    def require(self, holds):
        assert holds


DEFINITIONS = {
    **{loss: lambda truth, x, loss=loss: truth.loss(loss, x) for loss in LOSSES},
    **{
        f"{loss} in {wrt}": lambda truth, x, loss=loss, wrt=wrt: truth.gradient(loss, wrt, x)
        for loss in LOSSES
        for wrt in ("a", "b", "cost", "x", "y")
    },
    **{f"mean {x}": lambda truth, y, x=x: truth.barycenter_objective(x, y) for x in LOSSES},
    **{f"mean {x} of clouds": lambda truth, y, x=x: truth.cloud_objective(x, y) for x in LOSSES},
    "plan": Truth.plan,
    "log_plan": Truth.log_plan,
    "f": Truth.potentials,
    "g": Truth.potentials,
    "marginal_error": Truth.marginal_error,
    "apply": Truth.apply,
    "apply transposed": Truth.apply_transposed,
    "map": Truth.map,
    "sample": Truth.sample,
    "hvp": Truth.hvp,
    "pairwise": Truth.pairwise,
    "sliced": Truth.sliced,
    "exact lower": lambda truth, x: truth.require(0 <= truth.optimum.sharp - x < 1e-5),
    "exact upper": lambda truth, x: truth.require(0 <= x - truth.optimum.sharp < 1e-5),
    "exact value": lambda truth, x: truth.equal(x, truth.optimum.sharp),
    "near the exact value": lambda truth, x: truth.equal(x, truth.optimum.sharp, 1e-4),
    "quadratic sharp": Truth.quadratic_sharp,
    "quadratic regularized": Truth.quadratic_regularized,
    "quadratic plan": Truth.feasible,
    "linear plan": Truth.linear_plan,
    "histogram": lambda truth, x: truth.histogram(x, truth.problem.B[0].sum()),
    "prediction": partial(Truth.histogram, total=1.0),
    "score": Truth.score,
    "points": lambda truth, x: truth.require(x.shape == truth.problem.new_x.shape),
    "mean": lambda truth, x: truth.equal(x, truth.matrix[np.isfinite(truth.matrix)].mean(), 1e-13),
    "history": Truth.history,
    "converged": lambda truth, x: truth.require(x == 1),
    "n_iter": lambda truth, x: truth.require(x >= 0 and x % 1 == 0),
    "stats": lambda truth, routes: truth.require(routes > 0),
}


@law("honest values")
def test_each_field_is_its_definition(case, draw):
    problem = draw.problem(empty=draw(st.booleans(), "an empty bin"))
    results = case.run(problem, draw.route())
    truth = Truth(case, problem, results, draw.rng)
    for field in case.fields:
        try:
            DEFINITIONS[field.meaning](truth, results[field.name])
        except AssertionError as error:
            error.add_note(f"The field is {field.name}: {results[field.name]}")
            raise


def flows_of(case):
    return [x for x in case.fields if x.meaning == "plan" and case.variant.startswith("exact")]


@law("whole flows", flows_of)
def test_whole_masses_give_whole_flows(case, draw):
    heavy = draw.one_of([1, 1000, 10**6, 10**9], "one heavy bin")
    problem = case.problem(draw.rng, *(8 * size for size in draw.sizes()))
    a, b = (np.ceil(draw.rng.random(problem.sizes[side]) * 3) for side in (ROWS, COLUMNS))
    a[0] += heavy
    if problem.balanced:
        b[-1] += max(a.sum() - b.sum(), 0)
        a[-1] += b.sum() - a.sum()
    else:
        problem = problem.having(mass=float(min(a.sum(), b.sum()) - draw(st.integers(0, 3))))
    if problem.kind == "sparse":
        problem = problem.replace(allowed=problem.allowed | True)
    for plan in case.run(problem.having(a=a, b=b), draw.route(), flows_of(case)).values():
        assert (plan == plan.round()).all()
        assert (plan.sum(1) <= a).all() and (plan.sum(0) <= b).all()
        assert plan.sum() == problem.arrays.get("mass", a.sum())
