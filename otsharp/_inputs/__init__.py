"""From what the user passed to a checked `Problem`: shapes, labels, masses, options, feasibility.

Every refusal of a bad argument starts here, before any work.
"""

from ._arguments import (
    MASSES,
    MAX_ITER,
    STACKS,
    UNKNOWN,
    Arguments,
    Options,
    read_arguments,
    wanted,
)
from ._averaged import check_averaged, common_mass, read_start, read_weights
from ._layout import Layout, crossed, fitted, layout_of
from ._problem import Problem, check
from ._vectors import Vectors, read_direction, read_values
