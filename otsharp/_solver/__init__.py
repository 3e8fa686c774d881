"""The forward solve, the adjoint, and the plan operator that both work on.

They get a batch of problems of mass 1, and know nothing of the caller's arrays.
"""

from ._adjoint import solve_adjoint
from ._exact import exact_sums
from ._forward import find_potentials
from ._operator import Iterate, PlanOperator, Sweep
from ._route import Route
from ._settings import Settings, aim_for
from ._steps import Anderson, Newton
from ._unbalanced import Penalty
