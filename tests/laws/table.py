"""Every public operation: the costs and variants that it takes, its fields, and its refusals.

A new function or field must be listed here, and then every law runs on it. Where a law makes no
sense for it, ``exempt`` says why.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from operator import attrgetter

import array_api_compat as compat

import otsharp

from .problems import CLOUDS, COLUMNS, GRIDS, KINDS, REG, ROWS, TABLES, VARIANTS

PAIRS = ROWS, COLUMNS
WITH_POINTS = (*CLOUDS, "function")
EXACT = "exact", "exact partial"
PARTIAL = "partial", "exact partial"
ENTROPIC = tuple(x for x in VARIANTS if x not in EXACT)
SAMPLES = 40


def other_than(*names):
    return tuple(x for x in KINDS if x not in names)


@dataclass(frozen=True)
class Refusal:
    message: str  # a pattern
    kinds: tuple = KINDS
    variants: tuple = VARIANTS
    error: type = ValueError

    def covers(self, kind, variant):
        return kind in self.kinds and variant in self.variants


@dataclass(frozen=True)
class Field:
    """One result of an operation."""

    name: str  # its first word is the attribute, if the result has several
    meaning: str  # the textbook's quantity: a key of test_honest_values.DEFINITIONS
    axes: tuple = ()
    read: Callable | None = None  # from the result and the problem. By default, the attribute
    cost_power: int | None = 0  # it scales as reg and the cost to this power, or None
    mass_power: int | None = 0  # and as the masses
    at_empty_bins: float | None = None  # unless that depends on their costs
    centred: bool = False  # whether a balanced problem fixes it only up to a constant
    varies_with_ties: bool = False  # whether it is not unique where exact plans tie
    mirror: str | None = None  # the field that it becomes when the sides are swapped
    derivatives: int = 0  # the orders, up to 2, that autograd gives
    exact_derivatives: int | None = None  # if at reg = 0 it has fewer
    of_the_method: bool = False  # whether it tells how the answer was found, which may vary
    refusals: tuple = ()
    exempt: dict = field(default_factory=dict)  # the reason, by the law's name

    def of(self, result, problem):
        return self.read(result, problem) if self.read else attrgetter(self.name)(result)


@dataclass(frozen=True)
class Operation:
    name: str  # its first word is the public name
    call: Callable  # of a Problem
    fields: list
    inputs: tuple = ("a", "b")  # the arrays that it reads, beside those of its cost
    kinds: tuple = KINDS  # which include those that it refuses
    variants: tuple = VARIANTS
    result: type | None = None
    symmetric: bool = False  # whether it needs a symmetric matrix
    within: bool = False  # whether its costs are those within each side
    unbatched: tuple = ()  # the arrays that take no batch axes
    sides: tuple = PAIRS  # whose bins have given masses
    accuracy: float = 1e-6  # to which two runs agree, at the `tol` below
    tol: float = 1e-10
    finest_tol: float = 1e-13  # that it can reach, for finite differences
    reg: float = REG
    refusals: tuple = ()
    exempt: dict = field(default_factory=dict)

    def arrays(self, kind):
        """The names of all that it reads."""
        if self.within:
            own = {"matrix": ("within_x", "within_y"), "sparse": ("cost", "within_y")}
            cost = ("within_y",) if kind in GRIDS else own.get(kind, ("x", "y"))
        else:
            cost = () if kind in GRIDS else ("cost",) if kind in TABLES else ("x", "y")
        return *self.inputs, *cost, "reg", "mass", "price"


def itself(result, problem):
    return result


def value(name, meaning=None, **changes):
    """A loss, which the regularized one's entropy keeps from scaling with the masses."""
    meaning = meaning or name
    mass_power = None if "regularized" in meaning else 1
    usual = {"cost_power": 1, "mass_power": mass_power, "mirror": name, "derivatives": 2}
    return Field(name, meaning, **usual | changes)


def plan(name, meaning="plan", **changes):
    usual = {"axes": PAIRS, "mass_power": 1, "at_empty_bins": 0.0, "varies_with_ties": True}
    return Field(name, meaning, **usual | {"mirror": name, "derivatives": 2} | changes)


def diagnostic(name, **changes):
    return Field(name, name, of_the_method=True, **changes)


CONVERGED = Field("converged", "converged", mirror="converged")
ONE_PRICE = Refusal("takes one value of unbalanced", variants=("one side held",))


def gradients(prefix, loss, gradient_in):
    """In each argument. ``gradient_in`` takes the result, the problem and ``wrt``."""

    def field_for(wrt, mirror, axes, **traits):
        return Field(
            name=f"{prefix} {wrt}",
            meaning=f"{loss} in {wrt}",
            axes=axes,
            read=lambda result, problem: gradient_in(result, problem, wrt),
            mirror=f"{prefix} {mirror}",
            **traits,
        )

    in_masses = {"cost_power": 1, "mass_power": 0 if loss == "sharp" else None, "centred": True}
    in_cost = {"mass_power": 1, "at_empty_bins": 0.0, "varies_with_ties": True}
    three_costs = Refusal("three cost matrices", WITH_POINTS * (loss == "divergence"))
    no_points = (
        Refusal("wrt must be one of", other_than(*WITH_POINTS)),
        Refusal("only autograd knows", ("function",)),
    )
    in_points = {**in_cost, "cost_power": None, "refusals": no_points}
    return [
        field_for("a", "b", (ROWS,), **in_masses),
        field_for("b", "a", (COLUMNS,), **in_masses),
        field_for("cost", "cost", PAIRS, refusals=(three_costs,), **in_cost),
        field_for("x", "y", (ROWS, None), **in_points),
        field_for("y", "x", (COLUMNS, None), **in_points),
    ]


def as_function(name, result):
    def call(problem):
        given = problem.a, problem.b, problem.described, problem.reg
        return getattr(otsharp, name)(*given, **problem.options)

    divergence = name == "divergence"
    return Operation(name, call, [result], symmetric=divergence, refusals=(ONE_PRICE,) * divergence)


def with_gradients(loss):
    """Its call gives a function of ``wrt``, so that each gradient has its own refusal."""

    def call(problem):
        def asked(wrt):
            given = problem.a, problem.b, problem.described, problem.reg, loss, wrt
            return otsharp.value_and_grad(*given, **problem.options)

        names = ["a", "b"]
        names += ["x", "y"] if problem.kind in CLOUDS else []
        names += [] if divergence and problem.kind in WITH_POINTS else ["cost"]
        loss_value, found = asked(tuple(names))
        known = {"value": loss_value, **dict(zip(names, found))}
        return lambda wrt: known[wrt] if wrt in known else asked(wrt)[1]

    fields = [
        value("value", loss, read=lambda result, problem: result("value"), derivatives=0),
        *gradients("gradient", loss, lambda result, problem, wrt: result(wrt)),
    ]
    divergence = loss == "divergence"
    return Operation(
        f"value_and_grad {loss}",
        call,
        fields,
        symmetric=divergence,
        refusals=(ONE_PRICE,) * divergence,
    )


def device_scope(array):
    """CuPy computes only on its current device."""
    return array.device if compat.is_cupy_array(array) else contextlib.nullcontext()


def scattered(rows, columns, amounts, problem):
    """Listed pairs as a matrix, in their own library, so that autograd can follow the amounts."""
    xp, sizes = compat.array_namespace(amounts), problem.sizes

    def marks(places, size):
        every = xp.arange(size, dtype=places.dtype, device=compat.device(places))
        return xp.astype(places[..., None] == every, amounts.dtype)

    with device_scope(amounts):
        return (marks(rows, sizes[ROWS]) * amounts[..., None]).mT @ marks(columns, sizes[COLUMNS])


def counts_of_samples(solution, problem):
    rows, columns = solution.sample(SAMPLES, rng=0)
    xp = compat.array_namespace(rows)
    with device_scope(rows):
        return scattered(rows, columns, xp.ones_like(rows, dtype=xp.float32), problem)


def potential(name, side, mirror):
    return Field(
        name,
        name,
        (side,),
        cost_power=1,
        mass_power=None,
        mirror=mirror,
        derivatives=2,
        exact_derivatives=0,
    )


def product(name, side, mirror, values, transpose):
    return plan(
        name,
        name,
        axes=(side, None),
        read=lambda solution, problem: solution.apply(getattr(problem, values), transpose),
        mirror=mirror,
    )


SOLUTION_FIELDS = [
    value("sharp"),
    value("regularized"),
    CONVERGED,
    diagnostic("marginal_error"),
    diagnostic("n_iter"),
    diagnostic("stats", read=lambda solution, problem: len(solution.stats.route)),
    potential("f", ROWS, mirror="g"),
    potential("g", COLUMNS, mirror="f"),
    plan("plan"),
    plan("log_plan", "log_plan", mass_power=None, at_empty_bins=None),
    plan(
        "entries",
        read=lambda solution, problem: scattered(*solution.entries, problem),
        refusals=(Refusal("Only an exact plan", variants=ENTROPIC),),
    ),
    *gradients("grad", "sharp", lambda solution, problem, wrt: solution.grad(wrt)),
    Field(
        "hvp",
        "hvp",
        (ROWS,),
        read=lambda solution, problem: solution.hvp(problem.direction),
        cost_power=1,
        mass_power=-1,
        centred=True,
    ),
    product("apply", ROWS, "apply transposed", "column_values", transpose=False),
    product("apply transposed", COLUMNS, "apply", "row_values", transpose=True),
    Field(
        "map",
        "map",
        (None, None),
        read=lambda solution, problem: solution.map(problem.new_x),
        cost_power=None,
        derivatives=2,
        exact_derivatives=0,
        refusals=(Refusal("map needs a PointCloud or a Grid", TABLES, error=TypeError),),
    ),
    diagnostic("sample", axes=PAIRS, read=counts_of_samples, at_empty_bins=0.0),
]


def solve(problem):
    return otsharp.solve(problem.a, problem.b, problem.described, problem.reg, **problem.options)


def pairwise(problem):
    return otsharp.pairwise(problem.A, problem.B, problem.described, problem.reg, **problem.options)


def backend_of(problem):
    return problem.settings.get("backend")


def wasserstein(problem):
    given = problem.a, problem.b, problem.described
    return otsharp.wasserstein(*given, rtol=1e-5, backend=backend_of(problem))


def sliced(problem):
    given = problem.a, problem.b, problem.described, problem.projections
    return otsharp.sliced(*given, backend=backend_of(problem))


def gromov(problem):
    cost = problem.arrays.get("cost")
    return otsharp.gromov(
        problem.a, problem.b, *problem.within, problem.reg, cost, **problem.settings
    )


def alignment(name, inputs, kinds):
    fields = [
        value("sharp", "quadratic sharp", mass_power=2),
        value("regularized", "quadratic regularized"),
        plan("plan", "quadratic plan"),
        plan("solution.plan", "linear plan", derivatives=0),
        CONVERGED,
        diagnostic("n_iter"),
        diagnostic("history", read=lambda result, problem: result.history[..., -1]),
    ]
    starts = "its starts are drawn from the rows in their order, and it finds a local minimum"
    return Operation(
        name,
        gromov,
        fields,
        inputs,
        kinds,
        variants=("entropic", "exact"),
        result=otsharp.Gromov,
        within=True,
        refusals=(Refusal("with a number for every pair", ("sparse",), error=TypeError),),
        exempt={"reordering": starts, "swapping": starts},
    )


ONE_WAY = {"swapping": "the rows are what it looks for, and the columns are given"}


def average_fields(objective):
    return [
        value("objective", objective, mirror=None),
        CONVERGED,
        diagnostic("n_iter"),
        diagnostic("history", read=lambda result, problem: result.history[..., -1]),
    ]


def barycenter(loss):
    def call(problem):
        given = problem.B, problem.described, problem.reg, problem.weights, loss
        return otsharp.barycenter(*given, **problem.settings)

    histogram = Field("histogram", "histogram", (ROWS,), mass_power=1, derivatives=2)
    return Operation(
        f"barycenter {loss}",
        call,
        [histogram, *average_fields(f"mean {loss}")],
        inputs=("B", "weights"),
        variants=("entropic", "exact"),
        result=otsharp.Barycenter,
        symmetric=loss == "divergence",
        unbatched=("B", "cost", "x", "y", "reg"),
        sides=(COLUMNS,),
        accuracy=1e-6 if loss == "regularized" else 2e-2,
        tol=1e-10 if loss == "regularized" else 1e-5,
        finest_tol={"sharp": 1e-15, "regularized": 1e-13, "divergence": 1e-9}[loss],
        reg=REG / 2 if loss == "divergence" else REG,  # which undoes a wider blur only slowly
        refusals=(Refusal("reg must be positive for a barycenter", variants=EXACT),),
        exempt=ONE_WAY,
    )


def cloud_barycenter(loss):
    def call(problem):
        clouds, masses = [problem.x, problem.y], [problem.a, problem.b]
        given = clouds, problem.reg, masses, problem.weights, problem.new_x.shape[0], loss
        return otsharp.cloud_barycenter(*given, **problem.settings)

    points = Field("points", "points", (None, None), cost_power=None, derivatives=2)
    starts = "its start is a sample of the points in their order, and it finds a local minimum"
    return Operation(
        f"cloud_barycenter {loss}",
        call,
        [points, *average_fields(f"mean {loss} of clouds")],
        inputs=("a", "b", "weights", "new_x"),
        kinds=("sqeuclidean", "line"),
        variants=("entropic", "exact"),
        result=otsharp.CloudBarycenter,
        accuracy=1e-3,
        tol=1e-8,
        finest_tol=1e-15,
        exempt={
            "reordering": starts,
            "swapping": starts,
            "batches": "it takes no batch",
            "scaling the masses": "it scales each cloud to mass 1",
        },
    )


def estimator(problem):
    """Fitted to the histograms B, and asked about a place between theirs."""
    from otsharp.learn import SinkhornRegressor

    model = SinkhornRegressor(problem.described, problem.reg, "regularized", **problem.settings)
    return model.fit([[0.0], [1.0]], problem.B)


def mean_of(name, kinds):
    no_masses = "it is a mean over all pairs, which has no masses"
    laws = "padding", "scaling the masses", "huge costs"
    return Operation(
        name,
        lambda problem: problem.described.mean(),
        [value("mean", read=itself)],
        kinds=kinds,
        variants=("exact",),
        exempt={**dict.fromkeys(laws, no_masses), "batches": "it is one number for a whole batch"},
    )


LOSSES = "sharp", "regularized", "divergence"
OPERATIONS = [
    *(as_function(loss, value(loss, read=itself)) for loss in LOSSES),
    as_function("plan", plan("plan", read=itself)),
    *map(with_gradients, LOSSES),
    Operation(
        "pairwise",
        pairwise,
        [value("pairwise", axes=(None, None), read=itself)],
        inputs=("A", "B"),
        exempt={"batches": "its stacks are its batch, and its definition is a loop over them"},
    ),
    Operation(
        "solve",
        solve,
        SOLUTION_FIELDS,
        inputs=("a", "b", "row_values", "column_values", "direction", "new_x"),
        result=otsharp.Solution,
    ),
    Operation(
        "wasserstein",
        wasserstein,
        [
            *(value(name, f"exact {name}", derivatives=0) for name in ("lower", "upper", "value")),
            value("solution.sharp", "near the exact value", of_the_method=True, derivatives=0),
            CONVERGED,
        ],
        variants=("exact",),
        result=otsharp.Wasserstein,
        accuracy=2e-5,
    ),
    Operation(
        "sliced",
        sliced,
        [value("sliced", read=itself)],
        inputs=("a", "b", "projections"),
        variants=("exact",),
        unbatched=("projections",),
        refusals=(
            Refusal("cloud must be a PointCloud", other_than(*WITH_POINTS), error=TypeError),
            Refusal("cloud must have the metric", ("cosine", "cityblock", "function")),
        ),
    ),
    alignment("gromov", ("a", "b"), KINDS),
    alignment("gromov fused", ("a", "b", "cost"), ("matrix", "sqeuclidean", "grid")),
    *map(barycenter, LOSSES),
    *map(cloud_barycenter, LOSSES),
    Operation(
        "SinkhornRegressor",
        estimator,
        [
            Field("predict", "prediction", (ROWS,), lambda model, _: model.predict([[0.4]])[0]),
            Field(
                "score",
                "score",
                read=lambda model, problem: model.score([[0.1], [0.8]], problem.B),
                cost_power=1,
            ),
        ],
        inputs=("B",),
        kinds=(*TABLES, *GRIDS),
        variants=("entropic",),
        symmetric=True,
        sides=(),
        exempt={
            **ONE_WAY,
            "batches": "it has one cost, and scikit-learn's checks compare its rows with a subset",
            "any host": "scikit-learn's estimators take and give NumPy arrays",
        },
    ),
    mean_of("PointCloud", WITH_POINTS),
    mean_of("Grid", GRIDS),
    mean_of("Sparse", ("sparse",)),
]

# The public names and attributes that compute nothing from a problem.
NOT_OPERATIONS = {
    *("ConvergenceWarning", "available_backends", "register_backend", "use_backend"),
    *("PointCloud.x", "PointCloud.y", "PointCloud.metric", "PointCloud.memory"),
    *("Grid.shape", "Grid.spacing", "Grid.metric", "Grid.axes", "Grid.size", "Grid.from_axes"),
    *("Sparse.shape", "Sparse.matrix", "SinkhornRegressor.fit"),
}
