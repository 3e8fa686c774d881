"""A barycenter of arrays that PyTorch or JAX is following.

It is found on detached arrays. To that is added its *move*, a field that is 0 and has the
barycenter's derivatives.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias, cast

import array_api_compat as compat
import numpy as np

from .._adapters import Hosted, dispatch
from .._base.checks import non_negative
from .._base.libraries import Loose, as_indices, detached, is_differentiated, is_wrapped
from .._base.reading import read
from .._base.types import Array, Loss, Shape, Unchecked
from .._costs import Arrays, CloudKind, Operand
from .._engine import Call, Optimum
from .._inputs import MASSES, REG, WEIGHTS, Arguments, Options

# From the arrays, the start and the options: the barycenter, its objective, and so on.
Search: TypeAlias = Callable[[Arrays, Array, Options], Sequence[Array]]
_FINEST = 1e-12  # tol of the transport problems behind a derivative, at the least


def is_followed(*arrays: Unchecked) -> bool:
    return any(map(is_differentiated, arrays))


def _beside(leader: Array, array: Array) -> Array:
    """A NumPy array in the library of a tensor or a tracer, and with its dtype."""
    if not isinstance(array, np.ndarray | np.generic):
        return array
    xp, place = compat.array_namespace(leader), compat.device(leader)
    dtype = leader.dtype if array.dtype.kind == "f" else None
    return xp.asarray(np.array(array), dtype=dtype, device=place)


def _found(
    search: Search, arguments: Arguments, init: Array, options: Options, shape: Shape
) -> Sequence[Array]:
    plain = {key: detached(x) for key, x in arguments.arrays.items()}
    init = None if init is None else detached(read("init", init))
    if not any(map(is_wrapped, (*plain.values(), init))):
        return search(plain, init, options._replace(reg=plain.get(REG, options.reg)))
    start = Operand("start", depth=0 if init is None else init.ndim)

    def run(arrays: Arrays, options: Options) -> list[Array]:
        options = options._replace(reg=arrays.get(REG, options.reg))
        *found, converged, n_iter, _ = search(arrays, arrays.get(start), options)
        return [*found, 1.0 * converged, 1.0 * n_iter]

    # The history's length is not known ahead, so only its last entry comes through.
    batch = tuple(plain[WEIGHTS].shape[:-1])
    call = Call(Hosted(run, [shape, batch, batch, batch], wide=2), options)
    if (
        places := arguments.kind.places
    ) and places.rows not in plain:  # which only the layout reads
        plain[places.rows] = np.zeros((1, plain[places.columns].shape[-1]))
    given = arguments._replace(arrays=plain if init is None else {**plain, start: init})
    found, objective, converged, n_iter = dispatch(call, given)
    return found, objective, converged > 0, as_indices(n_iter), objective[..., None]


def followed(
    search: Search,
    arguments: Arguments,
    unknown: Operand,
    shape: Shape,
    init: Array,
    loss: Loss,
    options: Options,
) -> list[Array]:
    """The last batch axis of the ``arguments`` runs over the inputs. Gives a result's fields."""
    if is_differentiated(reg := cast(Array, options.reg)) and reg.ndim == 0:
        arguments, options = arguments.plus(REG, reg), options._replace(reg=None)
    else:
        options = options._replace(reg=non_negative("reg", reg))
    found = _found(search, arguments, init, options, shape)
    depth = arguments.arrays[WEIGHTS].ndim - 1
    first = (slice(None),) * depth
    arrays = {k: x[...] if type(x) is Loose else x for k, x in arguments.arrays.items()}
    given = Arguments(arguments.kind, MASSES, {**arrays, unknown: found[0][(*first, None)]})
    tol = max(options.tol, _FINEST) if options.tol and options.tol < 1e-8 else None
    inner = Options(options.reg, tol, None, options.backend)
    calls = (
        Call(Optimum(loss, unknown, objective), inner, frozen=True) for objective in (False, True)
    )
    moves = [dispatch(call, given)[0][(*first, 0)] for call in calls]
    found = [_beside(moves[0], x) for x in found]
    return [found[0] + moves[0], found[1] + moves[1], *found[2:]]


def stacked(
    clouds: Sequence[Array], masses: Sequence[Array], weights: Array, *others: Array
) -> Arguments:
    """Clouds of (count, d), padded with points of no mass by the framework's own operations."""
    leader = next(x for x in (*clouds, *masses, weights, *others) if is_differentiated(x))
    xp, longest = compat.array_namespace(leader), max(x.shape[0] for x in clouds)

    def padded(array: Array, share: float) -> Array:
        array = _beside(leader, 1.0 * array)
        rest = xp.broadcast_to(
            share * detached(array)[:1], (longest - len(array), *array.shape[1:])
        )
        return xp.concat([array, rest])

    shares = xp.stack([padded(x / abs(x).sum(), 0.0) for x in masses])
    points = xp.stack([padded(x, 1.0) for x in clouds])
    arrays = {MASSES.columns: shares, CloudKind.places.columns: points, WEIGHTS: weights}
    return Arguments(CloudKind(), MASSES, arrays)
