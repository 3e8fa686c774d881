"""A metric function that a framework is following, in its points or in what it closes over.

Only the framework can differentiate it. So it is evaluated there, block by block, into a matrix.
Each block is checkpointed: its temporaries are made again in the backward pass, and not kept.
"""

import functools
import math
import sys
from collections.abc import Callable
from dataclasses import replace

import array_api_compat as compat
import numpy as np

from .._base.libraries import Loose, detached, device_kind, is_differentiated, is_traced
from .._base.memory import available_bytes, require_memory
from .._base.types import Array, Pair, Side
from .._costs import COST, MATRIX, FunctionKind, blocks_of, on_block
from .._inputs import NEW_POINTS, STATES, Arguments, layout_of
from .._ops import VALUE, Curvature, Loss, Op, Results, Summary, divergence_of


def _points(arguments: Arguments) -> Pair[Array]:
    """In one library, as (..., count, d)."""
    given = FunctionKind.places.map(arguments.arrays.__getitem__)
    given = given.map(lambda z: np.asarray(z) if type(z) is Loose else z)
    if tensors := [z for z in arguments.arrays.values() if compat.is_torch_array(z)]:
        floats = [z.dtype for z in tensors if z.is_floating_point()] or [None]

        def tensor(z: np.ndarray) -> Array:
            dtype = floats[0] if z.dtype.kind == "f" else None
            return sys.modules["torch"].tensor(z, dtype=dtype, device=tensors[0].device)

        given = given.map(lambda z: tensor(z) if isinstance(z, np.ndarray) else z)
    return given.map(lambda z: z if z.ndim > 1 else z[:, None])


def _costs(function: Callable[..., Array], x: Array, y: Array, first_only: bool = False) -> Array:
    batch = np.broadcast_shapes(x.shape[:-2], y.shape[:-2])
    x, y = (compat.array_namespace(z).broadcast_to(z, (*batch, *z.shape[-2:])) for z in (x, y))
    if first_only:
        return on_block(function, x, y, slice(0, 1))
    # A GPU refuses by itself, where a CPU would swap, and Dask holds a few chunks at a time.
    if is_traced(x) or (not compat.is_dask_array(x) and device_kind(x) == "cpu"):
        shape = *batch, x.shape[-2], y.shape[-2]
        require_memory(
            2 * 8 * math.prod(shape),  # the blocks, and then their join
            available_bytes,
            f"The metric function's matrix, of shape {shape}, which is needed whole here,",
            'Use the metric "sqeuclidean", which needs no matrix, or fewer points.',
        )
    # Larger blocks than the engine's, since each is a node of the framework's graph.
    blocks = blocks_of(math.prod(batch), x, y, accelerated=True)
    each = [functools.partial(on_block, function, rows=rows) for rows in blocks]
    if len(blocks) == 1:
        return each[0](x, y)
    if not compat.is_torch_array(x):
        # Under jit the function may be NumPy's, on constants, and must then get no tracer.
        traced = is_traced(on_block(function, x, y, slice(0, 1)))
        parts = [(sys.modules["jax"].checkpoint(f) if traced else f)(x, y) for f in each]
    elif sys.modules["torch"]._C._are_functorch_transforms_active():  # which take no checkpoint
        parts = [block(x, y) for block in each]
    else:
        from torch.utils.checkpoint import checkpoint

        parts = [checkpoint(block, x, y, use_reentrant=False) for block in each]
    return compat.array_namespace(parts[0]).concat(parts, axis=-2)


def evaluated(arguments: Arguments) -> Array:
    """The matrix of a metric function, in its points' library."""
    return _costs(arguments.kind.metric, *_points(arguments))


def hides_a_metric(arguments: Arguments) -> bool:
    """Whether the cost is a function that the engine cannot call for itself."""
    if type(kind := arguments.kind) is not FunctionKind:
        return False
    arrays, points = arguments.arrays.values(), _points(arguments)
    if any(map(compat.is_dask_array, arrays)) or not {"torch", "jax"} & {*sys.modules}:
        return False
    if any(map(is_traced, arrays)) or any(map(is_differentiated, points)):
        return True
    if any(map(compat.is_cupy_array, points)):  # which nothing differentiates
        return False
    # Its messages say what does not fit.
    layout_of(arguments.with_arrays({key: arguments.arrays[key] for key in kind.roles}))
    with np.errstate(all="ignore"):
        return is_differentiated(_costs(kind.metric, *points, first_only=True))


def on_matrices(op: Op, arguments: Arguments, run: Callable[[Op, Arguments], Results]) -> Results:
    """``run`` the operation on the function's matrix."""
    if NEW_POINTS in arguments.arrays:
        raise NotImplementedError(
            "map takes no metric function that is being differentiated or traced. Divide "
            "`apply(y)` by the masses."
        )
    layout_of(arguments)  # whose messages have the shapes that were given
    function, points = arguments.kind.metric, _points(arguments)
    others = {key: x for key, x in arguments.arrays.items() if key not in FunctionKind.places}

    def on_matrix(side: Side | None) -> Arguments:
        """Those of the problem itself, or of the one from a side to itself."""
        if side is None:
            matrix = _costs(function, *points)
            arrays = {**others, COST: detached(matrix) if isinstance(op, Summary) else matrix}
        else:
            arrays = {key: x for key, x in others.items() if not key.side and key not in STATES}
            if (masses := others.get(arguments.masses.on(side))) is not None:
                arrays |= dict.fromkeys(arguments.masses, masses)
            arrays[COST] = _costs(function, points.on(side), points.on(side))
        return replace(arguments, kind=MATRIX, arrays=arrays)

    loss = op.loss if isinstance(op, Curvature) else op
    if not (isinstance(loss, Loss) and loss.name == "divergence"):
        return run(op, on_matrix(None))
    if not op.is_differentiable:
        raise NotImplementedError(
            "The metric function is being differentiated or traced, so use autograd on "
            "`divergence` itself."
        )
    prices = arguments.options.prices
    if prices and prices.rows != prices.columns:
        raise ValueError(f"The divergence takes one value of unbalanced, got {tuple(prices)}.")
    # It has three matrices, so each term is a call. What "regularized" adds to "kl" cancels.
    return {VALUE: divergence_of(lambda side: run(Loss("regularized"), on_matrix(side))[VALUE])}
