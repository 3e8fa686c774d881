"""Check what a barycenter averages, its weights and its start."""

import math

import numpy as np

from .._base.arrays import take, to_host
from .._base.checks import require_finite
from .._base.reading import place
from .._base.types import COLUMNS, ROWS, Array, ArrayLike, Pair, Shape
from .._costs import CostLike, Operand
from ._arguments import UNKNOWN, Arguments, Options, read_arguments
from ._labels import align, batch_roles
from ._layout import Layout, bins_of, fitted
from ._masses import Histograms, normalised
from ._problem import Problem, check


def read_averaged(name: str, histograms: ArrayLike, cost: CostLike) -> Arguments:
    """The inputs of a barycenter, as the columns' masses. No value is read."""
    if histograms is None:
        raise TypeError(f"{name} must be a stack of histograms, got None.")
    return read_arguments(None, histograms, cost, Pair(UNKNOWN, Operand(name, COLUMNS)))


def require_inputs(layout: Layout) -> None:
    layout.require_stack(stack := layout.masses.columns, "A barycenter")
    if not layout.items:
        raise ValueError(f"{stack.name} must be a stack with at least one histogram, got none.")


def check_averaged(name: str, histograms: ArrayLike, cost: CostLike, options: Options) -> Problem:
    if options.checked().reg == 0:
        raise ValueError(
            "reg must be positive for a barycenter of histograms, got 0. The sharp loss at a small "
            "reg is not blurred. cloud_barycenter takes reg=0."
        )
    arguments = read_averaged(name, histograms, cost)
    problem = check(arguments, options, has_plan=False)
    require_inputs(problem.layout)
    return problem


def require_weights(shape: Shape, count: int) -> None:
    if shape[-1:] != (count,) or 0 in shape:
        raise ValueError(
            f"weights has shape {shape}, but it needs one weight for each of the {count} "
            "histograms on its last axis, and at least one such row."
        )


def common_mass(histograms: Histograms) -> float:
    masses = histograms.totals
    if np.ptp(masses) > histograms.slack.max():
        raise ValueError(
            f"histograms[{masses.argmin()}] sums to {masses.min():.9g} but histograms"
            f"[{masses.argmax()}] to {masses.max():.9g}. They must have the same total mass: "
            "divide each by its sum."
        )
    return float(masses.mean())


def read_weights(problem: Problem, weights: ArrayLike) -> np.ndarray:
    count = problem.layout.items
    if weights is None:
        return np.full(count, 1 / count)
    with problem.device.scope():
        given = problem.beside("weights", weights)
        values = to_host(given if isinstance(given, np.ndarray) else problem.device.receive(given))
    values = values.astype(float)
    require_weights(values.shape, count)
    align("weights", given, batch_roles(values.ndim), problem.layout.labels)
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


def read_start(problem: Problem, init: ArrayLike, batch: Shape) -> Array:
    """One histogram of mass 1 for each barycenter."""
    given = problem.beside("init", init)
    layout = problem.layout
    core = bins_of("init", tuple(given.shape), layout.kind, ROWS, layout.bins.rows)
    own = fitted("init", tuple(given.shape[: -len(core)]), batch)
    align("init", given, [""] * len(own) + layout.kind.bin_roles(ROWS, core), layout.labels)
    with problem.device.scope():
        masses = normalised("init", problem.device.receive(given), own)
        return take(masses, np.broadcast_to(np.arange(math.prod(own)).reshape(own), batch).ravel())
