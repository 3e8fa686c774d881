"""From what the user passed to a checked `Problem`. Every refusal of a bad argument is here.

Arguments   the arrays by name, and the options          `read_arguments`
Call        those with their `Spec` and their device     `prepare`, which reads no value
Batch       every value checked, on the device           `check`
Problem     some items of it, ready to solve             `problem_of`
"""

from .._base.histograms import Histograms
from ._arguments import Arguments, Options, read_arguments, read_options, wanted
from ._averaged import (
    check_averaged,
    common_mass,
    read_averaged,
    read_start,
    read_weights,
    require_inputs,
    require_weights,
)
from ._batch import Batch, Inputs, check, check_without_cost, to_itself, with_extras
from ._call import Call, prepare
from ._chunk import Chunk, footprint_of, pose, problem_of
from ._clouds import GivenClouds, checked_size, cloud_operands, listed, read_clouds
from ._layout import Layout, crossed, fitted, layout_of
from ._method import ENTROPIC, EXACT, MAX_ITER, Method, method_for
from ._operands import (
    INIT,
    MASSES,
    MOVED,
    NEW_POINTS,
    PRICES,
    REG,
    SOLUTION,
    STACKS,
    START,
    STATES,
    UNKNOWN,
    VALUES,
    WEIGHTS,
    direction_in,
)
from ._problem import Line, Problem
from ._spec import Accuracy, Spec
from ._spread import can_spread
from ._vectors import read_direction, read_points, read_values
