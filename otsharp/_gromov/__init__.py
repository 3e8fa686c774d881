"""Gromov-Wasserstein (Mémoli 2011; Peyré, Cuturi and Solomon 2016), as a loop of linear problems.

With X and Y the costs within each side, and M a cost across them if the problem is fused,

    sharp = (1 - alpha) <T, M> + alpha Σ (X_ik - Y_jl)² T_ij T_kl

Start with `_quadratic`, which writes that in two forms, and then `_descent`.
"""

from ._kind import FIRST_CLOUD, FIRST_PLAN, ITERATE, LINEAR, GromovKind, Part
from ._moves import GromovMove
from ._search import Search
