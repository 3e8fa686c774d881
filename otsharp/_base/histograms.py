"""The checked masses of one side."""

from dataclasses import dataclass

import numpy as np

from .arrays import take
from .libraries import Rounding
from .types import Array, Shape

MASS_ROUNDING = 1e-5  # by which two totals may always differ


@dataclass(slots=True)
class Histograms:
    """One side's masses, as shares of their totals."""

    shares: Array  # (count, bins) on the device, each row of mass 1
    totals: np.ndarray  # (count,) on the host
    batch: Shape  # the batch axes that the rows came in
    # Bounds on all the shares, which save a GPU many waits. With `lightest` 0, a bin may be empty.
    lightest: float = 0.0
    heaviest: float = 1.0

    @classmethod
    def of(cls, shares: Array) -> "Histograms":
        """From rows that are known to have the mass 1."""
        return cls(shares, np.ones(shares.shape[0]), batch=(shares.shape[0],))

    def take(self, rows: np.ndarray) -> "Histograms":
        return Histograms(
            shares=take(self.shares, rows),
            totals=take(self.totals, rows),
            batch=rows.shape,
            lightest=self.lightest,
            heaviest=self.heaviest,
        )

    @property
    def batched_totals(self) -> np.ndarray:
        return self.totals.reshape(self.batch)

    def slack(self, rounding: Rounding) -> np.ndarray:
        """How far rounding may have moved the totals of histograms that were meant to be equal."""
        bins = self.shares.shape[1]
        # The sum that a histogram was divided by is usually in float32 even for half precision.
        # Its error grows with the bins, because the errors of a running sum need not cancel.
        summing = min(bins * min(rounding.eps, 2.0**-23) / 64, 3e-3)
        relative = max(MASS_ROUNDING, rounding.eps, summing)
        return relative * self.batched_totals + bins * rounding.least / 2
