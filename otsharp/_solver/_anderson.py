"""Sinkhorn's iteration with Anderson's acceleration (Anderson 1965; Walker and Ni 2011).

Sinkhorn's step is psi += r(psi). With the last k changes of psi in the rows of ΔX (k, m), and
those of r in ΔR, the accelerated step is

    r - (ΔX + ΔR)ᵀ γ        where γ minimises ‖r - ΔRᵀ γ‖

The norm is weighted by the masses, in which Sinkhorn's linearisation is symmetric. γ is multiplied
by a *trust* that shrinks whenever a step is rejected, which the textbook lacks: far from the
solution, exponentials make the extrapolation unsafe. A step takes one pass.

The kernels' versions are `anderson` in ``source/vectors.py`` and ``cuda/steps.cu``.
"""

import copy
from typing import Self

import numpy as np

from .._backends import tuning
from .._base.arrays import assign, full, identity, namespace, ratio, take
from .._base.types import Array
from ._ascent import Dual, Method
from ._iterates import Iterate

_SINGLE_RIDGE = 1e-4  # where the device has no float64


class Anderson(Method[Dual]):
    patience = tuning.ANDERSON_PATIENCE
    depth = tuning.ANDERSON_DEPTH

    def __init__(self, problem: Dual) -> None:
        weights = problem.norm()
        xp = namespace(weights)
        items, m = weights.shape
        k = min(self.depth, m)
        self._capacity = k
        self._steps = 0  # observed so far
        self._root_weights = xp.sqrt(weights)
        # The history is two ring buffers of k rows. Each row is scaled so that its change has
        # length 1, which gives the Gram matrix a unit diagonal.
        self._changes = full((items, k, m), 0.0, weights)  # ΔR, times the roots of the weights
        self._moves = full((items, k, m), 0.0, weights)  # ΔX + ΔR
        self._gram = full((items, k, k), 0.0, weights)  # of the changes
        ridge = tuning.ANDERSON_RIDGE if weights.dtype == xp.float64 else _SINGLE_RIDGE
        self._ridge = ridge * identity(k, weights)
        self.trust = full((items,), 1.0, weights)

    def take(self, items: np.ndarray) -> Self:
        other = copy.copy(self)
        other._root_weights = take(self._root_weights, items)
        other._changes = take(self._changes, items)
        other._moves = take(self._moves, items)
        other._gram = take(self._gram, items)
        other.trust = take(self.trust, items)
        return other

    def propose(self, problem: Dual, here: Iterate, budget: int) -> tuple[Array, int]:
        used = min(self._steps, self._capacity)
        if used == 0:
            return here.residual, 0
        # γ solves the normal equations of the least-squares problem.
        gram = self._gram[:, :used, :used] + self._ridge[:used, :used]
        overlap = self._changes[:, :used, :] @ (self._root_weights * here.residual)[:, :, None]
        gamma = namespace(gram).linalg.solve(gram, overlap).mT * self.trust[:, None, None]
        return here.residual - (gamma @ self._moves[:, :used, :])[:, 0, :], 0

    def observe(self, here: Iterate, trial: Iterate, accepted: Array) -> None:
        """A rejected trial is remembered too, since it says as much about r."""
        xp = namespace(accepted)
        every = slice(None)
        slot = self._steps % self._capacity
        self._steps += 1
        used = slice(0, min(self._steps, self._capacity))

        change = trial.residual - here.residual
        weighted = self._root_weights * change
        inverse_length = ratio(1.0, xp.sqrt(xp.vecdot(weighted, weighted)))[:, None]
        weighted = weighted * inverse_length
        self._changes = assign(self._changes, (every, slot, every), weighted)
        move = (trial.psi - here.psi + change) * inverse_length
        self._moves = assign(self._moves, (every, slot, every), move)

        overlap = (self._changes[:, used, :] @ weighted[:, :, None])[:, :, 0]
        self._gram = assign(self._gram, (every, slot, used), overlap)
        self._gram = assign(self._gram, (every, used, slot), overlap)

        more_trust = xp.minimum(tuning.TRUST_FACTOR * self.trust + tuning.TRUST_GAIN, 1.0)
        self.trust = xp.where(accepted, more_trust, self.trust / tuning.TRUST_FACTOR)
