"""Where the O(nm) work runs: the registry, what a backend is, and the generic primitives.

Only this layer imports the kernels.
"""

from ._backend import Backend, Logged, Matrix, Points, Weighting, in_turn, plain_weighting
from ._clouds import Cells, Centred, Lists, similar_lengths
from ._reference import assemble, exp_above, pull_rows, row_factors, shape_of
from ._registry import (
    available_backends,
    choose_backend,
    diagnose,
    falling_back,
    for_cuda,
    named_backend,
    register_backend,
    requested_backend,
    use_backend,
)
from ._site import Site
from ._sparse import Sparse
from ._steps import FusedRun, FusedSteps, WholeOptions
