"""The result of `solve`."""

from collections.abc import Callable, Mapping
from typing import overload

from .._base import LOSSES, Array, ArrayLike, Loss, Wrt, one_of, read_only, untraced
from .._engine import Quantity, Record, applied, curvature, dense_plan, gradients, potentials
from .._inputs import Problem, read_direction, read_values, wanted


def _field(name: str, doc: str) -> Array:
    return property(lambda self: getattr(self._record, name), doc=doc)


class Solution:
    """A solved problem, or a batch of them. Get one from `solve`.

    It keeps the potentials and a reference to the cost, and computes anything larger when it is
    asked for. Do not change the cost in place while you use it. Its results are not
    differentiable by PyTorch or JAX.
    """

    __module__ = "otsharp"
    __slots__ = ("_cache", "_record")
    _record: Record
    _cache: dict[Callable[[Problem], Quantity], list[Array]]

    def __init__(self, record: Record | None = None, /) -> None:
        if not isinstance(record, Record):
            raise TypeError("A Solution comes from otsharp.solve.")
        object.__setattr__(self, "_record", record)
        object.__setattr__(self, "_cache", {})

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
        return f"Solution({', '.join(f'{name}={getattr(self, name)}' for name in shown)})"

    sharp = _field("sharp", "``<T, M>``.")
    regularized = _field("regularized", "``<T, M> + reg * Σ T (log T - 1)``.")
    converged = _field("converged", "Whether `marginal_error` is within ``tol``, item by item.")
    marginal_error = _field("marginal_error", "``‖T1 - a‖₁ + ‖Tᵀ1 - b‖₁`` over the total mass.")
    n_iter = _field("n_iter", "The number of passes over the kernel that the solver made.")

    @property
    def f(self) -> Array:
        """The rows' potential in ``T = exp((f_i + g_j - M_ij) / reg)``; -inf at empty bins."""
        return self._cached(potentials)[0]

    @property
    def g(self) -> Array:
        """The columns' potential. It has the same mean under ``b`` as `f` has under ``a``."""
        return self._cached(potentials)[1]

    @property
    def plan(self) -> Array:
        """The plan ``T``, of shape (..., n, m). A `MemoryError` if that cannot fit."""
        return self._cached(dense_plan)[0]

    @overload
    def grad(self, wrt: Wrt = "a", loss: Loss = "sharp") -> Array: ...

    @overload
    def grad(self, wrt: tuple[Wrt, ...], loss: Loss = "sharp") -> tuple[Array, ...]: ...

    @untraced
    def grad(self, wrt: Wrt | tuple[Wrt, ...] = "a", loss: Loss = "sharp") -> Array:
        """The gradient of ``loss`` in the arguments ``wrt``, as `value_and_grad` gives it."""
        problem, loss = self._record.problem(), one_of("loss", loss, LOSSES)
        quantity = gradients(problem, wanted(problem.layout.kind, wrt), loss)
        found = self._record.compute(problem, quantity)
        return found[0] if isinstance(wrt, str) else tuple(found)

    @untraced
    def hvp(self, direction: ArrayLike, loss: Loss = "sharp") -> Array:
        """The Hessian of ``loss`` in ``a``, times a direction that sums to 0.

        This is the derivative of each item's centred gradient along ``direction``, which is
        shaped like ``a`` or has the solution's batch axes. The result has those axes. For
        ``"regularized"`` it is infinite at an empty bin that the direction moves.
        """
        problem, loss = self._record.problem(), one_of("loss", loss, LOSSES)
        quantity = curvature(problem, read_direction(problem, direction), loss)
        return self._record.compute(problem, quantity)[0]

    @untraced
    def apply(self, values: ArrayLike) -> Array:
        """``T @ values``, without forming ``T``.

        ``values`` is (m,), (m, k) or (..., m, k), as for ``@``. On a `Grid`, its shape may stand
        for m. Divide by ``a`` for the barycentric map.
        """
        problem = self._record.problem()
        return self._record.compute(problem, applied(problem, read_values(problem, values)))[0]

    @untraced
    def _cached(self, make: Callable[[Problem], Quantity]) -> list[Array]:
        if make not in self._cache:
            problem = self._record.problem()
            self._cache[make] = [*map(read_only, self._record.compute(problem, make(problem)))]
        return self._cache[make]


def record_in(init: Solution | None) -> Record | None:
    if init is not None and not isinstance(init, Solution):
        raise TypeError(f"init must be a Solution from otsharp.solve, got {type(init).__name__}.")
    return None if init is None else init._record
