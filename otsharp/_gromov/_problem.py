"""One chunk of Gromov problems."""

from collections.abc import Callable
from dataclasses import dataclass

from .._backends import ComputeDevice
from .._base.arrays import from_host
from .._base.types import Array, Pair
from .._costs import Arrays, Operand
from .._graph import Node, constant
from .._inputs import Accuracy, Chunk, Histograms
from ._costs import GromovCosts

# The user's start, if any.
FIRST_PLAN = Operand("init.plan", depth=2)
FIRST_CLOUD = Operand("init.solution", depth=2)  # the points of a linear problem, rows first


@dataclass(kw_only=True)
class Alignment:
    """Every array is on the device, and has a row for each item."""

    costs: GromovCosts
    arrays: Arrays  # of those
    masses: Pair[Histograms]
    reg: float
    has_features: bool  # whether the plan's moments can stand for it
    device: ComputeDevice
    accuracy: Accuracy
    first_plan: Array = None
    first_cloud: Array = None
    report: Callable[[float], None] | None = None  # told the error after each step

    @property
    def bins(self) -> Pair[int]:
        return self.masses.map(lambda side: side.shares.shape[1])

    @property
    def items(self) -> int:
        return len(self.masses.rows.totals)

    @property
    def shares(self) -> Pair[Array]:
        return self.masses.map(lambda side: side.shares)

    def constants(self) -> tuple[dict[Operand, Node], Pair[Node]]:
        """The costs' arrays and the masses, as `quadratic_of` takes them."""
        totals = from_host(self.masses.rows.totals, self.device.like)[:, None, None]
        masses = self.shares.map(lambda shares: constant(shares[:, :, None] * totals))
        return {key: constant(array) for key, array in self.arrays.items()}, masses


def alignment_of(costs: GromovCosts, chunk: Chunk) -> Alignment:
    inputs = chunk.batch
    return Alignment(
        costs=costs,
        arrays={key: chunk.operand(key) for key in costs.roles},
        masses=chunk.masses,
        reg=chunk.reg,
        has_features=costs.features(inputs.layout.bins) is not None,
        device=inputs.device,
        accuracy=inputs.spec.accuracy,
        first_plan=chunk.extra(FIRST_PLAN) if FIRST_PLAN in inputs.extras else None,
        first_cloud=chunk.extra(FIRST_CLOUD) if FIRST_CLOUD in inputs.extras else None,
    )
