"""Gromov-Wasserstein (Mémoli 2011; Peyré, Cuturi and Solomon 2016), as a loop of linear problems.

With X and Y the costs within each side, and M a cost across them if the problem is fused,

    sharp = (1 - alpha) <T, M> + alpha Σ (X_ik - Y_jl)² T_ij T_kl

    _align       the operation, and its `Alignment` for each chunk
    _search      which starts to descend from, and which result to keep
    _descent     the descent from one start, with `_steps`, `_line` and `_linear` under it
    _quadratic   the objective, on the plan or on its moments
    _moves       the derivatives
"""

from ._align import Align, linear_summary
from ._costs import GromovCosts, Part
from ._descent import ITERATE_RESULT, LINEAR_RESULT
from ._moves import ITERATE, LINEAR, GromovMove
from ._problem import FIRST_CLOUD, FIRST_PLAN
