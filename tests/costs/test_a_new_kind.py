"""A kind of cost takes one file. This one is ``U @ Vᵀ``, whose matrix it forms."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pytest

import otsharp
from otsharp._base.arrays import take
from otsharp._base.checks import require_finite
from otsharp._costs import COST, MATRIX, Described, Kind, Operand

from ..helpers import close, masses, slope

U, V = Operand("U"), Operand("V")


@dataclass
class Factored(Described):
    u: object
    v: object

    def _describe(self):
        return FactoredKind(), {U: self.u, V: self.v}


@dataclass(frozen=True)
class FactoredKind(Kind):
    title = "Factored"
    roles: ClassVar = {U: ["rows", "coordinates"], V: ["columns", "coordinates"]}

    def described(self, arrays):
        return Factored(arrays[U], arrays[V])

    def cores(self, shapes):
        (n, rank), (m, other_rank) = shapes[U][-2:], shapes[V][-2:]
        if rank != other_rank:
            raise ValueError(f"U has {rank} columns but V has {other_rank}.")
        return {U: (n, rank), V: (m, rank), COST: (n, m)}

    def load(self, device, arrays, batches, use):
        factors = {key: device.receive(arrays[key]) for key in self.roles}
        for key, factor in factors.items():
            require_finite(key.name, factor)

        def chain(operand, in_matrix, rows_of):
            other = V if operand == U else U
            shape = math.prod(batches[other]), *factors[other].shape[-2:]
            factor = take(device.xp.reshape(factors[other], shape), rows_of(other))
            return (in_matrix if operand == U else in_matrix.mT) @ factor

        costs = MATRIX.loaded(device, factors[U] @ factors[V].mT, batches[COST], use)
        return replace(costs, chain=chain)

    def formula(self, space, arrays):
        return space.bilinear(arrays[U], arrays[V])


@pytest.mark.parametrize("options", [{}, {"mass": 0.7}], ids=["whole", "partial"])
@pytest.mark.parametrize("reg", [0, 0.05])
def test_it_is_solved_and_differentiated(rng, reg, options):
    a, (u, u_way), (v, v_way) = masses(rng, 2, 5), rng.random((2, 2, 5, 3)), rng.random((2, 4, 3))
    a[:, 0], a[:, 1], u[:, 0] = 0, a[:, 0] + a[:, 1], -1e6  # padding, with the least costs

    def as_matrix(t):
        matrix = (u + t * u_way) @ (v + t * v_way).mT
        return otsharp.sharp(a, None, matrix, reg, tol=1e-13, **options).sum()

    solution = otsharp.solve(a, None, Factored(u, v), reg, **options)
    close(solution.sharp.sum(), as_matrix(0))
    in_u, in_v = solution.grad(("U", "V"))
    close(np.vdot(in_u, u_way) + np.vdot(in_v, v_way), slope(as_matrix), 1e-6)


def test_it_has_barycenters(rng):
    assert otsharp.barycenter(masses(rng, 3, 4), Factored(*rng.random((2, 4, 2))), 0.05).converged


@pytest.mark.parametrize("function", [otsharp.sharp, otsharp.plan])
def test_autograd_reaches_its_arrays(rng, function):
    torch = pytest.importorskip("torch")
    factors = [torch.tensor(rng.random(x), requires_grad=True) for x in ((2, 5, 3), (4, 3))]

    def of_factors(u, v):
        return function(None, None, Factored(u, v), 0.05, tol=1e-13)

    assert torch.autograd.gradcheck(of_factors, factors, fast_mode=True)
    assert torch.autograd.gradgradcheck(of_factors, factors, fast_mode=True)
