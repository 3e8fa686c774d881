"""Check what a barycenter averages, its weights and its start."""

import math

import numpy as np

from .._base.arrays import take, to_host
from .._base.checks import require_finite
from .._base.output import gather
from .._base.reading import place
from .._base.types import COLUMNS, ROWS, Array, ArrayLike, Pair, Shape, Unchecked
from .._costs import CostLike, Kind, Operand
from ._arguments import Arguments, read_arguments
from ._batch import Batch, check
from ._call import prepare
from ._labels import align, batch_roles
from ._layout import Layout, bins_of, fitted
from ._masses import normalised
from ._operands import UNKNOWN


def read_averaged(
    name: str,
    histograms: ArrayLike,
    cost: CostLike,
    reg: Unchecked,
    backend: str | None,
    progress: Unchecked = False,
) -> Arguments[Kind]:
    """The inputs of a barycenter, as the columns' masses. No value is read."""
    if histograms is None:
        raise TypeError(f"{name} must be a stack of histograms, got None.")
    names = Pair(UNKNOWN, Operand(name, COLUMNS))
    arguments = read_arguments(
        None, histograms, cost, reg, backend=backend, progress=progress, names=names
    )
    if not arguments.options.method.is_blurred:
        raise ValueError(
            "reg must be positive for a barycenter of histograms, got 0. The sharp loss at a small "
            "reg is not blurred. cloud_barycenter takes reg=0."
        )
    return arguments


def require_inputs(layout: Layout) -> None:
    layout.require_stack(stack := layout.masses.columns, "A barycenter")
    if not layout.items:
        raise ValueError(f"{stack.name} must be a stack with at least one histogram, got none.")


def check_averaged(arguments: Arguments[Kind]) -> Batch:
    """One item for each input, from a barycenter that is uniform as yet."""
    call = prepare(arguments)
    with call.device.scope(call.spec.layout.entries):
        batch = check(call, needs_plan=False)
    require_inputs(batch.layout)
    return batch


def _beside_inputs(batch: Batch, name: str, array: Array) -> Array:
    """Another argument, which must be of the same library. It keeps its labels."""
    owner = batch.layout.masses.columns.name
    plain = gather({owner: batch.device.output.sample, name: array})[0][name]
    return array if isinstance(array, np.ndarray) else plain


def require_weights(shape: Shape, count: int) -> None:
    if shape[-1:] != (count,) or 0 in shape:
        raise ValueError(
            f"weights has shape {shape}, but it needs one weight for each of the {count} "
            "histograms on its last axis, and at least one such row."
        )


def common_mass(batch: Batch) -> float:
    masses = batch.masses.columns.totals
    if np.ptp(masses) > batch.masses.columns.slack(batch.spec.mass_rounding.columns).max():
        raise ValueError(
            f"histograms[{masses.argmin()}] sums to {masses.min():.9g} but histograms"
            f"[{masses.argmax()}] to {masses.max():.9g}. They must have the same total mass: "
            "divide each by its sum."
        )
    return float(masses.mean())


def read_weights(batch: Batch, weights: Array) -> np.ndarray:
    """Divided by their sums. Their shape has been checked."""
    with batch.device.scope():
        given = _beside_inputs(batch, "weights", weights)
        values = to_host(given if isinstance(given, np.ndarray) else batch.device.receive(given))
    values = values.astype(float)
    align("weights", given, batch_roles(values.ndim), batch.layout.labels)
    require_finite("weights", values)
    sums = values.sum(axis=-1, keepdims=True)
    bad = ~(sums > 1e-12 * abs(values).sum(axis=-1, keepdims=True))
    if bad.any():
        index = np.unravel_index(np.argmax(bad), bad.shape)
        raise ValueError(
            f"{place('weights', index[:-1])} sums to {sums[index]:.6g}, but weights are divided "
            "by their sum, which must be positive."
        )
    return values / sums


def read_start(batch: Batch, init: Array, barycenters: Shape) -> Array:
    """One histogram of mass 1 for each of the ``barycenters``."""
    given = _beside_inputs(batch, "init", init)
    layout = batch.layout
    core = bins_of("init", tuple(given.shape), layout.geometry, ROWS, layout.bins.rows)
    own = fitted("init", tuple(given.shape[: -len(core)]), barycenters)
    align("init", given, [""] * len(own) + layout.geometry.bin_roles(ROWS, core), layout.labels)
    sources = np.broadcast_to(np.arange(math.prod(own)).reshape(own), barycenters)
    with batch.device.scope():
        return take(normalised("init", batch.device.receive(given), own).shares, sources.ravel())
