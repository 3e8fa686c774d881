"""The operations behind `otsharp.barycenter` and `otsharp.cloud_barycenter`.

Beside their declared results they give "history", whose length is not known ahead.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._backends import ComputeDevice
from .._base.arrays import from_host, to_host
from .._base.checks import non_negative
from .._base.libraries import as_float
from .._base.types import Array, Loss, Shape
from .._inputs import (
    REG,
    START,
    UNKNOWN,
    WEIGHTS,
    Arguments,
    check_averaged,
    common_mass,
    layout_of,
    read_clouds,
    read_start,
    read_weights,
)
from .._ops import VALUE, Dtype, Name, Op, Result, Results, deliver
from ._free import CloudOptions, move_points
from ._problem import Averages
from ._search import search


def _result_shapes(batch: Shape, core: Shape) -> dict[Name, Result]:
    return {
        VALUE: Result(batch + core),
        "objective": Result(batch),
        "converged": Result(batch, Dtype.BOOL),
        "n_iter": Result(batch, Dtype.INT),
    }


def _deliver(
    device: ComputeDevice,
    declared: Mapping[Name, Result],
    *,
    barycenters: Array,
    history: np.ndarray,
    converged: np.ndarray,
    n_iter: np.ndarray,
) -> Results:
    """Each array has a row for each barycenter."""
    shapes = {**declared, "history": Result(declared["objective"].shape + history.shape[1:])}
    results: Results = {
        VALUE: barycenters,
        "objective": from_host(history[:, -1], device.like),
        "converged": from_host(converged, device.like),
        "n_iter": from_host(n_iter, device.like),
        "history": from_host(history, device.like),
    }
    return deliver(device, shapes, results)


@dataclass(kw_only=True)
class _Average(Op):
    loss: Loss

    is_lazy = False

    def layout(self, arguments: Arguments) -> None:
        """The inputs' axis is no batch axis."""


@dataclass(kw_only=True)
class AverageHistograms(_Average):
    """Its arguments are those of `read_averaged`, the `WEIGHTS`, and perhaps a `START`."""

    tol: float | None
    max_iter: int | None

    @staticmethod
    def _transport(arguments: Arguments) -> Arguments:
        """Those of the problems from a barycenter to each input."""
        arrays = {key: x for key, x in arguments.arrays.items() if key not in (WEIGHTS, START)}
        return arguments.with_arrays(arrays)

    def results(self, arguments: Arguments) -> Mapping[Name, Result]:
        batch = tuple(arguments.arrays[WEIGHTS].shape[:-1])
        return _result_shapes(batch, layout_of(self._transport(arguments)).cores[UNKNOWN])

    def run(self, arguments: Arguments) -> Results:
        batch = check_averaged(self._transport(arguments))
        count = batch.layout.items
        mass = common_mass(batch)
        weights = read_weights(batch, arguments.arrays[WEIGHTS])
        barycenters = weights.shape[:-1]
        start = None
        if START in arguments.arrays:
            start = read_start(batch, arguments.arrays[START], barycenters)

        weights = weights.reshape(-1, count)
        members = np.broadcast_to(np.arange(count), weights.shape)
        inputs = Averages(batch=batch, members=members, weights=weights)
        result, converged = search(
            inputs,
            self.loss,
            tol=self.tol,
            max_iter=self.max_iter,
            init=start,
            progress=arguments.options.progress,
        )
        # The search is at mass 1. Only the entropy is not in proportion to the mass.
        entropy = batch.reg * math.log(mass) if self.loss == "regularized" else 0
        with batch.device.scope():
            return _deliver(
                batch.device,
                _result_shapes(barycenters, batch.layout.cores[UNKNOWN]),
                barycenters=result.histogram * mass,
                history=mass * (result.history + entropy),
                converged=converged,
                n_iter=result.n_iter,
            )


@dataclass(kw_only=True)
class AverageClouds(_Average):
    """Its arguments are the `cloud_operands` of each cloud, and perhaps `WEIGHTS` and `START`."""

    count: int  # of the clouds
    shape: Shape  # of the barycenter
    tol: float
    max_iter: int

    def results(self, arguments: Arguments) -> Mapping[Name, Result]:
        return _result_shapes((), self.shape)

    def run(self, arguments: Arguments) -> Results:
        arrays, options = dict(arguments.arrays), arguments.options
        reg = options.reg
        if reg is None:
            reg = non_negative("reg", float(to_host(as_float(arrays.pop(REG)))))
        clouds = read_clouds(arrays, self.count, self.shape[0], options.backend)
        cloud_options = CloudOptions(
            loss=self.loss,
            reg=reg,
            tol=self.tol,
            max_iter=self.max_iter,
            backend=options.backend,
            progress=options.progress,
        )
        points, history, converged = move_points(clouds, cloud_options)
        with clouds.device.scope():
            return _deliver(
                clouds.device,
                self.results(arguments),
                barycenters=points,
                history=history[None],
                converged=np.array([converged]),
                n_iter=np.array([len(history) - 1]),
            )
