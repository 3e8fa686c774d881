"""The public functions on one pair of histograms, or on a batch of pairs."""

from typing import TypedDict, Unpack, overload

from .._adapters import compilable, dispatch, is_followed
from .._base.checks import one_of
from .._base.libraries import untraced
from .._base.stats import Recorder
from .._base.types import LOSSES, Array, ArrayLike, Scalar, Unbalanced, Wrt
from .._base.types import Loss as LossName
from .._costs import CostLike
from .._inputs import STACKS, Arguments, crossed, read_arguments, wanted
from .._ops import VALUE, Loss, Op, Plan, Results, Summary, solve_and_keep
from ._record import record_of
from ._solution import Solution, as_asked, starting_from, without_derivatives


class _Shared(TypedDict, total=False):
    tol: float | None
    max_iter: int | None
    init: Solution | None
    backend: str | None
    progress: bool
    unbalanced: Unbalanced
    mass: Scalar | None


def _run(op: Op, arguments: Arguments, init: Solution | None) -> Results:
    return dispatch(op, arguments if init is None else starting_from(init, arguments))


@untraced
def solve(
    a: ArrayLike | None,
    b: ArrayLike | None,
    cost: CostLike,
    reg: Scalar,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Solution | None = None,
    backend: str | None = None,
    progress: bool = False,
    unbalanced: Unbalanced = None,
    mass: Scalar | None = None,
) -> Solution:
    """Find the entropic plan ``T = argmin <T, M> + reg * Σ T (log T - 1)`` from ``a`` to ``b``.

    Parameters
    ----------
    a, b : array or None
        Histograms of shapes (..., n) and (..., m), with equal total mass unless ``unbalanced``.
        None is uniform. Leading axes of ``a``, ``b`` and ``cost`` are batch axes, and broadcast.
    cost : array, Grid, PointCloud or Sparse
        The cost ``M``, of shape (..., n, m). ``+inf`` forbids a pair.
    reg : float or 0-d array
        The strength of the entropy, in the units of the cost. It may be differentiated. At 0 the
        problem is exact, and the plan is a vertex that is optimal to rounding, whatever ``tol`` is.
    tol : float, optional
        The bound on ``‖T1 - a‖₁ + ‖Tᵀ1 - b‖₁`` over the total mass: by default 1e-8 in float64
        and 1e-5 in float32. The gradient's linear solve is held to a matching accuracy.
    max_iter : int, optional
        The most passes over the kernel for the solve, and again for a gradient: 50,000 by default.
        At ``reg=0`` it is the most pivots, with no limit by default.
    init : Solution, optional
        The solution of a nearby problem of the same shape, to start from.
    backend : str, optional
        One of `available_backends`. By default the inputs decide.
    progress : bool
        Whether to show a progress bar.
    unbalanced : float or (float, float), optional
        The price ρ, in the units of the cost, of the marginals leaving ``a`` and ``b``: the term
        ``ρ KL(T1 | a) + ρ KL(Tᵀ1 | b)`` joins both losses. With a pair, each side has its own, and
        ``inf`` holds that side exactly. Gradients in ``a`` and ``b`` are then not centred.
    mass : float or array, optional
        Move only this much, at most the lesser of the totals of ``a`` and ``b``, which may then
        differ. It may have batch axes, and be differentiated. Gradients in ``a`` and ``b`` are not
        centred.

    Returns
    -------
    Solution
        With arrays of the caller's library, device and float dtype. PyTorch and JAX can
        differentiate its fields.

    Warns
    -----
    ConvergenceWarning
        If any item stops short of ``tol``.

    Examples
    --------
    >>> import otsharp
    >>> s = otsharp.solve([0.2, 0.3, 0.5], [0.6, 0.4], [[0, 2], [1, 1], [3, 0]], reg=0.5)
    >>> print(f"{s.sharp:.6f} {s.regularized:.6f} {s.converged}")
    0.608705 -0.541399 True
    """
    arguments = read_arguments(
        a,
        b,
        cost,
        reg,
        tol=tol,
        max_iter=max_iter,
        backend=backend,
        progress=progress,
        unbalanced=unbalanced,
        mass=mass,
    )
    recorder = Recorder()
    arguments.options.listener = recorder.hear
    started = arguments if init is None else starting_from(init, arguments)
    followed = is_followed(started)
    if followed:
        # The solve itself has no derivative. Each field has its own, from the state.
        summary, kept = dispatch(Summary(), without_derivatives(started)), None
    else:
        summary, kept = solve_and_keep(started)
    recorder.is_open = False
    return Solution(record_of(arguments, summary, followed, recorder.events), kept)


@compilable
def sharp(
    a: ArrayLike | None,
    b: ArrayLike | None,
    cost: CostLike,
    reg: Scalar,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Solution | None = None,
    backend: str | None = None,
    progress: bool = False,
    unbalanced: Unbalanced = None,
    mass: Scalar | None = None,
) -> Array:
    """The sharp Sinkhorn distance ``<T, M>``: the cost of the entropic plan, without its entropy.

    The arguments are those of `solve`. PyTorch and JAX can differentiate the result.

    Examples
    --------
    >>> import otsharp
    >>> print(f"{otsharp.sharp(None, None, [[0, 1], [1, 0]], reg=1.0):.6f}")  # 1 / (1 + e)
    0.268941
    """
    arguments = read_arguments(
        a,
        b,
        cost,
        reg,
        tol=tol,
        max_iter=max_iter,
        backend=backend,
        progress=progress,
        unbalanced=unbalanced,
        mass=mass,
    )
    return _run(Loss("sharp"), arguments, init)[VALUE]


@compilable
def regularized(
    a: ArrayLike | None,
    b: ArrayLike | None,
    cost: CostLike,
    reg: Scalar,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Solution | None = None,
    backend: str | None = None,
    progress: bool = False,
    unbalanced: Unbalanced = None,
    mass: Scalar | None = None,
) -> Array:
    """The entropic objective ``<T, M> + reg * Σ T (log T - 1)`` at its minimum.

    The arguments are those of `solve`. PyTorch and JAX can differentiate the result.

    Examples
    --------
    >>> import otsharp
    >>> float(otsharp.regularized(None, None, [[3.0]], reg=0.5))
    2.5
    """
    arguments = read_arguments(
        a,
        b,
        cost,
        reg,
        tol=tol,
        max_iter=max_iter,
        backend=backend,
        progress=progress,
        unbalanced=unbalanced,
        mass=mass,
    )
    return _run(Loss("regularized"), arguments, init)[VALUE]


@compilable
def divergence(
    a: ArrayLike | None,
    b: ArrayLike | None,
    cost: CostLike,
    reg: Scalar,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Solution | None = None,
    backend: str | None = None,
    progress: bool = False,
    unbalanced: Unbalanced = None,
    mass: Scalar | None = None,
) -> Array:
    """The Sinkhorn divergence ``R(a, b) - R(a, a) / 2 - R(b, b) / 2``, where R is `regularized`.

    It is 0 at ``a = b``, and positive elsewhere for a `Grid` and for every metric of a
    `PointCloud`. A cost matrix must be square and symmetric, and ``unbalanced`` one number. The
    arguments are those of `solve`. PyTorch and JAX can differentiate the result.

    Examples
    --------
    >>> import otsharp
    >>> line = otsharp.Grid(3, 1.0)
    >>> print(f"{otsharp.divergence([0.2, 0.3, 0.5], [0.6, 0, 0.4], line, 0.5):.6f}")
    0.524523
    """
    arguments = read_arguments(
        a,
        b,
        cost,
        reg,
        tol=tol,
        max_iter=max_iter,
        backend=backend,
        progress=progress,
        unbalanced=unbalanced,
        mass=mass,
    )
    return _run(Loss("divergence"), arguments, init)[VALUE]


@compilable
def plan(
    a: ArrayLike | None,
    b: ArrayLike | None,
    cost: CostLike,
    reg: Scalar,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Solution | None = None,
    backend: str | None = None,
    progress: bool = False,
    unbalanced: Unbalanced = None,
    mass: Scalar | None = None,
) -> Array:
    """The entropic plan ``T``, of shape (..., n, m).

    The arguments are those of `solve`. PyTorch and JAX can differentiate the result.

    Examples
    --------
    >>> import otsharp
    >>> otsharp.plan([0.3, 0.7], [0.6, 0.4], [[0, float("inf")], [1, 0]], 0.1).round(6).tolist()
    [[0.3, 0.0], [0.3, 0.4]]
    """
    arguments = read_arguments(
        a,
        b,
        cost,
        reg,
        tol=tol,
        max_iter=max_iter,
        backend=backend,
        progress=progress,
        unbalanced=unbalanced,
        mass=mass,
    )
    return arguments.kind.shown(_run(Plan(), arguments, init)[VALUE])


@overload
def value_and_grad(
    a: ArrayLike | None,
    b: ArrayLike | None,
    cost: CostLike,
    reg: Scalar,
    loss: LossName = ...,
    wrt: Wrt = ...,
    **options: Unpack[_Shared],
) -> tuple[Array, Array]: ...


@overload
def value_and_grad(
    a: ArrayLike | None,
    b: ArrayLike | None,
    cost: CostLike,
    reg: Scalar,
    loss: LossName = ...,
    wrt: tuple[Wrt, ...] = ...,
    **options: Unpack[_Shared],
) -> tuple[Array, tuple[Array, ...]]: ...


@untraced
def value_and_grad(
    a: ArrayLike | None,
    b: ArrayLike | None,
    cost: CostLike,
    reg: Scalar,
    loss: LossName = "sharp",
    wrt: Wrt | tuple[Wrt, ...] = "a",
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Solution | None = None,
    backend: str | None = None,
    progress: bool = False,
    unbalanced: Unbalanced = None,
    mass: Scalar | None = None,
) -> tuple[Array, Array]:
    """A loss and its exact gradient, from one solve and one linear system.

    The other arguments are those of `solve`.

    Parameters
    ----------
    loss : {"sharp", "regularized", "divergence"}
    wrt : {"a", "b", "cost", "x", "y"} or a tuple of them
        ``"x"`` and ``"y"`` are the points of a `PointCloud`.

    Returns
    -------
    value : array
        One per item of the batch.
    gradient : array, or a tuple if ``wrt`` is one
        In the shape of its argument, summed over the axes that were broadcast. Gradients in
        ``a`` and ``b`` sum to 0, unless ``unbalanced`` or ``mass`` is given. At an empty bin, that
        of ``"regularized"`` is -inf, and the others are the finite one-sided derivative.

    Examples
    --------
    >>> import otsharp
    >>> value, grad = otsharp.value_and_grad([0.5, 0, 0.5], [0, 1, 0], otsharp.Grid(3, 1.0), 0.1)
    >>> float(value), grad.round(4).tolist()
    (1.0, [0.3333, -0.6667, 0.3333])
    """
    arguments = read_arguments(
        a,
        b,
        cost,
        reg,
        tol=tol,
        max_iter=max_iter,
        backend=backend,
        progress=progress,
        unbalanced=unbalanced,
        mass=mass,
    )
    operands = wanted(arguments.kind, wrt)
    results = _run(Loss(one_of("loss", loss, LOSSES), operands), arguments, init)
    return results[VALUE], as_asked(arguments.kind, wrt, operands, results)


@compilable
def pairwise(
    A: ArrayLike,
    B: ArrayLike,
    cost: CostLike,
    reg: Scalar,
    loss: LossName = "sharp",
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Solution | None = None,
    backend: str | None = None,
    progress: bool = False,
    unbalanced: Unbalanced = None,
    mass: Scalar | None = None,
) -> Array:
    """The loss between every histogram of ``A`` and every one of ``B``.

    Beyond the result, memory does not grow with the number of pairs. PyTorch and JAX can
    differentiate it. The other arguments are those of `solve`.

    Parameters
    ----------
    A, B : array
        Stacks of shapes (p, n) and (q, m). On a `Grid`, its shape may stand for n and m.
    loss : {"sharp", "regularized", "divergence"}

    Returns
    -------
    array
        Of shape (p, q).

    Examples
    --------
    >>> import otsharp
    >>> otsharp.pairwise([[1, 0, 0], [0, 1, 0]], [[0, 0, 1]], otsharp.Grid(3, 1.0), 0.1).tolist()
    [[4.0], [1.0]]
    """
    arguments = read_arguments(
        A,
        B,
        cost,
        reg,
        tol=tol,
        max_iter=max_iter,
        backend=backend,
        progress=progress,
        unbalanced=unbalanced,
        mass=mass,
        names=STACKS,
    )
    return _run(Loss(one_of("loss", loss, LOSSES)), crossed(arguments), init)[VALUE]
