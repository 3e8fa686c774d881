"""The entropic map (Pooladian and Niles-Weed 2021): where any point z goes on average.

map(z) = Σ_j P_j(z) y_j        P(z) = softmax over j of (g_j - M(z, y_j)) / reg
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..._backends import plain_weighting
from ..._base.arrays import finite_or, full
from ..._base.types import COLUMNS, Array, Pair, Shape
from ..._costs import COST, Loaded, Operand
from ..._inputs import NEW_POINTS, Histograms, Layout, Problem
from ..batch._chunk import Chunk
from ..batch._running import Form, Quantity
from ._adjoint import Seeds
from ._field import Field, gradient_forms
from ._vjp import Cotangents, gradients_of


@dataclass(frozen=True)
class Map(Field):
    """Of the operand `NEW_POINTS`."""

    core: Shape
    in_logs = True

    def shapes(self, layout: Layout) -> list[Shape]:
        return [layout.batch + self.core]

    @staticmethod
    def loaded(problem: Problem) -> tuple[Loaded, Callable[[Chunk], Array]]:
        """The cost from the new points to the columns, and each item's places as (items, d, m)."""
        device, layout, xp = problem.device, problem.layout, problem.device.xp
        x, y = cast(Pair[Operand], layout.kind.places)
        count = layout.cores[NEW_POINTS][0]
        arrays = {x: problem.arrays[NEW_POINTS], y: problem.arrays[y]}
        batches = {x: layout.batches[NEW_POINTS], y: layout.batches[y], COST: layout.batch}
        with device.scope():
            even = Histograms(full((1, count), 1 / count, device.like), np.ones(()))
            use = problem.use(problem.masses._replace(rows=even))
            loaded = layout.kind.toward(device, arrays, batches, use)
            shape = math.prod(batches[y]), layout.bins.columns, layout.cores[NEW_POINTS][1]
            places = xp.reshape(device.receive(arrays[y]), shape).mT
        return loaded, lambda chunk: chunk.rows_of(places, batches[y])

    def quantity(self, problem: Problem) -> Quantity:
        loaded, places = self.loaded(problem)

        def compute(chunk: Chunk) -> Array:
            g = chunk.transport.logs(COLUMNS)
            return chunk.cost_of(loaded).apply(chunk.reg, g, places(chunk)).mT

        return self._each(problem, compute)

    def vjp(self, problem: Problem, operands: Sequence[Operand], cotangent: Array) -> Quantity:
        loaded, places_of = self.loaded(problem)
        xp = problem.device.xp
        x, y = cast(Pair[Operand], problem.layout.kind.places)

        def compute(chunk: Chunk) -> Iterator[Array]:
            transport = chunk.transport
            cost = chunk.cost_of(loaded).explicit()
            places = places_of(chunk)
            reg = chunk.reg
            g = transport.logs(COLUMNS)
            weights = chunk.rows_of(cotangent, problem.layout.batch)
            weights = xp.reshape(weights, (places.shape[0], -1, places.shape[1])).mT
            # The cotangent on the new rows' logits is P ⊙ (weights · (y - map)), in any origin.
            places = places - xp.vecdot(places, transport.marginal(COLUMNS)[:, None, :])[:, :, None]
            along = -xp.sum(weights * cost.apply(reg, g, places), axis=1, keepdims=True)
            ones = 1 + 0.0 * places[:, :1, :]
            factors = Pair(xp.concat([weights, along], axis=1), xp.concat([places, ones], axis=1))
            sums = cost.reduce(reg, g, w=factors.rows)
            on_g = xp.sum(sums.columns * factors.columns, axis=1)
            rows = plain_weighting(-sums.log_sums, g)

            def moment() -> Array:
                costs = xp.sum(sums.columns_costed * factors.columns, axis=(1, 2))
                return costs / reg - xp.vecdot(on_g, finite_or(transport.log_scaling(COLUMNS), 0.0))

            def vjp(operand: Operand) -> Array:
                return cost.vjp_product(operand, reg, rows, factors) / -reg

            others = {NEW_POINTS: functools.partial(vjp, x), y: functools.partial(vjp, y)}
            seeds = Seeds(direct=Pair(0.0 * transport.masses.rows, on_g))
            cotangents = Cotangents(seeds, moment=moment, others=others)
            # The places are averaged as they were given, so that part needs no chain rule.
            as_places = sums.columns[:, :-1, :].mT
            for operand, found in zip(operands, gradients_of(chunk, cotangents, operands)):
                yield xp.concat([found, as_places], axis=2) if operand == y else found

        def finished(operand: Operand, form: Form) -> Form:
            if operand == NEW_POINTS and loaded.chain:
                return form._replace(finish=functools.partial(loaded.chain, x))

            def added(both: Array) -> Array:
                half = both.shape[2] // 2
                return (form.finish or xp.asarray)(both[:, :, :half]) + both[:, :, half:]

            return form._replace(finish=added) if operand == y else form

        forms = gradient_forms(problem, operands, wide=True)
        return Quantity(compute, [*map(finished, operands, forms)])
