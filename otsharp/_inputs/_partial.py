"""Partial transport as a balanced problem (Caffarelli and McCann 2010; Chapel et al. 2020).

Each side gets one more bin, which takes what the other side keeps:

    a' = (a, Σb - mass)        b' = (b, Σa - mass)        M' = [[M, 0], [0, inf]]
"""

import math

import numpy as np

from .._backends import Matrix
from .._base.arrays import from_host, full, namespace, with_zeros
from .._base.fetcher import fetched
from .._base.types import Array, Pair
from .._costs import COST, Arrays, Loaded, Stored, describe
from ._arguments import MASSES, REG, Arguments
from ._feasibility import require_feasible
from ._layout import layout_of
from ._masses import Histograms, MassRange
from ._problem import Problem


def _with_border(values: Array) -> Array:
    xp, (count, _, m) = namespace(values), values.shape
    corner = full((count, 1, 1), math.inf, values)
    last_row = xp.concat([full((count, 1, m), 0.0, values), corner], axis=2)
    return xp.concat([with_zeros(values, 2), last_row], axis=1)


def _masses(
    problem: Problem, shares: Pair[Array], totals: Pair[np.ndarray], moved: np.ndarray
) -> Pair[Histograms]:
    rounding = max(side.rounding for side in problem.masses)
    moved = np.minimum(moved, np.minimum(*totals))
    dust = 4 * max(rounding.eps, 2.0**-52)
    kept = totals.map(lambda x: np.where(x - moved > dust * x, x - moved, 0.0))
    sides = []
    for own, total, extra in zip(shares, totals, kept[::-1]):
        whole = total + extra
        # With no mass at all, any plan will do, since it is multiplied by 0.
        factors = np.where(whole > 0, np.stack([total, extra]) / whole, [[0.0], [0.0]])
        scale, last = (from_host(x[:, None], own) for x in factors)
        filler = from_host((whole == 0)[:, None] / own.shape[1], own)
        joined = namespace(own).concat([own * scale + filler, last], axis=1)
        sides.append(Histograms(joined, whole, rounding, MassRange()))
    return Pair(*sides)


def bordered(
    problem: Problem,
    values: Array,
    sides: tuple[Pair[Array], Pair[np.ndarray], np.ndarray],
    reg: float,
    extras: Arrays,
) -> Problem:
    """For some items: their matrices, and their shares, totals and mass to move."""
    backend, like = problem.device.backend, problem.device.like
    masses, values = _masses(problem, *sides), _with_border(values)
    lowest, highest, _ = fetched(backend.extent(values))
    cost = Stored(backend, Matrix(values, from_host(lowest, like)), float((highest - lowest).max()))
    forbids = np.ones(values.shape[0], bool)
    costs = Loaded(cost, [forbids.shape], forbids, noise=problem.costs.noise)
    arrays = dict(zip(MASSES, (side.shares for side in masses)))
    arrays |= {COST: values, REG: sides[2], **extras}  # of which only the shapes are read
    layout = layout_of(Arguments(describe(values)[0], MASSES, arrays))
    if problem.costs.forbids is not None:
        require_feasible(layout, masses, costs, problem.settings.tol, Pair(True, True))
    # With both sides held by name, the gradients in the masses share their constant.
    held = Pair(math.inf, math.inf)
    posed = {"arrays": arrays, "layout": layout, "masses": masses, "costs": costs, "extras": extras}
    return problem._replace(**posed, reg=reg, regs=None, rho=held, moved=None, has_border=True)  # type: ignore[arg-type]
