"""The operations on transport problems. Start with `_op.py`, and then `_field.py`."""

from ._batching import BatchedOp, Chunking, chunking_of, deliver, in_chunks
from ._curvature import Curvature
from ._derivatives import Differentiable, Move
from ._divergence import divergence_of
from ._field import Compute, Field, gradient_result
from ._formulas import Graph, Nodes, equal_totals, variables
from ._kept import Kept, keep_again, solve_and_keep
from ._loss import Loss, MeanCost
from ._map import Map
from ._op import NO_DERIVATIVE, STATE, VALUE, Dtype, Name, Op, Request, Result, Results
from ._plan import Apply, Entries, EntryMasses, LogPlan, Plan, Potential, Sample
from ._solver import Solver
from ._summary import Summary, summary_of
from .bounds._wasserstein import ExactCost
