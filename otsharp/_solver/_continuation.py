"""Follow the solution down from a larger reg: ε-scaling (Kosowsky and Yuille 1994; Schmitzer 2019).

Sinkhorn's iteration needs passes in proportion to the *depth*, the potentials' range over reg. So
reg falls by a constant factor from a level where the depth is small, and each level is solved
roughly from the last. The kernels' versions are in ``source/whole.py`` and ``cuda/whole.cu``.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Generic

import numpy as np

from .._backends import tuning
from .._base.arrays import fused, merge, namespace, precision, take, to_host
from .._base.types import Array
from .._policy import Stage
from ._ascent import Ascent, Dual
from ._iterates import Settings

_FAR_ABOVE_ROUNDING = 1e4  # a margin for potentials that are larger than their estimated range


@fused
def _rescaled(psi: Array, mean: Array, factor: float) -> Array:
    """The same potential, centred, in units of a reg that is ``factor`` times smaller."""
    return (psi - mean) * factor


@fused
def _extrapolated(psi: Array, mean: Array, previous: Array, factor: float) -> tuple[Array, Array]:
    """The start of the next level, and psi `_rescaled`, which is that level's ``previous``.

    In the cost's units the potentials are nearly linear in reg, so the start is on the line through
    the solutions of the last two levels.
    """
    rescaled = _rescaled(psi, mean, factor)
    return rescaled + (psi - mean - previous), rescaled


def levels_in(depth: float) -> int:
    """How many levels it takes for reg to fall by the factor ``depth``."""
    return math.ceil(math.log(depth, tuning.SCALING_FACTOR)) if depth > 1 else 0


class Continuation(ABC, Generic[Dual]):
    """A batch on its way to a solution: the problem at the present reg, psi, and its passes."""

    def __init__(self, problem: Dual, psi: Array, settings: Settings) -> None:
        self.problem = problem
        self.psi = psi
        self.settings = settings
        self.backend = problem.cost.backend
        self.n_iter = np.zeros(psi.shape[0], int)

    @abstractmethod
    def stages(self, must_finish: bool) -> Iterator[Stage]:
        """The methods to try in turn at the present reg, each with the passes that it may take."""

    @abstractmethod
    def ascend(self, stage: Stage, problem: Dual, psi: Array, target: np.ndarray) -> Ascent: ...

    @property
    def budget(self) -> int:
        return self.settings.max_iter - int(self.n_iter.max())

    @property
    def depth(self) -> float:
        return self.problem.potential_range / self.problem.reg

    @property
    def easy_factor(self) -> float:
        """The factor by which reg must grow for a cold start to be easy."""
        depth = min(self.depth, tuning.MOST_DEPTH) if self.backend.policy.anneals else 0.0
        return depth / tuning.EASY_DEPTH

    def attainable(self, tol: float) -> np.ndarray:
        """``tol``, or what rounding leaves of it: a marginal is no more exact than psi is."""
        xp = namespace(self.psi)
        eps = precision(self.psi).eps
        stiffness = 1 + self.problem.kappa.columns
        # psi is of the size of the depth. Far above its rounding, a device need not be waited for.
        if tol > _FAR_ABOVE_ROUNDING * eps * (4 + self.depth) * stiffness:
            return np.full(self.psi.shape[0], tol)
        size = stiffness * to_host(xp.vecdot(self.problem.b, xp.abs(self.psi)))
        return np.maximum(tol, eps * (4 + size.astype(float)))

    def converge(self, tol: float, must_finish: bool = True) -> np.ndarray:
        """Go through the stages at the present reg, and say which items got to ``tol``."""
        target = self.attainable(tol)
        reached = np.zeros(len(target), bool)
        stages = self.stages(must_finish)
        while self.budget > 0 and not reached.all():
            stage = next(stages, None)
            if stage is None:
                break
            items = np.flatnonzero(~reached)
            problem = self.problem
            psi = self.psi
            if reached.any():
                problem.release()
                problem = problem.take(items)
                psi = take(psi, items)
            stage = Stage(method=stage.method, passes=min(stage.passes, self.budget))
            ascent = self.ascend(stage, problem, psi, target[items])
            self.backend.note("passes", stage.method, int(ascent.passes.max()))
            self.psi = merge(self.psi, items, ascent.psi) if reached.any() else ascent.psi
            self.n_iter[items] += ascent.passes
            reached[items] = ascent.error <= target[items]
        return reached

    def solve_level(self, tol: float, must_finish: bool) -> None:
        self.converge(tol, must_finish)

    def anneal(self, top: float, tol: float, must_finish: bool = False) -> None:
        """Solve to ``tol`` at each level from ``top`` times reg, stopping short of reg itself."""
        reg = self.problem.reg
        accuracy = self.problem.accuracy
        policy = self.backend.policy
        levels = levels_in(top)
        if levels == 0:
            return
        # On a GPU a level's kernel and launches outweigh the few passes that a short one saves.
        if policy.waits and not must_finish and top <= 2 * tuning.SCALING_FACTOR:
            levels = 1
        self.backend.note("start", "annealed")
        factor = top ** (1 / levels)
        previous = None
        for level in range(levels, 0, -1):
            self.problem = self.problem.at(reg * factor**level, max(tol / 10, accuracy))
            self.solve_level(tol, must_finish)
            mean = namespace(self.psi).vecdot(self.problem.b, self.psi)[:, None]
            if previous is None or self.budget <= 0 or not policy.extrapolates:
                self.psi = _rescaled(self.psi, mean, factor)
                previous = self.psi
            else:
                self.backend.note("start", "extrapolated")
                self.psi, previous = _extrapolated(self.psi, mean, previous, factor)
        self.problem = self.problem.at(reg, accuracy)
