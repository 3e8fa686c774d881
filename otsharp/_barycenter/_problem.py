"""What each barycenter of a batch averages, and what a search returns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.arrays import from_host, merge, namespace, take
from .._base.types import Array
from .._inputs import Batch


class Debiasing(NamedTuple):
    """What the divergence needs beside the problems themselves."""

    batch: Batch  # from the barycenter's bins to themselves
    halves: Callable[[], np.ndarray]  # half of each histogram's term to itself, computed once
    tol: float  # of such terms, which as dual values are right to its square


class Averages(NamedTuple):
    """Barycenter ``i`` averages the batch's histograms ``members[i]`` under ``weights[i]``."""

    batch: Batch
    members: np.ndarray
    weights: np.ndarray  # each row sums to 1
    debiasing: Debiasing | None = None

    def take(self, items: np.ndarray) -> "Averages":
        return self._replace(members=self.members[items], weights=self.weights[items])

    def without_zeros(self) -> "Averages":
        """With inputs of weight 0 left out, so that they neither cost nor forbid anything."""
        if self.weights.all():
            return self
        width = (self.weights != 0).sum(axis=1).max()
        order = np.argsort(self.weights == 0, axis=1, kind="stable")[:, :width]
        members = np.take_along_axis(self.members, order, axis=1)
        weights = np.take_along_axis(self.weights, order, axis=1)
        # A row that has fewer than the others repeats its first member.
        members = np.where(weights == 0, members[:, :1], members)
        return self._replace(members=members, weights=weights)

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


class Limits(NamedTuple):
    tol: float
    max_iter: int


class Barycenters(NamedTuple):
    """Each array has a row for each barycenter. Only projections give the last three."""

    histogram: Array  # of mass 1
    history: np.ndarray  # (items, steps); the last is the objective at `histogram`
    error: np.ndarray  # what `tol` bounds
    n_iter: np.ndarray
    potentials: Array = None  # of the projections, over reg
    # By weak duality, the mean kl loss from any histogram h to the inputs is at least <h, slopes>.
    slopes: Array = None
    halves: np.ndarray | None = None  # the `Debiasing.halves` of each item's members, then its own

    @property
    def objective(self) -> np.ndarray:
        return self.history[:, -1]


Report = Callable[[np.ndarray], None] | None  # told the objectives after each step


def padded(history: np.ndarray, length: int) -> np.ndarray:
    """A copy that repeats the last values up to that length."""
    return history[:, np.minimum(np.arange(length), history.shape[1] - 1)]


def either(mask: np.ndarray, new: Array, old: Array) -> Array:
    """The rows of ``new`` where the host's ``mask`` holds, and those of ``old`` elsewhere."""
    items = np.flatnonzero(mask)
    if len(items) == 0:
        return old
    if len(items) == len(mask):
        return new
    return merge(old, items, take(new, items))
