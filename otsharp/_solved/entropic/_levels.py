"""The mass of an unbalanced plan, and the constants in its potentials, in closed form.

The true log-scalings are those at mass 1 plus a constant for each side, c_a and c_b. With A and B
the total masses, and L the solver's levels, the log of the plan's mass has three expressions:

    log A + L_a - κ_a c_a          by the rows' marginal
    log B + L_b - κ_b c_b          by the columns'
    log A + log B + c_a + c_b - offset / reg        by its entries

Equating them is a 2×2 linear system (Séjourné, Vialard and Peyré 2022).
"""

from typing import NamedTuple

from ..._base.arrays import finite_or, namespace
from ..._base.types import Array, Pair


class Levels(NamedTuple):
    mass: Array
    log_ratios: Pair[Array]  # the log of that over A and over B
    shifts: Pair[Array]  # c_a and c_b
    totals: Pair[Array]  # A and B
    excess: Array  # M / reg - F - G, less the same at mass 1


def levels_of(
    totals: Pair[Array], levels: Pair[Array], kappa: Pair[float], offset: Array | float
) -> Levels:
    xp = namespace(totals.rows)
    kappa_a, kappa_b = kappa
    alive = totals.rows > 0
    log_a, log_b = totals.map(lambda total: xp.log(xp.where(alive, total, 1.0)))
    apart = finite_or(xp.log(totals.rows / totals.columns), 0.0) + levels.rows - levels.columns
    determinant = kappa_a + kappa_b + kappa_a * kappa_b
    c_a = (apart + kappa_b * (levels.rows - log_b + offset)) / determinant
    c_b = (kappa_a * (levels.columns - log_a + offset) - apart) / determinant
    log_ratios = Pair(levels.rows - kappa_a * c_a, levels.columns - kappa_b * c_b)
    mass = xp.where(alive, xp.exp(log_a + log_ratios.rows), 0.0)
    if xp.any(mass > xp.finfo(mass.dtype).max / 1e8):
        raise OverflowError(
            "The plan's mass overflows, since cost is so far below 0. Raise unbalanced."
        )
    return Levels(mass, log_ratios, Pair(c_a, c_b), totals, log_b - log_ratios.rows)
