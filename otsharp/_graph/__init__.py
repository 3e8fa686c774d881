"""Formulas that can be differentiated any number of times, in any array library.

The frameworks' own autograd cannot serve here: NumPy and CuPy have none, and none of them can hold
a function of all pairs without forming its matrix.
"""

from ._implicit import envelope, root
from ._node import (
    Node,
    constant,
    exp,
    expm1,
    following,
    gradient,
    joined,
    lazy,
    linear,
    log,
    matmul,
    part,
    power,
    square,
    total,
    transposed,
    xlogx,
)
from ._pairs import AllPairs, Source
from ._spaces import Arcs, Listing, Space
