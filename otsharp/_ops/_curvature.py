"""`Solution.hvp`."""

from collections.abc import Mapping

from .._base.arrays import full, norm1, to_host
from .._base.types import Shape
from .._costs import Operand
from .._inputs import Batch, Layout, Method, direction_in
from ._derivatives import Batched, Derivation, derivative_of, slack_of
from ._field import Compute, Field
from ._loss import Loss
from ._op import Name, Result
from ._solver import Solver


class Curvature(Field):
    """Each item's Hessian of a loss, times the operands' directions, which have these ``cores``."""

    def __init__(self, loss: Loss, cores: Mapping[Operand, Shape]) -> None:
        self.loss = loss
        self._cores = cores

    def shapes(self, layout: Layout, method: Method) -> Mapping[Name, Result]:
        return {key: Result(layout.batch + core) for key, core in self._cores.items()}

    def computation(self, batch: Batch, solver: Solver) -> Compute:
        layout = batch.layout
        direction = {}
        for key in self._cores:
            extra = direction_in(key)
            direction[key] = Batched(batch.extras[extra], layout.batches[extra])
            if key.side and batch.prices is None and batch.moved is None:
                _require_zero_sum(batch, key, direction[key])
        ones = full((layout.items,), 1.0, batch.device.like)
        return derivative_of(
            self.loss, batch, solver, Derivation(ones, [direction], [*self._cores])
        )


def _require_zero_sum(batch: Batch, key: Operand, direction: Batched) -> None:
    xp, moves = batch.device.xp, direction.rows[:, :, 0]
    sums, sizes = to_host(xp.stack([xp.sum(moves, axis=1), norm1(moves)]))
    if (abs(sums) > slack_of(batch) * sizes).any():
        raise ValueError(
            f"direction must sum to 0 in {key.name}, since the total mass is fixed, "
            f"but it sums to {sums[abs(sums).argmax()]:.6g}. Subtract its mean."
        )
