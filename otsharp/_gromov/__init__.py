"""Gromov-Wasserstein (Mémoli 2011; Peyré, Cuturi and Solomon 2016), as a loop of linear problems.

With X and Y the costs within each side, and M a cost across them if the problem is fused,

    sharp = (1 - alpha) <T, M> + alpha Σ (X_ik - Y_jl)² T_ij T_kl

Each step solves an ordinary transport problem whose cost is the gradient at the current plan T, and
moves towards its solution. The iterate is called z: it is T, or between squared distances only a
small matrix of T's moments. Start with `Descent._step` in `_descent.py`, then read `_search.py`.

From the call down to one step:

    _align           the operation: it splits a batch into chunks, and warns
    _supports        leaves the empty bins out, and puts them back
    _search          which starts to descend from (made by `_starts`), and which result to keep
    _descent         the loop from one start, and when it ends
    _steps           one step's linear problem (posed by `_linear`), and the gradient at its plan
    _line            how far to move towards that plan
    _extrapolation   with entropy, a guess at the final gradient
    _definition      the final value, where the descent's formula has lost its digits

What they work on:

    _costs           the layout and the checks of X, Y and M
    _problem         one chunk's arrays
    _sides           products with X or Y, as a matrix or as points
    _quadratic       the objective, on the plan or on its moments
    _vertices        a quicker gradient at a sparse plan
    _moves           the derivatives of the results
"""

from ._align import Align, linear_summary
from ._costs import GromovCosts, Part
from ._descent import ITERATE_RESULT, LINEAR_RESULT
from ._moves import ITERATE, LINEAR, GromovMove
from ._problem import FIRST_CLOUD, FIRST_PLAN
