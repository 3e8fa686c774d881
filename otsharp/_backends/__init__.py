"""Where the O(nm) work runs: the registry, what a backend is, and the generic primitives.

Only this layer imports the kernels.
"""

from otsharp_kernels import tuning
from otsharp_kernels.simplex.arcs import NOISE
from otsharp_kernels.simplex.small import Found

from ._backend import Backend, Logged, in_turn
from ._clouds import Cells, Centred, Lists, similar_lengths
from ._compute import ComputeDevice
from ._operands import Matrix, Points, Weighting, plain_weighting
from ._reference import assemble, exp_above, pull_rows, row_factors, shape_of
from ._registry import (
    available_backends,
    choose_backend,
    compile_all,
    diagnose,
    for_cuda,
    forced,
    host_backend,
    host_simplex,
    kernels_in_use,
    named_backend,
    register_backend,
    requested_backend,
    use_backend,
)
from ._runs import Runs, along_runs
from ._sparse import Triplets
from ._steps import FusedRun, FusedSteps, WholeColumns, WholeNumbers, WholeOptions, WholeRows
