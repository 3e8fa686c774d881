"""The mass of an unbalanced plan, and the constants in its potentials, in closed form."""

from typing import NamedTuple

from ..._base import Array, Pair, finite_or, namespace


class Levels(NamedTuple):
    mass: Array
    log_ratios: Pair[Array]  # the log of that over each side's mass
    shifts: Pair[Array]  # F / reg and G / reg, less the scalings of the plan at mass 1
    totals: Pair[Array]
    excess: Array  # (M - F - G) / reg, less the same at mass 1


def levels_of(
    totals: Pair[Array], normalisers: Pair[Array], kappa: Pair[float], offset: Array | float
) -> Levels:
    """The plan's mass has three expressions: by each marginal, and by its entries."""
    xp = namespace(totals.rows)
    first, second = kappa
    alive = totals.rows > 0
    logs = totals.map(lambda total: xp.log(xp.where(alive, total, 1.0)))
    apart = (
        finite_or(xp.log(totals.rows / totals.columns), 0.0)
        + normalisers.rows
        - normalisers.columns
    )
    both = first + second + first * second
    rows = (apart + second * (normalisers.rows - logs.columns + offset)) / both
    columns = (first * (normalisers.columns - logs.rows + offset) - apart) / both
    log_ratios = Pair(normalisers.rows - first * rows, normalisers.columns - second * columns)
    mass = xp.where(alive, xp.exp(logs.rows + log_ratios.rows), 0.0)
    if xp.any(mass > xp.finfo(mass.dtype).max / 1e8):
        raise OverflowError(
            "The plan's mass overflows, since cost is so far below 0. Raise unbalanced."
        )
    return Levels(mass, log_ratios, Pair(rows, columns), totals, logs.columns - log_ratios.rows)
