"""A solution as one array, which a framework can save, trace and carry.

Its last axis has both potentials, then an exact solution's parents and flows, then the value at
mass 1 and the marginal error. The axis before has two parts that add up, so that float32 keeps
nearly all of float64's digits.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._base.arrays import from_host, namespace, to_host
from ..._base.types import Array, Pair, Shape
from ..._inputs import Layout, Problem
from ..batch._chunk import Chunk, Start
from ..batch._running import Form, Quantity
from ._field import Field
from ._losses import value


def state_shape(layout: Layout, exact: bool = False) -> Shape:
    return (*layout.batch, 2, sum(layout.solved_bins) * (3 if exact else 1) + 2)


def joined(chunk: Chunk) -> Array:
    """The state in one part."""
    if not chunk.reg:
        vertex = chunk.vertex
        parts = (
            vertex.duals,
            vertex.parents,
            vertex.flows,
            vertex.value[:, None],
            vertex.error[:, None],
        )
        return from_host(np.concatenate(parts, axis=1), chunk.task.masses.rows)
    transport = chunk.transport
    error = np.maximum(transport.solved.error, chunk.problem.least_error)
    numbers = transport.sharp[:, None], from_host(error, transport.sharp)[:, None]
    return transport.xp.concat([*transport.potentials, *numbers], axis=1)


def parted(state: Array, double: bool) -> Array:
    """As what the caller's dtype holds of it, and the rest."""
    xp = namespace(state)
    high = state if double else xp.astype(xp.astype(state, xp.float32), state.dtype)
    return xp.stack([high, xp.where(xp.isfinite(high), state - high, 0.0)], axis=-2)


def state_of(problem: Problem) -> Quantity:
    form = Form(state_shape(problem.layout, not problem.reg), wide=True)
    double = problem.rounding.double
    return Quantity(lambda chunk: [parted(joined(chunk.inner), double)], [form], not problem.reg)


def start_from(problem: Problem, state: Array, frozen: bool) -> Start:
    device, (n, m) = problem.device, problem.layout.solved_bins
    with device.scope():
        parts = device.xp.reshape(device.receive(state), (-1, *state.shape[-2:]))
        flat = device.xp.sum(parts, axis=1)
        before, error = to_host(flat[:, -2:]).T.astype(float)
    # A framework may have rounded the constants since, as jit does with float64.
    error = error + 16 * problem.rounding.eps * problem.cost.range / (problem.reg or math.inf)
    witness = (before, error) if frozen else None
    potentials = Pair(flat[:, :n], flat[:, n : n + m])
    return Start(potentials, tuple(state.shape[:-2]), witness, flat[:, n + m : -2])


@dataclass(frozen=True)
class Summary(Field):
    """Both values and the marginal error; then whether it converged, the passes and the state."""

    raw: bool = False  # for a solve on plain arrays, which keeps the state as the backend has it
    exact: bool = False
    differentiable, wide = False, 3

    def shapes(self, layout: Layout) -> list[Shape]:
        return [layout.batch] * 5 + [state_shape(layout, self.exact)]

    def quantity(self, problem: Problem) -> Quantity:
        def compute(chunk: Chunk) -> Iterator[Array]:
            chunk = chunk.inner
            state = joined(chunk)
            if self.exact:
                vertex = chunk.vertex
                values = [chunk.mass * state[:, -2]] * 2
                met = (vertex.error <= problem.tol) & (vertex.unproven == 0)
                steps = vertex.pivots.astype(int)
            else:
                solved = chunk.transport.solved
                values = [value(chunk, "sharp"), value(chunk, "regularized")]
                met = np.maximum(solved.error, problem.least_error) <= problem.tol
                steps = solved.n_iter
            yield from (*values, state[:, -1])
            for counts in met, steps:
                yield from_host(counts if self.raw else counts.astype(float), state)
            yield state if self.raw else parted(state, problem.rounding.double)

        *batch, _, size = shape = state_shape(problem.layout, self.exact)
        forms = [Form(tuple(batch), wide=k > 2) for k in range(5)]
        forms.append(Form((*batch, size), raw=True) if self.raw else Form(shape, wide=True))
        return Quantity(compute, forms, self.exact)
