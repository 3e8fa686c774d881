"""A kind of cost takes one file. This one is the cube of the gaps between places on a line."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest

import otsharp
from otsharp._backends import Matrix
from otsharp._costs import COST, Costs, Described, Kind, Operand, Stored
from otsharp._graph import constant, power

from ..helpers import close, masses, slope

STARTS = Operand("starts")
ENDS = np.linspace(0, 1, 4)


@dataclass
class Cubic(Described):
    starts: object

    def _describe(self):
        return CubicKind(), {STARTS: self.starts}


class CubicCost(Stored):
    def __init__(self, backend, starts):
        self.starts, self.gaps = starts, starts[:, :, None] - ENDS
        cubes = abs(self.gaps) ** 3
        super().__init__(backend, Matrix(cubes, np.zeros(len(cubes))), cubes.max())

    def take(self, items):
        return CubicCost(self.backend, self.starts[items])

    def vjp_matrix(self, operand, weights):
        return (3 * weights * self.gaps * abs(self.gaps)).sum(axis=2)


class CubicKind(Kind):
    title = "Cubic"
    roles: ClassVar = {STARTS: ["rows"]}

    def described(self, arrays):
        return Cubic(arrays[STARTS])

    def cores(self, shapes):
        return {STARTS: shapes[STARTS][-1:], COST: (shapes[STARTS][-1], len(ENDS))}

    def load(self, device, arrays, batches, use):
        starts = device.receive(arrays[STARTS])
        cost = CubicCost(device.backend, starts.reshape(-1, starts.shape[-1]))
        return Costs(cost, [batches[STARTS]])

    def formula(self, space, arrays):
        gaps = arrays[STARTS] - constant(ENDS[None, None])
        return space.matrix(power(gaps * gaps, 1.5))


def as_matrix(a, starts):
    return otsharp.sharp(a, None, abs(starts[..., None] - ENDS) ** 3, 0.05, tol=1e-13)


def test_it_is_solved_and_differentiated(rng):
    a, (starts, way) = masses(rng, 2, 5, empty=0.3), rng.random((2, 2, 5))
    solution = otsharp.solve(a, None, Cubic(starts), 0.05)
    close(solution.sharp, as_matrix(a, starts))
    close((solution.grad("starts") * way).sum(1), slope(lambda t: as_matrix(a, starts + t * way)))
    assert otsharp.barycenter(masses(rng, 3, 4), Cubic(starts[0]), 0.05).converged


def test_autograd_reaches_its_arrays(rng):
    torch = pytest.importorskip("torch")
    starts = torch.tensor(rng.random((2, 5)), requires_grad=True)
    for function in otsharp.sharp, otsharp.plan:
        assert torch.autograd.gradcheck(
            lambda x, f=function: f(None, None, Cubic(x), 0.05, tol=1e-13), starts, fast_mode=True
        )
