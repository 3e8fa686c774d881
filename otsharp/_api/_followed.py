"""A barycenter of arrays that PyTorch or JAX is following.

It is found on detached arrays. To that is added its *move*, a field that is 0 and has the
barycenter's derivatives.
"""

from collections.abc import Sequence

import array_api_compat as compat
import numpy as np

from .._adapters import dispatch
from .._barycenter import Optimum
from .._base.libraries import Loose, detached, is_differentiated
from .._base.types import Array, Loss
from .._costs import CloudKind, Operand
from .._inputs import MASSES, REG, WEIGHTS, Arguments, cloud_operands
from .._ops import VALUE, Op, Results

_USUAL_TOL = 1e-8  # of the transport problems behind a derivative, unless the barycenter's is lower
_FINEST_TOL = 1e-12


def found(average: Op, arguments: Arguments) -> Results:
    """The results of an operation that averages, with no derivatives."""
    arrays = {key: detached(array) for key, array in arguments.arrays.items()}
    results = dispatch(average, arguments.with_arrays(arrays))
    if "history" not in results:  # of which a transformation lets only the last entry through
        results["history"] = results["objective"][..., None]
    return results


def _beside(leader: Array, array: Array) -> Array:
    """A NumPy array in the library of a tensor or a tracer, and with its dtype."""
    if not isinstance(array, np.ndarray | np.generic):
        return array
    xp, place = compat.array_namespace(leader), compat.device(leader)
    dtype = leader.dtype if array.dtype.kind == "f" else None
    return xp.asarray(np.array(array), dtype=dtype, device=place)


def with_moves(
    results: Results, transport: Arguments, unknown: Operand, loss: Loss, tol: float | None
) -> Results:
    """``transport`` has the problems from the barycenter to its inputs, but for the ``unknown``.

    Its last batch axis runs over the inputs, and it has their `WEIGHTS`.
    """
    barycenters = (slice(None),) * (transport.arrays[WEIGHTS].ndim - 1)
    arrays = {key: x[...] if type(x) is Loose else x for key, x in transport.arrays.items()}
    arrays[unknown] = results[VALUE][(*barycenters, None)]
    inner_tol = max(tol, _FINEST_TOL) if tol and tol < _USUAL_TOL else None
    arguments = transport.with_arrays(arrays).with_options(tol=inner_tol, progress=False)

    def move(of_objective: bool) -> Array:
        copies = dispatch(Optimum(loss, unknown, of_objective), arguments)[VALUE]
        return copies[(*barycenters, 0)]

    own_move, objective_move = move(of_objective=False), move(of_objective=True)
    results = {name: _beside(own_move, array) for name, array in results.items()}
    results[VALUE] = results[VALUE] + own_move
    results["objective"] = results["objective"] + objective_move
    return results


def stacked(arguments: Arguments, count: int) -> Arguments:
    """The clouds as one batch, padded with points of no mass by the framework's own operations."""
    arrays = arguments.arrays
    leader = next(filter(is_differentiated, arrays.values()))
    xp = compat.array_namespace(leader)
    clouds, masses = [], []
    for points_key, masses_key in map(cloud_operands, range(count)):
        size = arrays[points_key].shape[0]
        own = arrays.get(masses_key, np.ones(size))
        clouds.append(arrays[points_key].reshape(size, -1))
        masses.append(own / abs(own).sum())
    longest = max(map(len, clouds))

    def stack(parts: Sequence[Array], share: float) -> Array:
        """Each is padded with that share of its first row."""
        padded = []
        for part in parts:
            part = _beside(leader, 1.0 * part)
            shape = longest - len(part), *part.shape[1:]
            padded.append(xp.concat([part, xp.broadcast_to(share * detached(part)[:1], shape)]))
        return xp.stack(padded)

    batched = {
        MASSES.columns: stack(masses, share=0.0),
        CloudKind.places.columns: stack(clouds, share=1.0),
        WEIGHTS: arrays.get(WEIGHTS, np.ones(count)),
    }
    if REG in arrays:
        batched[REG] = arrays[REG]
    return arguments.with_arrays(batched)
