"""What each barycenter of a batch averages, and what a search finds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.arrays import from_host, namespace, take
from .._base.types import Array
from .._inputs import Batch


class Debiasing(NamedTuple):
    """What the divergence needs beside the problems themselves."""

    batch: Batch  # from the barycenter's bins to themselves
    halves: Callable[[], np.ndarray]  # half of each histogram's term to itself, computed once
    tol: float  # of such terms, which as dual values are right to its square


class Averaged(NamedTuple):
    """Barycenter ``i`` averages the batch's histograms ``members[i]`` under ``weights[i]``."""

    batch: Batch
    members: np.ndarray
    weights: np.ndarray  # each row sums to 1
    debiasing: Debiasing | None = None

    def take(self, items: np.ndarray) -> "Averaged":
        return self._replace(members=self.members[items], weights=self.weights[items])

    @property
    def histograms(self) -> Array:
        """One row for each pair of a barycenter and a member."""
        return take(self.batch.masses.columns.shares, self.members.ravel())

    def mean(self, rows: Array, weights: Array = None) -> Array:
        """The weighted mean, for each barycenter, of one row or number for each pair."""
        xp = namespace(rows)
        weights = from_host(self.weights, rows) if weights is None else weights
        mean = (weights[:, None, :] @ xp.reshape(rows, (*self.weights.shape, -1)))[:, 0, :]
        return mean if rows.ndim > 1 else mean[:, 0]


class Found(NamedTuple):
    histogram: Array
    history: np.ndarray  # (items, steps); the last is the objective at `histogram`
    error: np.ndarray  # what `tol` bounds
    n_iter: np.ndarray
    potentials: Array = None  # of the projections, over reg
    # By weak duality, the mean kl loss from any histogram h to the inputs is at least <h, slopes>.
    slopes: Array = None
    halves: np.ndarray | None = None  # the `Debiasing.halves` of each item's members, then its own


Report = Callable[[np.ndarray], None] | None  # told the objectives after each step


def padded(history: np.ndarray, length: int) -> np.ndarray:
    return history[:, np.minimum(np.arange(length), history.shape[1] - 1)]
