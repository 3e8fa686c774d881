"""The forward solve and the adjoint, for a batch of problems of mass 1.

Start with `_operator`, which defines the unknown and the symbols, and then `_forward`.
"""

from ._adjoint import Adjoint, solve_adjoint
from ._anderson import Anderson
from ._ascent import Ascent, ascend
from ._attempt import Fit
from ._continuation import Continuation
from ._forward import find_potentials, plan_operator
from ._iterates import Iterate, Settings, Sweep, stop_share_for
from ._operator import PlanOperator
from ._sums import cost_sums
from ._unbalanced import Penalty
