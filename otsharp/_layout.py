"""Which axes of the arguments are batch axes, and which are bins. No value is read here."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ._geometry import Grid
from ._labels import Labelled, batch_roles, check_labels, labelled

Shape = tuple[int, ...]


class Layout(NamedTuple):
    batch: Shape
    batches: dict[str, Shape]  # each argument's own batch axes
    cores: dict[str, Shape]  # and the axes after them
    n: int
    m: int
    labels: Labelled

    @property
    def items(self) -> int:
        return math.prod(self.batch)

    def shape(self, name: str) -> Shape:
        return self.batch_of(name) + self.cores.get(name, (self.n, self.m))

    def batch_of(self, name: str) -> Shape:
        """An argument's own batch axes. A cost that is not stored has those of its points."""
        if name in self.batches:
            return self.batches[name]
        return np.broadcast_shapes(*(self.batches.get(key, ()) for key in "xy"))

    def padded(self, name: str) -> Shape:
        """`batch_of`, with as many axes as the batch."""
        own = self.batch_of(name)
        return (1,) * (len(self.batch) - len(own)) + own

    def broadcast_axes(self, name: str) -> Shape:
        return tuple(
            axis for axis, size in enumerate(self.padded(name)) if size != self.batch[axis]
        )

    def sources(self, own: Shape, items: np.ndarray) -> np.ndarray:
        """For each item of the batch, the item that it reads of an array with ``own`` axes."""
        if math.prod(own) == 1:
            return np.zeros_like(items)
        if math.prod(own) == self.items:
            return items
        places = np.unravel_index(items, self.batch)[len(self.batch) - len(own) :]
        return np.ravel_multi_index(places, own, mode="clip")


def fitted(name: str, own: Shape, batch: Shape) -> Shape:
    if len(own) > len(batch) or any(k not in (1, size) for k, size in zip(own[::-1], batch[::-1])):
        raise ValueError(f"{name} has the batch axes {own}, which do not broadcast to {batch}.")
    return own


def bins_of(name: str, shape: Shape, size: int, cost: Any, what: str) -> Shape:
    """The axes of a histogram that are its bins."""
    if isinstance(cost, Grid):
        if shape[-len(cost.shape) :] == cost.shape:
            return cost.shape
        if shape[-1:] != (size,):
            raise ValueError(
                f"{name} has shape {shape}, which does not fit the grid: it must end in "
                f"{cost.shape} or in {size}."
            )
    elif shape[-1:] != (size,):
        raise ValueError(f"{name} has shape {shape}, but its last axis must match {what}, {size}.")
    return (size,)


def bin_roles(key: str, core: Shape, cost: Any) -> list[str]:
    """What the bins of ``a`` or ``b`` run over. On a grid, both run over its nodes."""
    if isinstance(cost, Grid):
        return ["nodes"] if len(core) == 1 else [f"grid axis {k}" for k in range(len(core))]
    return ["rows" if key == "a" else "columns"]


def layout_of(cost: Any, arrays: Mapping[str, Any], names: tuple[str, str] = ("a", "b")) -> Layout:
    """Lay these arrays out. ``names`` is what messages call ``a`` and ``b``."""
    shapes = {key: tuple(array.shape) for key, array in arrays.items()}
    cores: dict[str, Shape] = {}
    if isinstance(cost, Grid):
        n = m = cost.size
        sides = "", ""
    elif "cost" in shapes:
        if len(shapes["cost"]) < 2 or 0 in shapes["cost"][-2:]:
            raise ValueError(
                f"cost must be a matrix (..., n, m) with n, m ≥ 1, a Grid or a PointCloud, got "
                f"shape {shapes['cost']}."
            )
        n, m = cores["cost"] = shapes["cost"][-2:]
        sides = "the number of rows of cost", "the number of columns of cost"
    else:
        cores["x"], cores["y"] = shapes["x"][-2:], shapes["y"][-2:]
        n, m = cores["x"][0], cores["y"][0]
        sides = "the number of points in x", "the number of points in y"
    labels = dict(zip("ab", names))
    for key, size, side in zip("ab", (n, m), sides):
        if key in shapes:
            cores[key] = bins_of(labels[key], shapes[key], size, cost, side)
    for key, other, size in ("a", "b", n), ("b", "a", m):
        cores.setdefault(key, cores.get(other, (size,)) if isinstance(cost, Grid) else (size,))
    batches = {key: shapes.get(key, core)[: -len(core)] for key, core in cores.items()}
    try:
        batch = np.broadcast_shapes(*batches.values()) if any(batches.values()) else ()
    except ValueError:
        listed = ", ".join(f"{labels.get(key, key)} {axes}" for key, axes in batches.items())
        raise ValueError(f"The batch axes do not broadcast: {listed}.") from None
    roles = {key: bin_roles(key, cores[key], cost) for key in "ab"}
    roles |= {
        "cost": ["rows", "columns"],
        "x": ["rows", "coordinates"],
        "y": ["columns", "coordinates"],
    }
    found = labelled(
        {labels.get(k, k): (x, batch_roles(len(batches[k])) + roles[k]) for k, x in arrays.items()}
    )
    if found:
        # A barycenter's bins are its inputs', so the inputs' axis may be named after either side.
        inputs = found.get(names[1], {}).get("columns") if not names[0] else None
        check_labels(found | ({"": {"rows": inputs._replace(labels=None)}} if inputs else {}))
    return Layout(batch, batches, cores, n, m, found)
