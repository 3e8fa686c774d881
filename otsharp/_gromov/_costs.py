"""The two or three costs of a problem: how their arrays are laid out, and their checks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.arrays import to_host
from .._base.checks import require_finite
from .._base.libraries import as_float
from .._base.memory import require_memory
from .._base.types import COLUMNS, ROWS, SIDES, Pair, Shape, Side, Unchecked
from .._costs import COST, MATRIX, Arrays, CloudKind, Geometry, GridKind, Kind, Operand, Shapes
from .._inputs import Inputs

_FEW_FEATURES = 16  # whose moments cost nothing beside a step, however few the bins
_MATRICES = 10  # of n by m, that a descent on the plan holds at once


class Part(NamedTuple):
    """One of the costs, under the name of its argument."""

    name: str
    kind: Kind
    dimension: int | None  # of its points, if it is their squared distance

    @classmethod
    def of(cls, name: str, kind: Kind, arrays: Arrays) -> "Part":
        dimension = None
        if isinstance(kind, GridKind) and kind.grid.metric == "sqeuclidean":
            dimension = len(kind.grid.shape)
        elif isinstance(kind, CloudKind) and kind.metric == "sqeuclidean":
            dimension = math.prod(arrays[kind.places.rows].shape[-2:][1:])
        return cls(name, kind, dimension)

    @property
    def operands(self) -> dict[Operand, Operand]:
        """For each that its kind knows, that of the whole problem."""
        roles = self.kind.roles
        return {x: Operand(self.name if x == COST else f"{self.name}.{x.name}") for x in roles}

    def select(self, values: Mapping[Operand, Unchecked]) -> dict[Operand, Unchecked]:
        """Its part of something for each operand, under the names that its kind knows."""
        return {inner: values[outer] for inner, outer in self.operands.items()}


@dataclass(frozen=True)
class GromovCosts(Geometry):
    within: Pair[Part]
    across: Part | None
    alpha: float  # 1 unless it is fused
    keeps_plan: bool = False  # whether to return the plan, even where its moments would do

    title = "Gromov problem"

    @property
    def parts(self) -> list[Part]:
        return [*self.within] if self.across is None else [*self.within, self.across]

    @property
    def memory(self) -> float | None:
        """For a linear problem's kernel: the least that any of the clouds allows."""
        limits = (getattr(part.kind, "memory", None) for part in self.parts)
        return min((x for x in limits if x is not None), default=None)

    @property
    def roles(self) -> dict[Operand, list[str]]:
        roles = {}
        for part, (first, second) in zip(self.parts, [(ROWS, ROWS), (COLUMNS, COLUMNS), SIDES]):
            names = {
                "rows": first.value,
                "columns": second.value,
                "coordinates": f"axes of {part.name}",
            }
            if first is second and part.kind is MATRIX:  # so that both axes keep their labels
                names["columns"] += " again"
            for inner, outer in part.operands.items():
                roles[outer] = [names[role] for role in part.kind.roles[inner]]
        return roles

    def cores(self, shapes: Shapes) -> Shapes:
        cores: dict[Operand, Shape] = {}
        sizes = []
        for part in self.parts:
            part_shapes = part.select(shapes)
            shape = part_shapes.get(COST, ())
            if part.kind is MATRIX and (len(shape) < 2 or 0 in shape[-2:]):
                raise ValueError(
                    f"{part.name} must be a matrix, a PointCloud or a Grid, got shape {shape}."
                )
            part_cores = part.kind.cores(part_shapes)
            cores |= {outer: part_cores[inner] for inner, outer in part.operands.items()}
            sizes.append(tuple(part_cores[COST]))
        for part, (n, m) in zip(self.within, sizes):
            if n != m:
                raise ValueError(
                    f"{part.name} holds the costs within one side, so it must be a square matrix "
                    f"or a PointCloud(x, x), but its shape is {(n, m)}."
                )
        bins = sizes[0][0], sizes[1][0]
        if self.across and sizes[-1] != bins:
            raise ValueError(
                f"cost has the shape {sizes[-1]}, but within_x and within_y need {bins}."
            )
        return {**cores, COST: bins}

    def explicit_core(self, operand: Operand, core: Shape) -> Shape:
        return (*core, 1) if operand in self.roles and len(core) == 1 else core

    def forms(self, size: int) -> list[Shape]:
        grids = (x.kind.grid for x in self.within if isinstance(x.kind, GridKind))
        return [*(grid.shape for grid in grids if grid.size == size), (size,)]

    def misfit(self, side: Side, size: int) -> str:
        return f"but its last axis must match the {size} bins of {self.within.on(side).name}"

    def bin_roles(self, side: Side, core: Shape) -> list[str]:
        return (
            [side.value] if len(core) == 1 else [f"{side.value} axis {k}" for k in range(len(core))]
        )

    def features(self, bins: Pair[int]) -> Pair[int] | None:
        """How many each side has, if the plan's moments can stand for it. See `OnMoments`."""
        dimensions = [part.dimension for part in self.parts if part.dimension is not None]
        if len(dimensions) < len(self.parts):
            return None
        first, second, *shared = dimensions
        counts = Pair(first + 1 + sum(shared), second + 1 + sum(shared))
        return counts if max(counts) <= max(_FEW_FEATURES, min(bins) / 4) else None

    def stores_moments(self, bins: Pair[int]) -> bool:
        """Whether the results have those, and a cloud for the linear cost, in place of matrices."""
        return not self.keeps_plan and self.features(bins) is not None

    def footprint(self, bins: Pair[int]) -> int:
        """The entries that one item's descent may hold."""
        entries = _MATRICES * bins.rows * bins.columns
        if self.stores_moments(bins):
            return entries
        return entries + sum(k * k for k, x in zip(bins, self.within) if x.dimension is None)

    def check(self, inputs: Inputs) -> None:
        """The costs' arrays are brought to the device, once for all chunks."""
        device, bins = inputs.device, inputs.layout.bins
        for key in self.roles:
            require_finite(key.name, device.receive(inputs.arrays[key], widen=False))
        for part in self.within:
            if part.kind.places:
                x, y = part.select(inputs.arrays).values()
                _require_one_cloud(part.name, x, y)
        if not self.stores_moments(bins):
            require_memory(
                8 * self.footprint(bins),
                device.backend.free_bytes,
                f"Aligning {bins.rows} bins with {bins.columns}",
                "Between squared-Euclidean PointClouds or Grids it needs no matrix.",
            )
        on_device = {key: device.receive(inputs.arrays[key]) for key in self.roles}
        inputs.arrays = {**inputs.arrays, **on_device}


def _require_one_cloud(name: str, x: Unchecked, y: Unchecked) -> None:
    # Under `vmap` their leading axes may differ, and broadcast.
    if x is y:
        return
    if x.shape[-1] != y.shape[-1] or np.any(to_host(as_float(x)) != to_host(as_float(y))):
        raise ValueError(
            f"{name} holds the costs within one side, so it must be a PointCloud(x, x), but its "
            "two sets of points differ."
        )
