"""The Sinkhorn divergence's debiasing terms (Feydy and others 2019):

    divergence(a, b) = kl(a, b) - kl(a, a) / 2 - kl(b, b) / 2

Each is solved once, however many items share it.
"""

from collections.abc import Iterator, Sequence

from ..._backends import plain_weighting
from ..._base.types import SIDES, Array, Side
from ..._costs import COST, Operand
from ..._inputs import REG, Problem, debiasing_problem
from ..batch._chunk import Chunk
from ..batch._running import Form, Quantity, compute_all
from ._losses import in_masses, in_reg, value


class DebiasingTerm:
    """Half of the kl loss from ``side`` to itself, and its gradients in the ``operands``."""

    def __init__(self, problem: Problem, side: Side, operands: Sequence[Operand]) -> None:
        to_itself = debiasing_problem(problem, side)
        places = problem.layout.kind.places
        self._batch = to_itself.layout.batch
        mine = problem.layout.masses.on(side), REG, places.on(side) if places else COST
        self._operands = [operand for operand in operands if operand in mine]

        def compute(chunk: Chunk) -> Iterator[Array]:
            transport, xp = chunk.transport, chunk.xp
            yield value(chunk, "kl") / 2
            for operand in self._operands:
                # The masses and the points are on both sides, which doubles their half.
                if operand.side:
                    yield sum(in_masses(chunk, which, "kl") for which in SIDES) / 2
                elif operand == REG:
                    yield in_reg(chunk, "kl") / 2
                elif operand == COST:  # too large to keep, so what it is made from is
                    numbers = transport.cost.offset + 0.0 * chunk.mass, chunk.mass / 2
                    yield xp.concat([*SIDES.map(transport.logs), xp.stack(numbers, axis=1)], axis=1)
                elif places:
                    plan = transport.plan(chunk.mass)
                    yield transport.cost.explicit().vjp(places.rows, chunk.reg, plan)

        forms = [Form((to_itself.layout.items, -1), raw=True)] * (1 + len(self._operands))
        empty = not problem.layout.items
        self._results = [] if empty else compute_all(to_itself, [Quantity(compute, forms)])

    def value(self, chunk: Chunk) -> Array:
        return chunk.rows_of(self._results[0], self._batch)[:, 0]

    def subtract(
        self, chunk: Chunk, operand: Operand, gradient: Array, scale: Array | None
    ) -> Array:
        """``gradient`` less ``scale`` times this term's."""
        if operand not in self._operands:
            return gradient
        transport, xp = chunk.transport, chunk.xp
        found = chunk.rows_of(self._results[1 + self._operands.index(operand)], self._batch)
        if operand == COST:
            n = transport.cost.shape[0]
            mass = found[:, -1:] if scale is None else found[:, -1:] * scale[:, None]
            # The two problems have other empty bins, and so perhaps other offsets.
            shift = (found[:, -2] - transport.cost.offset) / chunk.reg
            plan = plain_weighting(found[:, :n] + shift[:, None], found[:, n:-2], mass)
            return gradient - transport.matrix(plan, gradient.dtype)
        found = found if scale is None else found * scale[:, None]
        return gradient - xp.reshape(found, gradient.shape)
