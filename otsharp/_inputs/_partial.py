"""Partial transport as a balanced problem (Caffarelli and McCann 2010; Chapel et al. 2020).

Each side gets one more bin, which takes what the other side keeps:

    a' = (a, Σb - mass)        b' = (b, Σa - mass)        M' = [[M, 0], [0, inf]]
"""

import math
from typing import cast

import numpy as np

from .._base.arrays import from_host, namespace
from .._base.memory import require_memory
from .._base.reading import place
from .._base.types import Array, Pair
from .._costs import COST, MATRIX, Arrays, Cost, Loaded, table_of
from ._arguments import MASSES, REG, Arguments
from ._feasibility import infeasibility
from ._layout import Layout, layout_of
from ._masses import Histograms, MassRange
from ._problem import Problem

_DUST = 2.0**-50  # of a total: the rounding of its own sum, which is no mass to keep


def _masses(
    problem: Problem, shares: Pair[Array], totals: Pair[np.ndarray], moved: np.ndarray
) -> Pair[Histograms]:
    rounding = max(side.rounding for side in problem.masses)
    moved = np.minimum(moved, np.minimum(*totals))
    kept = totals.map(lambda x: np.where(x - moved > _DUST * x, x - moved, 0.0))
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


def _require_movable(
    problem: Problem,
    layout: Layout,
    masses: Pair[Histograms],
    costs: Loaded,
    moved: np.ndarray,
    items: np.ndarray,
) -> None:
    """What the bordered problem cannot place is what ``mass`` asks for too much."""
    lack = infeasibility(layout, masses, costs, problem.settings.tol, Pair(True, True))
    if lack is None:
        return
    asked, batch = moved[lack.item], problem.layout.batch
    most = max(asked - lack.share * masses.rows.totals[lack.item], 0.0)
    where = place(" in item ", np.unravel_index(items[lack.item], batch)) if batch else ""
    raise ValueError(
        f"mass is {asked:.9g}, but no plan avoids the forbidden pairs{where} and moves more than "
        f"{most:.9g}. Lower mass, or allow more pairs."
    )


def require_room_for_border(problem: Problem, cost: Cost) -> None:
    """For the cost as a matrix, its bordered copy and a kernel."""
    require_memory(
        3 * 8 * table_of(cost).held,
        problem.device.backend.free_bytes,
        f"With `mass`, three copies of the cost's matrix, of shape {tuple(cost.shape)},",
        "Use `unbalanced` with a positive reg, which forms no matrix, or a Sparse cost.",
    )


def bordered(
    problem: Problem,
    cost: Cost,
    sides: tuple[Pair[Array], Pair[np.ndarray], np.ndarray],
    reg: float,
    extras: Arrays,
    items: np.ndarray,
) -> Problem:
    """For some ``items``: their cost, and their shares, totals and mass to move."""
    masses, cost = _masses(problem, *sides), table_of(cost).bordered(sides[0].rows)
    forbids = np.ones(cast(Array, cost.offset).shape, bool)
    costs = Loaded(cost, [forbids.shape], forbids, noise=problem.costs.noise)
    arrays = dict(zip(MASSES, (side.shares for side in masses)))
    matrices = np.broadcast_to(0.0, (len(forbids), *cost.shape))
    arrays |= {COST: matrices, REG: sides[2], **extras}  # of which only the shapes are read
    layout = layout_of(Arguments(MATRIX, MASSES, arrays))
    layout = layout._replace(cores={**layout.cores, COST: table_of(cost).shape})
    if problem.costs.forbids is not None:
        _require_movable(problem, layout, masses, costs, sides[2], items)
    # With both sides held by name, the gradients in the masses share their constant.
    held = Pair(math.inf, math.inf)
    posed = {"arrays": arrays, "layout": layout, "masses": masses, "costs": costs, "extras": extras}
    return problem._replace(**posed, reg=reg, regs=None, rho=held, moved=None, has_border=True)  # type: ignore[arg-type]
