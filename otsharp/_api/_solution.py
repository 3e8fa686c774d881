"""The result of `solve`."""

import math
from collections.abc import Mapping, Sequence
from typing import overload

import numpy as np

from .._adapters import dispatch, hides_a_metric, is_watched
from .._base.arrays import namespace, read_only
from .._base.checks import flag, generator, one_of, whole_number
from .._base.libraries import copied, detached, is_array, is_wrapped, untraced
from .._base.pytrees import Pytree
from .._base.stats import Stats
from .._base.types import COLUMNS, LOSSES, ROWS, Array, ArrayLike, Namespace, Unchecked, Wrt
from .._base.types import Loss as LossName
from .._costs import COST, Arrays, FunctionKind, Kind, Operand, describe
from .._inputs import (
    NEW_POINTS,
    VALUES,
    Arguments,
    direction_in,
    read_direction,
    read_points,
    read_values,
    wanted,
)
from .._ops import (
    VALUE,
    Apply,
    Curvature,
    Entries,
    EntryMasses,
    Field,
    Kept,
    LogPlan,
    Loss,
    Map,
    Plan,
    Potential,
    Results,
    Sample,
    keep_again,
)
from ._pytree import Tree, flattened, rebuilt
from ._record import Record


class Solution(Pytree):
    """A solved problem, or a batch of them. Get one from `solve`.

    It keeps the potentials and a reference to the cost, and computes anything larger when it is
    asked for. Do not change the cost in place while you use it.

    PyTorch and JAX can differentiate `sharp`, `regularized`, `plan`, `log_plan`, `f`, `g`, `apply`
    and `map`, none of which solves again. At ``reg=0``, `f` and `g` have no derivative. For JAX it
    is a pytree.
    """

    __module__ = "otsharp"
    __slots__ = ("_cache", "_kept", "_record", "_tree")
    _record: Record
    _kept: Kept | None  # of the solve, unless that ran in a framework or in another process
    _cache: dict[str, Array]
    _tree: Tree | None  # what JAX made it from

    def __init__(self, record: Record | None = None, kept: Kept | None = None, /) -> None:
        if not isinstance(record, Record):
            raise TypeError("A Solution comes from otsharp.solve.")
        object.__setattr__(self, "_record", record)
        object.__setattr__(self, "_kept", kept)
        object.__setattr__(self, "_cache", {})
        object.__setattr__(self, "_tree", None)
        self._tell_jax()

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A Solution is immutable, so {name} cannot be set.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A Solution is immutable, so {name} cannot be deleted.")

    def __getstate__(self) -> dict[str, object]:
        return self._record.stored()

    def __setstate__(self, stored: Mapping[str, object]) -> None:
        Solution.__init__(self, Record.loaded(stored))

    def __repr__(self) -> str:
        shown = ("sharp", "regularized", "converged", "marginal_error", "n_iter")
        return f"Solution({', '.join(f'{name}={getattr(self._record, name)}' for name in shown)})"

    @classmethod
    def _register(cls, tree_util: Namespace) -> None:
        def flatten(solution: Solution) -> Tree:
            return solution._tree or flattened(solution._record)

        def rebuild(static: tuple[Unchecked, ...], leaves: Sequence[object]) -> Solution:
            solution = cls(rebuilt(leaves, static))
            object.__setattr__(solution, "_tree", Tree(tuple(leaves), static))
            return solution

        tree_util.register_pytree_node(cls, flatten, rebuild)

    @property
    def sharp(self) -> Array:
        """``<T, M>``, plus the marginals' penalties if it is unbalanced."""
        return self._loss("sharp", self._record.sharp)

    @property
    def regularized(self) -> Array:
        """`sharp` plus the entropy term, which for a balanced plan is ``reg * Σ T (log T - 1)``."""
        return self._loss("regularized", self._record.regularized)

    @property
    def converged(self) -> Array:
        """Whether `marginal_error` is within ``tol``, item by item."""
        return _lent(self._record.converged)

    @property
    def marginal_error(self) -> Array:
        """``‖T1 - a‖₁ + ‖Tᵀ1 - b‖₁`` over the plan's mass.

        If it is unbalanced, ``a`` and ``b`` here are the marginals that the potentials call for.
        """
        return _lent(self._record.marginal_error)

    @property
    def n_iter(self) -> Array:
        """The number of passes over the kernel that the solver made, or at reg=0 its pivots."""
        return _lent(self._record.n_iter)

    @property
    def stats(self) -> Stats:
        """How it was solved: the route, the start, the methods with their passes, and any fallback.

        It is for people and bug reports, and its names may change. Under ``jit`` it is empty.
        """
        return self._record.read_stats()

    @property
    def f(self) -> Array:
        """The rows' potential in ``T = exp((f_i + g_j - M_ij) / reg)``; -inf at empty bins.

        At ``reg=0``, `f` and `g` are finite duals with ``f_i + g_j ≤ M_ij``, equal on the plan.
        """
        return self._cached("f", Potential(ROWS))

    @property
    def g(self) -> Array:
        """The columns' potential. If balanced, its mean under ``b`` is that of `f` under ``a``."""
        return self._cached("g", Potential(COLUMNS))

    @property
    def plan(self) -> Array:
        """The plan ``T``, of shape (..., n, m), and read-only. A `MemoryError` if it cannot fit."""
        return self._kind.shown(self._cached("plan", Plan()))

    @property
    def log_plan(self) -> Array:
        """``log T``, finite where the plan underflows; -inf at empty bins and forbidden pairs."""
        return self._kind.shown(self._cached("log_plan", LogPlan()))

    @property
    def entries(self) -> tuple[Array, Array, Array]:
        """The exact plan as its rows, its columns and its masses, each of shape (..., n + m - 1).

        The pairs with mass come first, row by row, and the rest are 0. So between equal masses
        with n = m, the first n columns are the best permutation. On a `Grid` the bins are flat.

        Examples
        --------
        >>> import otsharp
        >>> s = otsharp.solve([0.2, 0.3, 0.5], [0.6, 0.4], [[0, 2], [1, 1], [3, 0]], reg=0)
        >>> [x.round(6).tolist() for x in s.entries]
        [[0, 1, 2, 2], [0, 0, 0, 1], [0.2, 0.3, 0.1, 0.4]]
        """
        self._record.method.require_sparse_plan()
        return self._entries()

    @untraced
    def _entries(self) -> tuple[Array, Array, Array]:
        entries = self._run(Entries(), detach=True)
        masses = self._run(EntryMasses())[VALUE] if self._is_watched() else entries[VALUE]
        return entries["rows"], entries["columns"], masses

    @overload
    def grad(self, wrt: Wrt = "a", loss: LossName = "sharp") -> Array: ...

    @overload
    def grad(self, wrt: tuple[Wrt, ...], loss: LossName = "sharp") -> tuple[Array, ...]: ...

    @untraced
    def grad(self, wrt: Wrt | tuple[Wrt, ...] = "a", loss: LossName = "sharp") -> Array:
        """The gradient of ``loss`` in the arguments ``wrt``, as `value_and_grad` gives it."""
        operands = wanted(self._kind, wrt)
        results = self._run(Loss(one_of("loss", loss, LOSSES), operands))
        return as_asked(self._kind, wrt, operands, results)

    @untraced
    def hvp(
        self,
        direction: ArrayLike | tuple[ArrayLike, ...],
        loss: LossName = "sharp",
        wrt: Wrt | tuple[Wrt, ...] = "a",
    ) -> Array:
        """The Hessian of ``loss`` in the arguments ``wrt``, times a direction.

        This is the derivative of each item's gradient along ``direction``, which is shaped like
        its argument or has the solution's batch axes. The result has those axes. If ``wrt`` is a
        tuple, so are the direction and the result, and the mixed derivatives are included.

        Where the total mass is fixed, a direction in ``a`` or ``b`` must sum to 0 and the result
        is centred. For ``"regularized"`` it is huge or infinite at an empty bin that moves.

        Examples
        --------
        >>> import otsharp
        >>> s = otsharp.solve(None, None, [[0, 1], [1, 0]], reg=1.0)
        >>> print(f"{s.hvp([[0, 1], [0, 0]], wrt='cost')[0, 1]:.7f}")
        -0.0755915
        """
        kind, layout = self._kind, self._record.layout()
        operands = wanted(kind, wrt)
        directions = (direction,) if isinstance(wrt, str) else direction
        is_one_each = isinstance(directions, tuple | list) and len(directions) == len(operands)
        if not is_one_each or len(set(operands)) < len(operands):
            raise ValueError(
                f"With wrt={wrt!r}, direction must be a tuple with one array for each, and no name "
                "may come twice."
            )
        extras, cores = {}, {}
        for key, given in zip(operands, directions):
            extras[direction_in(key)], cores[key] = read_direction(kind, layout, key, given)
        results = self._run(Curvature(Loss(one_of("loss", loss, LOSSES)), cores), extras)
        return as_asked(kind, wrt, operands, results)

    @untraced
    def apply(self, values: ArrayLike, transpose: bool = False) -> Array:
        """``T @ values``, or with ``transpose`` ``Tᵀ @ values``, without forming ``T``.

        ``values`` is (m,), (m, k) or (..., m, k), as for ``@``, with n for m if transposed. On a
        `Grid`, its shape may stand for those.
        """
        side = COLUMNS if flag("transpose", transpose) else ROWS
        array, core = read_values(self._record.layout(), values, side.other)
        return self._run(Apply(side, core), {VALUES: array})[VALUE]

    @untraced
    def map(self, new_x: ArrayLike) -> Array:
        """Where each of the (..., count, d) points goes on average, on a cloud or a grid.

        At the cloud's own ``x`` this is ``apply(y)`` over the rows' marginal. Any other point is
        treated as a row of no mass. Axes beyond the solution's batch axes are kept, so an image of
        shape (height, width, 3) gives one of that shape. With ``mass``, it is where the part that
        moves goes. On a `Grid` the points are in the coordinates of its `axes`.

        Examples
        --------
        >>> import otsharp
        >>> cloud = otsharp.PointCloud([0.0, 1.0], [10.0, 20.0])
        >>> otsharp.solve(None, None, cloud, reg=0.1).map([-3.0, 0.5, 4.0]).round(3).tolist()
        [10.0, 15.0, 20.0]
        """
        layout = self._record.layout()
        array, core = read_points(self._kind, layout, new_x)
        if math.prod(core):
            return self._run(Map(core), {NEW_POINTS: array})[VALUE]
        # No kernel takes an empty cloud, so one point stands in and is cut off again.
        mapped = self._run(Map(tuple(array.shape[-2:])), {NEW_POINTS: array})[VALUE]
        return namespace(mapped).reshape(mapped[..., :0, :], layout.batch + core)

    @untraced
    def sample(
        self, count: int, rng: "int | np.random.Generator | None" = None
    ) -> tuple[Array, Array]:
        """Draw ``count`` pairs of bins from the plan, independently, without forming it.

        ``rng`` is anything that `numpy.random.default_rng` takes. The result is the rows' and the
        columns' indices, each of shape (..., count). On a `Grid` they are flat.
        """
        count = whole_number("count", count)
        if any(map(is_wrapped, [*map(detached, self._record.arrays()), self._record.state])):
            raise TypeError("sample draws on the host, so call it outside jit and vmap.")
        draws = generator(rng).random((self._record.layout().items, 2, count))
        if self._is_watched():
            pairs = Sample(draws).run(without_derivatives(self._record.arguments()))
        else:
            pairs = self._run(Sample(draws))
        return pairs["rows"], pairs["columns"]

    @property
    def _kind(self) -> Kind:
        return describe(self._record.cost)[0]

    def _is_watched(self) -> bool:
        """Whether a framework must see how a field follows from the arguments."""
        if self._kept is not None and self._kept.is_in_numpy:
            return False
        if is_watched(self._record.arrays()) or is_wrapped(self._record.state):
            return True
        return isinstance(self._kind, FunctionKind) and hides_a_metric(self._record.arguments())

    def _run(self, field: Field, extras: Arrays | None = None, detach: bool = False) -> Results:
        """From what was kept of the solve if that serves, and else from the record."""
        extras = extras or {}
        if not (self._is_watched() or (extras and is_watched(extras.values()))):
            if self._kept is None:  # it was loaded from a pickle, or is one of JAX's results
                object.__setattr__(self, "_kept", keep_again(self._record.arguments()))
            if self._kept is not None and self._kept.serves(extras):
                return self._kept.run(field, extras)
        arguments = self._record.arguments().plus(extras)
        return dispatch(field, without_derivatives(arguments) if detach else arguments)

    @untraced
    def _loss(self, name: LossName, known: Array) -> Array:
        return self._run(Loss(name))[VALUE] if self._is_watched() else _lent(known)

    @untraced
    def _cached(self, name: str, field: Field) -> Array:
        if self._is_watched():
            return self._run(field)[VALUE]
        if name not in self._cache:
            result = read_only(self._run(field)[VALUE])
            if is_wrapped(result):
                return result
            self._cache[name] = result
        return _lent(self._cache[name])


def without_derivatives(arguments: Arguments) -> Arguments:
    return arguments.with_arrays({key: detached(array) for key, array in arguments.arrays.items()})


def _lent(array: Array) -> Array:
    """An array that a `Solution` keeps. Only NumPy's can be made read-only."""
    guarded = isinstance(array, np.ndarray | np.generic) or not is_array(array)
    return array if guarded else copied(array)


def as_asked(kind: Kind, wrt: Unchecked, operands: Sequence[Operand], results: Results) -> Array:
    """One derivative for each operand, in a tuple unless ``wrt`` is a single name."""
    shown = [kind.shown(results[key]) if key == COST else results[key] for key in operands]
    return shown[0] if isinstance(wrt, str) else tuple(shown)


def starting_from(init: Unchecked, arguments: Arguments[Kind]) -> Arguments[Kind]:
    if not isinstance(init, Solution):
        raise TypeError(f"init must be a Solution from otsharp.solve, got {type(init).__name__}.")
    return init._record.as_start_of(arguments)
