"""Check the clouds that a barycenter of points averages."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._backends import ComputeDevice
from .._base.arrays import full, to_host
from .._base.checks import require_finite, whole_number
from .._base.libraries import Axis, is_array
from .._base.output import gather
from .._base.reading import require_aligned
from .._base.types import Array, Unchecked
from .._costs import Arrays, Operand
from ._masses import normalised
from ._operands import START


class GivenClouds(NamedTuple):
    """On the device. The clouds of weight 0 are left out."""

    device: ComputeDevice
    points: list[Array]
    masses: list[Array]  # each of mass 1
    weights: np.ndarray  # which sum to 1
    size: int
    start: Array | None


def listed(name: str, values: Unchecked) -> list[Unchecked]:
    if not isinstance(values, Iterable) and not is_array(values):
        raise TypeError(f"{name} must be a list with an array for each cloud, got {values!r}.")
    return [values[k, ...] for k in range(values.shape[0])] if is_array(values) else list(values)


def _shares(name: str, device: ComputeDevice, given: Array | None, count: int) -> Array:
    if given is None:
        return full((count,), 1 / count, device.like)
    return normalised(name, device.receive(given), ()).shares[0, :]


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


def cloud_operands(k: int) -> tuple[Operand, Operand]:
    """The names of one cloud's points and of its masses. The clouds are no batch."""
    return Operand(f"clouds[{k}]", depth=0), Operand(f"masses[{k}]", depth=0)


def _require_aligned(arrays: Arrays, names: Sequence[tuple[Operand, Operand]]) -> None:
    def axes(key: Operand) -> Sequence[Axis]:
        return getattr(arrays.get(key), "axes", ())

    for points, masses in names:
        require_aligned(masses.name, axes(masses), points.name, axes(points))
    first = names[0][0]
    for key in [*(points for points, _ in names), START]:
        require_aligned(key.name, axes(key)[1:], first.name, axes(first)[1:])


def read_clouds(arrays: Arrays, count: int, size: int, backend: str | None) -> GivenClouds:
    """From the arrays of ``count`` clouds, whose shapes have been checked."""
    names = [cloud_operands(k) for k in range(count)]
    _require_aligned(arrays, names)
    plain, output = gather({key.name: array for key, array in arrays.items()})
    device = ComputeDevice(backend, output)

    def points_of(key: Operand) -> Array:
        points = device.receive(plain[key.name])
        require_finite(key.name, points)
        return device.xp.reshape(points, (points.shape[0], -1))

    with device.scope():
        clouds = [points_of(key) for key, _ in names]
        start = points_of(START) if START in arrays else None
        weights = to_host(_shares("weights", device, plain.get("weights"), count))
        masses = [
            _shares(key.name, device, plain.get(key.name), points.shape[0])
            for (_, key), points in zip(names, clouds)
        ]
    used = np.flatnonzero(weights)
    return GivenClouds(
        device=device,
        points=[clouds[k] for k in used],
        masses=[masses[k] for k in used],
        weights=weights[used].astype(float),
        size=size,
        start=start,
    )
