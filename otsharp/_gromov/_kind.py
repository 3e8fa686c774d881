"""The two or three costs of a problem as one `Kind`, so that the engine checks and batches them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self, cast

import numpy as np

from .._backends import ComputeDevice
from .._base.arrays import to_host
from .._base.checks import require_finite
from .._base.libraries import as_float
from .._base.memory import require_memory
from .._base.types import COLUMNS, ROWS, SIDES, Pair, Shape, Side, Unchecked
from .._costs import (
    COST,
    MATRIX,
    Arrays,
    CloudKind,
    Cost,
    GridKind,
    Kind,
    Loaded,
    Operand,
    Shapes,
    Use,
)
from .._graph import Node, Space

FIRST_PLAN = Operand("init.plan", depth=2)
FIRST_CLOUD = Operand("init.solution", depth=2)  # the points of a linear problem, rows first
ITERATE = Operand("the plan", depth=2)  # or its moments
LINEAR = Operand("the linear cost", depth=2)  # a matrix, or points as in `FIRST_CLOUD`

_FEW_FEATURES = 16  # whose moments cost nothing beside a step, however few the bins
_MATRICES = 10  # of n by m, that a descent on the plan holds at once


class Part(NamedTuple):
    """One of the costs, under the name of its argument."""

    name: str
    kind: Kind

    @property
    def operands(self) -> dict[Operand, Operand]:
        """For each that its kind knows, that of the whole problem."""
        own = self.kind.roles
        return {x: Operand(self.name if x == COST else f"{self.name}.{x.name}") for x in own}

    def own(self, given: Mapping[Operand, Unchecked]) -> dict[Operand, Unchecked]:
        return {inner: given[outer] for inner, outer in self.operands.items()}

    def dimension(self, cores: Shapes) -> int | None:
        """That of its points, if it is their squared distance."""
        if isinstance(kind := self.kind, GridKind):
            return len(kind.grid.shape) if kind.grid.metric == "sqeuclidean" else None
        if isinstance(kind, CloudKind) and kind.metric == "sqeuclidean":
            return math.prod(self.own(cores)[kind.places.rows][1:])
        return None


class Unsolved(NamedTuple):
    """What the engine needs of a `Cost` to cut a batch into chunks."""

    shape: Pair[int]
    footprint: int
    range: float = 1.0
    offset: float = 0.0

    @classmethod
    def of(cls, bins: Pair[int], footprint: int) -> Cost:
        return cast(Cost, cls(bins, footprint))

    def take(self, *items: np.ndarray) -> Self:
        return self


@dataclass(frozen=True)
class GromovKind(Kind):
    within: Pair[Part]
    across: Part | None
    alpha: float  # 1 unless it is fused
    keeps_plan: bool = False  # whether to return the plan, even where its moments would do
    has_few_features: bool = False  # beside the bins that it had before its empty ones were cut

    title = "Gromov problem"

    @property
    def parts(self) -> list[Part]:
        return [*self.within, *filter(None, [self.across])]

    @property
    def memory(self) -> float | None:
        """For a linear problem's kernel: the least that any of the clouds allows."""
        given = (getattr(part.kind, "memory", None) for part in self.parts)
        return min((x for x in given if x is not None), default=None)

    @property
    def roles(self) -> dict[Operand, list[str]]:  # type: ignore[override]
        found: dict[Operand, list[str]] = {}
        for part, (first, second) in zip(self.parts, [(ROWS, ROWS), (COLUMNS, COLUMNS), SIDES]):
            # A square matrix's second axis has a role of its own, so that both keep their labels.
            again = second.value + " again" * (first is second and part.kind is MATRIX)
            names = {"rows": first.value, "columns": again, "coordinates": f"axes of {part.name}"}
            found |= {
                x: [names[k] for k in part.kind.roles[own]] for own, x in part.operands.items()
            }
        return found

    def cores(self, shapes: Shapes) -> Shapes:
        cores: dict[Operand, Shape] = {}
        sizes = []
        for part in self.parts:
            own = part.own(shapes)
            if part.kind is MATRIX and (len(own[COST]) < 2 or 0 in own[COST][-2:]):
                raise ValueError(
                    f"{part.name} must be a matrix, a PointCloud or a Grid, got shape {own[COST]}."
                )
            found = part.kind.cores(own)
            cores |= {outer: found[inner] for inner, outer in part.operands.items()}
            sizes.append(tuple(found[COST]))
        for part, (n, m) in zip(self.within, sizes):
            if n != m:
                raise ValueError(
                    f"{part.name} holds the costs within one side, so it must be a square matrix "
                    f"or a PointCloud(x, x), but its shape is {(n, m)}."
                )
        if (bins := (sizes[0][0], sizes[1][0])) != sizes[-1] and self.across:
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

    def features(self, cores: Shapes) -> Pair[int] | None:
        """How many each side has, if the plan's moments can stand for it."""
        if None in (found := [part.dimension(cores) for part in self.parts]):
            return None
        first, second, *shared = cast(list[int], found)
        counts = Pair(first, second).map(lambda d: d + 1 + sum(shared))
        few = max(counts) <= max(_FEW_FEATURES, min(cores[COST]) / 4)
        return counts if few or self.has_few_features else None

    def stores_moments(self, cores: Shapes) -> bool:
        return not self.keeps_plan and self.features(cores) is not None

    def load(self, device: ComputeDevice, arrays: Arrays, batches: Shapes, use: Use) -> Loaded:
        """Only the checks. Each chunk reads its own part of the arrays."""
        with device.scope():
            for key in self.roles:
                require_finite(key.name, device.receive(arrays[key], widen=False))
        for part in (x for x in self.within if x.kind.places):
            x, y = part.own(arrays).values()
            # Under `vmap` their leading axes may differ, and broadcast.
            differ = x.shape[-1] != y.shape[-1]
            if x is not y and (differ or np.any(to_host(as_float(x)) != to_host(as_float(y)))):
                raise ValueError(
                    f"{part.name} holds the costs within one side, so it must be a "
                    "PointCloud(x, x), but its two sets of points differ."
                )
        cores = self.cores({key: tuple(arrays[key].shape) for key in self.roles})
        n, m = cores[COST]
        held = _MATRICES * n * m
        if not self.stores_moments(cores):
            held += sum(k * k for k, x in zip((n, m), self.within) if x.dimension(cores) is None)
            advice = "Between squared-Euclidean PointClouds or Grids it needs no matrix."
            require_memory(
                8 * held, device.backend.free_bytes, f"Aligning {n} bins with {m}", advice
            )
        return Loaded(Unsolved.of(Pair(n, m), held))

    def rebuild(self, arrays: Arrays) -> Unchecked:
        raise TypeError("A Solution is that of a linear problem, and never keeps this kind.")

    def formula(self, space: Space, arrays: Mapping[Operand, Node]) -> Node:
        raise TypeError("The linear cost depends on the plan too: see `_moves`.")
