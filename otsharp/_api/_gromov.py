"""The public `gromov` and its result."""

from dataclasses import dataclass, field, fields

import array_api_compat as compat
import numpy as np

from .._adapters import dispatch, evaluated, is_followed
from .._base.arrays import namespace
from .._base.checks import positive, whole_number
from .._base.libraries import Loose, copied, detached, is_wrapped, on_device, untraced
from .._base.pytrees import Pytree
from .._base.reading import is_foreign_sparse, is_sparse, read
from .._base.types import Array, ArrayLike, Namespace, Pair, Scalar, Unchecked
from .._costs import COST, MATRIX, Arrays, CostLike, FunctionKind, Sparse, describe
from .._gromov import (
    FIRST_CLOUD,
    FIRST_PLAN,
    ITERATE,
    ITERATE_RESULT,
    LINEAR,
    LINEAR_RESULT,
    Align,
    GromovCosts,
    GromovMove,
    Part,
    linear_summary,
)
from .._inputs import (
    MASSES,
    REG,
    SOLUTION,
    Arguments,
    fitted,
    layout_of,
    read_arguments,
    read_options,
)
from .._ops import STATE, VALUE, Results
from ._cloud import PointCloud
from ._record import record_of
from ._solution import Solution, without_derivatives

_MAX_ITER = 10_000  # steps. Between graphs, Frank and Wolfe's may take thousands


@dataclass(frozen=True, eq=False)
class Gromov(Pytree):
    """The result of `gromov`. PyTorch and JAX can differentiate both values and the plan.

    Attributes
    ----------
    sharp : array
        ``Σ (X_ik - Y_jl)² T_ij T_kl``, or with a cost ``(1 - alpha) <T, M>`` plus alpha times that.
    regularized : array
        `sharp` plus ``reg * Σ T (log T - 1)``, of which the plan is a local minimum.
    converged : array of bool
    n_iter : array of int
        The linear problems that were solved from the best start.
    history : array
        `regularized` after each of those, on the last axis. An item that stopped early repeats its
        last value. Under ``jit``, ``vmap``, ``torch.func`` and Dask it has only the last.
    """

    sharp: Array
    regularized: Array
    converged: Array
    n_iter: Array
    history: Array = field(repr=False)
    _plan: Array = field(repr=False)  # or None, where it is the solution's
    _solution: Solution | None = field(repr=False)

    @classmethod
    def _register(cls, tree_util: Namespace) -> None:
        tree_util.register_dataclass(cls, [x.name for x in fields(cls)], [])

    @property
    def plan(self) -> Array:
        """The plan ``T``, of shape (..., n, m). Between clouds it is formed only now."""
        if self._plan is None:
            return self.solution.plan
        with on_device(self._plan):
            plan = copied(self._plan)
            return (
                plan
                if plan.dtype == self.sharp.dtype
                else namespace(plan).astype(plan, self.sharp.dtype)
            )

    @property
    def solution(self) -> Solution:
        """That of the last linear problem, for `apply`, `sample` and `entries`.

        Its plan is `plan`, unless the descent ended between two plans. That happens only at
        ``reg=0`` between costs that are not Euclidean distances or their squares, or
        if it did not converge.
        """
        if self._solution is None:
            raise TypeError("With Dask arrays there is no Solution. Use `plan`.")
        return self._solution


Gromov.__module__ = "otsharp"


def _part(name: str, given: Unchecked) -> tuple[Part, Arrays]:
    if isinstance(given, Sparse) or given is None:
        raise TypeError(
            f"{name} must be a matrix, a PointCloud or a Grid, with a number for every pair, got "
            f"{given!r}."
        )
    if name != "cost" and is_foreign_sparse(given):  # an adjacency matrix, whose gaps are 0
        given = given.to_dense() if compat.is_torch_array(given) else given.todense()
    elif name != "cost" and is_sparse(given):
        given = read(name, given).view(Loose if given.dtype.kind != "f" else np.ndarray)
    elif is_sparse(given) or is_foreign_sparse(given):
        raise TypeError(
            "cost is a sparse matrix, but here every pair needs one. Pass a dense array."
        )
    kind, arrays = describe(given)
    if isinstance(kind, FunctionKind):
        arguments = read_arguments(None, None, given, reg=0.0)
        points = {key: detached(x) for key, x in arguments.arrays.items()}
        hidden = any(map(is_wrapped, points.values()))
        if name != "cost" and not (hidden or kind.is_symmetric(points)):
            raise ValueError(
                f"{name} holds the costs within one side, so it must be a PointCloud(x, x), but "
                "its two sets of points differ."
            )
        kind, arrays = MATRIX, {COST: evaluated(arguments)}
    names = Part(name, kind, None).operands
    arrays = {inner: read(outer.name, arrays[inner]) for inner, outer in names.items()}
    return Part.of(name, kind, arrays), {names[key]: array for key, array in arrays.items()}


def _with_start(arguments: Arguments, init: Unchecked) -> Arguments:
    layout = layout_of(arguments)
    if isinstance(init, Gromov) and init._plan is None:
        record = init.solution._record
        x, y = map(detached, describe(record.cost)[1].values())
        key, start = FIRST_CLOUD, namespace(x).concat([x, y], axis=-2)
        bins = record.bins
    else:
        plan = init._plan if isinstance(init, Gromov) else getattr(init, "plan", init)
        key, start = FIRST_PLAN, detached(read("init", plan))
        bins = tuple(start.shape[-2:])
    if bins != layout.bins:
        raise ValueError(f"init has a plan of shape {bins}, not {tuple(layout.bins)}.")
    fitted("init", tuple(start.shape[:-2]), layout.batch)
    return arguments.plus({key: start})


def _with_derivatives(arguments: Arguments[GromovCosts], results: Results) -> Results:
    """The search ran on detached arrays. To each result is added a 0 that has its derivatives."""
    solved = arguments.with_options(progress=False).plus(
        {
            ITERATE: results[ITERATE_RESULT],
            LINEAR: results[LINEAR_RESULT],
            SOLUTION: linear_summary(results)[STATE],
        }
    )
    costs = arguments.kind

    def moved(name: str, move: GromovMove) -> Results:
        return {name: results[name] + dispatch(move, solved)[VALUE]}

    results = results | moved("sharp", GromovMove(costs, "sharp"))
    results |= moved("regularized", GromovMove(costs, "regularized"))
    results |= moved(LINEAR_RESULT, GromovMove(costs, "cost"))
    if not costs.stores_moments(layout_of(arguments).bins):
        results |= moved(ITERATE_RESULT, GromovMove(costs, "plan"))
    return results


def _linear_solution(arguments: Arguments[GromovCosts], results: Results) -> Solution:
    costs, layout = arguments.kind, layout_of(arguments)
    arrays = {}
    for key, size in zip(MASSES, layout.bins):
        if key in arguments.arrays:  # flat, even if it came in a grid's shape
            masses = arguments.arrays[key]
            is_flat = len(layout.cores[key]) == 1
            shape = *layout.batches[key], size
            arrays[key] = masses if is_flat else namespace(masses[...]).reshape(masses, shape)
    if REG in arguments.arrays:
        arrays[REG] = arguments.arrays[REG]
    cost = results[LINEAR_RESULT]
    if costs.stores_moments(layout.bins):
        n = layout.bins.rows
        cost = PointCloud(cost[..., :n, :], cost[..., n:, :], memory=costs.memory)
    kind, cost_arrays = describe(cost)
    linear = Arguments(kind, {**arrays, **cost_arrays}, arguments.options)
    return Solution(record_of(linear, linear_summary(results), is_followed=True))


@untraced
def gromov(
    a: ArrayLike | None,
    b: ArrayLike | None,
    within_x: CostLike,
    within_y: CostLike,
    reg: Scalar = 0,
    cost: CostLike | None = None,
    alpha: float = 0.5,
    starts: int | None = None,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    init: "Gromov | Solution | ArrayLike | None" = None,
    backend: str | None = None,
    progress: bool = False,
) -> Gromov:
    """Align two sides that no cost joins, by the costs within each: Gromov-Wasserstein.

    It looks for the plan that minimises ``Σ (X_ik - Y_jl)² T_ij T_kl + reg * Σ T (log T - 1)``. The
    problem is not convex, so the result is a local minimum: the best from several starts. The other
    arguments are those of `solve`.

    Parameters
    ----------
    within_x, within_y : array, PointCloud or Grid
        X and Y: square matrices, perhaps not symmetric, or a ``PointCloud(x, x)``. The gaps of a
        sparse matrix are 0. Between squared-Euclidean clouds or grids, memory is linear.
    cost : array, PointCloud or Grid, optional
        A cost M across the sides, for the fused problem ``(1 - alpha) <T, M> + alpha Σ …``.
    alpha : float
        From 0 to 1. It is used only with a ``cost``.
    starts : int, optional
        How many to descend from. The first is ``init``, or else the product plan. By default there
        are 12 to 32 on up to about 30 bins a side. Beyond that there are 2, of which the second is
        given up if it lags. Clouds of 3000 points or more try 4 on a sample. With ``init`` there
        is 1.
    tol : float, optional
        By default 1e-8 in float64, and otherwise 1e-5. With entropy, the descent ends once the plan
        solves the linear problem at its own gradient to within ``tol``, in L1 and over its mass.
        At ``reg=0`` it ends where no step gains. If it only creeps towards its minimum, it also
        ends where a step gains under this share of the objective plus its constant term.
    max_iter : int, optional
        The most linear problems from each start: 10,000 by default.
    init : Gromov, Solution or array, optional
        An earlier result, or a plan.

    Warns
    -----
    ConvergenceWarning
        If any item stops short.

    Examples
    --------
    >>> import otsharp
    >>> x, y = [0.0, 1.0, 3.0], [[5.0, 3.0], [5.0, 0.0], [5.0, 2.0]]
    >>> g = otsharp.gromov(None, None, otsharp.PointCloud(x, x), otsharp.PointCloud(y, y))
    >>> round(float(g.sharp), 9), g.plan.argmax(axis=1).tolist()
    (0.0, [0, 2, 1])
    """
    alpha = 1.0 if cost is None else positive("alpha", alpha, or_zero=True)
    if alpha > 1:
        raise ValueError(f"alpha must be from 0 to 1, got {alpha}.")
    arrays = {key: read(key.name, x) for key, x in zip(MASSES, (a, b)) if x is not None}
    parts = {}
    for name, given in ("within_x", within_x), ("within_y", within_y), ("cost", cost):
        if name != "cost" or given is not None:
            parts[name], own = _part(name, given)
            arrays |= own
    is_lazy = any(map(compat.is_dask_array, arrays.values()))
    costs = GromovCosts(
        within=Pair(parts["within_x"], parts["within_y"]),
        across=parts.get("cost"),
        alpha=alpha,
        keeps_plan=is_lazy,
    )
    options = read_options(arrays, reg, tol, backend=backend, progress=progress)
    arguments = Arguments(costs, arrays, options)
    has_plan = not costs.stores_moments(layout_of(arguments).bins)
    op = Align(
        costs=costs,
        starts=None if starts is None else whole_number("starts", starts),
        tol=options.tol,
        max_iter=whole_number("max_iter", max_iter, _MAX_ITER),
    )

    plain = without_derivatives(arguments)
    results = dispatch(op, plain if init is None else _with_start(plain, init))
    history = results["history"] if "history" in results else results["regularized"][..., None]
    if is_followed(arguments):
        results = _with_derivatives(arguments, results)
    Gromov._tell_jax()
    return Gromov(
        sharp=results["sharp"],
        regularized=results["regularized"],
        converged=results["converged"],
        n_iter=results["n_iter"],
        history=history,
        _plan=results[ITERATE_RESULT] if has_plan else None,
        _solution=None if is_lazy else _linear_solution(arguments, results),
    )
