"""Partial transport as a balanced problem (Caffarelli and McCann 2010; Chapel et al. 2020).

Each side gets one more bin, the *border*, which takes what the other side keeps:

    a' = (a, Σb - mass)        b' = (b, Σa - mass)        M' = [[M, 0], [0, inf]]

This file has the masses, and ``_costs/_bordered.py`` has the cost.
"""

import numpy as np

from .._base.arrays import from_host, namespace
from .._base.histograms import Histograms
from .._base.types import Pair

_DUST = 2.0**-50  # of a total: the rounding of its own sum, which is no mass to keep


def _with_one_more_bin(side: Histograms, extra: np.ndarray) -> Histograms:
    shares = side.shares
    totals = side.totals + extra
    has_mass = totals > 0
    scale = from_host(np.where(has_mass, side.totals / totals, 0.0)[:, None], shares)
    border = from_host(np.where(has_mass, extra / totals, 0.0)[:, None], shares)
    # With no mass at all, any plan will do, since it is multiplied by 0.
    filler = from_host(np.where(has_mass, 0.0, 1 / shares.shape[1])[:, None], shares)
    shares = namespace(shares).concat([shares * scale + filler, border], axis=1)
    return Histograms(shares, totals, batch=totals.shape)


def bordered_masses(masses: Pair[Histograms], moved: np.ndarray) -> Pair[Histograms]:
    """a' and b', from one row of a and of b, and one mass to move, for each item."""
    a, b = masses
    moved = np.minimum(moved, np.minimum(a.totals, b.totals))

    def kept(side: Histograms) -> np.ndarray:
        rest = side.totals - moved
        return np.where(rest > _DUST * side.totals, rest, 0.0)

    return Pair(_with_one_more_bin(a, kept(b)), _with_one_more_bin(b, kept(a)))
