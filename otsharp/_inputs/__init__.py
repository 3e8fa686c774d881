"""From what the user passed to a checked `Problem`: shapes, labels, masses, options, feasibility.

Every refusal of a bad argument starts here, before any work.
"""

from ._arguments import (
    MASSES,
    MAX_ITER,
    MOVED,
    NEW_POINTS,
    PRICES,
    REG,
    STACKS,
    STATE,
    UNKNOWN,
    VALUES,
    WEIGHTS,
    Arguments,
    Options,
    direction_in,
    read_arguments,
    wanted,
    with_mass,
    with_reg,
)
from ._averaged import (
    check_averaged,
    common_mass,
    read_averaged,
    read_start,
    read_weights,
    require_inputs,
    require_weights,
)
from ._clouds import GivenClouds, checked_size, listed, read_clouds
from ._layout import Layout, crossed, fitted, layout_of
from ._masses import Histograms, MassRange
from ._partial import bordered, require_room_for_border
from ._problem import Problem, check, debiasing_problem
from ._spread import can_spread
from ._vectors import read_direction, read_points, read_values
