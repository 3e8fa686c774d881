"""Check histograms, and scale each to mass 1."""

import math
from typing import NamedTuple

import numpy as np

from .._backends import Site
from .._base import (
    Array,
    Pair,
    Rounding,
    Side,
    full,
    namespace,
    place,
    refuse,
    require_finite,
    rounding_of,
    to_host,
)
from .._costs import Operand
from ._arguments import STACKS, Arguments
from ._layout import Layout

_MASS_ROUNDING = 1e-5


class Histograms(NamedTuple):
    """One side's masses."""

    shares: Array  # (count, bins), each row of mass 1
    totals: np.ndarray  # the masses that they had, on the host and with their batch axes
    rounding: Rounding = Rounding()

    @property
    def slack(self) -> np.ndarray:
        """How far rounding may have moved the sums of histograms that were meant to be equal."""
        (eps, least), bins = self.rounding, self.shares.shape[1]
        # The sum that a histogram was divided by is usually in float32 even for half precision.
        # Its error grows with the bins, because the errors of a running sum need not cancel.
        summing = min(bins * min(eps, 2.0**-23) / 64, 3e-3)
        return max(_MASS_ROUNDING, eps, summing) * self.totals + bins * least / 2


def normalised(name: str, masses: Array, batch: tuple[int, ...]) -> tuple[Array, np.ndarray]:
    """Histograms as (items, bins) of mass 1, and on the host the masses that they had."""
    xp = namespace(masses)
    flat = xp.reshape(masses, (math.prod(batch), math.prod(masses.shape[len(batch) :])))
    sums = xp.sum(flat, axis=1)
    totals = to_host(xp.where(xp.min(flat, axis=1) >= 0, sums, math.nan)).astype(float)
    if totals.size and not (totals.min() > 0 and totals.max() < math.inf):
        require_finite(name, masses)
        if np.isnan(totals).any():
            refuse(name, masses, lambda values: values < 0, "masses cannot be negative")
        item = int(np.argmax((totals == 0) | (totals == math.inf)))
        raise ValueError(
            f"{place(name, np.unravel_index(item, batch))} sums to {totals[item]}, but a "
            "histogram's total mass must be positive and finite."
        )
    return flat / sums[:, None], totals.reshape(batch)


def read_masses(site: Site, arguments: Arguments, layout: Layout, side: Side) -> Histograms:
    key, size = layout.masses.on(side), layout.bins.on(side)
    if (given := arguments.arrays.get(key)) is None:
        return Histograms(full((1, size), 1 / size, site.like), np.ones(()))
    batch = layout.batches[key]
    own = batch[:-1] if key == STACKS.rows else batch  # without the axis that `crossed` added
    masses = site.xp.reshape(site.receive(given), own + layout.cores[key])
    shares, totals = normalised(key.name, masses, own)
    return Histograms(
        shares, totals.reshape(batch), arguments.rounding.get(key) or rounding_of(given)
    )


def require_balance(names: Pair[Operand], masses: Pair[Histograms]) -> None:
    first, second = masses
    apart = abs(first.totals - second.totals) > np.maximum(first.slack, second.slack)
    if apart.any():
        index = np.unravel_index(np.argmax(apart), apart.shape)
        sums = [np.broadcast_to(side.totals, apart.shape)[index] for side in masses]
        where = f" in {place('item ', index)} of the batch" if index else ""
        raise ValueError(
            f"{names.rows.name} sums to {sums[0]:.9g} but {names.columns.name} to {sums[1]:.9g}"
            f"{where}. They must have the same total mass: divide each by its sum, or give "
            "`unbalanced` a finite value."
        )
