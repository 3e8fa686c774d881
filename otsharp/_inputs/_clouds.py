"""Check the clouds that a barycenter of points averages."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._backends import ComputeDevice
from .._base.arrays import full, to_host
from .._base.checks import require_finite, whole_number
from .._base.libraries import is_array
from .._base.output import gather
from .._base.reading import require_aligned
from .._base.types import Array, Unchecked
from ._masses import normalised


class GivenClouds(NamedTuple):
    """On the device. The clouds of weight 0 are left out."""

    device: ComputeDevice
    points: list[Array]
    masses: list[Array]  # each of mass 1
    weights: np.ndarray  # which sum to 1
    size: int
    start: Array | None
    ndim: int  # 1 if the points came as vectors, for places on a line


def listed(name: str, values: Unchecked) -> list[Unchecked]:
    if not isinstance(values, Iterable) and not is_array(values):
        raise TypeError(f"{name} must be a list with an array for each cloud, got {values!r}.")
    return [values[k, ...] for k in range(values.shape[0])] if is_array(values) else list(values)


def _shares(name: str, device: ComputeDevice, given: Array | None, count: int) -> Array:
    if given is None:
        return full((count,), 1 / count, device.like)
    return normalised(name, device.receive(given), ())[0, :]


def checked_size(
    clouds: Sequence[Array], masses: Sequence[Array], weights: Array, size: Unchecked, init: Array
) -> int:
    """The barycenter's points, once all shapes are known to fit. No value is read."""
    if not clouds or len(masses) != len(clouds):
        raise ValueError(
            f"There must be a cloud, and masses for each, but clouds has {len(clouds)} and "
            f"masses {len(masses)}."
        )
    placed = {f"clouds[{k}]": x for k, x in enumerate(clouds)} | {"init": init}
    for name, shape in ((name, tuple(x.shape)) for name, x in placed.items() if x is not None):
        if len(shape) not in (1, 2) or 0 in shape or shape[1:] != tuple(clouds[0].shape[1:]):
            raise ValueError(
                f"{name} must hold points as (count, d), with the d of clouds[0], got {shape}."
            )
    counted = [("weights", weights, len(clouds), "clouds")]
    for k, (own, x) in enumerate(zip(masses, clouds)):
        counted.append((f"masses[{k}]", own, x.shape[0], f"points in clouds[{k}]"))
    for name, given, count, of in counted:
        if given is not None and tuple(given.shape) != (count,):
            raise ValueError(f"{name} has shape {tuple(given.shape)}, but there are {count} {of}.")
    usual = max(x.shape[0] for x in clouds) if init is None else init.shape[0]
    if (size := whole_number("size", size, usual)) != usual and init is not None:
        raise ValueError(f"size is {size}, but init has {usual} points.")
    return size


def read_clouds(
    clouds: Sequence[Array],
    masses: Sequence[Array],
    weights: Array,
    size: int,
    init: Array,
    backend: str | None,
) -> GivenClouds:
    """From arrays that have been read, and whose shapes are checked."""
    names = [(f"clouds[{k}]", f"masses[{k}]") for k in range(len(clouds))]
    given = {name: x for pair in zip(names, zip(clouds, masses)) for name, x in zip(*pair)}
    given |= {"weights": weights, "init": init}
    placed = [name for name, _ in names] + ["init"] * (init is not None)
    labelled = {name: x for name, x in given.items() if x is not None}
    for name, own in names:
        axes = getattr(labelled[name], "axes", ())
        require_aligned(own, getattr(labelled.get(own), "axes", ()), name, axes)
    for name in placed:
        first, axes = (getattr(labelled[key], "axes", ())[1:] for key in (placed[0], name))
        require_aligned(name, axes, placed[0], first)
    arrays, output = gather(labelled)
    device = ComputeDevice(backend, output)
    points = {}
    with device.scope():
        for name in placed:
            require_finite(name, found := device.receive(arrays[name]))
            points[name] = device.xp.reshape(found, (found.shape[0], -1))
        shares = to_host(_shares("weights", device, arrays.get("weights"), len(clouds)))
        masses = [
            _shares(own, device, arrays.get(own), points[name].shape[0]) for name, own in names
        ]
    start = points.pop("init", None)
    used = np.flatnonzero(shares)
    kept = [points[names[k][0]] for k in used], [masses[k] for k in used]
    return GivenClouds(
        device, *kept, shares[used].astype(float), size, start, arrays[placed[0]].ndim
    )
